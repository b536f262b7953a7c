"""The model covariance `R = A diag(p) A^H + noise`, factored over all samples."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.lags import LagStructure
from torchmix.linalg import cholesky, log_det, solve_lower, solve_upper


class Weights(NamedTuple):
    """The slopes of `ln det R`, which define the outer majorizer."""

    atoms: Tensor  # (..., angle, doppler): diag(A^H R^-1 A)
    rows: Tensor  # (..., rx): diag(R^-1) summed over each receiver's pulses


class Covariance(Protocol):
    def solve(self, samples: Tensor) -> Tensor:
        """R^-1 samples, (..., rx, pulse)."""

    def weights(self) -> Weights: ...

    def log_det(self) -> Tensor: ...


class DenseCovariance:
    """Exact, batched and differentiable.

    Args:
        power: (..., angle, doppler).
        variance: (..., rx) noise power of each receiver.
    """

    def __init__(self, dictionary: Dictionary, lags: LagStructure, power: Tensor, variance: Tensor) -> None:
        self._dictionary, self._lags, self._power, self._variance = dictionary, lags, power, variance
        with torch.no_grad():
            self._factor = cholesky(self._matrix())

    def solve(self, samples: Tensor) -> Tensor:
        solution = self._substitute(samples.detach())
        if not torch.is_grad_enabled():
            return solution
        # A step of refinement has the gradient of the exact solve, and needs none for the matrix.
        image = self._power * self._dictionary.adjoint(solution)
        residual = samples - self._dictionary.forward(image) - self._variance[..., None] * solution
        return solution + self._substitute(residual - residual.detach())

    def weights(self) -> Weights:
        factor = cholesky(self._matrix()) if torch.is_grad_enabled() else self._factor
        inverse = torch.cholesky_inverse(factor)
        rows = inverse.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (-1, self._dictionary.pulses)).sum(-1)
        return Weights(self._lags.quadratic_forms(inverse), rows)

    def log_det(self) -> Tensor:
        return log_det(self._factor)

    def _matrix(self) -> Tensor:
        matrix = self._lags.covariance(self._power)
        matrix.diagonal(dim1=-2, dim2=-1).add_(self._variance.repeat_interleave(self._dictionary.pulses, -1))
        return matrix

    def _substitute(self, samples: Tensor) -> Tensor:
        column = samples.flatten(-2)[..., None]
        return solve_upper(self._factor, solve_lower(self._factor, column)).reshape(samples.shape)
