"""The model covariance `R = A diag(p) A^H + noise`, factored over all samples.

Noise variances are (..., row). A row is a receiver where all of its samples are alike, and otherwise a single sample.
An infinite variance takes a missing sample out of R.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchmix.derivatives import is_traced
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.lags import LagStructure
from torchmix.linalg import cholesky, log_det, solve_factored


class Weights(NamedTuple):
    """The slopes of `ln det R`, which define the outer majorizer."""

    atoms: Tensor  # (..., angle, doppler): diag(A^H R^-1 A)
    rows: Tensor  # (..., row): diag(R^-1), summed over each row's samples


class Covariance(Protocol):
    def solve(self, samples: Tensor) -> Tensor:
        """R^-1 samples, (..., rx, pulse)."""

    def weights(self) -> Weights: ...

    def log_det(self) -> Tensor: ...


def per_sample(variance: Tensor, dictionary: Dictionary) -> tuple[Tensor, Tensor | None]:
    """Variances as (..., rx, pulse), with 1 for a missing sample, and the mask of the others if any can be missing."""
    receivers, pulses = dictionary.across.shape[1], dictionary.pulses
    if variance.shape[-1] != receivers * pulses:
        return variance[..., None].expand(*variance.shape, pulses), None
    variance = variance.unflatten(-1, (receivers, pulses))
    return variance.masked_fill(variance.isinf(), 1), ~variance.isinf()


class DenseCovariance:
    """Exact, batched and twice differentiable.

    Args:
        power: (..., angle, doppler).
        variance: (..., row).
    """

    def __init__(self, dictionary: Dictionary, lags: LagStructure, power: Tensor, variance: Tensor) -> None:
        self._dictionary, self._lags, self._power, self._rows = dictionary, lags, power, variance.shape[-1]
        self._variance, self._present = per_sample(variance, dictionary)
        self._is_traced = is_traced(power, variance)
        with torch.no_grad():
            self._factor = cholesky(self._matrix().detach())

    def solve(self, samples: Tensor) -> Tensor:
        solution = self._substitute(samples.detach())
        # Each step of refinement makes one more order of derivatives exact, and needs none of the factor.
        for _ in range(2 if self._is_traced or is_traced(samples) else 0):
            image = self._power * self._dictionary.adjoint(solution)
            residual = samples - self._dictionary.forward(image) - self._variance * solution
            solution = solution + self._substitute(residual - residual.detach())
        return solution

    def weights(self) -> Weights:
        # cholesky_inverse has a wrong forward derivative.
        inverse = (
            torch.linalg.inv_ex(self._matrix()).inverse if self._is_traced else torch.cholesky_inverse(self._factor)
        )
        inverse = self._without_missing(inverse)
        rows = inverse.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (self._rows, -1)).sum(-1)
        return Weights(self._lags.quadratic_forms(inverse), rows)

    def log_det(self) -> Tensor:
        return log_det(self._factor)

    def _matrix(self) -> Tensor:
        matrix = self._without_missing(self._lags.covariance(self._power))
        matrix.diagonal(dim1=-2, dim2=-1).add_(self._variance.flatten(-2))
        return matrix

    def _without_missing(self, matrix: Tensor) -> Tensor:
        if self._present is None:
            return matrix
        present = self._present.flatten(-2)
        return matrix * (present[..., None] & present[..., None, :])

    def _substitute(self, samples: Tensor) -> Tensor:
        column = (samples if self._present is None else samples * self._present).flatten(-2)[..., None]
        return solve_factored(self._factor, column).reshape(samples.shape)
