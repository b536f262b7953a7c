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


def code_period(code: Tensor) -> int:
    """The pulses after which a (tx, pulse) code repeats, up to a phase, or 1 if it never does.

    Dopplers that differ by 2 pi over the period, as with TDM, BPM and DDM, are told apart only by the array.
    """
    code = code.detach().to("cpu", torch.complex128)
    pulses = code.shape[1]
    overlap = torch.fft.ifft(torch.fft.fft(code, 2 * pulses).abs().square()).sum(0).abs()
    energy = code.abs().square().sum(0).cumsum(0)
    lags = torch.arange(1, pulses // 2 + 1, device="cpu")
    repeats = overlap[lags] > (1 - 1e-6) * (energy[-1 - lags] * (energy[-1] - energy[lags - 1])).sqrt()
    return int(lags[repeats][0]) if repeats.any() else 1


def leaves_tones(code: Tensor) -> bool:
    """Whether an echo is a few tones over the pulses, whose sidelobes fall off. Those of a random code do not."""
    return code_period(code) > 1 or bool((code == code[:, :1]).all())
