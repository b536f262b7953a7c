"""How strongly the data speak for a fault: Bayes factors by Laplace's approximation, in nats."""

import math

from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import Flaw
from torchmix.linalg import cholesky, log_det, solve_lower

CHANCE = 1e-4  # with which clean data may pass any one test for a fault
MARGIN = -math.log(CHANCE)  # a Bayes factor passes 1 / CHANCE with at most that chance


def flaw_gain(fit: Fit, flaw: Flaw) -> tuple[float, float]:
    """What a flaw that the fit lacks would gain to second order, with the other parameters free, and Occam's factor."""
    gradient, information = fit.fitter.flaw_terms(fit, flaw)
    information.diagonal().add_(1)
    factor = cholesky(information)
    gain = solve_lower(factor, gradient[:, None]).square().sum()
    return float(gain.nan_to_num(0)) / 2, float(log_det(factor).nan_to_num(0)) / 2


def at_own_noise(fit: Fit, gain: float) -> float:
    """What a gain at the fit's noise level comes to, once that level has followed."""
    return gain if fit.fitter.noise_is_fixed else -fit.readings / 2 * math.log(max(1 - 2 * gain / fit.readings, 1e-3))


def flaw_price(fit: Fit, flaw: Flaw) -> float:
    """Occam's factor of one of the fit's flaws, and the margin that it must pass by."""
    return MARGIN + flaw.price + fit.fitter.occam(fit, flaw)


def nuisance_price(fit: Fit) -> float:
    """Minus the logarithm of the evidence, up to what the targets themselves cost."""
    fitter, likelihood = fit.fitter, fit.fitter.likelihood
    price = float(fit.cost.nan_to_num(math.inf)) + sum(flaw_price(fit, flaw) for flaw in fitter.flaws)
    if not fitter.noise_is_fixed:  # Occam's factors take the place of the charge
        price -= (len(fit.parameters) - 1) * float(fitter.charge(fit.parameters[-1])[0])
    if likelihood.readings.floor is not None:
        price += MARGIN
    if likelihood.quietness is not None:
        levels = len(likelihood.by_sample(likelihood.quietness)[..., 0].log().round(decimals=6).unique())
        price += MARGIN + min(levels, len(likelihood.precise) + 8) * math.log(1 + 8 * fit.readings / levels) / 2
    return price
