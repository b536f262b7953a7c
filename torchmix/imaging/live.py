"""The model covariance, factored over the few atoms that still have power.

The bulk of the samples, which share one noise level, are eliminated in the space of those atoms (Woodbury). The others,
the border, are then solved in their own space. They are the precise samples of a mixed receiver, whose noise falls
towards zero, so that Woodbury's identity would divide by it.
"""

import torch
from torch import Tensor

from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.covariance import Covariance, Weights
from torchmix.linalg import cholesky, log_det, solve_factored, solve_lower, solve_upper
from torchmix.model.tensors import abs_squared


class Split:
    """Which samples are the border and which the bulk, as indices that go to the device once.

    Args:
        border, present: (rx, pulse) masks on the CPU. A sample that is not present belongs to neither.
    """

    def __init__(self, atoms: GridAtoms, border: Tensor, present: Tensor) -> None:
        bulk = present & ~border
        self.in_bulk, rows = bulk.to(atoms.along), bulk.any(1)
        self.border, self.bulk, self.rows, self.holes = (
            mask.flatten().nonzero()[:, 0].to(self.in_bulk.device)
            for mask in (border, bulk, rows, rows[:, None] & ~bulk)
        )


class LiveAtoms:
    """The atoms of some (atom,) cells of one image, with what does not depend on their powers."""

    def __init__(self, every: GridAtoms, cells: Tensor, split: Split) -> None:
        self.every, self.cells = every, cells
        self.across, self.along = every.factors(cells)
        self.across_conj, self.along_conj = self.across.conj_physical(), self.along.conj_physical()
        self.border, self.bulk, self.in_bulk = split.border, split.bulk, split.in_bulk
        self.border_atoms = self.conjugate_atoms(self.border)
        # Whole receivers have a Gram matrix that is a product of two small ones. Their other samples are taken out.
        across, holes = self.across[:, split.rows], self.conjugate_atoms(split.holes)
        self.gram = (across.conj() @ across.mT) * (self.along_conj @ self.along.mT) - holes @ holes.mH

    def conjugate_atoms(self, samples: Tensor) -> Tensor:
        """(atom, sample), at flat sample indices."""
        pulses = self.every.pulses
        return self.across_conj[:, samples // pulses] * self.along_conj[:, samples % pulses]


class LiveCovariance(Covariance):
    """For a batch of one. Exact to rounding if the other atoms are dead.

    `spread` is their power per sample, which is taken as white noise.
    """

    def __init__(self, live: LiveAtoms, power: Tensor, variance: Tensor, spread: Tensor | float = 0.0) -> None:
        super().__init__(live.every, power, variance)
        self._live, self._power, noise = live, power.take(live.cells), variance + spread
        self._noise = noise.take(live.bulk[:1]).squeeze()
        inner = live.gram.clone()  # with the bulk's noise as the unit
        inner.diagonal().add_(self._noise / self._power)
        self._inner = cholesky(inner)
        self._coupling = solve_lower(self._inner, live.border_atoms)  # (atom, border sample)
        schur = self._coupling.mH @ self._coupling
        schur.diagonal().add_(noise.take(live.border) / self._noise)
        self._schur = cholesky(schur)

    def solve(self, samples: Tensor) -> Tensor:
        live, columns = self._live, samples.flatten(0, -3)
        by_receiver = (live.along_conj @ (columns * live.in_bulk).flatten(0, 1).mT).unflatten(1, columns.shape[:2])
        whitened = solve_lower(self._inner, (by_receiver * live.across_conj[:, None]).sum(-1))  # (atom, column)
        surprise = columns.flatten(1).index_select(1, live.border).mT - (whitened.mH @ self._coupling).mH
        border_solution = solve_factored(self._schur, surprise)
        amplitude = solve_upper(self._inner, torch.addmm(whitened, self._coupling, border_solution))
        received = (amplitude[..., None] * live.across[:, None]).flatten(1)
        bulk_solution = torch.addmm(columns.flatten(0, 1), received.mT, live.along, alpha=-1).view_as(columns)
        solution = (bulk_solution * live.in_bulk).flatten(1).index_copy_(1, live.border, border_solution.mT)
        return solution.view_as(samples) / self._noise

    def log_det(self) -> Tensor:
        count = len(self._live.bulk) + len(self._live.border) - len(self._power)
        total = count * self._noise.log() + self._power.log().sum() + log_det(self._inner) + log_det(self._schur)
        return total.view(self.power.shape[:-1])

    def _slopes(self) -> Weights:
        # noise R^-1 = (the identity on the bulk) - B B^H + E E^H; `removed` and `added` hold B and E as rows.
        live, every, in_bulk = self._live, self._live.every, self._live.in_bulk.real
        bulk_atoms = (live.across_conj[..., None] * live.along_conj[:, None, :]).mul_(live.in_bulk)
        removed = solve_lower(self._inner, bulk_atoms.flatten(1))
        identity = torch.eye(len(self._schur), dtype=removed.dtype, device=removed.device)
        added = solve_lower(self._schur, (self._coupling.mH @ removed).neg_().index_copy_(1, live.border, identity))

        diagonal = abs_squared(added).sum(0) - abs_squared(removed).sum(0) + in_bulk.flatten()
        if every.lags is not None:
            weights = every.lags.energy(added, removed)
        else:
            weights = torch.zeros_like(every.sample_power)
            for sign, rows in ((1, added), (-1, removed)):
                if len(rows):
                    weights += sign * every.energy(rows.conj_physical().unflatten(1, in_bulk.shape))
        weights = weights + every.squared_norms(in_bulk)
        return Weights((weights / self._noise).view_as(self.power), (diagonal / self._noise).view_as(self.variance))
