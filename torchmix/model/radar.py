"""The antennas and the slow-time code."""

import copy
import math
from typing import Any

import torch
from scipy.constants import speed_of_light
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.codes import slow_time_code
from torchmix.model.tensors import ArrayLike, as_real, as_tensor, cast, require_finite, violated

FAST_TIME_FLAGS = ("real_sampling", "image_band")
FAST_TIME_FIELDS = ("waveform", "chirp_slope_hz_per_s", "sample_rate_hz", "samples_per_pulse", *FAST_TIME_FLAGS)


class Radar:
    """A MIMO radar with linear or planar arrays.

    Args:
        tx_positions: (tx,) wavelengths along x, in any spacing and order, or (tx, 2) with x and z, which is upwards.
        rx_positions: likewise.
        code: (tx, pulse) slow-time code, real or complex.
        carrier_hz, pulse_interval_s: with both, Dopplers are also given in m/s. With FMCW the carrier is the frequency
            at the middle sample.
        rx_phases: (rx,) radians that each receiver adds to its signal, known from calibration.
        waveform: for raw PMCW samples, (fast,) one period at the ADC's rate, as received from range 0, or
            (tx, fast) with one for each transmitter.
        chirp_slope_hz_per_s: for raw FMCW samples, in place of `waveform`. Below zero for a down-chirp.
        sample_rate_hz: of raw samples, which also need `pulse_interval_s`.
        samples_per_pulse: for FMCW. A `Capture` takes it from its samples, so only a simulation or a bound needs it.
        doppler_sign: that of a closing target's Doppler. It is +1, except for raw FMCW: a beat frequency that rises
            with range is the conjugate of the echo, whose phase then falls as a target closes.
        real_sampling: FMCW with no Q channel. Samples and thresholds are real, and range ends at half the rate.
        image_band: complex FMCW samples that keep the negative beat frequencies, as TI's "complex 2x" does. No echo
            lies there, so range ends at half the rate.
    """

    # A radar for range bins has none of these among its own attributes, which checkpoints store.
    waveform: Tensor | None = None
    chirp_slope_hz_per_s: float | None = None
    sample_rate_hz: float | None = None
    samples_per_pulse: int | None = None
    doppler_sign = 1
    real_sampling = False
    image_band = False

    def __init__(
        self,
        tx_positions: ArrayLike,
        rx_positions: ArrayLike,
        code: ArrayLike,
        *,
        carrier_hz: float | None = None,
        pulse_interval_s: float | None = None,
        rx_phases: ArrayLike | None = None,
        waveform: ArrayLike | None = None,
        chirp_slope_hz_per_s: float | None = None,
        sample_rate_hz: float | None = None,
        samples_per_pulse: int | None = None,
        doppler_sign: int | None = None,
        real_sampling: bool = False,
        image_band: bool = False,
    ) -> None:
        self.tx_positions = _positions("tx_positions", tx_positions)
        self.rx_positions = _positions("rx_positions", rx_positions)
        self.code = require_finite("code", as_tensor("code", code))
        self.carrier_hz = _positive("carrier_hz", carrier_hz)
        self.pulse_interval_s = _positive("pulse_interval_s", pulse_interval_s)
        self.rx_phases = (
            self.rx_positions.new_zeros(self.receivers) if rx_phases is None else _vector("rx_phases", rx_phases)
        )
        if self.code.ndim != 2 or len(self.code) != self.transmitters or not self.code.numel():
            raise InputError(
                f"code has shape {tuple(self.code.shape)}, but must be (tx, pulse) "
                f"with the {self.transmitters} transmitters of tx_positions"
            )
        if violated((self.code != 0).any()):
            raise InputError("code is all zero, so nothing is transmitted")
        if len(self.rx_phases) != self.receivers:
            raise InputError(f"rx_phases has {len(self.rx_phases)} entries for {self.receivers} receivers")
        if doppler_sign not in (None, -1, 1):
            raise InputError(f"doppler_sign must be +1 or -1, not {doppler_sign}")
        if doppler_sign == -1 or chirp_slope_hz_per_s is not None:
            self.doppler_sign = int(doppler_sign or -1)
        if waveform is not None or chirp_slope_hz_per_s is not None:
            self._set_fast_time(waveform, chirp_slope_hz_per_s, sample_rate_hz, samples_per_pulse)
        elif sample_rate_hz is not None or samples_per_pulse is not None:
            raise InputError("raw samples need a waveform for PMCW, or chirp_slope_hz_per_s for FMCW")
        for name, is_set in zip(FAST_TIME_FLAGS, (real_sampling, image_band), strict=True):
            if is_set not in (False, True, None):
                raise InputError(f"{name} must be true or false, not {is_set!r}")
            if is_set and chirp_slope_hz_per_s is None:
                raise InputError(f"{name} is for raw FMCW samples, which need chirp_slope_hz_per_s")
            if is_set:
                setattr(self, name, True)
        if real_sampling and image_band:
            raise InputError("image_band is for complex samples; real ones cannot tell it from the echoes' band")

    @classmethod
    def paper(cls, seed: int = 0) -> "Radar":
        """Ten transmitters 5 wavelengths apart, ten receivers at half a wavelength, 64 pulses of random signs."""
        steps = torch.arange(10, dtype=torch.float64, device="cpu")
        return cls(5 * steps, steps / 2, slow_time_code("binary", 10, 64, seed=seed))

    @property
    def transmitters(self) -> int:
        return len(self.tx_positions)

    @property
    def receivers(self) -> int:
        return len(self.rx_positions)

    @property
    def pulses(self) -> int:
        return self.code.shape[1]

    @property
    def antennas(self) -> tuple[Tensor, Tensor]:
        """x and z of the transmitters and of the receivers: (2, tx) and (2, rx)."""
        tx, rx = (
            x.mT if x.ndim == 2 else torch.stack([x, torch.zeros_like(x)])
            for x in (self.tx_positions, self.rx_positions)
        )
        return tx, rx

    @property
    def aperture(self) -> tuple[float, float]:
        """The extent of the virtual array along x and z, in wavelengths."""
        tx, rx = (side.detach().amax(1) - side.detach().amin(1) for side in self.antennas)
        return float(tx[0]) + float(rx[0]), float(tx[1]) + float(rx[1])

    @property
    def is_planar(self) -> bool:
        """Whether the array has any extent in z, and so measures elevation."""
        return max(self.tx_positions.ndim, self.rx_positions.ndim) == 2 and self.aperture[1] > 0

    @property
    def resolution(self) -> tuple[float, float]:
        """One resolution cell, in sin(angle) and in radians per pulse."""
        return 1 / (self.aperture[0] + 0.5), 2 * math.pi / self.pulses

    @property
    def cell(self) -> tuple[float, ...]:
        """`resolution`, and for raw samples the cell of the delay, in radians of a whole period."""
        if not self.is_raw:
            return self.resolution
        return *self.resolution, 2 * math.pi * self.range_resolution_m / self.range_period_m

    @property
    def is_raw(self) -> bool:
        """Whether its samples have a fast-time axis."""
        return self.sample_rate_hz is not None

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """(rx, pulse), or for raw samples (rx, pulse, fast)."""
        if not self.is_raw:
            return self.receivers, self.pulses
        if self.samples_per_pulse is None:
            raise InputError("this FMCW radar needs samples_per_pulse")
        return self.receivers, self.pulses, self.samples_per_pulse

    @property
    def range_period_m(self) -> float:
        """Ranges repeat beyond this."""
        if self.sample_rate_hz is None:
            raise InputError("only a radar with a waveform or a chirp slope measures range")
        if self.chirp_slope_hz_per_s is not None:
            return speed_of_light * self.sample_rate_hz / (2 * abs(self.chirp_slope_hz_per_s))
        return speed_of_light * self.sample_shape[2] / (2 * self.sample_rate_hz)

    @property
    def max_range_m(self) -> float:
        """The unambiguous range. With real sampling, echoes from beyond it fold back."""
        return self.range_period_m / (1 + (self.real_sampling or self.image_band))

    @property
    def range_bins(self) -> int:
        """How many whole samples of delay, or FFT bins of beat frequency, lie within the unambiguous range."""
        return -(-self.sample_shape[2] // (1 + (self.real_sampling or self.image_band)))

    @property
    def range_resolution_m(self) -> float:
        """One sample, or more for a waveform that fills only part of the band."""
        sample = self.range_period_m / self.sample_shape[2]
        if self.waveform is None:
            return sample
        return sample * _band_ratio(torch.fft.fft(torch.atleast_2d(self.waveform.detach().cpu())).abs().square().sum(0))

    def for_range_bins(self) -> "Radar":
        """The same radar after range compression."""
        if self.waveform is not None and self.waveform.ndim == 2:
            raise InputError(
                "each transmitter has a waveform of its own, which range bins cannot hold; estimate takes the raw frame"
            )
        return Radar(**{key: value for key, value in vars(self).items() if key not in FAST_TIME_FIELDS})

    def with_code(self, code: Tensor) -> "Radar":
        fields: dict[str, Any] = vars(self) | {"code": code}
        return Radar(**fields)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Radar":
        """The radar on another device or in another precision. A simulation takes the widest of its inputs'."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        vars(moved).update({name: cast(x, device, dtype) for name, x in vars(self).items() if isinstance(x, Tensor)})
        return moved

    def velocity(self, doppler: Tensor) -> Tensor | None:
        """Closing speed in m/s, positive towards the radar; None without the carrier and the pulse interval."""
        if self.carrier_hz is None or self.pulse_interval_s is None:
            return None
        return self.doppler_sign * doppler * speed_of_light / (4 * math.pi * self.carrier_hz * self.pulse_interval_s)

    def __repr__(self) -> str:
        raw = "" if not self.is_raw else ", raw FMCW" if self.waveform is None else ", raw PMCW"
        return f"Radar({self.transmitters} transmitters, {self.receivers} receivers, {self.pulses} pulses{raw})"

    def _set_fast_time(self, waveform: ArrayLike, slope: float | None, rate: float | None, count: int | None) -> None:
        if waveform is not None and slope is not None:
            raise InputError("give a waveform for PMCW or chirp_slope_hz_per_s for FMCW, not both")
        if rate is None or self.pulse_interval_s is None:
            raise InputError("raw samples need sample_rate_hz and pulse_interval_s")
        self.sample_rate_hz = _positive("sample_rate_hz", rate)
        if waveform is None:
            if slope is None or not 0 < abs(float(slope)) < math.inf:
                raise InputError(f"chirp_slope_hz_per_s must be finite and not zero, but is {slope}")
            self.chirp_slope_hz_per_s = float(slope)
        else:
            chips = require_finite("waveform", as_tensor("waveform", waveform))
            self.waveform = chips = chips.flatten() if chips.ndim == 2 and 1 in chips.shape else chips
            fits = chips.ndim == 1 or (chips.ndim == 2 and len(chips) == self.transmitters)
            if not fits or violated((chips != chips[..., :1]).any(-1)):
                raise InputError(
                    f"waveform must be a vector that is not constant, or a row like that for each of the "
                    f"{self.transmitters} transmitters, but has shape {tuple(chips.shape)}"
                )
            if count not in (None, chips.shape[-1]):
                raise InputError(
                    f"the waveform has {chips.shape[-1]} samples, but a pulse has {count}. It must be one period at "
                    "the ADC's rate, so repeat each chip if there are several samples to a chip"
                )
            count = chips.shape[-1]
        if count is not None:
            require_count("samples_per_pulse", count, 2)
            self.samples_per_pulse = int(count)
            if count > 1.01 * rate * self.pulse_interval_s:
                raise InputError(
                    f"{count} samples at {rate:g} Hz last longer than pulse_interval_s, {self.pulse_interval_s:g}; "
                    "they are in hertz and seconds"
                )


torch.serialization.add_safe_globals([Radar])  # so that it can be among a checkpoint's hyperparameters


def _band_ratio(power: Tensor) -> float:
    """The RMS bandwidth of a full band over that of a spectrum, or 1 if that is less."""
    frequency = torch.fft.fftfreq(len(power), dtype=power.dtype, device=power.device)
    share = power / power.sum()
    return max(1.0, float(12 * share @ (frequency - share @ frequency) ** 2 + 1e-12) ** -0.5)


def require_range_bins(radar: Radar, user: str) -> None:
    if radar.is_raw:
        raise InputError(
            f"{user} works on range bins, but these samples are raw; torchmix.range_bins makes bins of them"
        )


def require_same_radar(first: Radar, second: Radar, names: str) -> None:
    values = zip((*first.antennas, first.code), (*second.antennas, second.code), strict=True)
    for field, pair in zip(("tx_positions", "rx_positions", "code"), values, strict=True):
        a, b = (x.detach().to("cpu", torch.complex128) for x in pair)
        if a.shape != b.shape or not torch.allclose(a, b, atol=1e-5):
            raise InputError(f"{names} are for different radars: their {field} differ")


def _positions(name: str, value: ArrayLike) -> Tensor:
    tensor = torch.atleast_1d(as_real(name, value))
    if tensor.shape[1:] not in ((), (2,)) or not len(tensor):
        raise InputError(
            f"{name} must be a vector with one entry per antenna, or (antenna, 2) with x and z, but has shape "
            f"{tuple(tensor.shape)}"
        )
    return tensor


def _vector(name: str, value: ArrayLike) -> Tensor:
    tensor = torch.atleast_1d(as_real(name, value))
    if tensor.ndim != 1 or not len(tensor):
        raise InputError(f"{name} must be a vector with one entry per antenna, but has shape {tuple(tensor.shape)}")
    return tensor


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value}")
    return float(value)
