"""Angles that wrap, and unit phasors."""

import math

import torch
from torch import Tensor


def wrap(phase: Tensor) -> Tensor:
    """Into [-pi, pi)."""
    wrapped = torch.remainder(phase + math.pi, 2 * math.pi) - math.pi
    return torch.where(wrapped < math.pi, wrapped, -math.pi)  # the remainder can round up to the modulus


def slowest_alias(doppler: Tensor, period: int) -> Tensor:
    """Among the Dopplers that a code of this period leaves to the array to tell apart."""
    return wrap(doppler * period) / period


def phasor(phase: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """In a lower precision if `dtype` is one, to which the phase is rounded only once its whole turns are out."""
    if dtype == torch.complex64 and phase.dtype == torch.float64:
        phase = torch.add(phase, (phase * (0.5 / math.pi)).round_(), alpha=-2 * math.pi).float()
    return torch.complex(phase.cos(), phase.sin())
