"""A pattern over the samples that is linear in a few errors, and separable by receiver, pulse and fast time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmix.linalg import cholesky, plus_identity, solve_factored
from torchmix.model.tensors import abs_squared


@dataclass(frozen=True, eq=False)
class Field:
    """Complex coefficients (carrier, rx, pulse, fast), of which each part with a spread is one error.

    An axis of length 1 is shared by all samples. One with a (function, sample) basis counts its functions.

    Attributes:
        spread: the prior deviations of the coefficients' real and imaginary parts, as one complex tensor.
        mask: (rx, pulse, 1 or fast) multiplies the pattern.
        gauge: (direction, carrier, rx, pulse, fast) coefficients that the targets' own parameters stand for, and that
            the pattern therefore leaves out.
    """

    spread: Tensor
    over_pulses: Tensor | None = None
    over_fast: Tensor | None = None
    mask: Tensor | None = None
    gauge: Tensor | None = None

    @cached_property
    def size(self) -> int:
        return len(self._kept)

    @cached_property
    def varies_in_fast_time(self) -> bool:
        is_masked = self.mask is not None and self.mask.shape[-1] > 1
        return is_masked or self.over_fast is not None or self.spread.shape[-1] > 1

    def scaled(self, factor: float) -> "Field":
        return replace(self, spread=self.spread * factor)

    def pattern(self, errors: Tensor) -> Tensor:
        """(..., carrier, rx, pulse, fast), with axes of length 1 where it does not vary."""
        parts = errors.new_zeros(*errors.shape[:-1], 2 * self.spread.numel())
        parts = self._without_gauge(parts.index_copy(-1, self._kept, errors * self._spread))
        values = torch.view_as_complex(parts.view(*errors.shape[:-1], *self.spread.shape, 2))
        values = values if self.over_fast is None else values @ self.over_fast
        values = values if self.over_pulses is None else self.over_pulses.mT @ values
        return values if self.mask is None else values * self.mask

    def gradient(self, by_pattern: Tensor) -> Tensor:
        """(size,), from the gradient (carrier, rx, pulse, fast) by the pattern."""
        sums = self._projected(by_pattern, lambda x: x.conj().to(by_pattern)).to(self.spread)
        return self._without_gauge(torch.view_as_real(sums).flatten())[self._kept] * self._spread

    def curvature(self, energy: Tensor) -> Tensor:
        """Its diagonal (size,), where a change d of the pattern costs `energy |d|^2`."""
        sums = self._projected(energy, lambda x: abs_squared(x).to(energy)).to(self._spread)
        return 2 * sums.flatten()[self._kept // 2] * self._spread.square()

    def solver(self, energy: Tensor) -> Callable[[Tensor], Tensor]:
        """Applies the inverse of the curvature and the prior, with the functions of the last basis coupled."""
        axis, basis = (-1, self.over_fast) if self.over_fast is not None else (-2, self.over_pulses)
        if basis is None:
            diagonal = 1 + self.curvature(energy)
            return lambda gradient: gradient / diagonal
        shape = list(self.spread.shape)
        shape[axis] = basis.shape[1]
        others = replace(
            self, spread=self.spread.new_empty(shape), **{"over_fast" if axis == -1 else "over_pulses": None}
        )
        weights = others._projected(energy, lambda x: abs_squared(x).to(energy)).movedim(axis, -1).to(self._spread)
        spread = torch.view_as_real(self.spread).movedim(axis - 1, -1)
        gram = ((basis.conj() * weights[..., None, :]) @ basis.mT).real[..., None, :, :]
        root = cholesky(plus_identity(2 * gram * spread[..., None] * spread[..., None, :]))

        def solve(gradient: Tensor) -> Tensor:
            parts = gradient.new_zeros(spread.numel()).index_copy(0, self._kept, gradient).view(*self.spread.shape, 2)
            steps = solve_factored(root, parts.movedim(axis - 1, -1)[..., None])[..., 0]
            return steps.movedim(-1, axis - 1).flatten()[self._kept]

        return solve

    def _projected(self, samples: Tensor, of_basis: Callable[[Tensor], Tensor]) -> Tensor:
        """The adjoint of `pattern`'s last steps, with each factor mapped."""
        if self.mask is not None:
            samples = (samples if self.mask.shape[-1] > 1 else samples.sum(-1, keepdim=True)) * of_basis(self.mask)
        bases = (None, None, self.over_pulses, self.over_fast)
        lengths = (
            own if basis is None else basis.shape[1] for own, basis in zip(self.spread.shape, bases, strict=True)
        )
        samples = samples.sum_to_size(*lengths)
        samples = samples if self.over_pulses is None else of_basis(self.over_pulses) @ samples
        return samples if self.over_fast is None else samples @ of_basis(self.over_fast).mT

    def _without_gauge(self, parts: Tensor) -> Tensor:
        return parts if self.gauge is None else parts - (parts @ self._gauge) @ self._gauge.mT

    @cached_property
    def _gauge(self) -> Tensor:
        assert self.gauge is not None
        vectors, sizes, _ = torch.linalg.svd(torch.view_as_real(self.gauge).flatten(1).mT, full_matrices=False)
        return vectors * (sizes > 1e-6 * sizes[0])

    @cached_property
    def _kept(self) -> Tensor:
        return torch.view_as_real(self.spread).flatten().nonzero()[:, 0]

    @cached_property
    def _spread(self) -> Tensor:
        return torch.view_as_real(self.spread).flatten()[self._kept]


def cosines(count: int, length: int, like: Tensor) -> Tensor:
    """(count, length): the slowest functions of the discrete cosine transform, each with a mean square of 1."""
    order, sample = (torch.arange(n, dtype=like.dtype.to_real(), device=like.device) for n in (count, length))
    waves = (order[:, None] * (sample + 0.5) * (math.pi / length)).cos()
    return (waves / waves.square().mean(1, keepdim=True).sqrt()).to(like)


def polynomials(count: int, length: int, like: Tensor) -> Tensor:
    """(count, length): orthogonal ones from degree 0 up, each with a mean square of 1."""
    powers = torch.linalg.vander(torch.linspace(-1, 1, length, dtype=torch.float64, device="cpu"), N=count)
    return (torch.linalg.qr(powers).Q.mT * math.sqrt(length)).to(like)


def principal_rows(rows: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Orthogonal rows of mean square 1 that span the given ones down to a relative size, and those sizes."""
    _, sizes, vectors = torch.linalg.svd(rows, full_matrices=False)
    count = int((sizes > least * sizes[0]).sum())
    return vectors[:count] * math.sqrt(rows.shape[1]), sizes[:count] / sizes[0]
