"""Tests of whether what a fit leaves is white noise, for the departures that no remedy covers."""

import math
from typing import NamedTuple

import torch
from scipy.special import gammainccinv
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import LEAST_CORRELATION, TEST_LEVEL
from torchmix.model.axes import DOPPLER
from torchmix.model.codes import code_period
from torchmix.model.phases import phasor
from torchmix.model.tensors import abs_squared

COLOURED, DIRECTIONAL, UNDERSTATED = "coloured noise", "noise from a direction", "understated noise"


class Colour(NamedTuple):
    """A way in which the residual is not the noise that the fit assumes."""

    name: str
    strength: float  # a correlation, or for understated noise a ratio of deviations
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
    found = []

    products = residual[:, 1:] * residual[:, :-1].conj()
    if products.sum().abs() > (math.sqrt(-math.log(TEST_LEVEL)) + bias) * abs_squared(products).sum().sqrt():
        # That of a first-order autoregression, at the most that fitting can have hidden.
        correlation = products.sum() / power.sum()
        pole = correlation.sgn() * (
            correlation.abs() + (1 + bias) * abs_squared(products).sum().sqrt() / power.sum()
        ).clamp_max(0.95)
        period = code_period(likelihood.radar.code)  # a periodic code lets in the noise of every aliased Doppler
        dopplers = fit.axes.get(fit.coords, DOPPLER) + torch.arange(period).to(power)[:, None] * (2 * math.pi / period)
        spectrum = ((1 - abs_squared(pole)) / abs_squared(1 - pole * phasor(-dopplers))).amax(0)
        found.append(Colour(COLOURED, float(correlation.abs()), spectrum))

    residual, power = residual.flatten(1), power.flatten(1)
    covariance, variance = residual @ residual.mH, (power @ power.mT).triu(1)
    pairs = variance > 4  # coarse receivers may have next to no telling pulse in common
    statistic = (abs_squared(covariance)[pairs] / variance[pairs]).sum()
    if pairs.any() and statistic.sqrt() > math.sqrt(gammainccinv(int(pairs.sum()), TEST_LEVEL)) + bias * math.sqrt(
        len(power) - 1
    ):
        across, spread = local.steering.vectors(fit.coords)[0], covariance.diagonal().real
        beams = ((across.conj() @ covariance) * across).sum(-1).real / (abs_squared(across) @ spread)
        correlation = covariance.abs()[pairs] / (spread[:, None] * spread).sqrt()[pairs]
        found.append(Colour(DIRECTIONAL, float(correlation.max()), beams))

    freedom = float((1 - local.leverage) @ likelihood.readings.values)
    energy = float(local.expansion.gap.square() @ likelihood.readings.values)
    if fit.objective.noise_std is not None and freedom > 1 and energy / 2 > gammainccinv(freedom / 2, TEST_LEVEL):
        found.append(Colour(UNDERSTATED, math.sqrt(energy / freedom), torch.full_like(fit.wald, energy / freedom)))
    return [colour for colour in found if colour.strength > LEAST_CORRELATION]


def stands_out(fit: Fit, coords: Tensor, gain: float) -> bool:
    """Whether a candidate at (axis, 1) coordinates is more than the highest peak of noise from its direction."""
    residual = fit.local.residual.flatten(1)
    across, samples = fit.local.steering.vectors(coords)[0].to(residual), residual.shape[1]
    beam = float(abs_squared(across.conj() @ residual).sum() / (abs_squared(across) @ abs_squared(residual).sum(1)))
    # Noise reaches ln(2 samples) + 1.5 times its mean in one case of five. No candidate can exceed `samples` times it.
    return not beam > 1.5 or gain > beam * min(math.log(2 * samples) + 1.5, samples / 4)
