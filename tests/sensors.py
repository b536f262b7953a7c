"""One list of sensors, and their echoes from path lengths, with none of the library's signal model."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchmix as tm

LIGHT = 299_792_458.0
LINE = [0, 2], [0, 0.5, 1, 1.5]
UNEVEN = [0.2, 3.3, 1.7], [1.35, 0, 0.45, 2.1]
PLANE = [[0, 0], [1, 0.5], [2, 0]], [[0, 0], [0.5, 0], [1, 0], [1.5, 0]]
UNEVEN_PLANE = [[0, 0], [1.6, 0.3], [0.4, 1.1]], [[0, 0], [0.45, 0.1], [1.05, 0.55], [0.3, 0.7]]
UP = {"chirp_slope_hz_per_s": 6e13, "sample_rate_hz": 2e6, "samples_per_pulse": 48, "pulse_interval_s": 6e-5}
DOWN = UP | {"chirp_slope_hz_per_s": -6e13}
REAL = UP | {"real_sampling": True, "samples_per_pulse": 96, "sample_rate_hz": 4e6}
SHARED = {"waveform": tm.fast_time_code("m-sequence", 63), "sample_rate_hz": 2e9, "pulse_interval_s": 6e-5}
OWN = SHARED | {"waveform": torch.stack([tm.fast_time_code("gold", 63, index=k) for k in (2, 3, 4)])}


class Sensor(NamedTuple):
    array: tuple
    code: str
    timing: dict
    adc: str

    def radar(self, pulses=24):
        code = tm.slow_time_code(self.code, len(self.array[0]), pulses)
        return tm.Radar(*self.array, code, carrier_hz=77e9, **self.timing)

    def quantizer(self, radar):
        first, levels = torch.arange(radar.receivers) == 0, tm.level_thresholds(radar, power=2, per="both")
        if self.adc == "precise":
            return tm.MixedQuantizer([True] * radar.receivers)
        if self.adc == "switched":
            return tm.MixedQuantizer(tm.switching_schedule(radar.receivers, radar.pulses), levels)
        if self.adc == "two-bit":
            return tm.MixedQuantizer(first, levels / 4, bits=2, step=1.0)
        if self.adc == "masked":
            valid = torch.rand(radar.sample_shape, generator=torch.Generator().manual_seed(0)) > 0.1
            return tm.MixedQuantizer(first, levels, valid=valid)
        return tm.MixedQuantizer(first & (self.adc == "mixed"), levels)


SENSORS = {
    "fmcw": Sensor(LINE, "tdm", UP, "precise"),
    "fmcw, planar": Sensor(PLANE, "tdm", UP, "mixed"),
    "down-chirp, uneven": Sensor(UNEVEN, "binary", DOWN, "two-bit"),
    "real, planar": Sensor(UNEVEN_PLANE, "binary", REAL, "switched"),
    "real, one-bit": Sensor(LINE, "binary", REAL, "one-bit"),
    "pmcw": Sensor(LINE, "binary", SHARED, "masked"),
    "pmcw, own codes, planar": Sensor(UNEVEN_PLANE, "binary", OWN, "mixed"),
}


def scene_for(radar):
    """A near, fast target and a far, slow one."""
    elevation = {"elevation": [0.2, -0.15]} if radar.is_planar else {}
    ranges = [0.25 * radar.max_range_m, 0.7 * radar.max_range_m]
    return tm.Scene([0.45, -0.3], [2.2, -0.5], [1, 0.5j], range_m=ranges, **elevation)


def echoes_from_paths(radar, scene):
    """(target, rx, pulse, fast): complex echoes of unit targets that move along their line of sight."""
    wavelength, interval, sign = LIGHT / radar.carrier_hz, radar.pulse_interval_s, radar.doppler_sign
    count, code = radar.samples_per_pulse, radar.code.numpy()
    fast = (np.arange(count) - (count - 1) / 2) / radar.sample_rate_hz
    slow = (np.arange(radar.pulses) - (radar.pulses - 1) / 2)[:, None] * interval
    # The manual's steering sign mirrors the array of a radar whose phase falls with the path's length.
    tx, rx = (-sign * wavelength * np.insert(side.numpy(), 1, 0, axis=0).T for side in radar.antennas)
    elevation = 0 * scene.angle if scene.elevation is None else scene.elevation
    echoes = np.zeros((len(scene.angle), *radar.sample_shape), complex)
    for k, (angle, up, doppler, distance) in enumerate(
        zip(scene.angle, elevation, scene.doppler, scene.range_m, strict=True)
    ):
        direction = np.array([math.sin(angle) * math.cos(up), math.cos(angle) * math.cos(up), math.sin(up)])
        closing = sign * float(doppler) * wavelength / (4 * math.pi * interval)
        place = (float(distance) - closing * (slow + fast))[..., None] * direction
        for m, t in np.ndindex(len(rx), len(tx)):
            delay = (np.linalg.norm(place - tx[t], axis=-1) + np.linalg.norm(place - rx[m], axis=-1)) / LIGHT
            if radar.waveform is None:
                slope = -sign * radar.chirp_slope_hz_per_s
                echo = np.exp(-2j * np.pi * sign * (radar.carrier_hz + slope * (fast - delay / 2)) * delay)
            else:
                spectrum = np.fft.fft(radar.waveform.expand(len(tx), count)[t].numpy())
                frequency = np.fft.fftfreq(count, 1 / radar.sample_rate_hz)
                shifted = np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequency * delay.mean(1, keepdims=True)))
                echo = shifted * np.exp(-2j * np.pi * radar.carrier_hz * delay)
            echoes[k, m] += code[t, :, None] * echo
    return torch.tensor(echoes)


def record_from_paths(sensor, noise_std=0.3, seed=0):
    radar = sensor.radar()
    scene = scene_for(radar)
    echo = torch.einsum("k,k...->...", scene.amplitude, echoes_from_paths(radar, scene))
    echo = echo + noise_std * torch.randn(echo.shape, dtype=echo.dtype, generator=torch.Generator().manual_seed(seed))
    return tm.quantize(tm.Capture(radar, echo.real if radar.real_sampling else echo), sensor.quantizer(radar)), scene
