"""Where one more target would explain the most."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.linalg import solve_lower
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, from_real_parts, real_parts
from torchmix.receiver.likelihood import Expansion
from torchmix.targets.fit import Fit, Fitter, information_factor, split
from torchmix.targets.peaks import find_peaks, peak_offsets

_SHORTLIST = 8
_LEAST_NOVELTY = 1e-3  # an atom that the present targets can mimic more closely than this is not told from them


class Candidates(NamedTuple):
    """Places for one more target, each (candidate,)."""

    sine: Tensor
    doppler: Tensor
    amplitude: Tensor  # the Newton value; from zero, a fit would wander off
    gain: Tensor  # nats, to second order


def search_grid(radar: Radar) -> Grid:
    return Grid.for_radar(radar, per_angle_cell=2, per_doppler_cell=2, least_angles=16)


class Search:
    """Scores each atom by its squared gradient over the curvature that the present parameters leave to it.

    FFTs in single precision give that score on a whole grid; the best few peaks are then scored exactly, off the grid.
    """

    def __init__(self, fitter: Fitter) -> None:
        likelihood = fitter.likelihood
        self._fitter, self._grid = fitter, search_grid(likelihood.radar)
        device = likelihood.scale.device
        steering = Steering.of(likelihood.radar, device, torch.float32).select(likelihood.order.to(device))
        self._dictionary = Dictionary(steering, self._grid)

    def candidates(self, fit: Fit) -> Candidates:
        expansion, rows = self._fitter.linearize(fit.parameters)
        factor = information_factor(fit.information)
        explained = solve_lower(factor, rows * expansion.curvature)
        # The slope that is left once the present parameters have converged.
        slope = expansion.slope - solve_lower(factor, fit.gradient[:, None])[:, 0] @ explained
        peak_sine, peak_doppler = self._shortlist(slope, expansion.curvature, explained)
        # Beside a known target the grid is too coarse to see a second one.
        sine, doppler, _, eta = split(fit.parameters)
        across, along = (size / 2 for size in self._fitter.cell)
        new_sine = torch.cat([peak_sine, sine + across, sine]).clamp(-1, 1)
        new_doppler = torch.cat([peak_doppler, doppler, doppler + along])
        gain, amplitude = self._score(new_sine, new_doppler, slope, expansion, explained)
        return Candidates(new_sine, new_doppler, amplitude / (math.sqrt(2) * eta), gain)

    def _shortlist(self, slope: Tensor, curvature: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        dictionary, (angles, dopplers) = self._dictionary, self._grid.shape
        pulses = dictionary.pulses
        total = (dictionary.pulse_power @ curvature.float().view(-1, pulses, 2).sum((0, 2)))[:, None]
        left = total - dictionary.energy(from_real_parts(explained[:-1].float(), pulses))
        floor = _LEAST_NOVELTY * (total + 1e-3 * total.mean())
        score = abs_squared(dictionary.adjoint(from_real_parts(slope.float(), pulses))) / torch.maximum(left, floor)
        rows, columns = find_peaks(score, _SHORTLIST)
        across, along = peak_offsets(score, rows, columns)
        sine, doppler = 2 * (rows + across.to(slope)) / angles - 1, 2 * (columns + along.to(slope)) / dopplers - 1
        return sine.clamp(-1, 1), math.pi * doppler

    def _score(
        self, sine: Tensor, doppler: Tensor, slope: Tensor, expansion: Expansion, explained: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each candidate's gain, and its Newton amplitude in units of the whitened gap."""
        atoms = self._fitter.steering.atoms(sine, doppler)
        rows = real_parts(torch.stack([atoms, atoms * 1j], 1))
        total, overlap = (rows * expansion.curvature) @ rows.mT, rows @ explained.mT
        left = total - overlap @ overlap.mT
        left.diagonal(dim1=-2, dim2=-1).add_(total.diagonal(dim1=-2, dim2=-1), alpha=_LEAST_NOVELTY)
        gradient = rows @ slope
        step = -torch.linalg.solve_ex(left, gradient).result
        return (-(step * gradient).sum(-1) / 2).nan_to_num(0, 0, 0), torch.complex(step[:, 0], step[:, 1])
