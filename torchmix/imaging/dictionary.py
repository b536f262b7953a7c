"""Atoms that the user gives, in place of a grid's plane waves."""

import copy

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.tensors import ArrayLike, abs_squared, as_complex, cast, require_finite, violated


class Dictionary:
    """Any linear model of the samples, such as a measured array manifold. Its images are (..., cell).

    Args:
        atoms: complex (rx, pulse, cell): the samples that an amplitude of 1 in each cell gives. They take the place of
            the radar's positions, phases and code. The network has gradients by them.
    """

    def __init__(self, atoms: ArrayLike) -> None:
        self.atoms = as_complex("atoms", atoms)
        if self.atoms.ndim != 3 or not self.atoms.numel():
            raise InputError(f"atoms have shape {tuple(self.atoms.shape)}, but must be (rx, pulse, cell)")
        is_used = (require_finite("atoms", self.atoms.detach()) != 0).flatten(0, 1).any(0)
        if violated(is_used):
            empty = (~is_used).nonzero()[:, 0].tolist()
            raise InputError(f"the atoms of cells {empty[:8]} (counted from 0) are all zero; leave such cells out")
        self.shape = (self.atoms.shape[2],)

    def require_fit(self, radar: Radar) -> None:
        if self.atoms.shape[:2] != (radar.receivers, radar.pulses):
            raise InputError(
                f"atoms have shape {tuple(self.atoms.shape)}, but the capture calls for "
                f"({radar.receivers} receivers, {radar.pulses} pulses, cell)"
            )

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Dictionary":
        """The dictionary on another device or in another precision."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        moved.atoms = cast(self.atoms, device, dtype)
        return moved

    def __repr__(self) -> str:
        return "Dictionary({} receivers, {} pulses, {} cells)".format(*self.atoms.shape)


torch.serialization.add_safe_globals([Dictionary])


class MatrixAtoms:
    """`Atoms` from complex (rx, pulse, cell)."""

    def __init__(self, atoms: Tensor) -> None:
        self._sample_shape, self._matrix = atoms.shape[:2], atoms.flatten(0, 1)
        self._conjugate = self._matrix.conj().resolve_conj()
        self.sample_power = abs_squared(self._matrix).mean(0)

    def forward(self, image: Tensor) -> Tensor:
        return (image @ self._matrix.mT).unflatten(-1, self._sample_shape)

    def adjoint(self, samples: Tensor) -> Tensor:
        return samples.flatten(-2) @ self._conjugate

    def energy(self, columns: Tensor) -> Tensor:
        return abs_squared(self.adjoint(columns)).sum(-2)

    def squared_norms(self, weights: Tensor) -> Tensor:
        return weights.flatten() @ abs_squared(self._matrix)

    def covariance(self, power: Tensor) -> Tensor:
        return (self._matrix * power[..., None, :]) @ self._conjugate.mT

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return ((matrix @ self._matrix) * self._conjugate).sum(-2).real
