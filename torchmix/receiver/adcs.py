"""What describes a bank of ADCs, checked in one place for the quantizer that applies it and the capture that has it."""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.radar import Radar
from torchmix.model.tensors import ArrayLike, as_real, violated

MAX_BITS = 8
SWITCH_ORDERS = ("random", "turn")
MASK_ADVICE = (
    "give a mask with one true or false per receiver, or per receiver and pulse, not a list of receiver indices"
)


def checked_bits(bits: float) -> int:
    if isinstance(bits, bool) or bits not in range(1, MAX_BITS + 1):
        raise InputError(
            f"bits must be a whole number from 1 to {MAX_BITS}, not {bits!r}; mark finer ADCs in high_precision"
        )
    return int(bits)


def checked_step(bits: int, step: ArrayLike) -> Tensor | None:
    """(...) or, for one bit, None: a comparator has one edge and so no step."""
    if bits == 1:
        return None
    if step is None:
        raise InputError(f"{bits}-bit ADCs need step, the width of their cells in the units of the samples")
    return checked_positive("step", step)


def checked_full_scale(full_scale: ArrayLike) -> Tensor | None:
    """A scalar, or None for ADCs that never clip."""
    if full_scale is None or (isinstance(full_scale, float) and full_scale == math.inf):
        return None
    limit = checked_positive("full_scale", full_scale)
    if limit.numel() != 1:
        raise InputError(f"full_scale must be one number, but has shape {tuple(limit.shape)}")
    return limit.reshape(())


def checked_positive(name: str, value: ArrayLike) -> Tensor:
    tensor = as_real(name, value)
    if violated(tensor > 0):
        raise InputError(f"{name} must be positive")
    return tensor


def checked_mask(name: str, value: ArrayLike, size: tuple[int, ...] | None = None) -> Tensor:
    """Boolean (rx,), (rx, pulse) or, if `size` has three axes, (rx, pulse, fast).

    It is kept on the CPU, where it decides shapes without stalling an accelerator.
    """
    mask = as_real(name, value).detach().cpu()
    fits = mask.ndim in (1, 2, 3) if size is None else mask.shape in (size[:1], size[:2], size)
    if not fits or violated((mask == 0) | (mask == 1)):
        wanted = "" if size is None else f" for {size[0]} receivers and {size[1]} pulses"
        raise InputError(
            f"{name} is {mask.flatten()[:32].tolist()!s:.80} of shape {tuple(mask.shape)}{wanted}; {MASK_ADVICE}"
        )
    return mask.bool()


def per_pulse(mask: Tensor, axes: int = 2) -> Tensor:
    """A mask or weight that starts with the receivers, with axes of 1 appended, up to so many axes."""
    return mask[(..., *[None] * (axes - mask.ndim))]


def pulses_present(radar: Radar, valid: Tensor | None) -> Tensor:
    """(rx, pulse) on the CPU: the pulses with any valid sample."""
    mask = torch.ones(1, dtype=torch.bool, device="cpu") if valid is None else valid.cpu()
    return per_pulse(mask, 3).any(2).expand(radar.receivers, radar.pulses)


def per_element(values: Tensor, axes: int) -> Tensor:
    """(...) values with so many axes of 1 appended."""
    return values[(..., *[None] * axes)]


def switching_schedule(receivers: int, pulses: int, adcs: int = 1, *, order: str = "random", seed: int = 0) -> Tensor:
    """The (rx, pulse) mask of precise ADCs that a switch takes to each receiver equally often.

    Args:
        adcs: the number of precise ADCs.
        order: "random", or "turn" for one receiver after another, which trades angle against Doppler as TDM does.
    """
    for name, count in (("receivers", receivers), ("pulses", pulses), ("the number of switched ADCs", adcs)):
        require_count(name, count)
    require_count("seed", seed, 0)
    if adcs > receivers:
        raise InputError(f"{adcs} switched ADCs are more than the {receivers} receivers")
    if order not in SWITCH_ORDERS:
        raise InputError(f"order must be random or turn, not {order!r}")
    first = np.arange(pulses) if order == "turn" else np.random.default_rng(seed).permutation(pulses)
    return torch.from_numpy((np.arange(receivers)[:, None] - adcs * first) % receivers < adcs)


def matched_step(bits: int, power: ArrayLike) -> Tensor | None:
    """The step (...) that quantizes a Gaussian signal of mean |sample|^2 `power` with the least squared error."""
    if checked_bits(bits) == 1:
        return None
    power = as_real("power", power)
    return _unit_step(bits) * (torch.where(power > 0, power, 1) / 2).sqrt()


@cache
def _unit_step(bits: int) -> float:
    edges = np.arange(2 ** (bits - 1))

    def error(step: float) -> float:
        centres, low = (edges + 0.5) * step, edges * step
        chance, moment = (-np.diff(f, append=0) for f in (ndtr(-low), np.exp(-(low**2) / 2) / math.sqrt(2 * math.pi)))
        return float(centres**2 @ chance - 2 * centres @ moment)

    from scipy.optimize import minimize_scalar  # slow to import

    return round(float(minimize_scalar(error, bounds=(2.0 / 2**bits, 10 / 2**bits), options={"xatol": 1e-9}).x), 4)
