"""Reporting an extended object once, at its true power.

Point targets can only mimic an extended one by crowding into a cell, often with huge amplitudes that cancel. The fit
keeps such a group, since it explains the samples and so uncovers weak targets. The report replaces it by the peaks of
its own matched-filter response.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmix.model.steering import wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.fit import Fitter

_CROWDED_CELLS = 0.7
_FRINGE_CELLS = 1.0
_ALONE_CELLS = 2.0
_ONE_PEAK = 0.8  # share of a pair's energy that a single point explains
_CANCELLING = 1.3  # a pair's amplitude over that point's
_MOST_CANCELLING = 4.0  # equal, opposed targets 0.4 cells apart reach 1.9
_LEAST_PEAK = 0.25  # of a group's further peaks over its first


class Point(NamedTuple):
    """A place in the units of `Fitter`, as 0-dimensional tensors."""

    sine: Tensor
    doppler: Tensor
    amplitude: Tensor
    sine_std: Tensor
    doppler_std: Tensor


def extended_groups(fitter: Fitter, fitted: Point) -> Iterator[tuple[list[int], list[Point]]]:
    """The members of each extended group among the (target,) points, and the peaks that stand for them."""
    distance = fitter.cells_apart(fitted.sine, fitted.doppler, fitted.sine, fitted.doppler).cpu().numpy()
    if (distance < _CROWDED_CELLS).sum() <= len(distance):
        return

    def chosen(members: list[int]) -> Point:
        return Point(*(field[members] for field in fitted))

    extended = np.zeros(len(distance), bool)
    for members in _components(distance < _CROWDED_CELLS):
        alone = (distance[members] < _ALONE_CELLS).any(0).sum() == 2
        extended[members] = len(members) > 2 or _cancels(fitter, chosen(members), alone)
    # The fringe of such a crowd cancels against its core, so it must be merged with it.
    for members in _components((distance < _FRINGE_CELLS) & extended):
        yield members, _response_peaks(fitter, chosen(members))


def _components(linked: np.ndarray) -> list[list[int]]:
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count) if (labels == label).sum() > 1]


def _cancels(fitter: Fitter, pair: Point, alone: bool) -> bool:
    """Two opposed targets are believed if they stand alone, show two peaks, and do not far exceed their echo."""
    peak = _response_peaks(fitter, pair)[0]
    echo, single = (fitter.steering.echo(*(field.reshape(-1) for field in point[:3])) for point in (pair, peak))
    one_peak = abs_squared(single).sum() > _ONE_PEAK * abs_squared(echo).sum()
    return bool(
        pair.amplitude.abs().max()
        > (_MOST_CANCELLING if alone and not one_peak else _CANCELLING) * peak.amplitude.abs()
    )


def _response_peaks(fitter: Fitter, group: Point) -> list[Point]:
    steps = torch.linspace(-0.75, 0.75, 13, dtype=group.sine.dtype, device=group.sine.device)
    across, along = torch.cartesian_prod(steps * fitter.cell[0], steps * fitter.cell[1]).mT
    sine, doppler = (group.sine[:, None] + across).flatten().clamp(-1, 1), (group.doppler[:, None] + along).flatten()
    echo = fitter.steering.echo(group.sine, group.doppler, group.amplitude)
    peaks: list[Point] = []
    while len(sine) and len(peaks) < len(group.sine):
        rough = _best_match(fitter, echo, sine, doppler)
        top = _best_match(fitter, echo, (rough[0] + across / 8).clamp(-1, 1), rough[1] + along / 8)
        if peaks and top[2].abs() < _LEAST_PEAK * peaks[0].amplitude.abs():
            break
        share = abs_squared(group.amplitude) / abs_squared(group.amplitude).sum()
        offsets = (group.sine - top[0], wrap(group.doppler - top[1]))
        floors = (group.sine_std.min(), group.doppler_std.min())
        spreads = (((share * offset**2).sum() + floor**2).sqrt() for offset, floor in zip(offsets, floors, strict=True))
        peaks.append(Point(*top, *spreads))
        echo = echo - fitter.steering.echo(top[0][None], top[1][None], top[2][None])
        far = fitter.cells_apart(sine, doppler, top[0][None], top[1][None])[:, 0] >= 1
        sine, doppler = sine[far], doppler[far]
    return peaks


def _best_match(fitter: Fitter, echo: Tensor, sine: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    across, along = fitter.steering.factors(sine, doppler)
    energy = (abs_squared(along).sum(-1) * len(echo)).clamp_min(1e-30)
    response = ((across.conj() @ echo) * along.conj()).sum(-1)
    best = (abs_squared(response) / energy).argmax()
    return sine[best], doppler[best], response[best] / energy[best]
