"""Faults that show in the precise samples themselves: dead receivers, lost data, saturation and a removed mean."""

import math
from dataclasses import replace

import torch
from scipy.special import fdtri
from torch import Tensor

from torchmix.fitting.settings import TEST_LEVEL
from torchmix.model.finding import Fault
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood, Removal


def blank_samples(likelihood: Likelihood) -> list[Removal]:
    """Receivers that hold one value throughout, and pulses or runs that are zero, where the others show a signal."""
    precise, parts = likelihood.precise, likelihood.by_sample(likelihood.readings.reference)
    if not precise.any():
        return []
    zero = (parts == 0).all(-1).cpu() & precise
    constant = is_constant(parts.unflatten(-1, (-1, 2)), precise).all(-1)
    varying = precise.any(1) & ~constant
    dead = precise & (constant if varying.any() else (zero == precise).all(1) & bool(likelihood.coarse.any()))[:, None]
    live, removals = precise & ~dead, [Removal(Fault.DEAD_RECEIVERS, dead[..., None], is_certain=True)]
    lost = (zero | ~live).all(0) & live.any(0)
    if (live & ~lost).any():
        # An ADC with few counts gives some zeros by chance.
        share = zero[live & ~lost].double().mean()
        lost &= share ** live.sum(0) * len(lost) < TEST_LEVEL
        removals.append(Removal(Fault.LOST_PULSES, (lost & (live | likelihood.coarse))[..., None], is_certain=True))
        if likelihood.radar.is_raw:
            removals.append(Removal(Fault.LOST_SAMPLES, _zero_runs(likelihood, live & ~lost), is_certain=True))
    return [removal for removal in removals if removal.samples.any()]


def _zero_runs(likelihood: Likelihood, among: Tensor) -> Tensor:
    """(rx, pulse, fast): runs too long for chance, which the lone zeros show. A recorder fills lost packets so."""
    is_value = likelihood.as_samples(likelihood.readings.values).real > 0
    zero = ((likelihood.reference == 0) & is_value).cpu() & among[..., None]
    if not zero.any():
        return zero
    lone = zero & ~zero.roll(1, -1) & ~zero.roll(-1, -1)
    share = (int(lone.sum()) + 1) / (int(is_value.sum() - zero.sum()) + 2)
    if share > 1 / 4 or (run := math.ceil(math.log(TEST_LEVEL / zero.numel(), share))) > zero.shape[-1]:
        return zero & False
    starts = torch.nn.functional.pad(zero.unfold(-1, run, 1).all(-1), (run - 1, run - 1))
    return starts.unfold(-1, run, 1).any(-1)


def removed_mean_period(likelihood: Likelihood) -> int:
    """As `Steering.mean_period`. Noise alone gives the mean its share, so their ratio is no less than an F variable."""
    rows, pulses = likelihood.precise_rows, likelihood.radar.pulses
    samples = likelihood.reference[:rows].reshape(rows, pulses, math.prod(likelihood.shape[2:]))[..., :64]
    for period in sorted({likelihood.period, 1}, reverse=True):
        if rows and pulses % period == 0 and pulses >= 4 * period:
            power = abs_squared(torch.fft.fft(samples.unflatten(1, (-1, period)), dim=1)).sum((0, 2, 3))
            freedom = 2 * rows * period * samples.shape[2]
            # Without noise, an echo on the Doppler grid leaves nothing but rounding at the others.
            least = power[1:].min() * (power[1:].min() > 1e-11 * power.max())
            if power[0] < least * min(fdtri(freedom, freedom, TEST_LEVEL / 100), 0.1):
                return period
    return 0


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
