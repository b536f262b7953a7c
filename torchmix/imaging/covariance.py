"""The model covariance `R = A diag(p) A^H + noise`: what the steps ask of it, and its dense form.

Powers are (..., cell) and noise variances (..., rx, pulse). A missing sample has a variance of 1 and no part in any
atom, so it adds nothing to `ln det R`. Right-hand sides are (..., column, rx, pulse).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.derivatives import is_traced, refinement_steps
from torchmix.imaging.atoms import Atoms
from torchmix.linalg import cholesky, hermitian_inverse, log_det, solve_factored


class Weights(NamedTuple):
    """The slopes of the objective's last term, which define the outer majorizer."""

    atoms: Tensor  # (..., cell): by the powers. For ln det R they are diag(A^H R^-1 A)
    samples: Tensor  # (..., rx, pulse): by the noise variances, likewise diag(R^-1)


class Covariance(ABC):
    """`present` is a (rx, pulse) mask, if some samples are missing."""

    probe: Tensor | None = None  # a recent solution, by which a form may test itself if it may wait on the host

    def __init__(self, atoms: Atoms, power: Tensor, variance: Tensor, present: Tensor | None = None) -> None:
        self.atoms, self.power, self.variance, self.present = atoms, power, variance, present
        self._weights: Weights | None = None

    @abstractmethod
    def solve(self, samples: Tensor) -> Tensor:
        """R^-1 samples."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """(...), with no derivatives."""

    def roughly_solve(self, samples: Tensor) -> Tensor:
        """As a preconditioner, for samples that are zero where they are missing."""
        return self.solve(samples)

    def weights(self) -> Weights:
        """Those of `ln det R`."""
        if self._weights is None:
            self._weights = self._slopes()
        return self._weights

    def times(self, samples: Tensor) -> Tensor:
        """R samples, for samples that are zero where they are missing."""
        echo = self.atoms.forward(self.power[..., None, :] * self.atoms.adjoint(samples))
        return torch.addcmul(self._kept(echo), samples, self.variance[..., None, :, :])

    @abstractmethod
    def _slopes(self) -> Weights: ...

    def _kept(self, samples: Tensor) -> Tensor:
        return samples if self.present is None else samples * self.present


Factorize = Callable[[Tensor, Tensor], Covariance]  # from the powers and the noise variances


class FactoredCovariance(Covariance):
    """Exact, batched and twice differentiable. It is factored when that is first needed, and without gradients."""

    _LEAST_REFINEMENTS = 0

    def solve(self, samples: Tensor) -> Tensor:
        return self._refined(self._kept(samples))

    def roughly_solve(self, samples: Tensor) -> Tensor:
        return self._substitute(samples)

    def _refined(self, samples: Tensor) -> Tensor:
        solution = self._substitute(samples.detach())
        # Each step of refinement makes one more order of derivatives exact, and needs none of the factor.
        for _ in range(max(self._LEAST_REFINEMENTS, refinement_steps() * (self._is_traced or is_traced(samples)))):
            solution = solution + self._substitute(samples - self.times(solution))
        return solution

    @property
    def _is_traced(self) -> bool:
        return is_traced(self.power, self.variance, self.atoms.sample_power)

    @abstractmethod
    def _substitute(self, samples: Tensor) -> Tensor:
        """R^-1 samples, for a constant R."""


class DenseCovariance(FactoredCovariance):
    _factor: Tensor | None = None

    def log_det(self) -> Tensor:
        return log_det(self._factored())

    def _slopes(self) -> Weights:
        matrix = self._matrix() if self._is_traced else None
        inverse = self._without_missing(hermitian_inverse(self._factored(matrix), matrix))
        return Weights(self.atoms.quadratic_forms(inverse), inverse.diagonal(0, -2, -1).real.view_as(self.variance))

    def _substitute(self, samples: Tensor) -> Tensor:
        return solve_factored(self._factored(), samples.flatten(-2).mT).mT.reshape(samples.shape)

    def _factored(self, matrix: Tensor | None = None) -> Tensor:
        if self._factor is None:
            with torch.no_grad():
                self._factor = cholesky((self._matrix() if matrix is None else matrix).detach())
        return self._factor

    def _matrix(self) -> Tensor:
        matrix = self._without_missing(self.atoms.covariance(self.power))
        matrix.diagonal(0, -2, -1).add_(self.variance.flatten(-2))
        return matrix

    def _without_missing(self, matrix: Tensor) -> Tensor:
        if self.present is None:
            return matrix
        present = self.present.flatten()
        return matrix * (present[:, None] & present)


def inner_product(a: Tensor, b: Tensor) -> Tensor:
    """The real part, (..., column, 1, 1)."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).sum((-3, -2, -1))[..., None, None]
