"""Explaining the echo in a range-Doppler cell by a few plane waves, with or without a diffuse rest, for many at once.

Whatever the channels' errors, the near field or the clutter, a cell's echo spans only tx x rx dimensions, and with a
periodic code its Doppler aliases span the same ones. Enough plane waves fill that space whatever it holds. So they are
weighed against fewer waves plus a *diffuse* rest, a random gain for each antenna pair. Costs are negative log
evidences.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.detection.beams import Beams, local_maximum
from torchmix.model.axes import DIRECTIONS
from torchmix.model.phases import phasor
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts


class Explanations(NamedTuple):
    """(..., ) of each, with the waves last. Those beyond the number of `waves` have no amplitude."""

    cost: Tensor  # with a diffuse rest
    clean_cost: Tensor  # without
    level: Tensor  # the rest and the noise, over the noise
    waves: Tensor
    rest: Tensor  # (..., dimension) what the waves leave
    amplitude: Tensor  # (..., wave)
    cosines: Tensor  # (..., wave, direction)

    def pick(self, option: Tensor) -> "Explanations":
        """From (cell, option, ...) fields, one (cell,) option for each."""
        return Explanations(*(field[torch.arange(len(option), device=option.device), option] for field in self))


class ChannelSpace:
    """The antenna pairs, whitened so that the noise is 1 in each dimension and an energy is a number of nats.

    Args:
        weights: (rx, pulse) as `Local.weights`.
    """

    def __init__(self, steering: Steering, weights: Tensor, period: int) -> None:
        self._steering = replace(steering, axes=steering.axes.only(DIRECTIONS), paths=None)
        power, vectors = torch.linalg.eigh(steering.pair_gram(weights))
        self._best_power, is_seen = power.max(), power > 1e-9 * power.max()
        root = torch.where(is_seen, power, 0).sqrt()[..., None]
        blocks = (root * vectors.mH, torch.where(is_seen[..., None], 1 / root, 0) * vectors.mH)
        self._forward, self._inverse = (torch.block_diag(*block).mT for block in blocks)
        self._pairs = power.shape
        # A point's prior, as wide as the signal. Without it a wave in a null of the transmit beam has any amplitude.
        self._ridge = steering.sample_power / 2
        self._at_broadside = self._steering.pairs(weights.new_zeros(steering.axes.directions, 1)).flatten()
        self._slopes = (steering.rx_slope[:, :, None] + steering.tx_slope[:, None]).flatten(1)  # (direction, pair)
        self._power, self.size = (root.square() / self._best_power).flatten(), int(is_seen.sum())
        self._places = math.log(period * math.prod(2 / cell for cell in self._steering.axes.cell))

    def of_correlations(self, pairs: Tensor) -> Tensor:
        """(..., dimension), from the weighted samples' (..., rx, tx) correlations with the antenna pairs."""
        return pairs.flatten(-2) @ self._inverse

    def of_gains(self, gains: Tensor) -> Tensor:
        return gains.flatten(-2) @ self._forward

    def gains(self, vectors: Tensor) -> Tensor:
        """The inverse of `of_gains`."""
        return (vectors @ self._inverse.mH).unflatten(-1, self._pairs)

    def rank(self, vectors: Tensor, least: Tensor) -> Tensor:
        """(cell,) of the (rx, tx) gains, in parts of over `least` (cell,) nats: one for each path out and back."""
        weights = (self._power.view(self._pairs) * self._best_power).mean(1, keepdim=True).sqrt()
        return (torch.linalg.svdvals(self.gains(vectors) * weights).square() > least[:, None]).sum(1)

    def softening(self, level: Tensor) -> Tensor:
        """(..., dimension) factors that whiten a diffuse rest of this level together with the noise."""
        return (1 + (level[..., None] - 1) * self._power).rsqrt()

    def waves(self, cosines: Tensor) -> Tensor:
        """(..., 1 + direction, wave, dimension): plane waves from (..., wave, direction), and their derivatives."""
        return phasor(cosines @ self._slopes)[..., None, :, :] @ self._to_waves

    def occam(self, energy: Tensor) -> Tensor:
        """A wave's real parameters are each known to one part in the root of its energy, and it may be in any cell."""
        return (1 + len(self._slopes) / 2) * (1 + energy.log1p()) + self._places

    def explain(self, vectors: Tensor, most: int, starts: int = 1, lost: Tensor | None = None) -> Explanations:
        """(cell, start and count, ...): (cell, dimension) vectors by 1 to `most` waves, added greedily.

        The first wave is tried at each of so many highest peaks. `lost` (cell,) is energy that none can explain.
        """
        cells, grid, atoms = len(vectors), self._grid.cosines.mT, self._atoms
        soft, lost = (
            self.softening(self.level_beside_one_wave(vectors)),
            0 * vectors[:, 0].real if lost is None else lost,
        )
        soft = soft / soft.amin(1, keepdim=True)  # so that a nat stays about a nat
        energy = soft.square() @ abs_squared(atoms).mT + 1e-30
        score = abs_squared((vectors * soft.square()) @ atoms.mH) / energy
        first = (score * self.is_peak(score)).topk(min(starts, len(grid))).indices
        vectors, soft, energy, lost = (x.repeat_interleave(first.shape[1], 0) for x in (vectors, soft, energy, lost))
        cosines, options = grid[first.reshape(-1, 1)], []
        for count in range(1, most + 1):
            cosines, waves, amplitude = self._polished(vectors * soft, cosines, soft)
            rest = vectors - (amplitude[:, None] @ waves)[:, 0]
            left = abs_squared(rest) + lost[:, None] * (self._power / self._power.sum())
            judged = self._judge(left, abs_squared(amplitude) * abs_squared(waves).sum(-1))
            padded = (torch.nn.functional.pad(x, (0, 0, 0, most - count)) for x in (amplitude[..., None], cosines))
            counts = torch.full_like(first.flatten(), count)
            options.append(Explanations(*judged, counts, rest, next(padded)[..., 0], next(padded)))
            if count < most:
                span = torch.linalg.qr((waves * soft[:, None]).mT).Q.mT * soft[:, None]
                novel = 1.001 * energy - abs_squared(span @ atoms.mH).sum(1)
                best = (abs_squared((rest * soft.square()) @ atoms.mH) / novel).argmax(1)
                cosines = torch.cat([cosines, grid[best, None]], 1)
        return Explanations(
            *(torch.stack(x, 1).unflatten(0, (cells, -1)).flatten(1, 2) for x in zip(*options, strict=True))
        )

    def _judge(self, left: Tensor, energy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The costs with and without a diffuse rest, and its level, from (..., dimension) and (..., wave) energies."""
        occam = self.occam(energy).sum(-1)
        share = 1 - (1 + len(self._slopes) / 2) * energy.shape[-1] / self.size  # of the dimensions, which the rest has
        levels, precision, log_det = self._diffuse
        cost, best = (share * log_det + left @ precision.mT).min(-1)
        return occam + (cost if share > 0 else math.inf), occam + left.sum(-1), levels[best]

    def level_beside_one_wave(self, vectors: Tensor) -> Tensor:
        """(cell,) of the diffuse rest, with the wave on the grid. Waves are fitted as if that rest were noise."""
        energy, match = abs_squared(self._atoms).sum(1) + 1e-30, vectors @ self._atoms.mH
        gain, best = (abs_squared(match) / energy).max(1, keepdim=True)
        rest = vectors - match.gather(1, best) / energy[best] * self._atoms[best[:, 0]]
        return self._judge(abs_squared(rest), gain)[2]

    def is_peak(self, score: Tensor) -> Tensor:
        """Of (..., beam) scores."""
        shaped = score.view(*score.shape[:-1], *self._grid.shape)
        return score >= local_maximum(shaped, tuple(range(-len(self._grid.shape), 0))).view_as(score)

    def rival_directions(self, found: Explanations, nats: float) -> tuple[Tensor, Tensor]:
        """A mask (cell, wave, beam) of other peaks that explain each wave to within `nats`, and the beams' cosines."""
        soft, grid = self.softening(found.level)[:, None], self._grid.cosines
        own = self.waves(found.cosines)[:, 0] * found.amplitude[..., None] * soft
        energy = soft.square() @ abs_squared(self._atoms).mT + 1e-30
        score = abs_squared(((found.rest[:, None] * soft + own) * soft) @ self._atoms.mH) / energy
        is_elsewhere = self._steering.axes.apart(found.cosines.mT, grid) > 1
        return self.is_peak(score) & is_elsewhere & (score > abs_squared(own).sum(-1, keepdim=True) - nats), grid

    def deviations(self, found: Explanations) -> tuple[Tensor, Tensor]:
        """Those (cell, wave, direction) of the cosines, and the waves' energies, with the diffuse rest as noise."""
        waves = self.waves(found.cosines) * self.softening(found.level)[:, None, None]
        rows = self._rows(waves * (found.amplitude != 0)[:, None, :, None], found.amplitude)
        information = 2 * rows @ rows.mT
        information.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-30)[:, : found.cosines[0].numel()].add_(0.1)
        variance = torch.linalg.inv_ex(information).inverse.diagonal(dim1=1, dim2=2)[:, : found.cosines[0].numel()]
        energy = abs_squared(found.amplitude) * abs_squared(waves[:, 0]).sum(-1)
        return variance.abs().sqrt().view_as(found.cosines.mT).mT, energy

    @cached_property
    def _to_waves(self) -> Tensor:
        """(1 + direction, pair, dimension)."""
        levers = torch.cat([torch.ones_like(self._at_broadside[None]), 1j * self._slopes])
        return (levers * self._at_broadside)[..., None] * self._forward

    @cached_property
    def _grid(self) -> Beams:
        return Beams(self._steering, 6 / max(len(self._slopes), 1))

    @cached_property
    def _atoms(self) -> Tensor:
        return self.of_gains(self._grid.pairs)

    @cached_property
    def _diffuse(self) -> tuple[Tensor, Tensor, Tensor]:
        """Levels from 3 to 140 dB, their (level, dimension) precisions, and their log-determinants."""
        excess = torch.logspace(0, 14, 57, dtype=self._power.dtype, device=self._power.device)
        variance = 1 + excess[:, None] * self._power
        return 1 + excess, 1 / variance, variance.log().sum(1)

    def _rows(self, waves: Tensor, amplitude: Tensor) -> Tensor:
        """(cell, parameter, part): the derivatives by the cosines, and by the amplitudes' two parts."""
        slopes = (waves[:, 1:] * amplitude[:, None, :, None]).flatten(1, 2)
        return real_parts(torch.cat([slopes, waves[:, 0], 1j * waves[:, 0]], 1), 1)

    def _polished(self, vectors: Tensor, cosines: Tensor, soft: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By Gauss-Newton steps: the cosines, the waves and their amplitudes."""
        reach, soft = min(self._steering.axes.cell, default=0) / 4, soft[:, None, None]
        for step in range(7):
            waves = self.waves(cosines)
            softened = waves * soft
            amplitude = least_squares(softened[:, 0], vectors, self._ridge)
            if step == 6 or not reach:
                break
            rows = self._rows(softened, amplitude)
            rest = real_parts(vectors - (amplitude[:, None] @ softened[:, 0])[:, 0], 1)
            move = least_squares(rows, rest)
            # A wave is in place once a step would take little of what it leaves.
            if ((move[:, None] @ rows).square().sum((1, 2)) < 0.1 + 0.1 * rest.square().sum(1)).all():
                break
            cosines = (cosines + move[:, : cosines[0].numel()].view_as(cosines.mT).mT.clamp(-reach, reach)).clamp(-1, 1)
        return cosines, waves[:, 0], amplitude


def least_squares(rows: Tensor, wanted: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The weights (batch, row) with which the (batch, row, entry) rows sum to (batch, entry)."""
    conjugate = rows.conj()
    gram = conjugate @ rows.mT
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e3 * torch.finfo(rows.real.dtype).eps).add_(1e-30 + ridge)
    return torch.linalg.solve_ex(gram, conjugate @ wanted[..., None]).result[..., 0]
