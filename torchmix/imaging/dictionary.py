"""The matrix A of all atoms on a grid, applied by FFT and never formed."""

import math

import torch
from torch import Tensor

from torchmix.imaging.grid import Grid
from torchmix.model.axes import U
from torchmix.model.phases import phasor
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared

_CHUNK_CELLS = 1 << 16  # cells transformed at once: about what a core's cache holds


class Dictionary:
    """Maps images (..., angle, doppler) to samples (..., rx, pulse) and back."""

    def __init__(self, steering: Steering, grid: Grid) -> None:
        self.grid = grid
        self.pulses = len(steering.pulse)
        grid.require_pulses(self.pulses)
        sine = grid.angle.sin().to(steering.pulse)
        self.across, along = steering.vectors(steering.axes.stack({U: sine}, sine))
        along = along[:, 0]  # (angle, pulse), as `across` is (angle, rx)
        self._index = torch.arange(self.pulses, device=sine.device)
        self.along = along * (1 - 2 * (self._index % 2))  # the grid starts at a Doppler of -pi
        self._across_conj, self._along_conj = self.across.conj().resolve_conj(), self.along.conj().resolve_conj()
        self.pulse_power = abs_squared(self.along)  # (angle, pulse), the same at every receiver and Doppler
        self.sample_power = self.pulse_power.mean(-1, keepdim=True)  # (angle, 1)

    def forward(self, image: Tensor) -> Tensor:
        """A image."""
        return self.across.mT @ (torch.fft.ifft(image, norm="forward")[..., : self.pulses] * self.along)

    def adjoint(self, samples: Tensor) -> Tensor:
        """A^H samples."""
        return torch.fft.fft((self._across_conj @ samples) * self._along_conj, n=self.grid.shape[1])

    def energy(self, columns: Tensor) -> Tensor:
        """The sum of |A^H column|^2 over (column, rx, pulse), in bounded memory: (angle, doppler)."""
        angles, bins = self.grid.shape
        coarse = min(bins, 2 * self.pulses)  # the sum has no more lags than this, so it interpolates exactly
        total = self.sample_power.new_zeros(angles, coarse, 2)
        block = min(angles, max(1, _CHUNK_CELLS // coarse))
        for rows in (slice(first, first + block) for first in range(0, angles, block)):
            for chunk in columns.split(max(1, _CHUNK_CELLS // (block * coarse))) if len(columns) else ():
                images = torch.fft.fft((self._across_conj[rows] @ chunk) * self._along_conj[rows], n=coarse)
                for image in torch.view_as_real(images):
                    total[rows].addcmul_(image, image)
        energy = total[..., 0] + total[..., 1]
        if coarse == bins:
            return energy
        return torch.fft.irfft(torch.fft.rfft(energy, norm="forward")[:, : self.pulses], n=bins, norm="forward")

    def factors(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms at flat grid indices, as outer products of (atom, rx) and (atom, pulse)."""
        bins = self.grid.shape[1]
        angle, doppler = cells // bins, cells % bins
        turns = (doppler[:, None] * self._index % bins).to(self.sample_power.dtype) / bins
        return self.across[angle], self.along[angle] * phasor(2 * math.pi * turns)
