"""From a solution to a result: what is a target and what a suspect, error bars, aliases, messages and units."""

import math

from torch import Tensor

from torchmix.detection.cells import Cells
from torchmix.detection.clutter import clutter_detections
from torchmix.detection.detections import Detection, as_targets
from torchmix.detection.detector import Solution
from torchmix.detection.doubts import Doubts
from torchmix.detection.extended import unresolved_clusters
from torchmix.detection.matching import second_targets
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.compensation import Compensation
from torchmix.diagnosis.messages import CLUTTER, clutter_finding, compensation_findings
from torchmix.fitting.fit import Fit
from torchmix.model.finding import Finding
from torchmix.model.status import Status
from torchmix.results.result import Result

OUTSIDE = "outside the stated angles or speeds"


def report(
    solution: Solution, thresholds: Thresholds, status: Status, compensation: Compensation | None = None
) -> Result:
    """Without a `compensation`, the fit is taken at its word and nothing is said of misfit."""
    fit = solution.fit
    if not (math.isfinite(fit.cost) and fit.covariance.isfinite().all()):
        return Result(Status.NON_FINITE)
    doubts = Doubts(fit, thresholds, _fitted_std(fit), is_sought=compensation is not None)
    std = _deviations(fit, doubts.floor)
    points, stand_ins, misfit = _detections(fit, std), list[Detection](), list[Finding]()
    if compensation is not None:
        members, stand_ins = clutter_detections(Cells(fit, thresholds)) if fit.sources else (std[:0], [])
        for k in members[:, : fit.order].any(0).nonzero()[:, 0].tolist():
            points[k] = points[k]._replace(reason=CLUTTER)
        misfit = compensation_findings(compensation, fit)
    points, stand_ins = doubts.of_points(points), doubts.of_others(stand_ins)
    misfit += [clutter_finding(len(members))] if any(x.reason in ("", CLUTTER) for x in stand_ins) else []
    for cluster, peaks in unresolved_clusters(fit, std, [k for k, point in points.items() if not point.reason]):
        stand_ins += doubts.of_others(peaks)
        for k in cluster:
            del points[k]
    misfit += doubts.findings
    aliases = solution.aliases([k for k, point in points.items() if not point.reason])
    found = _in_view([*(x._replace(aliases=aliases[k]) for k, x in points.items()), *stand_ins], fit, thresholds)
    for name, mimic in solution.mimics:
        is_new = (fit.axes.apart(mimic.coords, fit.coords) > 0.5).all(1).tolist()
        found += [x._replace(reason=name) for k, x in _detections(mimic, _fitted_std(mimic)).items() if is_new[k]]
    for impairment, errors in fit.objective.errors_of(fit.parameters).items():
        unseen = impairment.unseen_variance(errors, fit.axes)
        found = [x._replace(std=(x.std.square() + unseen).sqrt()) for x in found]
    targets = as_targets(fit.likelihood, found)
    if outside := sum(target.reason == OUTSIDE for target in targets):
        advice = f"{outside} of them, listed as suspects. Check the limits, and the antennas' positions"
        misfit.append(Finding(f"echoes {OUTSIDE}", advice))
    return Result(
        status=status,
        targets=tuple(target for target in targets if not target.reason),
        noise_std=float(fit.likelihood.scale / fit.parameters.eta),
        relative_amplitude=not fit.likelihood.has_scale and fit.objective.noise_std is None,
        suspects=tuple(target for target in targets if target.reason),
        misfit=tuple(str(x) for k, x in enumerate(misfit) if all(x.kind != other.kind for other in misfit[:k])),
        propagation=fit.objective.steering.propagation,
    )


def _detections(fit: Fit, std: Tensor) -> dict[int, Detection]:
    return dict(enumerate(map(Detection, fit.coords.mT, fit.amplitude.tolist(), std.mT)))


def _fitted_std(fit: Fit) -> Tensor:
    return fit.covariance.diagonal()[: fit.coords.numel()].view_as(fit.coords).sqrt()


def _deviations(fit: Fit, floor: Tensor) -> Tensor:
    """(axis, target). A target that is likelier two than one is given their spread.

    A share s of it half a cell away makes a squared spread of s / 4 cells. The prior odds of a pair are taken as the
    part of a cell's area that so small a spread covers, and a quarter of that.
    """
    variance, located = _fitted_std(fit).square(), fit.axes.located
    if fit.order and located:
        second, cell = second_targets(fit), variance.new_tensor(fit.axes.cell)[:located, None]
        area = (second.amplitude.view(located, -1) / fit.amplitude).abs().nan_to_num(0).clamp_max(1) / 4
        variance[:located] += (second.gain.view(located, -1) / floor + (area / 4).log() > 0) * area * cell**2
    return variance.sqrt()


def _in_view(found: list[Detection], fit: Fit, thresholds: Thresholds) -> list[Detection]:
    """Beyond the user's limits an echo is a suspect, and an alias is ruled out."""
    if thresholds.max_sine >= 1 and thresholds.max_doppler >= math.pi:
        return found

    def is_outside(coords: Tensor, std: Tensor) -> bool:
        return bool(thresholds.is_outside(fit.axes, coords[:, None], 3 * std[:, None]))

    return [
        x._replace(
            reason=x.reason or OUTSIDE * is_outside(x.coords, x.std),
            aliases=[other for other in x.aliases if not x.extended or not is_outside(other, x.std)],
        )
        for x in found
    ]
