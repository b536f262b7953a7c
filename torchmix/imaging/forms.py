"""How the classical solver factors the covariance, and solves with it in the inner iterations."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.covariance import Covariance, Factorize
from torchmix.imaging.iterative import SingleCovariance, TruncatedCovariance, refined_solution
from torchmix.imaging.live import LiveAtoms, LiveCovariance, Split

Solve = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # from the powers, the variances, the samples and a guess

MAX_LIVE_ATOMS = 1024
_LEAST_REFINED_SAMPLES = 400  # a smaller factor costs less than the refinement
_DEAD = 1e-11  # of p w, times the number of samples; images then stay within 1e-6 of the dense form's
_WEAK = 1e-4  # of p w; a few steps of conjugate gradients make up for such atoms
_STEPS_PER_FACTOR = 30  # of conjugate gradients, which together cost about as much as a new factor
_STEPS_PER_DENSE_FACTOR = 8  # likewise, over the cost of a rough one


class Direct:
    """A new factor for each solve. It never waits on the host, so the layers use it too."""

    def __init__(self, factorize: Factorize) -> None:
        self.factorize = factorize

    def solver(self, covariance: Covariance) -> Solve:
        """For the inner iterations of one outer iteration, the first of which has this covariance."""

        def solve(power: Tensor, variance: Tensor, samples: Tensor, guess: Tensor) -> Tensor:
            if power is covariance.power:
                return covariance.solve(samples)
            return self._solve(self.factorize(power, variance), samples, guess)

        return solve

    def _solve(self, covariance: Covariance, samples: Tensor, guess: Tensor) -> Tensor:
        return covariance.solve(samples)


class Preconditioned(Direct):
    """The last factor preconditions conjugate gradients, until the powers have moved too far from it."""

    def solver(self, covariance: Covariance) -> Solve:
        def solve(power: Tensor, variance: Tensor, samples: Tensor, guess: Tensor) -> Tensor:
            nonlocal covariance
            exact = covariance if power is covariance.power else self.factorize(power, variance)
            solution, is_done = refined_solution(exact, covariance, samples, guess, _STEPS_PER_FACTOR)
            if is_done:
                return solution
            covariance = exact
            return exact.solve(samples)

        return solve


class Pruned(Direct):
    """For one image on a grid: factors over the atoms that still have power, once they are few.

    Args:
        dense: the exact form until then. Without it the covariance is truncated.
        present: as for `Covariance`.
    """

    _rough: Factorize | None = None  # on the CPU, a cheaper factor that preconditions the dense covariance

    def __init__(self, atoms: GridAtoms, split: Split, dense: Factorize | None, present: Tensor | None) -> None:
        self._atoms, self._split, self._dense, self._present = atoms, split, dense, present
        super().__init__(dense or partial(self._truncated, atoms.sample_power))
        if dense is None and len(atoms.sample_power) <= MAX_LIVE_ATOMS:
            self.factorize = self._over(atoms.sample_power >= 0)

    def solver(self, covariance: Covariance) -> Solve:
        power, weights, samples = covariance.power, covariance.weights().atoms, self._split.in_bulk.numel()
        effect = power * weights  # bounds the relative change of R from leaving an atom out
        refines = power.is_cpu and power.dtype == torch.float64 and samples >= _LEAST_REFINED_SAMPLES
        is_live = effect > max(_DEAD * samples, torch.finfo(power.dtype).eps ** 0.75)
        most = (0.6 if refines else 0.75) * samples  # more atoms take longer to factor than the samples do
        self._rough = None
        if is_live.sum() <= (most if self._dense else MAX_LIVE_ATOMS):
            self.factorize = self._over(is_live)
        else:
            self.factorize = self._dense or partial(self._truncated, weights)
            if self._dense and refines:
                is_strong, single = effect > _WEAK, partial(SingleCovariance, self._atoms, self._present)
                self._rough = self._over(is_strong) if is_strong.sum() <= most else single
        return super().solver(covariance)

    def _solve(self, covariance: Covariance, samples: Tensor, guess: Tensor) -> Tensor:
        if self._rough is not None:
            rough = self._rough(covariance.power, covariance.variance)
            solution, is_done = refined_solution(covariance, rough, samples, guess, _STEPS_PER_DENSE_FACTOR)
            if is_done:
                return solution
        return covariance.solve(samples)

    def _over(self, is_kept: Tensor) -> Factorize:
        return partial(LiveCovariance, LiveAtoms(self._atoms, is_kept.flatten().nonzero()[:, 0], self._split))

    def _truncated(self, weights: Tensor, power: Tensor, variance: Tensor) -> Covariance:
        cells = (power * weights).flatten().topk(min(MAX_LIVE_ATOMS, power.numel())).indices
        return TruncatedCovariance(LiveAtoms(self._atoms, cells, self._split), power, variance, self._present)
