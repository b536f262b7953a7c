"""From a solution to a result: what is a target and what a suspect, error bars, aliases, messages and units."""

import math

import torch
from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.detection.array_error import ArrayError
from torchmix.detection.cells import Cells
from torchmix.detection.detector import Solution
from torchmix.detection.matching import second_targets
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.compensated import compensated_faults
from torchmix.diagnosis.wording import sentences
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import NEPER_DB
from torchmix.fitting.places import is_at_the_radar
from torchmix.fitting.settings import LEAKAGE_ZONE
from torchmix.model.finding import Fault, Finding
from torchmix.model.status import Status
from torchmix.reporting.detections import Detection, as_targets
from torchmix.reporting.directions import in_place_of_points, of_cells, slow_aliases
from torchmix.reporting.doubts import Doubts
from torchmix.reporting.extended import unresolved_clusters
from torchmix.results.result import Result

OUTSIDE = "outside the stated angles or speeds"


def report(
    solution: Solution, thresholds: Thresholds, status: Status, compensation: Compensation | None = None
) -> Result:
    """Without a `compensation`, the fit is taken at its word and nothing is said of misfit."""
    fit, error = solution.fit, solution.error
    if not (math.isfinite(fit.cost) and (error or fit.covariance.isfinite().all())):
        return Result(Status.NON_FINITE)
    cells = Cells(fit, thresholds)
    found, findings = _of_cells(cells, error) if error else _of_points(cells, solution, compensation is not None)
    if compensation:
        findings = compensated_faults(fit, compensation.recorded, compensation.saturated) + findings
    targets = as_targets(fit.likelihood, _in_view(found, fit, thresholds))
    if outside := sum(target.reason == OUTSIDE for target in targets):
        findings.append(Finding(Fault.OUTSIDE, outside))
    # Cells leave some clutter, which is no noise.
    level = min(error.maps.of_residual(fit).level, 1) if error and not fit.objective.noise_is_fixed else 1
    return Result(
        status=status,
        targets=tuple(target for target in targets if not target.reason),
        noise_std=float(fit.likelihood.scale / fit.parameters.eta) * math.sqrt(level),
        relative_amplitude=not fit.likelihood.has_scale and fit.objective.noise_std is None,
        suspects=tuple(target for target in targets if target.reason),
        misfit=sentences(findings),
        propagation=fit.objective.steering.propagation,
    )


def _of_cells(cells: Cells, error: ArrayError) -> tuple[list[Detection], list[Finding]]:
    """One sentence stands for all that real radars show. It names the channels only if they account for all of it."""
    fit = cells.fit
    if not (found := of_cells(cells, error.maps, error.share) if fit.order else []):
        return [], []
    is_own = is_at_the_radar(fit, torch.stack([x.coords for x in found], 1), LEAKAGE_ZONE).tolist()
    found = [x._replace(reason=Fault.LEAKAGE.value * own) for x, own in zip(found, is_own, strict=True)]
    are_points = not any(x.extended for x in found if not x.reason)
    if are_points and error.leaves_noise and not error.share:
        leaks = [abs(x.amplitude) * float(fit.likelihood.scale) for x in found if x.reason]
        return found, [Finding(Fault.LEAKAGE, max(leaks))] if leaks else []
    if are_points and error.share and not error.varying:
        level, phase = NEPER_DB * error.of_pairs.abs().log().abs().max(), error.of_pairs.angle().abs().max()
        return found, [Finding(Fault.CHANNEL_ERRORS, float(level), {"degrees": math.degrees(phase)})]
    return found, [Finding(Fault.NO_PLANE_WAVES, fit.order, {"array_error_deg": math.degrees(error.share**0.5)})]


def _of_points(cells: Cells, solution: Solution, is_doubted: bool) -> tuple[list[Detection], list[Finding]]:
    fit = solution.fit
    doubts = Doubts(fit, cells.thresholds, _fitted_std(fit), is_sought=is_doubted)
    std = _deviations(fit, doubts.floor)
    points, stand_ins, findings = _detections(fit, std), list[Detection](), list[Finding]()
    if is_doubted and fit.order:
        members, stand_ins = in_place_of_points(cells)
        for k in members.any(0).nonzero()[:, 0].tolist():
            points[k] = points[k]._replace(reason=Fault.NO_PLANE_WAVES.value)
    points, stand_ins = doubts.of_points(points), doubts.of_others(stand_ins)
    if any(not x.reason for x in stand_ins):
        findings.append(Finding(Fault.NO_PLANE_WAVES, len(members)))
    for cluster, peaks in unresolved_clusters(fit, std, [k for k, point in points.items() if not point.reason]):
        stand_ins += doubts.of_others(peaks)
        for k in cluster:
            del points[k]
    aliases = solution.aliases([k for k, point in points.items() if not point.reason])
    unsettled = slow_aliases(cells) if is_doubted else {}
    found = [x._replace(aliases=aliases[k] or unsettled.get(k, ())) for k, x in points.items()] + stand_ins
    for impairment, errors in fit.objective.errors_of(fit.parameters).items():
        if mimic := solution.mimics.get(impairment):
            reason = impairment.finding(errors, fit.likelihood).kind.value
            is_new = (fit.axes.apart(mimic.coords, fit.coords) > 0.5).all(1).tolist()
            found += [x._replace(reason=reason) for k, x in _detections(mimic, _fitted_std(mimic)).items() if is_new[k]]
        unseen = impairment.unseen_variance(errors, fit.axes)
        found = [x._replace(std=(x.std.square() + unseen).sqrt()) for x in found]
    return found, findings + doubts.findings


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
