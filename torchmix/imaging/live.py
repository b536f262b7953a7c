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
from torchmix.linalg import cholesky, log_det, solve_factored, solve_lower, solve_upper
from torchmix.model.tensors import abs_squared


class Split:
    """Which samples are the border and which the bulk, as indices that go to the device once.

    Args:
        border: a (rx, pulse) mask on the CPU, or a number of leading receivers.
        missing: likewise a mask, of samples that belong to neither.
    """

    def __init__(self, dictionary: Dictionary, border: Tensor | int, missing: Tensor | None = None) -> None:
        if not isinstance(border, Tensor):
            border = (torch.arange(dictionary.across.shape[1], device="cpu") < border)[:, None].expand(
                -1, dictionary.pulses
            )
        bulk = ~border if missing is None else ~(border | missing)
        self.in_bulk, rows = bulk.to(dictionary.along), bulk.any(1)
        self.border, self.bulk, self.rows, self.holes = (
            mask.flatten().nonzero()[:, 0].to(self.in_bulk.device)
            for mask in (border, bulk, rows, rows[:, None] & ~bulk)
        )


class LiveAtoms:
    """Some atoms of one unbatched image, with what does not depend on their powers.

    Args:
        cells: (atom,) flat grid indices.
        border, missing: a `Split`, or its arguments.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        lags: LagStructure | None,
        cells: Tensor,
        border: Split | Tensor | int,
        missing: Tensor | None = None,
    ) -> None:
        self.dictionary, self.lags, self.cells = dictionary, lags, cells
        self.across, self.along = dictionary.factors(cells)
        self.across_conj, self.along_conj = self.across.conj_physical(), self.along.conj_physical()
        split = border if isinstance(border, Split) else Split(dictionary, border, missing)
        self.border, self.bulk, self.in_bulk = split.border, split.bulk, split.in_bulk
        self.border_atoms = self.conjugate_atoms(self.border)
        # Whole receivers have a Gram matrix that is a product of two small ones. Their other samples are taken out.
        across, holes = self.across[:, split.rows], self.conjugate_atoms(split.holes)
        self.gram = (across.conj() @ across.mT) * (self.along_conj @ self.along.mT) - holes @ holes.mH

    def conjugate_atoms(self, samples: Tensor) -> Tensor:
        """(atom, sample), at flat sample indices."""
        pulses = self.dictionary.pulses
        return self.across_conj[:, samples // pulses] * self.along_conj[:, samples % pulses]


class LiveCovariance:
    """Exact to rounding if the other atoms are dead. `spread` is their power per sample, taken as white noise."""

    def __init__(self, atoms: LiveAtoms, power: Tensor, variance: Tensor, spread: Tensor | float = 0.0) -> None:
        self._atoms, self._rows, self._power = atoms, len(variance), power.take(atoms.cells)
        noise = per_sample(variance, atoms.dictionary)[0] + spread
        self._noise = noise.take(atoms.bulk[:1]).squeeze()
        inner = atoms.gram.clone()  # with the bulk's noise as the unit
        inner.diagonal().add_(self._noise / self._power)
        self._inner = cholesky(inner)
        self._coupling = solve_lower(self._inner, atoms.border_atoms)  # (atom, border sample)
        schur = self._coupling.mH @ self._coupling
        schur.diagonal().add_(noise.take(atoms.border) / self._noise)
        self._schur = cholesky(schur)

    def solve(self, samples: Tensor) -> Tensor:
        atoms = self._atoms
        projection = (atoms.across_conj * (atoms.along_conj @ (samples * atoms.in_bulk).mT)).sum(-1, keepdim=True)
        whitened = solve_lower(self._inner, projection)
        surprise = samples.take(atoms.border[:, None]) - (whitened.mH @ self._coupling).mH
        border_solution = solve_factored(self._schur, surprise)
        amplitude = solve_upper(self._inner, torch.addmm(whitened, self._coupling, border_solution))
        bulk_solution = torch.addmm(samples, (atoms.across * amplitude).mT, atoms.along, alpha=-1) * atoms.in_bulk
        return (
            bulk_solution.flatten().index_copy_(0, atoms.border, border_solution[:, 0]).view_as(samples) / self._noise
        )

    def weights(self) -> Weights:
        # noise R^-1 = (the identity on the bulk) - B B^H + E E^H; `removed` and `added` hold B and E as rows.
        atoms, in_bulk = self._atoms, self._atoms.in_bulk.real
        bulk_atoms = (atoms.across_conj[..., None] * atoms.along_conj[:, None, :]).mul_(atoms.in_bulk)
        removed = solve_lower(self._inner, bulk_atoms.flatten(1))
        identity = torch.eye(len(self._schur), dtype=removed.dtype, device=removed.device)
        added = solve_lower(self._schur, (self._coupling.mH @ removed).neg_().index_copy_(1, atoms.border, identity))

        diagonal = abs_squared(added).sum(0) - abs_squared(removed).sum(0) + in_bulk.flatten()
        if atoms.lags is not None:
            weights = atoms.lags.energy(added, removed)
        else:
            gain, loss = (
                atoms.dictionary.energy(x.conj_physical().unflatten(1, in_bulk.shape)) for x in (added, removed)
            )
            weights = gain - loss
        weights = weights + (atoms.dictionary.pulse_power @ in_bulk.sum(0))[:, None]
        return Weights(weights / self._noise, diagonal.view(self._rows, -1).sum(-1) / self._noise)

    def log_det(self) -> Tensor:
        count = len(self._atoms.bulk) + len(self._atoms.border) - len(self._power)
        return count * self._noise.log() + self._power.log().sum() + log_det(self._inner) + log_det(self._schur)
