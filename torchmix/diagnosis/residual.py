"""Tests of whether what a fit leaves is white noise, for the departures that no remedy covers."""

import math
from typing import NamedTuple

import torch
from scipy.special import gammainccinv
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.floor import redundancy
from torchmix.fitting.settings import LEAST_CORRELATION, RAISED_LEVEL, TEST_LEVEL
from torchmix.model.axes import DELAY, DOPPLER, RANGE_DOPPLER
from torchmix.model.codes import code_period
from torchmix.model.finding import Fault, Finding
from torchmix.model.phases import phasor, wrap
from torchmix.model.tensors import abs_squared


class Colour(NamedTuple):
    """A way in which the residual is not the noise that the fit assumes."""

    finding: Finding  # its size is a correlation, or for understated noise a ratio of deviations
    excess: Tensor  # (target,) the residual's power at each target, over what the fit assumes


def colours(fit: Fit) -> list[Colour]:
    if fit.is_noise_free:
        return []
    local, likelihood = fit.local, fit.likelihood
    residual = torch.view_as_complex(likelihood.by_sample(local.slope).unflatten(-1, (-1, 2)))  # (rx, pulse, fast)
    power = abs_squared(residual)
    # Fitting takes the targets' own components out of the noise, which leaves a correlation of at most their share.
    bias = (
        float(local.leverage.sum())
        / 2
        / max(float(power.sum() ** 2 / power.square().sum().clamp_min(1e-300)), 1) ** 0.5
    )
    found, repeats = [], redundancy(fit)

    products = residual[:, 1:] * residual[:, :-1].conj()
    if (
        products.sum().abs()
        > (math.sqrt(-math.log(TEST_LEVEL)) + bias) * (repeats * abs_squared(products).sum()).sqrt()
    ):
        # That of a first-order autoregression, at the most that fitting can have hidden.
        correlation = products.sum() / power.sum()
        pole = correlation.sgn() * (
            correlation.abs() + (1 + bias) * abs_squared(products).sum().sqrt() / power.sum()
        ).clamp_max(0.95)
        period = code_period(likelihood.radar.code)  # a periodic code lets in the noise of every aliased Doppler
        dopplers = fit.axes.get(fit.coords, DOPPLER) + torch.arange(period).to(power)[:, None] * (2 * math.pi / period)
        spectrum = ((1 - abs_squared(pole)) / abs_squared(1 - pole * phasor(-dopplers))).amax(0)
        found.append(Colour(Finding(Fault.COLOURED_NOISE, float(correlation.abs())), spectrum))

    residual, power = residual.flatten(1), power.flatten(1)
    covariance, variance = residual @ residual.mH, (power @ power.mT).triu(1)
    pairs = variance > 4  # coarse receivers may have next to no telling pulse in common
    statistic = (abs_squared(covariance)[pairs] / variance[pairs]).sum() / repeats
    if pairs.any() and statistic.sqrt() > math.sqrt(gammainccinv(int(pairs.sum()), TEST_LEVEL)) + bias * math.sqrt(
        len(power) - 1
    ):
        across, spread = local.steering.vectors(fit.coords)[0], covariance.diagonal().real
        beams = ((across.conj() @ covariance) * across).sum(-1).real / (abs_squared(across) @ spread)
        correlation = covariance.abs()[pairs] / (spread[:, None] * spread).sqrt()[pairs]
        found.append(Colour(Finding(Fault.DIRECTIONAL_NOISE, float(correlation.max())), beams))

    freedom = float((1 - local.leverage) @ likelihood.readings.values)
    energy = float(local.expansion.gap.square() @ likelihood.readings.values)
    if fit.objective.noise_std is not None and freedom > 1 and energy / 2 > gammainccinv(freedom / 2, TEST_LEVEL):
        found.append(
            Colour(
                Finding(Fault.UNDERSTATED_NOISE, math.sqrt(energy / freedom)),
                torch.full_like(fit.wald, energy / freedom),
            )
        )
    return [colour for colour in found if colour.finding.size > LEAST_CORRELATION]


class Ridge(NamedTuple):
    """The place in the residual's range-Doppler map that stands out the most."""

    finding: Finding  # its size is in dB over the noise
    site: Tensor  # (axis, 1) on the range and Doppler axes
    nats: float  # of all that stands out with it


def ridges(fit: Fit) -> tuple[Ridge | None, Ridge | None]:
    """A range at which the noise is raised at all Dopplers, and then what else the map shows.

    A cell's power, summed over the receivers, is a gamma variable, to which a target too weak to report can add.
    """
    residual, fast, axes = fit.local.residual, fit.local.steering.fast, fit.axes.only(RANGE_DOPPLER)
    if fit.is_noise_free or not residual.any():
        return None, None
    residual = residual / residual.abs().max()
    bins = residual.movedim(-1, 0)[:, None] if fast is None else fast.compress(residual, len(fast.sample))
    bins = bins[: fit.likelihood.radar.range_bins] if fast else bins
    power, energy = abs_squared(torch.fft.fft(bins)).sum((1, 2)), abs_squared(residual).sum((1, 2))
    channels, profile = float(energy.sum() ** 2 / energy.square().sum()), power.mean(1)

    def ridge(kind: Fault, level: Tensor, cell: int, nats: float) -> Ridge:
        row, column = divmod(cell, power.shape[1])
        site = {DELAY: 2 * math.pi * row / residual.shape[2], DOPPLER: 2 * math.pi * column / power.shape[1]}
        place = {"range_m": site[DELAY] * fast.metres} if fast else {}
        if kind == Fault.UNEXPLAINED and DOPPLER in axes:
            speed = fit.likelihood.radar.velocity(doppler := wrap(level.new_tensor(site[DOPPLER])))
            place |= {"doppler": float(doppler)} if speed is None else {"speed_mps": float(speed)}
        coords = fit.coords.new_tensor([site[name] for name in axes.names])[:, None]
        return Ridge(Finding(kind, 10 * math.log10(level), place), coords, nats)

    raised, usual = None, profile.sort().values[len(profile) // 4]
    middle = power.sort(1).values[:, power.shape[1] // 2] if fast else profile
    if middle.max() > RAISED_LEVEL * usual * (1 + 6 / math.sqrt(power.shape[1])) and power.shape[1] >= 8:
        raised = ridge(Fault.RAISED_FLOOR, middle.max() / usual, int(middle.argmax()) * power.shape[1], 0)
    power = power * (channels / torch.maximum(middle, profile.median()))[:, None]
    bound = 2 * gammainccinv(channels, TEST_LEVEL / power.numel())
    if not power.max() > bound:
        return raised, None
    return raised, ridge(
        Fault.UNEXPLAINED, power.max() / channels, int(power.argmax()), float(power[power > bound / 2].sum())
    )
