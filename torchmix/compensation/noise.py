"""Faults that show as noise of the wrong kind: the nats that a remedy would gain, and its likelihood."""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from scipy.special import fdtri
from torch import Tensor

from torchmix.compensation.screening import is_constant
from torchmix.fitting.fit import Fit
from torchmix.fitting.floor import redundancy
from torchmix.fitting.settings import (
    BLOCK_ENTRIES,
    BURST_SKIRT,
    DEAD_GAIN,
    MOST_REMOVED,
    NOISE_SPANS,
    TEST_LEVEL,
    TEST_MARGIN,
)
from torchmix.model.finding import Fault
from torchmix.model.tensors import real_parts
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood, Removal
from torchmix.receiver.readings import Readings


class Remedy(NamedTuple):
    nats: float
    likelihood: Likelihood
    removes: bool = False


def for_stuck_comparators(fit: Fit) -> Remedy | None:
    """A reading that never changes, although the fit expects it to."""
    likelihood = fit.likelihood
    if likelihood.readings.side is None or not likelihood.coarse.any():
        return None
    side, cost = (
        likelihood.by_sample(x).unflatten(-1, (-1, 2)) for x in (likelihood.readings.side, fit.local.expansion.cost)
    )
    codes = side
    if likelihood.readings.half_width is not None:
        offsets = likelihood.by_sample(likelihood.readings.reference).unflatten(-1, (-1, 2)) - torch.view_as_real(
            likelihood.thresholds.reshape(*side.shape[:2], -1)
        )
        codes = (offsets / likelihood.readings.half_width.max().clamp_min(1e-30)).round() + side / 2
    surprise = (cost * likelihood.coarse.to(cost)[..., None, None]).sum((1, 2)).cpu()
    stuck = (is_constant(codes, likelihood.coarse) & (surprise > TEST_MARGIN + math.log(2 * len(side)))).any(1)
    samples = likelihood.coarse & stuck[:, None]
    if not stuck.any() or torch.equal(samples, likelihood.present):
        return None
    return Remedy(
        math.inf,
        likelihood.without(Removal(Fault.STUCK_COMPARATORS, samples[..., None], is_certain=True)),
        removes=True,
    )


def for_dead_receivers(fit: Fit) -> Remedy | None:
    """A receiver that records noise alone asks for next to no gain."""
    likelihood, local = fit.likelihood, fit.local
    if not fit.order or len(likelihood.precise) < 3:
        return None
    rows = real_parts(local.signal, 3) * local.whitening
    weighted = (rows * local.expansion.curvature).view(len(likelihood.precise), -1)
    overlap = (local.spread[:-1].unflatten(-1, weighted.shape) * weighted).sum(-1)
    gradient, own = (rows * local.slope).view_as(weighted).sum(-1), (weighted * rows.view_as(weighted)).sum(-1)
    # The fit's parameters can follow a part of the change: at least the share that a common amplitude can.
    information = own - torch.maximum(overlap.square().sum(0), own.square() / own.sum()) + 1
    gain, receiver = (gradient.square() / information / 2 * (gradient > (1 - DEAD_GAIN) * information)).max(0)
    if gain < TEST_MARGIN:
        return None
    samples = likelihood.present & (torch.arange(len(own), device="cpu") == int(receiver))[:, None]
    return Remedy(
        fit.at_own_noise(float(gain)) - TEST_MARGIN,
        likelihood.without(Removal(Fault.DEAD_RECEIVERS, samples[..., None])),
        removes=True,
    )


def for_interference(fit: Fit) -> Remedy | None:
    """Moments, or single precise samples, that lie far further from the fit than most."""
    likelihood, local = fit.likelihood, fit.local
    is_value, shape = likelihood.readings.values, local.echo.shape
    kept = is_value * (1 - local.leverage).clamp_min(0) if fit.objective.is_dense else is_value
    energy, freedom = (
        x[::2].view(shape) + x[1::2].view(shape) for x in (is_value * local.expansion.gap.square(), kept)
    )
    if (total := float(freedom.sum())) < 16:
        return None
    seen, stride = freedom > 0.1, 2 * (freedom.numel() >> 14) + 1
    some_energy, some_freedom = (x.flatten()[::stride][seen.flatten()[::stride]].cpu() for x in (energy, freedom))
    # Phase noise, like real sampling, leaves a raw sample one degree of freedom.
    least = 1 if likelihood.radar.is_raw else 2
    level = float((some_energy / some_freedom).median()) / float(fdtri(least, 1e6, 0.5))

    def stand_out(energy: Tensor, counts: Tensor, chance: float) -> Tensor:
        # Noise from one direction is the same in all receivers, so a moment is allowed the spread of a single sample.
        # The median of exponential values is worth 0.48 of their mean.
        return (energy > level * float(fdtri(least, 0.48 * total, 1 - chance)) * counts.clamp_min(1)).cpu()

    by_moment, earlier = (
        (energy.sum(0), freedom.sum(0)),
        [x.samples for x in likelihood.removals if x.fault == Fault.INTERFERENCE],
    )
    moments = stand_out(*by_moment, TEST_LEVEL / by_moment[1].numel())
    single = stand_out(energy, freedom, TEST_LEVEL / freedom.numel()) & ~moments
    naming = int(moments.sum()) * math.log(moments.numel()) + int(single.sum()) * math.log(single.numel())
    if not (naming or earlier):
        return None
    # A burst has skirts, which show once the noise level has fallen. Beside it far less proof is needed.
    known = reduce(torch.logical_or, (x.any(0) for x in earlier), moments)
    skirts = _widened(known, BURST_SKIRT) & stand_out(*by_moment, 0.1) & ~moments & likelihood.radar.is_raw
    energy, freedom, seen, moments = energy.cpu().double(), freedom.cpu().double(), seen.cpu(), moments | skirts
    # The coarse samples of those moments suffer as the precise ones do.
    samples, outlying = single | (_widened(moments, 1) & likelihood.present[..., None]), (single | moments) & seen
    if not outlying.any() or not energy[seen & ~outlying].sum() > 0:
        return None
    if reduce(torch.logical_or, earlier, samples).float().mean() > MOST_REMOVED:
        return None
    gain = _variance_cost(energy, freedom, seen) - sum(
        _variance_cost(energy, freedom, x) for x in (outlying, seen & ~outlying)
    )
    nats = gain * fit.readings / fit.objective.values - naming - int(skirts.sum()) * TEST_MARGIN / 2
    return Remedy(nats, likelihood.without(Removal(Fault.INTERFERENCE, samples)), removes=True)


def _widened(mask: Tensor, samples: int) -> Tensor:
    """Along fast time."""
    return torch.nn.functional.pad(mask, (samples, samples)).unfold(-1, 2 * samples + 1, 1).any(-1)


def for_wrong_bits(fit: Fit) -> Remedy | None:
    """A floor under the chance of each coarse reading. It is judged at lower noise too, since wrong bits inflate it."""
    likelihood, local = fit.likelihood, fit.local
    readings, coarse = replace(likelihood.readings, floor=None), likelihood.per_part(likelihood.coarse[..., None])
    count = int(coarse.sum())
    # Wrong bits are either too few to hide in the noise, or so many that the values show less noise than the fit.
    values_agree = local.expansion.gap.square() @ readings.values >= (1 - local.leverage) @ readings.values / 2
    if not count or (
        values_agree
        and (local.expansion.cost * coarse).max() < math.log(count) + 2
        and likelihood.readings.floor is None
    ):
        return None
    # Of a raw frame, the worst readings and an even sample of the others will do.
    stride = 2 * (len(coarse) >> 15) + 1
    weight = (torch.arange(len(coarse), device=coarse.device) % stride == 0) * local.slope.new_tensor(stride)
    weight[local.expansion.cost.topk(min(len(coarse), 1 << 12)).indices] = 1
    parts = weight.nonzero()[:, 0]
    factors = 2.0 ** torch.arange(1 if fit.objective.noise_is_fixed else 6).to(local.whitening)[:, None]
    some, whitening = readings.select(parts), local.whitening.expand_as(weight)[parts]
    cost = some.expand(local.expansion.gap[parts] * factors, whitening * factors, curved=False).cost
    freedom = fit.objective.values - (fit.size - 1) * fit.objective.reml(fit.at.vector[-1])[1]
    rates = cost.new_tensor(_rates(count, likelihood.bits))
    totals = torch.stack([replace(some, floor=coarse[parts] * rate).floored(cost) @ weight[parts] for rate in rates])
    totals = totals - freedom * factors[:, 0].log()
    penalty = TEST_MARGIN if likelihood.readings.floor is None else 1
    best = replace(readings, floor=coarse * rates[totals.amin(1).argmin()])
    return Remedy(
        float(local.expansion.cost[parts] @ weight[parts] - totals.min()) - penalty, likelihood.changed(readings=best)
    )


def for_unequal_noise(fit: Fit) -> Remedy | None:
    """A noise level for the precise and for the coarse samples of each receiver."""
    coarse = fit.likelihood.coarse
    return _for_groups(fit, 2 * torch.arange(len(coarse), device="cpu")[:, None, None] + coarse[..., None])


def for_changing_noise(fit: Fit, axis: int = 1) -> Remedy | None:
    """A noise level for each span of the pulses, or along axis 2 of fast time, as a window needs."""
    length = fit.local.echo.shape[axis]
    spans = torch.arange(length, device="cpu") * NOISE_SPANS // length
    return _for_groups(fit, spans.view(1, -1, 1) if axis == 1 else spans.view(1, 1, -1)) if length > 1 else None


def for_noise_within_pulses(fit: Fit) -> Remedy | None:
    return for_changing_noise(fit, 2)


def _for_groups(fit: Fit, groups: Tensor) -> Remedy | None:
    """The noise of groups that broadcast to (rx, pulse, fast), by Newton's method, with a prior of tens of dB."""
    likelihood, local = fit.likelihood, fit.local
    count = int(groups.max()) + 1
    members = torch.nn.functional.one_hot(groups.flatten(), count).to(local.slope)

    def summed(parts: Tensor) -> Tensor:
        by_sample = likelihood.by_sample(parts)
        if groups.shape[2] > 1:
            return by_sample.sum((0, 1)).view(-1, 2).sum(1) @ members
        return by_sample.sum(-1).sum_to_size(groups.shape[:2]).flatten() @ members

    present, numbers = torch.broadcast_tensors(likelihood.present[..., None].sum_to_size(*groups.shape[:2], 1), groups)
    used = torch.bincount(numbers[present > 0], minlength=count).to(local.slope.device) > 0
    if used.sum() < 2 or not likelihood.has_scale:
        return None
    values, terms = summed(likelihood.readings.values), local.expansion
    leverage = summed(local.leverage) if fit.objective.is_dense else 0 * values
    slope, curvature = map(summed, local.by_log_eta)
    slope, curvature = slope + leverage, curvature + 1 / 4
    if (statistic := (slope.square() / curvature).sum()) < used.sum() + TEST_MARGIN:
        return None
    if likelihood.radar.is_raw and statistic < 2 * (used.sum() + TEST_MARGIN) * redundancy(
        fit, 1 if groups.shape[2] > 1 else 2
    ):
        return None
    # Of a raw frame, an even sample of the readings sets the levels. All of them then judge those.
    group, stride = likelihood.per_part(groups), 2 * (len(terms.gap) >> 18) + 1
    some, whitening = likelihood.readings.select(slice(None, None, stride)), local.whitening.expand_as(terms.gap)
    change = torch.zeros_like(slope)
    for _ in range(10):
        step = (-(slope + change / 4) / curvature).clamp(-0.75, 3).log1p()
        change = change + step
        if step.square() @ curvature < 0.1:  # nats left to gain
            break
        factor = change.exp()[group[::stride]]
        trial = some.expand(terms.gap[::stride] * factor, whitening[::stride] * factor)
        slope, curvature = (
            stride * summed(torch.zeros_like(terms.gap).slice_scatter(x, step=stride) if stride > 1 else x)
            for x in trial.by_log_eta()
        )
        slope, curvature = slope + leverage, curvature + 1 / 4
    factor = change.exp()[group]

    def misfit_of(block: tuple[slice, Readings]) -> Tensor:
        own = factor[block[0]]
        return block[1].expand(terms.gap[block[0]] * own, whitening[block[0]] * own, curved=False).misfit

    misfit = sum(map_blocks(misfit_of, likelihood.readings.blocks(BLOCK_ENTRIES, factor.dtype)))
    gain = terms.misfit - misfit + (values - leverage) @ change
    noise_weight = factor if likelihood.noise_weight is None else factor * likelihood.noise_weight
    is_value = likelihood.readings.values > 0
    if values.any():  # signs that happen to fit are no proof of less noise than the values have
        noise_weight = noise_weight.clamp_max(noise_weight[is_value].max())
    if not fit.objective.noise_is_fixed:
        noise_weight = noise_weight / (noise_weight[is_value] if values.any() else noise_weight).median()
    return Remedy(
        float(gain - (4 * curvature).log()[used].sum() / 2) - TEST_MARGIN, likelihood.changed(noise_weight=noise_weight)
    )


def _rates(count: int, bits: int) -> list[float]:
    """From one wrong reading to nearly a third of them, in steps of three."""
    return [min(3.0**power / count, 0.3) / (2**bits - 1) for power in range(int(math.log(0.9 * count + 1, 3)) + 1)]


def _variance_cost(energy: Tensor, freedom: Tensor, among: Tensor) -> float:
    count = float(freedom[among].sum())
    return count / 2 * math.log(float(energy[among].sum()) / count)
