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
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene, scene_of
from torchmix.receiver.adcs import pulses_present
from torchmix.receiver.capture import Capture
from torchmix.results.result import Result
from torchmix.results.target import Target

FOUND, WRONG_LOBE, MISSED = "found", "wrong_lobe", "missed"
CLOSE_CELLS = 1.5  # a matched filter needs about so many resolution cells to show two peaks in any phase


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
        reported_std: of the angle and the Doppler; empty if the method gives none.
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
    resolved: tuple[bool, ...] = ()  # of each close pair of targets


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

    true = _coordinates(radar, axes, truth)
    shifts = torch.nn.functional.pad(offsets[:, :-1], (0, DELAY in axes)).mT
    direct, listed, lobes = np.ones((3, len(truth.angle), len(reports)))
    for column, report in enumerate(reports):
        angle, doppler = true.new_tensor([(report.angle, report.doppler), *report.aliases]).nan_to_num().mT
        elevation = true.new_tensor([report.elevation or 0, *report.elevation_aliases])
        own = _coordinates(radar, axes, Scene(angle, doppler, 1, report.range_m or 0, elevation=elevation)).to(true)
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
        stds_given = [report.angle_std, report.doppler_std, *(std for _, std in others)]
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
                *stds_given[2:],
            ]
            if min(stds_given[:2]) < math.inf or report.snr_db is not None
            else [],
        )
    resolved = resolved_pairs(capture.radar, capture.valid, truth[:count], reports)
    return Trial(number, result, tuple(outcomes[:count]), len(reports) - len(pairs), resolved)


def resolved_pairs(radar: Radar, valid: Tensor | None, truth: Scene, reports: Sequence[Target]) -> tuple[bool, ...]:
    """For each close pair of targets, whether both have a report within half their distance, and half a cell."""
    axes = Axes.measured(radar, pulses_present(radar, valid))
    true = _coordinates(radar, axes, truth)
    apart = axes.apart(true, true)
    first, second = (apart < CLOSE_CELLS).triu(1).nonzero().mT
    if not reports or not len(first):
        return (False,) * len(first)
    nearest = axes.apart(true, _coordinates(radar, axes, scene_of(reports)).to(true)).amin(1)
    return tuple((torch.maximum(nearest[first], nearest[second]) < apart[first, second].clamp_max(1) / 2).tolist())


def _coordinates(radar: Radar, axes: Axes, scene: Scene) -> Tensor:
    """(axis, target), with the true range in place of the delay that the Doppler shifts."""
    elevation, range_m = (0 * scene.angle if x is None else x for x in (scene.elevation, scene.range_m))
    turn = 2 * math.pi / radar.range_period_m if DELAY in axes else 0
    values = {U: scene.angle.sin() * elevation.cos(), W: elevation.sin(), DOPPLER: scene.doppler, DELAY: turn * range_m}
    return axes.stack(values, scene.angle)
