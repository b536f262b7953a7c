"""Clutter cells: echoes at one range and Doppler with a gain of their own for each antenna pair, as one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.settings import LEAST_GROWTH
from torchmix.model.steering import Steering


class Clutter(NamedTuple):
    """The cells' priors. Their errors are real (..., size), with a standard normal prior as an impairment's."""

    centre: Tensor  # (cell, axis) on the range and Doppler axes
    step: Tensor  # (cell, axis) the deviation of those: one resolution cell
    mean: Tensor  # (cell, rx, tx) the expected gains
    spread: Tensor  # (cell,) the deviation of their real and imaginary parts
    penalty: Tensor  # (cell,) nats for what the prior was told of the data

    @classmethod
    def none(cls, steering: Steering) -> "Clutter":
        coords = steering.pulse.new_zeros(0, steering.axes.located - steering.axes.directions)
        gains = steering.code.new_zeros(0, len(steering.rx_phases), len(steering.code))
        return cls(coords, coords, gains, steering.pulse[:0], steering.pulse[:0])

    @property
    def cells(self) -> int:
        return len(self.spread)

    @property
    def size(self) -> int:
        return 2 * self.mean.numel() + self.centre.numel()

    @property
    def is_deep(self) -> bool:
        """Whether there are so many cells that the search for more would never end, nor the descent."""
        return self.cells * LEAST_GROWTH >= 1

    def by_cell(self, errors: Tensor) -> Tensor:
        """(..., cell, error): the gains' parts, and then the axes."""
        return errors.unflatten(-1, (self.cells, 2 * self.mean.shape[1] * self.mean.shape[2] + self.centre.shape[1]))

    def split(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Complex (..., cell, rx, tx) and real (..., cell, axis)."""
        rows, pairs = self.by_cell(errors), self.mean.shape[1:]
        parts, shifts = rows.split_with_sizes([2 * pairs.numel(), self.centre.shape[1]], -1)
        return torch.complex(parts[..., ::2], parts[..., 1::2]).unflatten(-1, pairs), shifts

    @staticmethod
    def joined(gains: Tensor, shifts: Tensor) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([torch.view_as_real(gains).flatten(-3), shifts], -1).flatten(-2)

    def at(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates (..., axis, cell) and the gains (..., cell, rx, tx)."""
        gains, shifts = self.split(errors)
        return (self.centre + self.step * shifts).mT, self.mean + self.spread[:, None, None] * gains

    def select(self, kept: Tensor) -> "Clutter":
        return Clutter(*(field[kept] for field in self))

    def plus(self, other: "Clutter") -> "Clutter":
        return Clutter(*map(torch.cat, zip(self, other, strict=True)))
