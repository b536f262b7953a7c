"""The model covariance, factored over the few atoms that still have power.

The one-bit rows are eliminated in the space of those atoms (Woodbury). The precise rows are then solved in their own
space, because their noise falls towards zero and Woodbury's identity would divide by it.
"""

import torch
from torch import Tensor

from torchmix.imaging.covariance import Weights
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.lags import LagStructure
from torchmix.linalg import cholesky, log_det, solve_lower, solve_upper
from torchmix.model.tensors import abs_squared

_CORRECTION_STEPS = 8


class LiveAtoms:
    """Some atoms of one unbatched image, with what does not depend on their powers.

    Args:
        cells: (atom,) flat grid indices.
        border: how many leading receivers are solved in their own space; the rest, the bulk, share one noise level.
    """

    def __init__(self, dictionary: Dictionary, lags: LagStructure | None, cells: Tensor, border: int) -> None:
        self.dictionary, self.lags, self.cells, self.border = dictionary, lags, cells, border
        across, self.along = dictionary.factors(cells)
        self.across = across[:, border:]
        self.border_atoms = (across[:, :border, None] * self.along[:, None, :]).flatten(1).conj_physical()
        self.across_conj, self.along_conj = self.across.conj_physical(), self.along.conj_physical()
        self.gram = (self.across_conj @ self.across.mT) * (self.along_conj @ self.along.mT)


class LiveCovariance:
    """Exact to rounding if the other atoms are dead. `spread` is their power per sample, taken as white noise."""

    def __init__(self, atoms: LiveAtoms, power: Tensor, variance: Tensor, spread: Tensor | float = 0.0) -> None:
        self._atoms, self._noise = atoms, variance[-1] + spread
        self._root = power.flatten()[atoms.cells].sqrt()[:, None]
        inner = atoms.gram * (self._root * (self._root.mT / self._noise))
        inner.diagonal().add_(1)
        self._inner = cholesky(inner)
        self._coupling = solve_lower(self._inner, atoms.border_atoms * self._root)  # (atom, border sample)
        schur = self._coupling.mH @ self._coupling
        schur.diagonal().add_(variance[0] + spread)
        self._schur = cholesky(schur)

    def solve(self, samples: Tensor) -> Tensor:
        atoms = self._atoms
        border, bulk = samples[: atoms.border], samples[atoms.border :]
        projection = (atoms.across_conj * (atoms.along_conj @ bulk.mT)).sum(-1, keepdim=True)
        whitened = solve_lower(self._inner, projection * (self._root / self._noise))
        surprise = border.reshape(-1, 1) - self._coupling.mH @ whitened
        border_solution = solve_upper(self._schur, solve_lower(self._schur, surprise))
        amplitude = self._root * solve_upper(self._inner, torch.addmm(whitened, self._coupling, border_solution))
        bulk_solution = (bulk - (atoms.across * amplitude).mT @ atoms.along) / self._noise
        return torch.cat([border_solution.view(border.shape), bulk_solution])

    def weights(self) -> Weights:
        # R^-1 = (the identity on the bulk) / noise - B B^H + E E^H; `removed` and `added` hold B and E as rows.
        atoms, pulses = self._atoms, self._atoms.dictionary.pulses
        bulk_rows, edge = atoms.across.shape[1], len(self._schur)
        bulk_atoms = (atoms.across_conj * (self._root / self._noise))[..., None] * atoms.along_conj[:, None, :]
        removed = solve_lower(self._inner, bulk_atoms.flatten(1))
        identity = torch.eye(edge, dtype=removed.dtype, device=removed.device)
        added = solve_lower(self._schur, torch.cat([identity, -(self._coupling.mH @ removed)], 1))
        removed = torch.nn.functional.pad(removed, (edge, 0))

        diagonal = abs_squared(added).sum(0) - abs_squared(removed).sum(0)
        diagonal[edge:] += 1 / self._noise
        if atoms.lags is not None:
            weights = atoms.lags.quadratic_forms(torch.cat([added, -removed]).mH @ torch.cat([added, removed]))
        else:
            gain, loss = (
                atoms.dictionary.energy(x.conj_physical().unflatten(1, (-1, pulses))) for x in (added, removed)
            )
            weights = gain - loss
        weights = weights + atoms.dictionary.sample_power * (bulk_rows * pulses / self._noise)
        return Weights(weights, diagonal.view(-1, pulses).sum(-1))

    def log_det(self) -> Tensor:
        bulk_samples = self._atoms.across.shape[1] * self._atoms.dictionary.pulses
        return bulk_samples * self._noise.log() + log_det(self._inner) + log_det(self._schur)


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
        tiny = torch.finfo(self._power.dtype).tiny
        solution, residual = torch.zeros_like(samples), samples
        direction, progress = solution, self._power.new_ones(())
        for _ in range(_CORRECTION_STEPS):
            preconditioned = self._model.solve(residual)
            previous, progress = progress, _dot(residual, preconditioned)
            direction = preconditioned + progress / previous.clamp_min(tiny) * direction
            image = self._power * self._dictionary.adjoint(direction)
            product = self._dictionary.forward(image) + self._variance[:, None] * direction
            step = progress / _dot(direction, product).clamp_min(tiny)
            solution, residual = solution + step * direction, residual - step * product
        return solution

    def weights(self) -> Weights:
        return self._model.weights()

    def log_det(self) -> Tensor:
        return self._model.log_det()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten()).real
