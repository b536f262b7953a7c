"""Beams on a grid of half cells, in direction and Doppler."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmix.fitting.settings import BLOCK_ENTRIES
from torchmix.model.axes import DOPPLER
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared


class Beams:
    """For range bins (..., waveform, rx, pulse), in the precision of an uncentred plane-wave steering.

    Attributes:
        shape: of the grid of directions, whose points are the beams.
        cosines: (direction, beam).
        doppler: (column,) in the order of an FFT.
    """

    def __init__(self, steering: Steering, per_cell: float = 2) -> None:
        axes, like = steering.axes, steering.pulse
        lines = axes.direction_grid(per_cell, 16 if axes.directions == 1 else 4)
        self.shape = tuple(map(len, lines))
        grid = (
            torch.stack(torch.meshgrid(lines, indexing="ij")).flatten(1) if lines else torch.zeros(0, 1, device="cpu")
        )
        self.cosines, self._steps = grid.to(like), like.new_tensor([2 / count for count in self.shape])
        columns = 2 * len(like) if DOPPLER in axes else 1
        self.doppler = 2 * math.pi * torch.fft.fftfreq(columns, dtype=like.dtype, device=like.device)
        self._steering, self.cells = steering, self.cosines.shape[1] * columns
        self._coords = torch.nn.functional.pad(self.cosines, (0, 0, 0, len(axes) - axes.directions))
        self._is_visible = self.cosines.square().sum(0) <= 1 + self._steps.sum()
        self.pairs = steering.pairs(self._coords) * self._is_visible[:, None, None]

    @cached_property
    def _vectors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The conjugate (beam, rx) and (waveform, beam, pulse) vectors, and the (beam, pulse) power."""
        across, along = (x.conj().resolve_conj() for x in self._steering.vectors(self._coords))
        return across * self._is_visible[:, None], along.transpose(0, 1), abs_squared(along).sum(1)

    def energy(self, weights: Tensor) -> Tensor:
        """(beam,) of each atom under (rx, pulse) weights, with a floor where the transmitters cancel."""
        energy = self._vectors[2] @ weights.sum(0).to(self.doppler)
        return energy + 1e-3 * energy.mean()

    def power(self, bins: Tensor) -> Tensor:
        """(..., beam, column): the squared inner products with the atoms."""
        beams = (self._vectors[0] @ bins) * self._vectors[1]
        beams = beams[..., 0, :, :] if beams.shape[-3] == 1 else beams.sum(-3)
        spectra = torch.fft.fft(beams, len(self.doppler)) if len(self.doppler) > 1 else beams.sum(-1, keepdim=True)
        parts = torch.view_as_real(spectra).square_()
        return parts[..., 0] + parts[..., 1]

    def blocks(self, bins: Tensor) -> tuple[Tensor, ...]:
        return bins.split(max(1, 2 * BLOCK_ENTRIES // self.cells))

    def peak(self, power: Tensor) -> Tensor:
        """(direction, ...): the top of the highest lobe of (..., beam) powers."""
        best = power.argmax(-1, keepdim=True)
        cosines, stride = self.cosines.mT[best[..., 0]].movedim(-1, 0), power.shape[-1]
        for axis, count in enumerate(self.shape):
            stride //= count
            index = best // stride % count
            sides = torch.cat([best - stride * (index > 0), best, best + stride * (index < count - 1)], -1)
            cosines[axis] += self._steps[axis] * peak_offset(*power.gather(-1, sides).unbind(-1))
        return cosines


def peak_offset(before: Tensor, top: Tensor, after: Tensor) -> Tensor:
    """How many grid steps from a peak the top of its lobe lies, by a parabola through the logarithms."""
    before, top, after = torch.stack([before, top, after]).clamp_min(1e-20).log()
    return ((after - before) / (4 * top - 2 * before - 2 * after).clamp_min(1e-6)).clamp(-0.5, 0.5)


def local_maximum(height: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Over each point and its neighbours along some axes, which wrap."""
    for axis in (axis for axis in axes if height.shape[axis] > 1):
        height = torch.maximum(height, torch.maximum(height.roll(1, axis), height.roll(-1, axis)))
    return height
