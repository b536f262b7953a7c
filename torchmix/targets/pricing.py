"""Comparing fits that differ in their targets, in nats."""

import torch
from torch import Tensor

from torchmix.faults.evidence import nuisance_price
from torchmix.fitting.fit import Fit
from torchmix.targets.order import Prior

SMALL_GAIN = 2.0  # a change that gains no more than this is not worth following up


def penalty(fit: Fit, prior: Prior) -> Tensor:
    """The sum of the targets' thresholds, each judged by its distance from those before it."""
    place = fit.point.place
    distance = fit.fitter.cells_apart(place, place)
    return prior.threshold(place, distance + torch.full_like(distance, torch.inf).triu()).sum(-1)


def surplus(smaller: Fit, larger: Fit, prior: Prior) -> Tensor:
    """By how much the further targets of `larger` pass their thresholds."""
    return larger.fitter.gain(smaller, larger) + penalty(smaller, prior) - penalty(larger, prior)


def price(fit: Fit, prior: Prior) -> float:
    """Minus the logarithm of a fit's evidence. A strong target adds Occam's factors to its threshold."""
    sharpness = (fit.strength / prior.isolated).clamp_min(1).log().sum() * (len(fit.fitter.cell) + 2) / 2
    return nuisance_price(fit) + float(penalty(fit, prior) + sharpness)
