"""How strongly the data speak for a fault: Bayes factors by Laplace's approximation, in nats."""

import math
from collections.abc import Sequence

import torch

from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.settings import TEST_MARGIN
from torchmix.linalg import cholesky, plus_identity, solve_lower


def score_tests(fit: Fit, impairments: Sequence[Impairment]) -> list[tuple[float, float]]:
    """What each impairment that the fit lacks would gain to second order, and the logarithm of Occam's factor.

    Without the impairment, twice that gain is at most chi-squared, with a degree of freedom for each error.
    """
    if not impairments:
        return []
    gradient, information = fit.objective.score(fit.at, fit.local, impairments)
    factor = cholesky(plus_identity(information))
    terms = torch.stack([solve_lower(factor, gradient[:, None])[:, 0].square() / 2, factor.diagonal().log()], 1)
    sums = torch.stack([part.sum(0) for part in terms.nan_to_num(0).split([kind.size for kind in impairments])])
    return [(gain, occam) for gain, occam in sums.tolist()]


def at_own_noise(fit: Fit, gain: float) -> float:
    """What a gain at the fit's noise level comes to, once that level has followed."""
    if fit.objective.noise_is_fixed:
        return gain
    return -fit.readings / 2 * math.log(max(1 - 2 * gain / fit.readings, 1e-3))


def nuisance_cost(fit: Fit) -> float:
    """The negative log evidence, up to the targets' own penalties. Each fault must pass by the margin of a test."""
    objective, likelihood, cost = fit.objective, fit.likelihood, fit.cost
    if objective.errors:
        tests = len(objective.impairments) + objective.clutter.cells
        cost += objective.occam(fit.at) + tests * TEST_MARGIN + float(objective.clutter.penalty.sum())
    if not objective.noise_is_fixed:  # Occam's factors take the place of the REML correction
        cost -= (fit.size - 1) * float(objective.reml(fit.at.vector[-1])[0])
    if likelihood.readings.floor is not None:
        cost += TEST_MARGIN
    if likelihood.noise_weight is not None:
        levels = len(likelihood.by_sample(likelihood.noise_weight)[..., 0].log().round(decimals=6).unique())
        cost += TEST_MARGIN + min(levels, len(likelihood.precise) + 8) * math.log(1 + 8 * fit.readings / levels) / 2
    return cost
