"""Solving with the model covariance by conjugate gradients, where a cheaper factor comes close to the true one."""

import copy
import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.covariance import Covariance, DenseCovariance, Weights, inner_product
from torchmix.imaging.live import LiveAtoms, LiveCovariance

_TRUNCATED_STEPS = 8
_TOLERANCE = 1e-7  # of a solution, in the norm of the covariance


def refined_solution(
    covariance: Covariance, rough: Covariance, samples: Tensor, guess: Tensor, most_steps: int
) -> tuple[Tensor, bool]:
    """R^-1 samples to the tolerance, and whether that was reached.

    It gives up as soon as so many steps would be too few, never factors `covariance`, and reads a value back each step.
    """
    # Under its own model, the samples' squared norm is about their number.
    first, goal = 0.0, max(_TOLERANCE**2, torch.finfo(samples.dtype).eps) * samples.shape[-2:].numel()
    is_broken = ~inner_product(samples, guess).isfinite()  # such an element is reported by its objective
    for step, (solution, error) in enumerate(_iterates(covariance, rough.roughly_solve, samples, guess)):
        excess = float(error.abs().masked_fill(is_broken, 0).amax()) / goal
        first = first or excess
        # The error falls about geometrically, so a slow start foretells a miss.
        if not 1 < excess < math.inf or (step >= 2 and excess > first ** (1 - step / most_steps)):
            return solution, excess <= 1
    raise AssertionError("the iterates never end")


class SingleCovariance(DenseCovariance):
    """Factored in single precision, for samples in double."""

    def __init__(self, atoms: GridAtoms, present: Tensor | None, power: Tensor, variance: Tensor) -> None:
        single = copy.copy(atoms)
        single.lags = atoms.lags and atoms.lags.single
        super().__init__(single, power.clamp_min(1e-20).float(), variance.float(), present)  # no denormals

    def roughly_solve(self, samples: Tensor) -> Tensor:
        return super().roughly_solve(samples.to(torch.complex64)).to(samples)


class TruncatedCovariance(Covariance):
    """For problems too large to factor while many atoms live: approximate.

    The weights take all but the chosen atoms as white noise. That model also preconditions a fixed number of
    conjugate-gradient steps on the true covariance, which give the solutions.
    """

    def __init__(self, live: LiveAtoms, power: Tensor, variance: Tensor, present: Tensor | None) -> None:
        super().__init__(live.every, power, variance, present)
        spread = (power * live.every.sample_power).index_fill(-1, live.cells, 0).sum()
        self._model = LiveCovariance(live, power, variance, spread)

    def solve(self, samples: Tensor) -> Tensor:
        iterates = _iterates(self, self._model.solve, samples, torch.zeros_like(samples))
        return next(islice(iterates, _TRUNCATED_STEPS, None))[0]

    def log_det(self) -> Tensor:
        return self._model.log_det()

    def _slopes(self) -> Weights:
        return self._model.weights()


def _iterates(
    covariance: Covariance, precondition: Callable[[Tensor], Tensor], samples: Tensor, solution: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """From the given one on, each with about its squared error in the norm of the covariance."""
    tiny, residual = torch.finfo(samples.dtype).tiny, samples - covariance.times(solution)
    direction = precondition(residual)
    error = inner_product(residual, direction)
    while True:
        yield solution, error
        product = covariance.times(direction)
        step = error / inner_product(direction, product).clamp_min(tiny)
        solution, residual = torch.addcmul(solution, step, direction), torch.addcmul(residual, step, product, value=-1)
        preconditioned = precondition(residual)
        previous, error = error, inner_product(residual, preconditioned)
        direction = torch.addcmul(preconditioned, error / previous.clamp_min(tiny), direction)
