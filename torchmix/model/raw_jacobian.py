"""The derivatives of a raw echo, kept as factors so that only a part of the frame's Jacobian is ever formed."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmix.model.steering import Steering

_BLOCK_ENTRIES = 1 << 20  # complex entries of the Jacobian at once


class RawJacobian:
    """By the sines, Dopplers, real parts, imaginary parts and delays of (..., target) targets.

    Args:
        coupling: what a unit of Doppler adds to the delay, if it is the range that stays fixed.
        samples: the indices of the fast-time samples, if not all are wanted.
    """

    def __init__(
        self,
        steering: Steering,
        sine: Tensor,
        doppler: Tensor,
        delay: Tensor,
        amplitude: Tensor,
        coupling: float = 0.0,
        samples: Tensor | slice = slice(None),
    ) -> None:
        assert steering.fast is not None
        fast, by_delay = steering.fast.factor_and_slope(doppler, delay)
        atoms, by_sine, by_doppler = steering.atoms_and_slopes(sine, doppler).flatten(-2).unbind(-3)
        size = amplitude[..., None]
        self._echoes, self._fast = atoms * size, fast[..., samples]
        self._slow = torch.cat([by_sine * size, by_doppler * size, atoms, 1j * atoms, self._echoes], -2)
        self._quick = torch.cat([fast, fast, fast, fast, by_delay], -2)[..., samples]
        self._turning = (steering.fast.by_doppler(fast) + coupling * by_delay)[..., samples]

    def blocks(self, frames: int) -> Iterator[slice]:
        """Of the rows (rx pulse), small enough for so many frames at once."""
        at_once = max(1, _BLOCK_ENTRIES // max(self._quick.shape[-2] * self._quick.shape[-1] * frames, 1 << 12))
        return (slice(first, first + at_once) for first in range(0, self._slow.shape[-1], at_once))

    def echo(self, rows: slice = slice(None)) -> Tensor:
        """(..., row, fast)."""
        return self._echoes[..., rows].mT @ self._fast

    def derivatives(self, rows: slice = slice(None)) -> Tensor:
        """(..., parameter, row, fast)."""
        count, jacobian = self._echoes.shape[-2], self._slow[..., rows, None] * self._quick[..., None, :]
        jacobian[..., count : 2 * count, :, :] += self._echoes[..., rows, None] * self._turning[..., None, :]
        return jacobian
