"""Whether the first words of a file can be what its settings say. Echoes are tones, which a wrong order splits."""

from dataclasses import replace

import numpy as np

from torchmix.errors import InputError
from torchmix.io.makers.ti_words import Words

_OTHER_FILES = {
    b"\xdc\x0a\xda\x0c": "it starts with an HSI header, which is not read; record with headers off in lvdsStreamCfg",
    b"\x93NUMPY": "it is a NumPy .npy file; write its int16 words alone with tofile, or leave --board out",
} | dict.fromkeys(
    (b"PK\x03\x04", b"MATLAB ", b"\x89HDF\r\n"),
    "it is a .npz, MATLAB or HDF5 file, and no DCA1000's .bin; leave --board out, and describe the radar in a config",
)
_ALL_LANES = (0, 1, 2, 3)
_LEAST_SAMPLES = 16  # of a chirp whose spectrum tells anything
_CLEARLY = 0.6  # of the spectrum's width, under another reading
_ORDER_MARGIN = 6  # nepers of the noise floor, times the root of the number of samples; noise alone stays below 4
_NEAR_OVER_FAR = 10  # in power


def require_agreement(layout: Words, words: np.ndarray) -> None:
    for start, cause in _OTHER_FILES.items():
        if words[:4].tobytes().startswith(start):
            raise InputError(cause)
    if not (heard := words[words != 0]).size:
        return
    if np.mean(abs(heard.astype(int)) > 3 << 13) > 0.9:
        raise InputError(
            "its words are unsigned and lie around 32768, as a TSW1400 writes them, or a DCA1000 with MSBToggleEnable; "
            "only signed words are read"
        )
    if layout.bits < 16 and not np.isin(words >> layout.bits, (0, -1)).all():
        raise InputError(f"the settings say {layout.bits} bits, but its words have more")
    if not (words := layout.whole_chirps(words)).size:
        return
    centred = _without_offsets(layout, words)
    if rivals := _other_order(layout, words) | _other_formats(layout, centred):
        raise InputError(min(rivals, key=lambda cause: _width(rivals[cause], centred)))
    if layout.lanes is not None:
        used = np.flatnonzero(replace(layout, lanes=_ALL_LANES).parts(words).any((1, 2, 3))).tolist()
        if not set(used) <= set(layout.lanes):
            raise InputError(
                f"lanes {[k + 1 for k in used]} hold data, but the settings use only {[k + 1 for k in layout.lanes]}"
            )


def with_evident_swap(layout: Words, words: np.ndarray, slope: float) -> Words:
    """For settings that do not say whether I or Q comes first. The wrong choice puts the leakage at the far end."""
    if layout.samples >= _LEAST_SAMPLES and (words := layout.whole_chirps(words)).size:
        power = _spectrum(layout, _without_offsets(layout, words))[1:]
        quarter, half = len(power) // 4, len(power) // 2
        for is_swapped, by_range in ((slope < 0, power), (slope > 0, power[::-1])):
            is_near = by_range[:quarter].sum() > _NEAR_OVER_FAR * by_range[-quarter:].sum()
            if is_near and by_range[:half].sum() > by_range[-half:].sum():
                return replace(layout, q_first=is_swapped)
    raise InputError(
        "neither the samples nor the settings, which lack adcbufCfg, show whether I or Q comes first; add the line "
        f"adcbufCfg -1 0 SWAP {int(layout.lanes is None)} 1, where SWAP is 0 for I and 1 for Q, as in TI's demos"
    )


def _other_order(layout: Words, words: np.ndarray) -> dict[str, Words]:
    """Reordering keeps the power, so the order with the lower mean of the log spectrum is the likelier.

    Unlike the width, that sees the weak ghosts of a strong echo.
    """
    if layout.samples < _LEAST_SAMPLES or not layout.can_be_reordered:
        return {}
    stated = layout if layout.lanes is None else replace(layout, lanes=_ALL_LANES)
    other = replace(stated, reordered=not layout.reordered)
    gain = np.log(_spectrum(stated, words) / _spectrum(other, words)).mean()
    if gain < _ORDER_MARGIN / np.sqrt(len(words) / 2):
        return {}
    if layout.reordered:
        return {"its words make far more sense as they stand, so they were not reordered; leave --reordered out": other}
    cause = "its words make far more sense reordered, as the DCA1000's command line writes them by default"
    return {f"{cause}; give --reordered, or in Python reordered=True": other}


def _other_formats(layout: Words, words: np.ndarray) -> dict[str, Words]:
    if layout.lanes not in (None, _ALL_LANES) or layout.samples % 2:
        return {}
    plain, lanes = replace(layout, buffered=1), _ALL_LANES if layout.lanes is None else None
    others = {
        f"{'complex' if layout.is_real else 'real'} samples; check the ADC's format": replace(
            plain, is_real=not layout.is_real
        ),
        f"{'four' if lanes else 'two'} lanes; check the board": replace(plain, receivers=4, lanes=lanes),
    }
    return {
        f"its words contradict the settings, and make far more sense as {cause}": other
        for cause, other in others.items()
        if (other.can_be_reordered or not other.reordered) and _width(other, words) < _CLEARLY * _width(layout, words)
    }


def _without_offsets(layout: Words, words: np.ndarray) -> np.ndarray:
    """In another order, the offsets of I and Q would make a pure tone."""
    words, places = layout.signed(words), layout.parts(np.arange(len(words)))
    words[places] -= words[places].mean(2, keepdims=True).round().astype(words.dtype)
    return words


def _spectrum(layout: Words, words: np.ndarray, centred: bool = False) -> np.ndarray:
    """The mean power at each beat frequency, above that of rounding."""
    samples, window = layout.decoded(layout.whole_chirps(words)), np.hanning(layout.samples)
    samples = (samples - centred * samples.mean(-1, keepdims=True)) * window
    bins = np.fft.rfft(samples) if layout.is_real else np.fft.fft(samples)
    return (abs(bins) ** 2).mean((0, 1)) + window @ window / 12


def _width(layout: Words, words: np.ndarray) -> float:
    """The share of the beat frequencies that the power fills, by its entropy."""
    if layout.samples < _LEAST_SAMPLES or len(words) < 8 * layout.samples:
        return 1.0
    power = _spectrum(layout, words, centred=True)
    share = power / power.sum()
    return float(np.exp(-share @ np.log(share)) / len(share))
