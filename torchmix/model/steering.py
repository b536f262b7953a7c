"""The signal model and its derivatives.

A unit target's echo, its atom, is `exp(-2j pi x[m] u) s[n](u) exp(j n w)` at receiver m and pulse n, where
u = sin(angle), w is the Doppler and `s(u) = code^T exp(-2j pi tx_positions u)`.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmix.model.radar import Radar
from torchmix.model.tensors import abs_squared, cast


def wrap(phase: Tensor) -> Tensor:
    """Into [-pi, pi)."""
    wrapped = torch.remainder(phase + math.pi, 2 * math.pi) - math.pi
    return torch.where(wrapped < math.pi, wrapped, -math.pi)  # the remainder can round up to the modulus


def cells_apart(cell: tuple[float, ...], place: Tensor, other: Tensor) -> Tensor:
    """(..., target, other) distances in resolution cells, along the axis on which they are largest.

    A place is (..., axis, target): the sine, and then axes that wrap at 2 pi.
    """
    gaps = (place[..., None] - other[..., None, :]).unbind(-3)
    distance = gaps[0].abs() / cell[0]
    for gap, size in zip(gaps[1:], cell[1:], strict=True):
        distance = torch.maximum(distance, wrap(gap).abs() / size)
    return distance


def phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


@dataclass(frozen=True)
class Steering:
    """A radar on one device and in one precision. Targets are given as (..., target) tensors."""

    tx_slope: Tensor  # (tx,) radians per unit of sin(angle)
    rx_slope: Tensor  # (rx,)
    rx_phases: Tensor  # (rx,)
    pulse: Tensor  # (pulse,) index of each pulse
    code: Tensor  # (..., tx, pulse) complex
    rx_gains: Tensor | None = None  # (..., 1, rx) complex, while a fit allows for errors of the channels

    @classmethod
    def of(cls, radar: Radar, device: torch.device, dtype: torch.dtype) -> "Steering":
        return cls(
            tx_slope=cast(-2 * math.pi * radar.tx_positions.double(), device, dtype),
            rx_slope=cast(-2 * math.pi * radar.rx_positions.double(), device, dtype),
            rx_phases=cast(radar.rx_phases, device, dtype),
            pulse=torch.arange(radar.pulses, device=device, dtype=dtype),
            code=radar.code.to(device, dtype.to_complex()),
        )

    def select(self, receivers: Tensor | slice) -> "Steering":
        return replace(self, rx_slope=self.rx_slope[receivers], rx_phases=self.rx_phases[receivers])

    def centred(self) -> "Steering":
        """With phase measured from the middle of the arrays and the pulse train, which decouples it from position."""
        middle = {name: getattr(self, name) - getattr(self, name).mean() for name in ("tx_slope", "rx_slope", "pulse")}
        return replace(self, **middle)

    def centre_phasor(self, sine: Tensor, doppler: Tensor) -> Tensor:
        """The factor that turns an amplitude under this steering into one under `centred()`."""
        return phasor(sine * (self.tx_slope.mean() + self.rx_slope.mean()) + doppler * self.pulse.mean())

    def factors(self, sine: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor]:
        """Each atom is the outer product of these: (..., target, rx) and (..., target, pulse)."""
        across, transmit, rotation = self._phasors(sine, doppler)
        return across, (transmit @ self.code) * rotation

    def atoms(self, sine: Tensor, doppler: Tensor) -> Tensor:
        """(..., target, rx, pulse)."""
        across, along = self.factors(sine, doppler)
        return across[..., None] * along[..., None, :]

    def overlaps(self, place: Tensor, other: Tensor) -> Tensor:
        """(target, other) inner products of the atoms at (axis, target) places."""
        (across, along), (other_across, other_along) = self.factors(*place), self.factors(*other)
        return (across.conj() @ other_across.mT) * (along.conj() @ other_along.mT)

    def energies(self, place: Tensor) -> Tensor:
        across, along = self.factors(*place)
        return abs_squared(across).sum(-1) * abs_squared(along).sum(-1)

    def echo(self, sine: Tensor, doppler: Tensor, amplitude: Tensor) -> Tensor:
        """The noise-free samples, (..., rx, pulse)."""
        across, along = self.factors(sine, doppler)
        return (across * amplitude[..., None]).mT @ along

    def echo_and_jacobian(self, sine: Tensor, doppler: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """The echo, and its derivatives (..., 4 target, rx, pulse) by sines, Dopplers, real and imaginary parts."""
        across, transmit, rotation = self._phasors(sine, doppler)
        along = (transmit @ self.code) * rotation
        scaled = across * amplitude[..., None]
        turned = scaled * 1j
        left = torch.cat([turned * self.rx_slope, turned, across, across * 1j], -2)
        right = torch.cat([along, along * self.pulse, along, along], -2)
        jacobian = left[..., None] * right[..., None, :]
        along_by_sine = ((transmit * self.tx_slope) @ self.code) * rotation
        jacobian[..., : sine.shape[-1], :, :].addcmul_(turned[..., None], along_by_sine[..., None, :])
        return scaled.mT @ along, jacobian

    def transmitter_echoes(self, sine: Tensor, doppler: Tensor, amplitude: Tensor) -> Tensor:
        """Each transmitter's share of the echo, (..., tx, rx, pulse)."""
        across, transmit, rotation = self._phasors(sine, doppler)
        channels = (transmit * amplitude[..., None]).mT[..., None, :] * across.mT[..., None, :, :]
        return channels @ rotation[..., None, :, :] * self.code[..., None, :]

    def _phasors(self, sine: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sine = sine[..., None]
        phases = [
            torch.addcmul(self.rx_phases, sine, self.rx_slope),
            sine * self.tx_slope,
            doppler[..., None] * self.pulse,
        ]
        across, transmit, rotation = phasor(torch.cat(phases, -1)).split_with_sizes([p.shape[-1] for p in phases], -1)
        return across if self.rx_gains is None else across * self.rx_gains, transmit, rotation
