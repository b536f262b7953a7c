"""What the reader of a maker's files gives."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchmix.errors import InputError
from torchmix.io.yaml_file import decode_text

_MAX_SETTINGS_BYTES = 1 << 24
MAX_FRAME_SAMPLES = 1 << 25


@dataclass(frozen=True)
class Source:
    """Antennas count from 0 among the board's."""

    frames: int
    read: Callable[[int], tuple[np.ndarray, np.ndarray | None]]  # the (rx, pulse, fast) samples, and which are valid
    transmitters: list[int]
    receivers: list[int]
    code: np.ndarray  # (tx, pulse)
    timing: dict[str, float]  # the arguments of `Radar`
    frame_period_s: float | None
    notes: list[str]
    gains: tuple[np.ndarray, np.ndarray] | None = None  # of those antennas, if the settings hold a calibration


def settings_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from error
    if len(raw) > _MAX_SETTINGS_BYTES:
        raise InputError(f"a file of settings is limited to {_MAX_SETTINGS_BYTES >> 20} MB")
    return decode_text(raw)


def fmcw_timing(
    start_hz: float, slope: float, delay_s: float, samples: int, rate: float, interval_s: float
) -> dict[str, float]:
    """For a sweep whose sampling starts after a delay."""
    return {
        "carrier_hz": start_hz + slope * (delay_s + samples / rate / 2),
        "chirp_slope_hz_per_s": slope,
        "sample_rate_hz": rate,
        "samples_per_pulse": samples,
        "pulse_interval_s": interval_s,
    }
