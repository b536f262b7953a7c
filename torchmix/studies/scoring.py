"""Comparing reports with the truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.bounds.cramer_rao import crb
from torchmix.model.axes import DELAY, DOPPLER, Axes, U, W
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.phases import wrap
from torchmix.receiver.capture import Capture
from torchmix.results.result import Result
from torchmix.results.target import Target

FOUND, WRONG_LOBE, MISSED = "found", "wrong_lobe", "missed"


@dataclass(frozen=True)
class Outcome:
    """What became of one true target. Each list holds the angle, the Doppler, and the real and imaginary parts.

    The range follows for a raw frame, and then the elevation for a planar array. An axis that the radar cannot measure
    has an error of zero.

    Attributes:
        verdict: "found" within half a resolution cell, "wrong_lobe" if reported at an alias of its place, or "missed".
        covered: its place is that of the report or one of the listed aliases.
        flagged: the report lists aliases.
        error: estimate less truth; empty if it was missed.
        reported_std: of the angle and the Doppler.
    """

    verdict: str
    root_crb: list[float]
    covered: bool = False
    flagged: bool = False
    error: Sequence[float] = ()
    reported_std: Sequence[float] = ()


@dataclass(frozen=True)
class Trial:
    number: int
    result: Result
    outcomes: tuple[Outcome, ...]
    false_reports: int


class Pairing(NamedTuple):
    report: int
    direct: bool  # the report itself lies within half a cell
    covered: bool  # it or one of its listed aliases does


def pair_up(capture: Capture, reports: Sequence[Target], offsets: Tensor) -> dict[int, Pairing]:
    """The report that belongs to each true target, if any. `offsets` are the layout's aliases."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    truth, radar = capture.truth, capture.radar
    assert truth is not None
    axes = Axes.measured(radar, capture.present)

    def coordinates(angle: Tensor, doppler: Tensor, elevation: Tensor, range_m: Tensor) -> Tensor:
        turn = 2 * math.pi / radar.range_period_m if DELAY in axes else 0
        values = {U: angle.sin() * elevation.cos(), W: elevation.sin(), DOPPLER: doppler, DELAY: turn * range_m}
        return axes.stack(values, angle)

    zero = 0 * truth.angle
    true = coordinates(
        truth.angle, truth.doppler, *(zero if x is None else x for x in (truth.elevation, truth.range_m))
    )
    shifts = torch.nn.functional.pad(offsets[:, :-1], (0, DELAY in axes)).mT
    direct, listed, lobes = np.ones((3, len(truth.angle), len(reports)))
    for column, report in enumerate(reports):
        angle, doppler = zero.new_tensor([(report.angle, report.doppler), *report.aliases]).mT
        elevation = zero.new_tensor([report.elevation or 0, *report.elevation_aliases]).expand_as(angle)
        own = coordinates(angle, doppler, elevation, torch.full_like(angle, report.range_m or 0))
        distance = axes.apart(true, own).numpy()
        direct[:, column], listed[:, column] = distance[:, 0], distance.min(1)
        lobes[:, column] = axes.apart(true, own[:, :1] + shifts).amin(1).numpy() if len(offsets) else 1
    cost = np.select([direct <= 0.5, listed <= 0.5, lobes <= 0.5], [direct, 1 + listed, 2 + lobes], 4)
    pairs = (pair for pair in zip(*linear_sum_assignment(cost), strict=True) if cost[pair] < 4)
    return {int(pair[0]): Pairing(int(pair[1]), bool(direct[pair] <= 0.5), bool(listed[pair] <= 0.5)) for pair in pairs}


def score(
    number: int, capture: Capture, result: Result, offsets: Tensor, count: int, propagation: str = PLANE_WAVE
) -> Trial:
    """Score the first `count` entries of the capture's truth. Reports of the others are not false."""
    truth, reports = capture.truth, result.targets
    assert truth is not None
    pairs = pair_up(capture, reports, offsets)
    bound = crb(capture.radar, truth, capture.quantizer(), capture.noise_std, propagation=propagation)
    stds = (bound.angle_std, bound.doppler_std, bound.real_std, bound.imag_std, bound.range_std, bound.elevation_std)
    roots = torch.stack([std for std in stds if std is not None], -1).tolist()
    outcomes = [Outcome(MISSED, root) for root in roots]
    for row, pairing in pairs.items():
        report = reports[pairing.report]
        miss = report.amplitude - complex(truth.amplitude[row])
        others = []  # errors and reported deviations
        if report.range_m is not None and report.range_std_m is not None and truth.range_m is not None:
            others.append((report.range_m - float(truth.range_m[row]), report.range_std_m))
        if bound.elevation_std is not None:
            true = 0 if truth.elevation is None else float(truth.elevation[row])
            others.append((0 if report.elevation is None else report.elevation - true, report.elevation_std or math.pi))
        outcomes[row] = Outcome(
            verdict=FOUND if pairing.direct else WRONG_LOBE,
            root_crb=roots[row],
            covered=pairing.covered,
            flagged=bool(report.aliases),
            error=[
                float((report.angle - truth.angle[row]).nan_to_num(0)),
                float(wrap(report.doppler - truth.doppler[row]).nan_to_num(0)),
                miss.real,
                miss.imag,
                *(error for error, _ in others),
            ],
            reported_std=[
                min(report.angle_std, math.pi),
                min(report.doppler_std, math.pi),
                *(std for _, std in others),
            ],
        )
    return Trial(number, result, tuple(outcomes[:count]), len(reports) - len(pairs))


def summarize(trials: Sequence[Trial]) -> dict[str, float]:
    """Shares of the true targets, false reports per trial, and the found targets' errors. NaN where there are none."""
    outcomes = [outcome for trial in trials for outcome in trial.outcomes]
    found = [outcome for outcome in outcomes if outcome.verdict == FOUND]

    columns = (0, 1, *range(4, len(outcomes[0].root_crb) if outcomes else 4))
    measured = [(o, k, i) for o in found for k, i in enumerate(columns) if o.error[i] or math.isfinite(o.root_crb[i])]
    # A fifth column is the range, unless the capture is a range bin of a planar array.
    is_bin = any(target.range_m is None for trial in trials for target in trial.result.targets)
    names = ["range_rmse_m"] * (not is_bin) + ["elevation_rmse_deg"]

    def mean(values: Sequence[float]) -> float:
        return float(np.mean(values)) if len(values) else math.nan

    def rmse(column: int, unit: str) -> float:
        value = mean([o.error[i] ** 2 for o, _, i in measured if i == column]) ** 0.5
        return math.degrees(value) if unit.endswith("deg") else value

    return {
        "found": mean([outcome.verdict == FOUND for outcome in outcomes]),
        "wrong_lobe": mean([outcome.verdict == WRONG_LOBE for outcome in outcomes]),
        "covered": mean([outcome.covered for outcome in outcomes]),
        "flagged": mean([outcome.flagged for outcome in outcomes]),
        "false_per_trial": mean([trial.false_reports for trial in trials]),
        "not_converged": mean([trial.result.status != "converged" for trial in trials]),
        "angle_rmse_deg": rmse(0, "deg"),
        "doppler_rmse_rad": rmse(1, "rad"),
        **{name: rmse(column, name) for name, column in zip(names, columns[2:], strict=False)},
        "rmse_over_crb": mean([(o.error[i] / o.root_crb[i]) ** 2 for o, _, i in measured]) ** 0.5,
        "error_over_std": mean([(o.error[i] / o.reported_std[k]) ** 2 for o, k, i in measured]) ** 0.5,
    }
