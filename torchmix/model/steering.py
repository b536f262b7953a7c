"""The signal model and its derivatives.

A unit target's echo, its atom, is `exp(-2j pi x[m] u) s[n](u) exp(j n w)` at receiver m and pulse n, where
u = sin(angle), w is the Doppler and `s(u) = code^T exp(-2j pi tx_positions u)`.

For raw samples it has one more factor, over the fast time f. With t the delay, in radians of the whole range, that is
`exp(j f t)` for FMCW, where t is the beat frequency and so includes the Doppler. For PMCW it is the waveform, shifted
cyclically by the Fourier transform, times the Doppler's own turn within the pulse.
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


def slowest_alias(doppler: Tensor, period: int) -> Tensor:
    """Among the Dopplers that a code of this period leaves to the array to tell apart."""
    return wrap(doppler * period) / period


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
class FastTime:
    sample: Tensor  # (fast,) index of each sample
    spectrum: Tensor | None  # (fast,) of a PMCW waveform
    pulse_share: float  # of one sample in the pulse interval
    metres: float  # per radian of delay

    @classmethod
    def of(cls, radar: Radar, device: torch.device, dtype: torch.dtype) -> "FastTime | None":
        if radar.sample_rate_hz is None or radar.pulse_interval_s is None:
            return None
        spectrum = None if radar.waveform is None else torch.fft.fft(cast(radar.waveform, device, dtype))
        sample = torch.arange(radar.sample_shape[2], device=device, dtype=dtype)
        return cls(
            sample, spectrum, 1 / (radar.sample_rate_hz * radar.pulse_interval_s), radar.max_range_m / (2 * math.pi)
        )

    @property
    def frequency(self) -> Tensor:
        """(fast,) cycles per period."""
        return torch.fft.fftfreq(
            len(self.sample), 1 / len(self.sample), dtype=self.sample.dtype, device=self.sample.device
        )

    @property
    def coupling(self) -> float:
        """What a unit of Doppler adds to the delay."""
        return self.pulse_share if self.spectrum is None else 0.0

    @property
    def energy(self) -> float:
        return len(self.sample) if self.spectrum is None else float(abs_squared(self.spectrum.detach()).mean())

    def factor(self, doppler: Tensor, delay: Tensor, slope: bool = False) -> Tensor:
        """(..., target, fast), or if `slope` its derivative by the delay."""
        return self._derivatives(doppler, delay, [slope])[0]

    def factor_and_slope(self, doppler: Tensor, delay: Tensor) -> list[Tensor]:
        return self._derivatives(doppler, delay, [False, True])

    def _derivatives(self, doppler: Tensor, delay: Tensor, slopes: list[bool]) -> list[Tensor]:
        if self.spectrum is None:
            tone = phasor(delay[..., None] * self.sample)
            return [tone * (1j * self.sample) if slope else tone for slope in slopes]
        shift = phasor(-delay[..., None] * self.frequency)
        turn = phasor(doppler[..., None] * (self.pulse_share * self.sample))
        spectra = (shift * (self.spectrum * (-1j * self.frequency) if slope else self.spectrum) for slope in slopes)
        return [(torch.fft.ifft(x) if x.numel() else x) * turn for x in spectra]  # MKL refuses an empty batch

    def by_doppler(self, factor: Tensor) -> Tensor:
        """The factor's derivative by the Doppler, at a fixed delay."""
        return factor * (1j * (self.pulse_share - self.coupling) * self.sample)


@dataclass(frozen=True)
class Steering:
    """A radar on one device and in one precision. Targets are given as (..., target) tensors."""

    tx_slope: Tensor  # (tx,) radians per unit of sin(angle)
    rx_slope: Tensor  # (rx,)
    rx_phases: Tensor  # (rx,)
    pulse: Tensor  # (pulse,) index of each pulse
    code: Tensor  # (..., tx, pulse) complex
    rx_gains: Tensor | None = None  # (..., 1, rx) complex, while a fit allows for errors of the channels
    fast: FastTime | None = None

    @classmethod
    def of(cls, radar: Radar, device: torch.device, dtype: torch.dtype) -> "Steering":
        return cls(
            tx_slope=cast(-2 * math.pi * radar.tx_positions.double(), device, dtype),
            rx_slope=cast(-2 * math.pi * radar.rx_positions.double(), device, dtype),
            rx_phases=cast(radar.rx_phases, device, dtype),
            pulse=torch.arange(radar.pulses, device=device, dtype=dtype),
            code=radar.code.to(device, dtype.to_complex()),
            fast=FastTime.of(radar, device, dtype),
        )

    def select(self, receivers: Tensor | slice) -> "Steering":
        return replace(self, rx_slope=self.rx_slope[receivers], rx_phases=self.rx_phases[receivers])

    def centred(self) -> "Steering":
        """With phase measured from the middle of the arrays and the pulse train, which decouples it from position."""
        middle = {name: getattr(self, name) - getattr(self, name).mean() for name in ("tx_slope", "rx_slope", "pulse")}
        fast = self.fast and replace(self.fast, sample=self.fast.sample - self.fast.sample.mean())
        return replace(self, **middle, fast=fast)

    def centre_phasor(self, sine: Tensor, doppler: Tensor, delay: Tensor | None = None) -> Tensor:
        """The factor that turns an amplitude under this steering into one under `centred()`."""
        phase = sine * (self.tx_slope.mean() + self.rx_slope.mean()) + doppler * self.pulse.mean()
        if self.fast is not None and delay is not None:
            phase = (
                phase
                + (delay if self.fast.spectrum is None else doppler * self.fast.pulse_share) * self.fast.sample.mean()
            )
        return phasor(phase)

    def factors(self, sine: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor]:
        """Each atom is the outer product of these: (..., target, rx) and (..., target, pulse)."""
        across, transmit, rotation = self.phasors(sine, doppler)
        return across, (transmit @ self.code) * rotation

    def atoms(self, sine: Tensor, doppler: Tensor) -> Tensor:
        """(..., target, rx, pulse)."""
        across, along = self.factors(sine, doppler)
        return across[..., None] * along[..., None, :]

    def overlaps(self, place: Tensor, other: Tensor) -> Tensor:
        """(target, other) inner products of the atoms at (axis, target) places."""
        (across, along), (other_across, other_along) = self.factors(*place[:2]), self.factors(*other[:2])
        slow = (across.conj() @ other_across.mT) * (along.conj() @ other_along.mT)
        return (
            slow
            if self.fast is None
            else slow * (self.fast.factor(*place[1:]).conj() @ self.fast.factor(*other[1:]).mT)
        )

    def energies(self, place: Tensor) -> Tensor:
        across, along = self.factors(*place[:2])
        return abs_squared(across).sum(-1) * abs_squared(along).sum(-1) * (1 if self.fast is None else self.fast.energy)

    def echo(self, sine: Tensor, doppler: Tensor, amplitude: Tensor, delay: Tensor | None = None) -> Tensor:
        """The noise-free samples, (..., rx, pulse), or with delays (..., rx, pulse, fast)."""
        if self.fast is None or delay is None:
            across, along = self.factors(sine, doppler)
            return (across * amplitude[..., None]).mT @ along
        slow = self.atoms(sine, doppler) * amplitude[..., None, None]
        return (slow.flatten(-2).mT @ self.fast.factor(doppler, delay)).unflatten(-2, slow.shape[-2:])

    def echo_and_jacobian(self, sine: Tensor, doppler: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """The echo, and its derivatives (..., 4 target, rx, pulse) by sines, Dopplers, real and imaginary parts."""
        across, transmit, rotation = self.phasors(sine, doppler)
        along = (transmit @ self.code) * rotation
        scaled = across * amplitude[..., None]
        turned = scaled * 1j
        left = torch.cat([turned * self.rx_slope, turned, across, across * 1j], -2)
        right = torch.cat([along, along * self.pulse, along, along], -2)
        jacobian = left[..., None] * right[..., None, :]
        along_by_sine = ((transmit * self.tx_slope) @ self.code) * rotation
        jacobian[..., : sine.shape[-1], :, :].addcmul_(turned[..., None], along_by_sine[..., None, :])
        return scaled.mT @ along, jacobian

    def atoms_and_slopes(self, sine: Tensor, doppler: Tensor) -> Tensor:
        """(..., 3, target, rx, pulse): the atoms, and their derivatives by the sine and by the Doppler."""
        across, transmit, rotation = self.phasors(sine, doppler)
        along, by_sine = ((x @ self.code) * rotation for x in (transmit, transmit * (1j * self.tx_slope)))
        right = torch.stack([along, by_sine, along * (1j * self.pulse)], -3)
        atoms = across[..., None, :, :, None] * right[..., None, :]
        atoms[..., 1, :, :, :].addcmul_((across * (1j * self.rx_slope))[..., None], along[..., None, :])
        return atoms

    def transmitter_echoes(self, sine: Tensor, doppler: Tensor, amplitude: Tensor) -> Tensor:
        """Each transmitter's share of the echo, (..., tx, rx, pulse)."""
        across, transmit, rotation = self.phasors(sine, doppler)
        channels = (transmit * amplitude[..., None]).mT[..., None, :] * across.mT[..., None, :, :]
        return channels @ rotation[..., None, :, :] * self.code[..., None, :]

    def phasors(self, sine: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(..., target, rx), (..., target, tx) and (..., target, pulse), without the code."""
        sine = sine[..., None]
        phases = [
            torch.addcmul(self.rx_phases, sine, self.rx_slope),
            sine * self.tx_slope,
            doppler[..., None] * self.pulse,
        ]
        across, transmit, rotation = phasor(torch.cat(phases, -1)).split_with_sizes([p.shape[-1] for p in phases], -1)
        return across if self.rx_gains is None else across * self.rx_gains, transmit, rotation
