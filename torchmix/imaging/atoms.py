"""The matrix A of all atoms, as the steps see it, and the one of a grid, which is applied by FFT and never formed."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchmix.derivatives import is_traced
from torchmix.imaging.lags import LagStructure
from torchmix.model.axes import U, W
from torchmix.model.phases import phasor
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared

_CHUNK_CELLS = 1 << 16  # cells transformed at once: about what a core's cache holds
_FEW_COLUMNS = 8  # up to so many are quickest one by one


class Atoms(Protocol):
    """Maps images (..., cell) to samples (..., rx, pulse) and back. Matrices are (..., rx * pulse, rx * pulse)."""

    sample_power: Tensor  # (cell,) the mean over the samples of |atom|^2

    def forward(self, image: Tensor) -> Tensor:
        """A image."""

    def adjoint(self, samples: Tensor) -> Tensor:
        """A^H samples."""

    def energy(self, columns: Tensor) -> Tensor:
        """The sum of |A^H column|^2 over (..., column, rx, pulse): (..., cell)."""

    def squared_norms(self, weights: Tensor) -> Tensor:
        """(cell,) the sum of |atom|^2 under real (rx, pulse) weights."""

    def covariance(self, power: Tensor) -> Tensor:
        """`A diag(power) A^H`."""

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        """`diag(A^H matrix A)` for a Hermitian matrix."""


class GridAtoms:
    """Cells are directions by even Dopplers from -pi, with the Doppler varying fastest.

    Args:
        directions: (2, direction) cosines along x and z.
        geometry: (rx, 3) x, z and phase of each receiver. Only with it can the covariance be formed.
    """

    def __init__(self, steering: Steering, directions: Tensor, dopplers: int, geometry: Tensor | None = None) -> None:
        self.dopplers, self.pulses = dopplers, len(steering.pulse)
        u, w = directions.to(steering.pulse)
        self.across, along = steering.vectors(steering.axes.stack({U: u, W: w}, u))  # (direction, rx)
        self._index = torch.arange(self.pulses, device=u.device)
        self.along = along[:, 0] * (1 - 2 * (self._index % 2))  # (direction, pulse), at a Doppler of -pi
        self._across_conj, self._along_conj = self.across.conj().resolve_conj(), self.along.conj().resolve_conj()
        self.pulse_power = abs_squared(self.along)  # the same at every receiver and Doppler
        self.sample_power = self.pulse_power.mean(-1).repeat_interleave(dopplers)
        self.lags = None if geometry is None else LagStructure(self.across, self.along, dopplers, geometry)

    def forward(self, image: Tensor) -> Tensor:
        tones = torch.fft.ifft(image.unflatten(-1, (-1, self.dopplers)), norm="forward")
        return self.across.mT @ (tones[..., : self.pulses] * self.along)

    def adjoint(self, samples: Tensor) -> Tensor:
        return torch.fft.fft((self._across_conj @ samples) * self._along_conj, n=self.dopplers).flatten(-2)

    def energy(self, columns: Tensor) -> Tensor:
        if columns.shape[-3] == 1:
            return abs_squared(self.adjoint(columns[..., 0, :, :]))
        if columns.shape[-3] <= _FEW_COLUMNS or is_traced(columns, self.along, self.across):
            return abs_squared(self.adjoint(columns)).sum(-2)
        if self.lags is not None:
            return self.lags.energy(columns.flatten(-2).conj().resolve_conj()).clamp_min_(0)
        return self._interpolated_energy(columns).clamp_min_(0)

    def squared_norms(self, weights: Tensor) -> Tensor:
        return (self.pulse_power @ weights.sum(0)).repeat_interleave(self.dopplers)

    def covariance(self, power: Tensor) -> Tensor:
        assert self.lags is not None
        return self.lags.covariance(power)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        assert self.lags is not None
        return self.lags.quadratic_forms(matrix)

    def factors(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms of some cells, as outer products of (atom, rx) and (atom, pulse)."""
        direction, doppler = cells // self.dopplers, cells % self.dopplers
        turns = (doppler[:, None] * self._index % self.dopplers).to(self.sample_power.dtype) / self.dopplers
        return self.across[direction], self.along[direction] * phasor(2 * math.pi * turns)

    def _interpolated_energy(self, columns: Tensor) -> Tensor:
        """In bounded memory. The sum has no more lags than twice the pulses, so that many Dopplers give all."""
        directions, batch, coarse = len(self.across), columns.shape[:-3], min(self.dopplers, 2 * self.pulses)
        total = self.sample_power.new_zeros(*batch, directions, coarse, 2)
        block = min(directions, max(1, _CHUNK_CELLS // coarse))
        for rows in (slice(first, first + block) for first in range(0, directions, block)):
            for chunk in columns.movedim(-3, 0).split(max(1, _CHUNK_CELLS // (block * coarse * math.prod(batch)))):
                images = torch.fft.fft((self._across_conj[rows] @ chunk) * self._along_conj[rows], n=coarse)
                for image in torch.view_as_real(images):
                    total[..., rows, :, :].addcmul_(image, image)
        energy = total[..., 0] + total[..., 1]
        if coarse < self.dopplers:
            by_lag = torch.fft.rfft(energy, norm="forward")[..., : self.pulses]
            energy = torch.fft.irfft(by_lag, n=self.dopplers, norm="forward")
        return energy.flatten(-2)
