"""Correlating raw samples with every delay, angle and Doppler."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor

from torchmix.imaging.dictionary import Dictionary
from torchmix.model.steering import FastTime, phasor
from torchmix.parallel import map_blocks

_CHUNK_CELLS = 1 << 17  # transformed at once: about what a core's cache holds
Summary = TypeVar("Summary")


def range_compress(fast: FastTime, samples: Tensor, delays: int, doppler: float = 0.0) -> Tensor:
    """(..., fast) samples to (delay, ...) correlations at that many even delays from 0, no fewer than the samples."""
    if fast.spectrum is None:
        return torch.fft.fft(samples, delays).movedim(-1, 0)
    if doppler:
        samples = samples * phasor(-doppler * fast.pulse_share * fast.sample).to(samples)
    padded = samples.new_zeros(*samples.shape[:-1], delays)
    padded[..., fast.frequency.round().long()] = torch.fft.fft(samples, norm="forward") * fast.spectrum.conj().to(
        samples
    )
    return torch.fft.ifft(padded, norm="forward").movedim(-1, 0)


def doppler_bands(fast: FastTime, dopplers: int) -> list[tuple[slice, float]]:
    """Runs of an even Doppler grid, each with its middle, over which the turn within a pulse loses under 0.25 dB."""
    count = min(math.ceil(4 * (fast.pulse_share - fast.coupling) * len(fast.sample) - 1e-6), dopplers)
    if count <= 1:
        return [(slice(None), 0.0)]
    edges = [band * dopplers // count for band in range(count + 1)]
    return [(slice(a, b), math.pi * ((a + b - 1) / dopplers - 1)) for a, b in pairwise(edges)]


def over_powers(dictionary: Dictionary, compressed: Tensor, summarize: Callable[[Tensor], Summary]) -> list[Summary]:
    """Summaries of |A^H bin|^2 as (delay, angle, doppler), for a few delays at a time."""

    def work(bins: Tensor) -> Summary:
        image = torch.view_as_real(dictionary.adjoint(bins.contiguous())).square_()
        return summarize(image[..., 0] + image[..., 1])

    return map_blocks(work, compressed.split(max(1, _CHUNK_CELLS // math.prod(dictionary.grid.shape))))
