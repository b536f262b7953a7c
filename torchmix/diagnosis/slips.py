"""Slips in reading or describing a frame. Those that leave no sense in it are refused, and the others warned of."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import betainc

from torchmix.fitting.settings import TEST_LEVEL
from torchmix.model.finding import Fault, Finding
from torchmix.model.radar import Radar
from torchmix.receiver.capture import Capture

_WORD = 1 << 16
_MOST_VALUES = 1 << 14  # a slip shows in any part of a frame


def misreading(capture: Capture) -> str:
    """Why the precise samples of an unbatched capture cannot be what its ADCs gave, or an empty string."""
    rows = capture.precise.flatten().nonzero()[:, 0]
    parts = capture.parts.detach().flatten(0, 1)
    parts = parts[rows[:: 2 * (len(rows) * parts[0].numel() // (2 * _MOST_VALUES)) + 1].to(parts.device)]
    values = parts.flatten(0, -2).cpu().double().numpy()
    values = values[np.isfinite(values).all(1) & values.any(1)]
    if len(values) < 64:
        return ""
    if (
        (values == values.round()).all()
        and np.ptp(values) < _WORD
        and values.min() >= -_WORD // 2
        and values.max() < _WORD
    ):
        words = values.astype(np.int64)
        for bits in (16, 14, 12):
            half = 1 << (bits - 1)
            signed = (words + half) % (2 * half) - half
            if (
                words.min() >= 0
                and 1.9 * half < words.max() < 2 * half
                and np.mean(signed.std(0)) < np.mean(words.std(0)) / 3
            ):
                return (
                    f"the samples wrap around from 0 to {2 * half - 1}, so signed words were read as unsigned; read "
                    f"them as int16{f' and extend the sign of their {bits} bits' * (bits < 16)}"
                )
        # Swapped bytes fill the whole range evenly. An ADC that only leaves its low bits zero keeps its signal's shape.
        swapped = words.astype(np.uint16).byteswap().view(np.int16).astype(float)
        if (words & 255).any() and swapped.std() < words.std() / 3 and words.std() > _WORD / 32:
            return (
                "the samples are far smaller with their two bytes exchanged, so they were read in the wrong byte order"
            )
    if capture.radar.chirp_slope_hz_per_s is None or capture.radar.real_sampling or not np.ptp(values, 0).any():
        return ""
    first, second = values.T
    if not np.ptp(second) or abs(first - second).max() <= 1e-6 * abs(first).max():
        seen = "Q is a copy of I" if np.ptp(second) else "Q holds nothing"
        return f"{seen}, so the samples are real; give I alone and set real_sampling, or check how I and Q were read"
    return ""


def unit_warnings(radar: Radar) -> list[str]:
    """For settings that no radio has, and that a slip of units gives."""
    warnings, carrier, slope = [], radar.carrier_hz, radar.chirp_slope_hz_per_s
    if carrier is not None and not 1e6 <= carrier <= 1e13:
        warnings.append(f"the carrier is {carrier:g} Hz, which no radar has; carrier_hz is in hertz, as in 77e9")
        carrier = None
    if radar.pulse_interval_s is not None and radar.pulse_interval_s >= 1:
        warnings.append(
            f"the pulse interval is {radar.pulse_interval_s:g} s, which leaves next to no range of speeds; "
            "pulse_interval_s is in seconds, as in 60e-6"
        )
    if (rate := radar.sample_rate_hz) is None:
        return warnings
    if not 1e3 <= rate <= 1e12:
        return [*warnings, f"the sample rate is {rate:g} Hz, which no radar has; sample_rate_hz is in hertz, as in 4e6"]
    band = abs(slope or 0) * radar.sample_shape[2] / rate
    if slope is not None and not (1e-5 * carrier < band < 2 * carrier if carrier else 1e3 < band < 1e12):
        warnings.append(
            f"the chirp's slope and the sample rate make a sweep of {band:.3g} Hz, and a range cell of "
            f"{radar.range_resolution_m:.3g} m; chirp_slope_hz_per_s is in hertz per second, so 21 MHz/us is 21e12, "
            "and sample_rate_hz is in hertz"
        )
    return warnings


def mirror_finding(radar: Radar, ranges: Sequence[float]) -> Finding | None:
    """From the ranges of a frame's targets, strongest first.

    Conjugated samples are those of a scene at the far end of the range, so only its unlikeliness shows: that the
    nearest tenth of evenly spread points should be so far, and the strongest among the farthest.
    """
    if radar.chirp_slope_hz_per_s is None or radar.real_sampling:
        return None
    shares = torch.tensor([x / radar.max_range_m for x in ranges if x > 2 * radar.range_resolution_m], device="cpu")
    if (count := len(shares)) < 4:
        return None
    rank = count // 10
    nearest = float(shares.sort().values[rank])
    farther = int((shares >= shares[0]).sum()) / count
    chance = betainc(count - rank, rank + 1, max(1 - nearest, 0)) * farther
    if min(nearest, 1 - farther) < 0.5 or not chance < 10 * TEST_LEVEL:
        return None
    return Finding(Fault.SWAPPED_IQ, math.floor(100 * nearest))
