"""Fast-time codes for PMCW, as (fast,) chips of +-1."""

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError, require_count

WAVEFORM_KINDS = ("m-sequence", "gold", "kasami", "random")
_MAX_DEGREE = 16


def fast_time_code(kind: str, chips: int, *, index: int = 0, samples_per_chip: int = 1) -> Tensor:
    """One period of a code, with each chip repeated `samples_per_chip` times.

    Args:
        kind: "m-sequence", "gold" or "kasami" (the small set), whose lengths are 2**n - 1, or "random".
        index: which member of the family; the seed of a random code, and the cyclic shift of an m-sequence.
    """
    from scipy.signal import max_len_seq

    require_count("chips", chips)
    require_count("index", index, 0)
    require_count("samples_per_chip", samples_per_chip)
    if kind not in WAVEFORM_KINDS:
        raise InputError(f"unknown waveform {kind!r}; choose from {', '.join(WAVEFORM_KINDS)}")
    degree = int(chips).bit_length()
    if kind == "random":
        bits = np.random.default_rng(index).integers(2, size=chips)
    elif chips != 2**degree - 1 or not 3 <= degree <= _MAX_DEGREE:
        raise InputError(f"a {kind} code has 2**n - 1 chips, for n from 3 to {_MAX_DEGREE}, such as 1023; not {chips}")
    else:
        base = max_len_seq(degree)[0]
        bits = np.roll(base, index) if kind == "m-sequence" else base ^ np.roll(_partner(kind, base, index), index)
    return torch.from_numpy((2.0 * bits - 1).repeat(samples_per_chip))


def _partner(kind: str, base: np.ndarray, index: int) -> np.ndarray:
    """The decimation of an m-sequence that its family is built with."""
    chips, degree = len(base), len(base).bit_length()
    if degree % 4 == 0 if kind == "gold" else degree % 2:
        needs = "no multiple of 4" if kind == "gold" else "even"
        raise InputError(f"a {kind} code of 2**n - 1 chips needs an n that is {needs}, and {chips} has n = {degree}")
    step, members = (
        (3 if degree % 2 else 5, chips) if kind == "gold" else (2 ** (degree // 2) + 1, 2 ** (degree // 2) - 1)
    )
    if index >= members:
        raise InputError(f"this {kind} family has indices from 0 to {members - 1}, not {index}")
    # A short decimation is all zeros at some phases.
    return next(x for phase in range(chips) if (x := base[(step * np.arange(chips) + phase) % chips]).any())
