"""Where one more target would explain the most."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, from_real_parts, real_parts
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.peaks import find_peaks, peak_offsets

_SHORTLIST = 8
_LEAST_NOVELTY = 1e-3  # an atom that the present targets can mimic more closely than this is not told from them


class Candidates(NamedTuple):
    """Places (axis, candidate) for one more target."""

    place: Tensor
    amplitude: Tensor  # the Newton value; from zero, a fit would wander off
    gain: Tensor  # nats, to second order

    def select(self, chosen: Tensor | slice) -> "Candidates":
        return Candidates(*(field[..., chosen] for field in self))


def search_grid(radar: Radar) -> Grid:
    return Grid.for_radar(radar, per_angle_cell=2, per_doppler_cell=2, least_angles=16)


class Search:
    """Scores each atom by its squared gradient over the curvature that the present parameters leave to it.

    FFTs in single precision give that score on a whole grid; the best few peaks are then scored exactly, off the grid.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._grid, device = search_grid(likelihood.radar), likelihood.scale.device
        steering = Steering.of(likelihood.radar, device, torch.float32).select(likelihood.order.to(device))
        self._dictionary = Dictionary(steering, self._grid)

    def candidates(self, fit: Fit) -> Candidates:
        # Beside a known target the grid is too coarse to see a second one.
        return scored(fit, torch.cat([self._shortlist(fit), beside(fit).flatten(1)], 1))

    def distinct_candidates(self, fit: Fit, offsets: Tensor, count: int) -> Candidates:
        """The best that are no aliases of each other. `offsets` comes from `alias_offsets`."""
        place = self._shortlist(fit, 2 * count * (1 + len(offsets) // 2))
        lobes = place[None] + offsets[:, :2, None]
        is_alias = (fit.fitter.cells_apart(lobes, place) < 1).any(0).triu(1).any(0)
        candidates = scored(fit, place[:, ~is_alias])
        return candidates.select(candidates.gain.argsort(descending=True)[:count])

    def _shortlist(self, fit: Fit, count: int = _SHORTLIST) -> Tensor:
        local, dictionary, (angles, dopplers) = fit.local, self._dictionary, self._grid.shape
        pulses, whitening = dictionary.pulses, local.whitening / local.whitening.max()
        curvature = (local.terms.curvature * whitening**2).float()
        total = (dictionary.pulse_power @ curvature.view(-1, pulses, 2).sum((0, 2)))[:, None]
        left = total - dictionary.energy(from_real_parts((local.explained[:-1] * whitening).float(), pulses))
        floor = _LEAST_NOVELTY * (total + 1e-3 * total.mean())
        score = abs_squared(dictionary.adjoint(from_real_parts((local.slope * whitening).float(), pulses)))
        score = score / torch.maximum(left, floor)
        rows, columns = find_peaks(score, count)
        across, along = (offset.to(whitening) for offset in peak_offsets(score, rows, columns))
        sine, doppler = 2 * (rows + across) / angles - 1, 2 * (columns + along) / dopplers - 1
        return torch.stack([sine, math.pi * doppler])


def beside(fit: Fit) -> Tensor:
    """(axis, axis, target): the places half a cell from each target, along each axis."""
    place = fit.point.place
    return place[:, None] + torch.diag(place.new_tensor(fit.fitter.cell) / 2)[..., None]


def scored(fit: Fit, place: Tensor) -> Candidates:
    local, place = fit.local, torch.cat([place[:1].clamp(-1, 1), place[1:]])
    atoms = local.echo.steering.atoms(*place)
    rows = real_parts(torch.stack([atoms, atoms * 1j], 1)) * local.whitening
    weighted = rows * local.terms.curvature
    total, overlap = weighted @ rows.mT, weighted @ local.spread.mT
    left = total - overlap @ overlap.mT
    left.diagonal(dim1=-2, dim2=-1).add_(total.diagonal(dim1=-2, dim2=-1), alpha=_LEAST_NOVELTY)
    gradient = rows @ local.slope
    step = -torch.linalg.solve_ex(left, gradient).result
    return Candidates(
        place, torch.complex(step[:, 0], step[:, 1]), (-(step * gradient).sum(-1) / 2).nan_to_num(0, 0, 0)
    )
