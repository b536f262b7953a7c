"""Faults that show in the precise samples themselves: dead receivers, lost pulses and saturation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmix.fitting.settings import TEST_LEVEL
from torchmix.receiver.likelihood import Likelihood, Removal

DEAD, LOST, STUCK, BURST = "dead receivers", "lost pulses", "stuck comparators", "interference"
CONTRARY = "coarse readings that contradict the precise ones"


def blank_samples(likelihood: Likelihood) -> list[Removal]:
    """Receivers that hold one value throughout, and pulses that hold only zeros, where the others show a signal."""
    precise, parts = likelihood.precise, likelihood.by_sample(likelihood.readings.reference)
    if not precise.any():
        return []
    zero = (parts == 0).all(-1).cpu() & precise
    constant = is_constant(parts.unflatten(-1, (-1, 2)), precise).all(-1)
    varying = precise.any(1) & ~constant
    dead = precise & (constant if varying.any() else (zero == precise).all(1) & bool(likelihood.coarse.any()))[:, None]
    live, removals = precise & ~dead, [Removal(DEAD, dead, is_certain=True)]
    lost = (zero | ~live).all(0) & live.any(0)
    if (live & ~lost).any():
        # An ADC with few counts gives some zeros by chance.
        share = zero[live & ~lost].double().mean()
        lost &= share ** live.sum(0) * len(lost) < TEST_LEVEL
        removals.append(Removal(LOST, lost & (live | likelihood.coarse), is_certain=True))
    return [removal for removal in removals if removal.samples.any()]


def is_constant(parts: Tensor, among: Tensor) -> Tensor:
    """(rx, 2) on the CPU: whether I and Q of (rx, pulse, fast, 2) never change over some (rx, pulse) samples."""
    outside = ~among.to(parts.device)[..., None, None]
    low, high = parts.masked_fill(outside, torch.inf).amin((1, 2)), parts.masked_fill(outside, -torch.inf).amax((1, 2))
    return (low == high).cpu() & (among.sum(1, keepdim=True) * parts.shape[2] > 2)


def with_saturation(likelihood: Likelihood) -> Likelihood:
    """Values that pile up at a receiver's extremes are taken as clipped."""
    readings = likelihood.readings
    if readings.is_value is None:
        return likelihood
    parts, is_value = (x.view(len(likelihood.precise), -1) for x in (readings.reference, readings.is_value > 0))
    top = is_value & (parts == parts.masked_fill(~is_value, -torch.inf).amax(1, keepdim=True))
    bottom = is_value & (parts == parts.masked_fill(~is_value, torch.inf).amin(1, keepdim=True))
    extreme = top ^ bottom
    _, which, ties = parts[extreme].abs().unique(return_inverse=True, return_counts=True)
    if not (ties > 2).any() or not (inner := parts[is_value & ~top & ~bottom]).numel():
        return likelihood
    # Whole counts, and noise-free signals, repeat other values too.
    piled = torch.zeros_like(extreme).masked_scatter(
        extreme, (ties > 2 * inner.abs().unique(return_counts=True)[1].max())[which]
    )
    if not piled.any():
        return likelihood
    side = (torch.where(top, 1, -1) * piled).flatten().to(parts)
    side = side if readings.side is None else side + readings.side
    return likelihood.changed(readings=replace(readings, is_value=readings.is_value * ~piled.flatten(), side=side))
