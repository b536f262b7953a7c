"""Reporting an extended object once, at its true power.

Point targets can only mimic an extended one by crowding into a cell, often with huge amplitudes that cancel. The fit
keeps such a cluster, since it explains the samples and so uncovers weak targets. The report replaces it by the peaks of
its own matched-filter response.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import ALONE, CANCELLING, LEAST_PEAK, MOST_CANCELLING, ONE_PEAK, SAME_PEAK
from torchmix.model.phases import wrap
from torchmix.model.tensors import abs_squared
from torchmix.reporting.detections import Detection


def unresolved_clusters(fit: Fit, std: Tensor, among: list[int]) -> Iterator[tuple[list[int], list[Detection]]]:
    """The members of each unresolved cluster among some of the points, and the peaks that stand for them."""
    distance = fit.apart[among][:, among].cpu().numpy()
    if (distance < SAME_PEAK).sum() <= len(distance):
        return
    extended = np.zeros(len(distance), bool)
    is_paired = (distance < SAME_PEAK).sum(1) > 1  # two pairs in one cell are one cluster
    for members in _components(distance < np.where(is_paired & is_paired[:, None], 1, SAME_PEAK)):
        alone = (distance[members] < ALONE).any(0).sum() == 2
        extended[members] = len(members) > 2 or _Cluster(fit, std, [among[k] for k in members]).cancels(alone)
    # The fringe of a cluster cancels against its core, and so does the next cluster, so they must be merged.
    for members in _components((distance < np.where(extended[:, None], ALONE, 1)) & extended):
        chosen = [among[k] for k in members]
        yield chosen, _Cluster(fit, std, chosen).peaks()


def _components(linked: np.ndarray) -> list[list[int]]:
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count) if (labels == label).sum() > 1]


class _Cluster:
    def __init__(self, fit: Fit, std: Tensor, members: list[int]) -> None:
        self._steering, self._floor, self._axes = fit.objective.steering, std[:, members].amin(1), fit.axes
        self._coords, self._amplitude = fit.coords[:, members], fit.amplitude[members]

    def cancels(self, alone: bool) -> bool:
        """Two opposed targets are believed if they stand alone, show two peaks, and do not far exceed their echo."""
        peak, gram = self.peaks()[0], self._steering.overlaps(self._coords, self._coords)
        single = abs(peak.amplitude) ** 2 * self._steering.overlaps(peak.coords[:, None])[0]
        one_peak = single > ONE_PEAK * (self._amplitude.conj() @ gram @ self._amplitude).real
        return bool(
            self._amplitude.abs().max()
            > (MOST_CANCELLING if alone and not one_peak else CANCELLING) * abs(peak.amplitude)
        )

    def peaks(self) -> list[Detection]:
        coords, amplitude, cell = self._coords, self._amplitude, self._coords.new_tensor(self._axes.cell)[:, None]
        sides = [coords.new_tensor([0, -1, 1][: 3 if axis < self._axes.located else 1]) for axis in range(len(cell))]
        steps = torch.stack(torch.meshgrid(sides, indexing="ij")).flatten(1) * cell
        grid = (coords[..., None] + steps[:, None] / 2).flatten(1)
        share = abs_squared(amplitude) / abs_squared(amplitude).sum()
        peaks: list[Detection] = []
        while grid.shape[1] and len(peaks) < len(share):
            top, size = self._best_match(grid, coords, amplitude)
            for halving in range(2, 8):
                top, size = self._best_match(top + steps / 2**halving, coords, amplitude)
            if peaks and size.abs() < LEAST_PEAK * abs(peaks[0].amplitude):
                break
            offsets = wrap(self._coords - top)
            peaks.append(
                Detection(top[:, 0], complex(size), (offsets.square() @ share + self._floor**2).sqrt(), extended=True)
            )
            coords, amplitude = torch.cat([coords, top], 1), torch.cat([amplitude, -size])
            grid = grid[:, self._axes.apart(grid, top)[:, 0] >= 1]
        return peaks

    def _best_match(self, grid: Tensor, coords: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        grid = self._axes.confined(grid)
        response = self._steering.overlaps(grid, coords) @ amplitude
        energy = self._steering.overlaps(grid).clamp_min(1e-30)
        best = (abs_squared(response) / energy).argmax(0, keepdim=True)
        return grid[:, best], response[best] / energy[best]
