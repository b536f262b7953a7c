"""Reporting an extended object once, at its true power.

Point targets can only mimic an extended one by crowding into a cell, often with huge amplitudes that cancel. The fit
keeps such a group, since it explains the samples and so uncovers weak targets. The report replaces it by the peaks of
its own matched-filter response.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.model.steering import wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.spots import ALONE_CELLS, CROWDED_CELLS, Spot

_ONE_PEAK = 0.8  # share of a pair's energy that a single point explains
_CANCELLING = 1.3  # a pair's amplitude over that point's
_MOST_CANCELLING = 4.0  # equal, opposed targets 0.4 cells apart reach 1.9
_LEAST_PEAK = 0.25  # of a group's further peaks over its first


def extended_groups(fit: Fit, std: Tensor, among: list[int]) -> Iterator[tuple[list[int], list[Spot]]]:
    """The members of each extended group among some of the points, and the peaks that stand for them."""
    place = fit.point.place[:, among]
    distance = fit.fitter.cells_apart(place, place).cpu().numpy()
    if (distance < CROWDED_CELLS).sum() <= len(distance):
        return
    extended = np.zeros(len(distance), bool)
    for members in _components(distance < CROWDED_CELLS):
        alone = (distance[members] < ALONE_CELLS).any(0).sum() == 2
        extended[members] = len(members) > 2 or _Group(fit, std, [among[k] for k in members]).cancels(alone)
    # The fringe of such a crowd cancels against its core, and so does the next crowd, so they must be merged.
    for members in _components((distance < np.where(extended[:, None], ALONE_CELLS, 1)) & extended):
        chosen = [among[k] for k in members]
        yield chosen, _Group(fit, std, chosen).peaks()


def _components(linked: np.ndarray) -> list[list[int]]:
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count) if (labels == label).sum() > 1]


class _Group:
    def __init__(self, fit: Fit, std: Tensor, members: list[int]) -> None:
        self._fitter, self._steering, self._floor = fit.fitter, fit.fitter.steering, std[:, members].amin(1)
        self._place, self._amplitude = fit.point.place[:, members], fit.point.amplitude[members]

    def cancels(self, alone: bool) -> bool:
        """Two opposed targets are believed if they stand alone, show two peaks, and do not far exceed their echo."""
        peak, gram = self.peaks()[0], self._steering.overlaps(self._place, self._place)
        single = abs(peak.amplitude) ** 2 * self._steering.energies(peak.place[:, None])[0]
        one_peak = single > _ONE_PEAK * (self._amplitude.conj() @ gram @ self._amplitude).real
        return bool(
            self._amplitude.abs().max()
            > (_MOST_CANCELLING if alone and not one_peak else _CANCELLING) * abs(peak.amplitude)
        )

    def peaks(self) -> list[Spot]:
        place, amplitude, cell = self._place, self._amplitude, self._place.new_tensor(self._fitter.cell)[:, None]
        steps = torch.cartesian_prod(*[place.new_tensor([0, -1, 1])] * len(cell)).mT * cell
        grid, share = (
            (place[..., None] + steps[:, None] / 2).flatten(1),
            abs_squared(amplitude) / abs_squared(amplitude).sum(),
        )
        peaks: list[Spot] = []
        while grid.shape[1] and len(peaks) < len(share):
            top, size = self._best_match(grid, place, amplitude)
            for halving in range(2, 8):
                top, size = self._best_match(top + steps / 2**halving, place, amplitude)
            if peaks and size.abs() < _LEAST_PEAK * abs(peaks[0].amplitude):
                break
            offsets = torch.cat([(self._place - top)[:1], wrap(self._place - top)[1:]])
            peaks.append(
                Spot(top[:, 0], complex(size), (offsets.square() @ share + self._floor**2).sqrt(), extended=True)
            )
            place, amplitude = torch.cat([place, top], 1), torch.cat([amplitude, -size])
            grid = grid[:, self._fitter.cells_apart(grid, top)[:, 0] >= 1]
        return peaks

    def _best_match(self, grid: Tensor, place: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        grid = torch.cat([grid[:1].clamp(-1, 1), grid[1:]])
        response, energy = (
            self._steering.overlaps(grid, place) @ amplitude,
            self._steering.energies(grid).clamp_min(1e-30),
        )
        best = (abs_squared(response) / energy).argmax(0, keepdim=True)
        return grid[:, best], response[best] / energy[best]
