"""Slow-time codes, (tx, pulse)."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.tensors import generator_from

CODE_KINDS = ("binary", "complex", "tdm", "bpm", "ddm")


def slow_time_code(kind: str, transmitters: int, pulses: int, *, seed: int | None = 0) -> Tensor:
    """A (tx, pulse) code in double precision.

    `binary` and `complex` are random signs and random phases. In `tdm` the transmitters take turns, `bpm` repeats
    the rows of a Hadamard matrix, and `ddm` shifts transmitter t in Doppler by 2 pi t / transmitters.
    """
    require_count("transmitters", transmitters)
    require_count("pulses", pulses)
    tx = torch.arange(transmitters, device="cpu")[:, None]
    pulse = torch.arange(pulses, device="cpu")
    if kind in ("binary", "complex"):
        draw = torch.rand(transmitters, pulses, generator=generator_from(seed), dtype=torch.float64, device="cpu")
        return 2 * (draw < 0.5).double() - 1 if kind == "binary" else torch.exp(2j * math.pi * draw)
    if kind == "tdm":
        return (pulse % transmitters == tx).double()
    if kind == "bpm":
        shared_bits = sum((((tx & pulse) >> bit) & 1 for bit in range(transmitters.bit_length())), start=0 * pulse)
        return 1 - 2 * (shared_bits % 2).double()
    if kind == "ddm":
        return torch.exp(2j * math.pi * (tx * pulse % transmitters).double() / transmitters)
    raise InputError(f"unknown code {kind!r}; choose from {', '.join(CODE_KINDS)}")
