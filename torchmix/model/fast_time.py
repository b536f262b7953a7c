"""An echo's factor over fast time, and the range compression that correlates with it.

With t the delay, that factor is `exp(j f t)` at sample f for FMCW, or its conjugate for a down-chirp. For PMCW it is
the waveform, shifted cyclically by the Fourier transform, times the Doppler's own turn within the pulse.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmix.model.phases import phasor
from torchmix.model.radar import Radar
from torchmix.model.tensors import abs_squared, cast


@dataclass(frozen=True)
class FastTime:
    sample: Tensor  # (fast,) index of each sample
    spectrum: Tensor | None  # (waveform, fast) for PMCW: one that all transmitters share, or one for each
    pulse_share: float  # of one sample in the pulse interval
    metres: float  # per radian of delay
    chirp_sign: int

    @classmethod
    def of(cls, radar: Radar, device: torch.device, dtype: torch.dtype) -> "FastTime | None":
        if radar.sample_rate_hz is None or radar.pulse_interval_s is None:
            return None
        chips = None if radar.waveform is None else torch.atleast_2d(cast(radar.waveform, device, dtype))
        return cls(
            sample=torch.arange(radar.sample_shape[2], device=device, dtype=dtype),
            spectrum=None if chips is None else torch.fft.fft(chips),
            pulse_share=1 / (radar.sample_rate_hz * radar.pulse_interval_s),
            metres=radar.range_period_m / (2 * math.pi),
            chirp_sign=-1 if (radar.chirp_slope_hz_per_s or 0) < 0 else 1,
        )

    def centred(self) -> "FastTime":
        return replace(self, sample=self.sample - self.sample.mean())

    def at_samples(self, samples: Tensor | slice) -> "FastTime":
        """For factors that have been cut down to these samples."""
        return replace(self, sample=self.sample[samples])

    @cached_property
    def frequency(self) -> Tensor:
        """(fast,) cycles per period."""
        count = len(self.sample)
        return torch.fft.fftfreq(count, 1 / count, dtype=self.sample.dtype, device=self.sample.device)

    @property
    def band(self) -> Tensor:
        """(fast,) from -1 to 1: where each FMCW sample, or each PMCW frequency, lies in the band."""
        return (self.sample - self.sample.mean() if self.spectrum is None else self.frequency) * (2 / len(self.sample))

    @property
    def coupling(self) -> float:
        """What a unit of Doppler adds to the delay."""
        return self.chirp_sign * self.pulse_share if self.spectrum is None else 0.0

    @property
    def waveforms(self) -> int:
        return 1 if self.spectrum is None else len(self.spectrum)

    @cached_property
    def energy(self) -> float:
        """Of one pulse."""
        return len(self.sample) if self.spectrum is None else float(abs_squared(self.spectrum.detach()).mean())

    @property
    def rms_bandwidth(self) -> float:
        """Of what multiplies the delay in an echo's phase."""
        if self.spectrum is None:
            return float(self.sample.std(correction=0))
        share = abs_squared(self.spectrum.detach()).mean(0) / (self.energy * len(self.sample))
        return float(share @ (self.frequency - share @ self.frequency) ** 2) ** 0.5

    def factor(
        self,
        doppler: Tensor,
        delay: Tensor,
        basis: Tensor | None = None,
        slope: bool = False,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """(1 or 2, ..., target, node, waveform, fast): the factor, and if `slope` its derivative by the delay.

        `basis` (node, fast) weights the band for each node.
        """
        lever = self.chirp_sign * self.sample if self.spectrum is None else -self.frequency
        shapes = phasor(delay[..., None, None, None] * lever, dtype)
        weights = torch.stack([1 + 0j * lever, 1j * lever][: 1 + slope]).to(shapes)[:, None, None]
        weights = weights if basis is None else weights * basis[:, None].to(shapes)
        weights = weights if self.spectrum is None else weights * self.spectrum.to(shapes)
        spectra = shapes * weights.view(len(weights), *[1] * delay.ndim, *weights.shape[1:])
        if self.spectrum is None:
            return spectra
        turn = phasor(doppler[..., None, None, None] * (self.pulse_share * self.sample), dtype)
        return (torch.fft.ifft(spectra) if spectra.numel() else spectra) * turn  # MKL refuses an empty batch

    @property
    def turn(self) -> Tensor | None:
        """(fast,) the factor's derivative by the Doppler, over the factor, at a fixed delay."""
        return None if self.spectrum is None else 1j * self.pulse_share * self.sample

    def compress(self, samples: Tensor, delays: int, doppler: float = 0.0, shift: Tensor | None = None) -> Tensor:
        """(..., fast) samples to (delay, waveform, ...) correlations at that many even delays, from 0.

        `shift` multiplies the samples across the band, to follow a target that moves from pulse to pulse.
        """
        if self.spectrum is None:
            samples = samples if shift is None else samples * shift
            if self.chirp_sign > 0:
                return torch.fft.fft(samples, delays).movedim(-1, 0)[:, None]
            return torch.fft.ifft(samples, delays, norm="forward").movedim(-1, 0)[:, None]
        if doppler:
            samples = samples * phasor(-doppler * self.pulse_share * self.sample).to(samples)
        spectra = torch.fft.fft(samples, norm="forward")
        spectra = (spectra if shift is None else spectra * shift)[..., None, :] * self.spectrum.conj().to(samples)
        rising = (len(self.sample) + 1) // 2
        gap = spectra.new_zeros(*spectra.shape[:-1], delays - len(self.sample))
        padded = torch.cat([spectra[..., :rising], gap, spectra[..., rising:]], -1)
        return torch.fft.ifft(padded, norm="forward").movedim((-1, -2), (0, 1))
