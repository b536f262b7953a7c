"""The model covariance, factored over the few atoms that still have power.

The bulk of the samples, which share one noise level, are eliminated in the space of those atoms (Woodbury). The others,
the border, are then solved in their own space. They are the precise samples of a mixed receiver, whose noise falls
towards zero, so that Woodbury's identity would divide by it.
"""

import torch
from torch import Tensor

from torchmix.imaging.covariance import Weights, per_sample
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.lags import LagStructure
from torchmix.linalg import cholesky, log_det, solve_lower, solve_upper
from torchmix.model.tensors import abs_squared

_CORRECTION_STEPS = 8


class LiveAtoms:
    """Some atoms of one unbatched image, with what does not depend on their powers.

    Args:
        cells: (atom,) flat grid indices.
        border: a (rx, pulse) mask on the CPU, or a number of leading receivers.
        missing: likewise a mask, of samples that belong neither to the border nor to the bulk.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        lags: LagStructure | None,
        cells: Tensor,
        border: Tensor | int,
        missing: Tensor | None = None,
    ) -> None:
        self.dictionary, self.lags, self.cells = dictionary, lags, cells
        self.across, self.along = dictionary.factors(cells)
        self.across_conj, self.along_conj = self.across.conj_physical(), self.along.conj_physical()
        receivers, pulses = self.across.shape[1], dictionary.pulses
        if not isinstance(border, Tensor):
            border = (torch.arange(receivers, device="cpu") < border)[:, None].expand(-1, pulses)
        bulk = ~border if missing is None else ~(border | missing)
        self.border, self.bulk = self._indices(border), self._indices(bulk)
        self.in_bulk = bulk.to(dictionary.sample_power)
        self.border_atoms = self.conjugate_atoms(self.border)
        # Whole receivers have a Gram matrix that is a product of two small ones. Their other samples are taken out.
        rows = bulk.any(1)
        across, holes = self.across[:, self._indices(rows)], self.conjugate_atoms(self._indices(rows[:, None] & ~bulk))
        self.gram = (across.conj() @ across.mT) * (self.along_conj @ self.along.mT) - holes @ holes.mH

    def conjugate_atoms(self, samples: Tensor) -> Tensor:
        """(atom, sample), at flat sample indices."""
        pulses = self.dictionary.pulses
        return self.across_conj[:, samples // pulses] * self.along_conj[:, samples % pulses]

    def _indices(self, mask: Tensor) -> Tensor:
        return mask.flatten().nonzero()[:, 0].to(self.cells.device)


class LiveCovariance:
    """Exact to rounding if the other atoms are dead. `spread` is their power per sample, taken as white noise."""

    def __init__(self, atoms: LiveAtoms, power: Tensor, variance: Tensor, spread: Tensor | float = 0.0) -> None:
        self._atoms, self._rows = atoms, len(variance)
        noise = per_sample(variance, atoms.dictionary)[0].flatten() + spread
        self._noise = noise[atoms.bulk[:1]].squeeze()
        self._root = power.flatten()[atoms.cells].sqrt()[:, None]
        inner = atoms.gram * (self._root * (self._root.mT / self._noise))
        inner.diagonal().add_(1)
        self._inner = cholesky(inner)
        self._coupling = solve_lower(self._inner, atoms.border_atoms * self._root)  # (atom, border sample)
        schur = self._coupling.mH @ self._coupling
        schur.diagonal().add_(noise[atoms.border])
        self._schur = cholesky(schur)

    def solve(self, samples: Tensor) -> Tensor:
        atoms, weight = self._atoms, self._atoms.in_bulk / self._noise
        projection = (atoms.across_conj * (atoms.along_conj @ (samples * weight).mT)).sum(-1, keepdim=True)
        whitened = solve_lower(self._inner, projection * self._root)
        surprise = samples.flatten()[atoms.border, None] - self._coupling.mH @ whitened
        border_solution = solve_upper(self._schur, solve_lower(self._schur, surprise))
        amplitude = self._root * solve_upper(self._inner, torch.addmm(whitened, self._coupling, border_solution))
        bulk_solution = (samples - (atoms.across * amplitude).mT @ atoms.along) * weight
        return bulk_solution.flatten().index_copy(0, atoms.border, border_solution[:, 0]).view(samples.shape)

    def weights(self) -> Weights:
        # R^-1 = (the identity on the bulk) / noise - B B^H + E E^H; `removed` and `added` hold B and E as rows.
        atoms, in_bulk = self._atoms, self._atoms.in_bulk
        bulk_atoms = (atoms.across_conj * (self._root / self._noise))[..., None] * atoms.along_conj[:, None, :]
        removed = solve_lower(self._inner, (bulk_atoms * in_bulk).flatten(1))
        identity = torch.eye(len(self._schur), dtype=removed.dtype, device=removed.device)
        added = solve_lower(self._schur, (-self._coupling.mH @ removed).index_copy(1, atoms.border, identity))

        diagonal = abs_squared(added).sum(0) - abs_squared(removed).sum(0) + in_bulk.flatten() / self._noise
        if atoms.lags is not None:
            weights = atoms.lags.quadratic_forms(torch.cat([added, -removed]).mH @ torch.cat([added, removed]))
        else:
            gain, loss = (
                atoms.dictionary.energy(x.conj_physical().unflatten(1, in_bulk.shape)) for x in (added, removed)
            )
            weights = gain - loss
        weights = weights + (atoms.dictionary.pulse_power @ in_bulk.sum(0))[:, None] / self._noise
        return Weights(weights, diagonal.view(self._rows, -1).sum(-1))

    def log_det(self) -> Tensor:
        return len(self._atoms.bulk) * self._noise.log() + log_det(self._inner) + log_det(self._schur)


class TruncatedCovariance:
    """For problems too large to factor while many atoms live: approximate.

    The weights take all but the chosen atoms as white noise. That model also preconditions a fixed number of
    conjugate-gradient steps on the true covariance, which give the solutions.
    """

    def __init__(self, atoms: LiveAtoms, power: Tensor, variance: Tensor) -> None:
        self._dictionary, self._power = atoms.dictionary, power
        self._variance = per_sample(variance, atoms.dictionary)[0]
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
            product = self._dictionary.forward(image) + self._variance * direction
            step = progress / _dot(direction, product).clamp_min(tiny)
            solution, residual = solution + step * direction, residual - step * product
        return solution

    def weights(self) -> Weights:
        return self._model.weights()

    def log_det(self) -> Tensor:
        return self._model.log_det()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten()).real
