"""Solving with the model covariance by conjugate gradients, where a cheaper factor comes close to the true one."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from torchmix.imaging.covariance import Covariance, DenseCovariance, Weights, per_sample
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.lags import LagStructure
from torchmix.imaging.live import LiveAtoms, LiveCovariance
from torchmix.imaging.steps import Factorize

_STEPS = 8
_TOLERANCE = 1e-9  # of the solution, in the norm of the covariance


class RefinedCovariance:
    """Exact, by steps that a `rough` factor preconditions. It reads values back, so it is for the CPU.

    The `exact` factor is formed only for the weights, or if the steps fail.
    """

    def __init__(
        self, dictionary: Dictionary, rough: Factorize, exact: Factorize, power: Tensor, variance: Tensor
    ) -> None:
        self._dictionary, self._power, self._variance = dictionary, power, variance
        self._rough, self._factorize = rough, exact

    def solve(self, samples: Tensor) -> Tensor:
        if "_exact" not in vars(self):
            rough, errors = self._rough(self._power, self._variance), []
            for solution, error in _iterates(self._dictionary, self._power, self._variance, rough.solve, samples):
                errors.append(float(error))
                if 0 <= errors[-1] <= _TOLERANCE**2 * errors[0]:
                    return solution
                if len(errors) > _STEPS or not 0 <= errors[-1] <= errors[0]:
                    break
        return self._exact.solve(samples)

    def weights(self) -> Weights:
        return self._exact.weights()

    def log_det(self) -> Tensor:
        return self._exact.log_det()

    @cached_property
    def _exact(self) -> Covariance:
        return self._factorize(self._power, self._variance)


class SingleCovariance(DenseCovariance):
    """Factored in single precision, for samples in double."""

    def __init__(self, dictionary: Dictionary, lags: LagStructure, power: Tensor, variance: Tensor) -> None:
        super().__init__(dictionary, lags.single, power.clamp_min(1e-20).float(), variance.float())  # no denormals

    def solve(self, samples: Tensor) -> Tensor:
        return super().solve(samples.to(torch.complex64)).to(samples)


class TruncatedCovariance:
    """For problems too large to factor while many atoms live: approximate.

    The weights take all but the chosen atoms as white noise. That model also preconditions a fixed number of
    conjugate-gradient steps on the true covariance, which give the solutions.
    """

    def __init__(self, atoms: LiveAtoms, power: Tensor, variance: Tensor) -> None:
        self._dictionary, self._power, self._variance = atoms.dictionary, power, variance
        spread = (power * atoms.dictionary.sample_power).flatten().index_fill(0, atoms.cells, 0).sum()
        self._model = LiveCovariance(atoms, power, variance, spread)

    def solve(self, samples: Tensor) -> Tensor:
        iterates = _iterates(self._dictionary, self._power, self._variance, self._model.solve, samples)
        return next(islice(iterates, _STEPS, None))[0]

    def weights(self) -> Weights:
        return self._model.weights()

    def log_det(self) -> Tensor:
        return self._model.log_det()


def _iterates(
    dictionary: Dictionary, power: Tensor, variance: Tensor, precondition: Callable[[Tensor], Tensor], samples: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """From zero on, each with about its squared error in the norm of the covariance."""
    variance, tiny = per_sample(variance, dictionary)[0], torch.finfo(power.dtype).tiny
    solution, residual = torch.zeros_like(samples), samples
    direction, error = solution, power.new_ones(())
    while True:
        preconditioned = precondition(residual)
        previous, error = error, _dot(residual, preconditioned)
        yield solution, error
        direction = preconditioned + error / previous.clamp_min(tiny) * direction
        product = dictionary.forward(power * dictionary.adjoint(direction)) + variance * direction
        step = error / _dot(direction, product).clamp_min(tiny)
        solution, residual = solution + step * direction, residual - step * product


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten()).real
