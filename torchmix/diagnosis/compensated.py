"""The faults that a finished fit has allowed for."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import NEPER_DB
from torchmix.model.finding import Fault, Finding
from torchmix.receiver.likelihood import Likelihood, Removal


def compensated_faults(fit: Fit, recorded: Likelihood, saturated: int) -> list[Finding]:
    """`recorded` is the capture's own likelihood, of which so many `saturated` values were taken as clipped."""
    likelihood, removed = fit.likelihood, dict[Fault, Tensor]()
    for removal in _faulty_removals(recorded, fit):
        removed[removal.fault] = removal.samples | removed.get(removal.fault, removal.samples)
    findings = [_of_removal(*item, likelihood.order) for item in removed.items()]
    if not fit.is_noise_free:
        findings += [Finding(Fault.SATURATION, saturated)] * bool(saturated)
        findings += [Finding(Fault.REMOVED_MEAN)] * bool(likelihood.mean_period)
    if (floor := likelihood.readings.floor) is not None:
        count = int(((fit.local.expansion.cost > -(2 * floor).log()) & (floor > 0)).sum())
        findings.append(Finding(Fault.WRONG_BITS, max(count, 1), {"readings": int(floor.count_nonzero())}))
    fitted = [kind.finding(errors, likelihood) for kind, errors in fit.objective.errors_of(fit.parameters).items()]
    if likelihood.noise_weight is not None:
        findings += _unequal_noise(likelihood, has_window=any(x.kind == Fault.WINDOW for x in fitted))
    return findings + fitted


def _faulty_removals(recorded: Likelihood, fit: Fit) -> list[Removal]:
    """Those worth naming. Noise-free data has true zeros, and what once stood out may agree with the final fit."""
    if not (removals := fit.likelihood.removals):
        return []
    terms = recorded.expand(fit.local.signal, fit.parameters.eta, curved=False)
    cost = recorded.by_sample(terms.cost).unflatten(-1, (-1, 2)).mean(-1).cpu()
    return [
        removal
        for removal in removals
        if cost[removal.samples.expand_as(cost)].mean() > 1 or (removal.is_certain and not fit.is_noise_free)
    ]


def _of_removal(fault: Fault, samples: Tensor, order: Tensor) -> Finding:
    if fault in (Fault.BREAK_IN_THE_SWEEP, Fault.BREAK_IN_THE_FRAME):
        out = samples.any(0).any(0 if fault == Fault.BREAK_IN_THE_SWEEP else 1)
        return Finding(fault, int((out != out[0]).nonzero()[0]))
    receivers, pulses = order[samples.any(2).any(1)].sort().values, samples.any(2).any(0).nonzero()[:, 0]
    return Finding(fault, float(samples.float().mean()), {"receiver": receivers.tolist(), "pulse": pulses.tolist()})


def _unequal_noise(likelihood: Likelihood, has_window: bool) -> Iterator[Finding]:
    """A window shapes the noise too, which is then no fault of its own."""
    assert likelihood.noise_weight is not None
    levels = -NEPER_DB * likelihood.by_sample(likelihood.noise_weight)[..., ::2].log().cpu()
    levels = levels.masked_fill(~likelihood.present[..., None], math.nan)
    means = [levels.nanmean(axes) for axes in ((1, 2), (0, 2), (0, 1))]
    by_receiver, by_pulse, by_sample = (float(x[~x.isnan()].max() - x[~x.isnan()].min()) for x in means)
    over_time = max(by_pulse, by_sample)
    if by_receiver >= min(over_time, 1):
        worst = int(likelihood.order[means[0].nan_to_num(-math.inf).argmax()])
        yield Finding(Fault.UNEQUAL_NOISE, by_receiver, {"receiver": [worst]})
    if over_time > min(by_receiver, 1) and not has_window:
        yield Finding(Fault.CHANGING_NOISE, over_time, {"is_within_pulses": by_sample >= by_pulse})
