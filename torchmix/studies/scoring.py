"""Comparing reports with the truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from torchmix.bounds.cramer_rao import crb
from torchmix.model.steering import cells_apart, wrap
from torchmix.receiver.capture import Capture
from torchmix.targets.result import Result, Target

FOUND, WRONG_LOBE, MISSED = "found", "wrong_lobe", "missed"


@dataclass(frozen=True)
class Outcome:
    """What became of one true target. Each list holds the angle, the Doppler, and the real and imaginary parts.

    For a raw frame each ends with the range.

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


def pair_up(capture: Capture, reports: Sequence[Target], offsets: torch.Tensor) -> dict[int, Pairing]:
    """The report that belongs to each true target, if any. `offsets` are the layout's aliases."""
    truth, radar = capture.truth, capture.radar
    assert truth is not None
    turn = 2 * math.pi / radar.max_range_m if radar.is_raw else 0
    places = torch.stack(
        [truth.angle.sin(), truth.doppler, *([turn * truth.range_m] if truth.range_m is not None and turn else [])]
    )
    cell = radar.cell if radar.pulses > 1 else (radar.cell[0], math.inf, *radar.cell[2:])

    def distance(sine: torch.Tensor, doppler: torch.Tensor, report: Target) -> np.ndarray:
        delay = [torch.full_like(sine, turn * (report.range_m or 0))] * radar.is_raw
        return cells_apart(cell, places, torch.stack([sine, doppler.nan_to_num(0), *delay])).amin(-1).numpy()

    direct, listed, lobes = np.zeros((3, len(truth.angle), len(reports)))
    for column, report in enumerate(reports):
        angle, doppler = truth.angle.new_tensor([(report.angle, report.doppler), *report.aliases]).mT
        direct[:, column], listed[:, column] = (
            distance(angle[:1].sin(), doppler[:1], report),
            distance(angle.sin(), doppler, report),
        )
        lobes[:, column] = (
            distance(angle[0].sin() + offsets[:, 0], doppler[0] + offsets[:, 1], report) if len(offsets) else 1
        )
    cost = np.select([direct <= 0.5, listed <= 0.5, lobes <= 0.5], [direct, 1 + listed, 2 + lobes], 4)
    pairs = (pair for pair in zip(*linear_sum_assignment(cost), strict=True) if cost[pair] < 4)
    return {int(pair[0]): Pairing(int(pair[1]), bool(direct[pair] <= 0.5), bool(listed[pair] <= 0.5)) for pair in pairs}


def score(number: int, capture: Capture, result: Result, offsets: torch.Tensor, count: int) -> Trial:
    """Score the first `count` entries of the capture's truth. Reports of the others are not false."""
    truth, reports = capture.truth, result.targets
    assert truth is not None
    pairs = pair_up(capture, reports, offsets)
    bound = crb(capture.radar, truth, capture.quantizer(), capture.noise_std)
    stds = (bound.angle_std, bound.doppler_std, bound.real_std, bound.imag_std, bound.range_std)
    roots = torch.stack([std for std in stds if std is not None], -1).tolist()
    outcomes = [Outcome(MISSED, root) for root in roots]
    for row, pairing in pairs.items():
        report = reports[pairing.report]
        miss = report.amplitude - complex(truth.amplitude[row])
        ranges = []
        if report.range_m is not None and report.range_std_m is not None and truth.range_m is not None:
            ranges = [report.range_m - float(truth.range_m[row]), report.range_std_m]
        outcomes[row] = Outcome(
            verdict=FOUND if pairing.direct else WRONG_LOBE,
            root_crb=roots[row],
            covered=pairing.covered,
            flagged=bool(report.aliases),
            error=[
                report.angle - float(truth.angle[row]),
                float(wrap(report.doppler - truth.doppler[row]).nan_to_num(0)),
                miss.real,
                miss.imag,
                *ranges[:1],
            ],
            reported_std=[report.angle_std, min(report.doppler_std, math.pi), *ranges[1:]],
        )
    return Trial(number, result, tuple(outcomes[:count]), len(reports) - len(pairs))


def summarize(trials: Sequence[Trial]) -> dict[str, float]:
    """Shares of the true targets, false reports per trial, and the found targets' errors. NaN where there are none."""
    outcomes = [outcome for trial in trials for outcome in trial.outcomes]
    found = [outcome for outcome in outcomes if outcome.verdict == FOUND]

    axes = (0, 1, 4) if outcomes and len(outcomes[0].root_crb) > 4 else (0, 1)

    def mean(values: Sequence[float]) -> float:
        return float(np.mean(values)) if len(values) else math.nan

    return {
        "found": mean([outcome.verdict == FOUND for outcome in outcomes]),
        "wrong_lobe": mean([outcome.verdict == WRONG_LOBE for outcome in outcomes]),
        "covered": mean([outcome.covered for outcome in outcomes]),
        "flagged": mean([outcome.flagged for outcome in outcomes]),
        "false_per_trial": mean([trial.false_reports for trial in trials]),
        "not_converged": mean([trial.result.status != "converged" for trial in trials]),
        "angle_rmse_deg": math.degrees(mean([outcome.error[0] ** 2 for outcome in found]) ** 0.5),
        "doppler_rmse_rad": mean([outcome.error[1] ** 2 for outcome in found]) ** 0.5,
        **({"range_rmse_m": mean([outcome.error[4] ** 2 for outcome in found]) ** 0.5} if len(axes) > 2 else {}),
        "rmse_over_crb": mean([(o.error[i] / o.root_crb[i]) ** 2 for o in found for i in axes]) ** 0.5,
        "error_over_std": mean([(o.error[i] / o.reported_std[k]) ** 2 for o in found for k, i in enumerate(axes)])
        ** 0.5,
    }
