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
_OTHER_ORDER = {  # by whether the words are said to be reordered
    False: "reordered, as the DCA1000's command line writes them by default; give --reordered, or reordered=True",
    True: "as they stand, and not reordered; leave --reordered out",
}
_ALL_LANES = (0, 1, 2, 3)
_LEAST_SAMPLES = 16  # of a chirp whose spectrum tells anything
_CLEARLY = 0.6  # of the spectrum's width, under another reading
_CLEAR_GAIN = 0.03  # in entropy, under the other order. Five public recordings show over 1 for their own
_CHANCE_GAIN = 9  # over the chirps and the root of their samples; that of noise alone deviates by 1 to 2
_NEAR_OVER_FAR = 10  # in power
_ROUNDING = 1 / 12  # the power that rounding to whole words adds


def require_agreement(layout: Words, words: np.ndarray) -> list[str]:
    """Returns notes on what is doubtful but no reason to refuse."""
    for start, cause in _OTHER_FILES.items():
        if words[:4].tobytes().startswith(start):
            raise InputError(cause)
    if not (heard := words[words != 0]).size:
        return []
    if np.mean(abs(heard.astype(int)) > 3 << 13) > 0.9:
        raise InputError(
            "its words are unsigned and lie around 32768, as a TSW1400 writes them, or a DCA1000 with MSBToggleEnable; "
            "only signed words are read"
        )
    if layout.bits < 16 and not np.isin(words >> layout.bits, (0, -1)).all():
        raise InputError(f"the settings say {layout.bits} bits, but its words have more")
    if not (words := layout.whole_chirps(words)).size:
        return []
    centred, gain = _without_offsets(layout, words), _gain_of_other_order(layout, words)
    rivals = _other_formats(layout, centred)
    if gain > _CLEAR_GAIN:
        rivals[f"its words make far more sense {_OTHER_ORDER[layout.reordered]}"] = _in_other_order(layout)
    if rivals:
        raise InputError(min(rivals, key=lambda cause: _width(rivals[cause], centred)))
    if layout.lanes is not None:
        used = np.flatnonzero(replace(layout, lanes=_ALL_LANES).parts(words).any((1, 2, 3))).tolist()
        if not set(used) <= set(layout.lanes):
            raise InputError(
                f"lanes {[k + 1 for k in used]} hold data, but the settings use only {[k + 1 for k in layout.lanes]}"
            )
    return [f"if the points have ghosts, the words may belong {_OTHER_ORDER[layout.reordered]}"] * (gain > 0)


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


def _in_other_order(layout: Words) -> Words:
    """With all lanes, so that no word is left out."""
    return replace(layout, reordered=not layout.reordered, lanes=layout.lanes and _ALL_LANES)


def _gain_of_other_order(layout: Words, words: np.ndarray) -> float:
    """By how much the entropy falls, or 0 if chance explains that. Unlike the width, it sees weak ghosts."""
    if layout.samples < _LEAST_SAMPLES or not layout.can_be_reordered:
        return 0.0
    other = _in_other_order(layout)
    gain = _entropy(_in_other_order(other), words) - _entropy(other, words)
    return gain if gain > _CHANCE_GAIN * layout.per_chirp / (len(words) * np.sqrt(layout.samples)) else 0.0


def _entropy(layout: Words, words: np.ndarray) -> float:
    """The mean log power over the beat frequencies, plus, given enough chirps, that of the receivers' covariance.

    The first alone misses a wrong order in interference, and may prefer one that folds two echoes onto each other.
    """
    bins, entropy = _bins(layout, words), np.log(_spectrum(layout, words)).mean()
    receivers, chirps = bins.shape[:2]
    if chirps >= 2 * receivers > 2:
        covariance = np.einsum("acf,bcf->fab", bins, bins.conj()) / chirps + _ROUNDING * np.eye(receivers)
        entropy += np.linalg.slogdet(covariance)[1].mean() / receivers
    return float(entropy)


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


def _bins(layout: Words, words: np.ndarray, centred: bool = False) -> np.ndarray:
    """(rx, chirp, beat frequency), in which white noise keeps its power."""
    samples, window = layout.decoded(layout.whole_chirps(words)), np.hanning(layout.samples)
    samples = (samples - centred * samples.mean(-1, keepdims=True)) * window / np.linalg.norm(window)
    return np.fft.rfft(samples) if layout.is_real else np.fft.fft(samples)


def _spectrum(layout: Words, words: np.ndarray, centred: bool = False) -> np.ndarray:
    return (abs(_bins(layout, words, centred)) ** 2).mean((0, 1)) + _ROUNDING


def _width(layout: Words, words: np.ndarray) -> float:
    """The share of the beat frequencies that the power fills, by its entropy."""
    if layout.samples < _LEAST_SAMPLES or len(words) < 8 * layout.samples:
        return 1.0
    power = _spectrum(layout, words, centred=True)
    share = power / power.sum()
    return float(np.exp(-share @ np.log(share)) / len(share))
