"""Clutter cells: echoes at one range and Doppler with a gain of their own for each antenna pair, as one batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.settings import LEAST_GROWTH
from torchmix.linalg import cholesky, solve_factored
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks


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


def clutter_preconditioner(
    clutter: Clutter, errors: Tensor, steering: Steering, weights: Tensor
) -> Callable[[Tensor], Tensor]:
    """The gains of all cells are solved together, one receiver at a time, and their coordinates one by one."""
    common, (sites, gains) = steering.without_array, clutter.at(errors)
    factors = common.factors(sites, nodes=1, dtype=torch.complex64)
    assert factors.fast is not None and steering.fast is not None
    fast, transmitters = factors.fast[0, :, 0, 0], len(steering.code)
    # Transmitters that never send the same waveform at once do not couple.
    systems = transmitters if steering.waveforms > 1 or (steering.code != 0).sum(0).max() == 1 else 1
    sent = (factors.slow.flatten(1) * clutter.spread[:, None] * steering.code[:, None]).to(fast)
    sent = sent.view(systems, -1, len(steering.pulse))
    overlap = (fast.conj() @ fast.mT).repeat(transmitters // systems, transmitters // systems)
    distinct, which = weights.unique(dim=0, return_inverse=True)  # precise receivers are alike

    def root(row: Tensor) -> Tensor:
        matrix = ((sent.conj() * (2 * row.float())) @ sent.mT * overlap).to(gains)
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(1)
        return cholesky(matrix)

    roots = map_blocks(root, distinct)
    power = (abs_squared(steering.sent(gains)) * weights).sum((1, 2)) * (2 * steering.pulse_energy)
    levers: dict[str, Tensor | float] = {DOPPLER: steering.pulse.square(), DELAY: steering.fast.rms_bandwidth**2}
    diagonal = 1 + torch.stack([(power * levers[name]).sum(1) for name in common.axes.names], 1) * clutter.step**2

    def solve(gradient: Tensor) -> Tensor:
        by_gains, by_sites = clutter.split(gradient)
        columns = by_gains.permute(1, 2, 0).reshape(len(weights), systems, -1, 1)
        steps = torch.stack([solve_factored(roots[k], x) for k, x in zip(which.tolist(), columns, strict=True)])
        return clutter.joined(steps.reshape(len(weights), transmitters, -1).permute(2, 0, 1), by_sites / diagonal)

    return solve
