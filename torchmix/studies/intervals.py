"""95% confidence intervals over trials. The targets of one trial share its noise, so trials are what is independent."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

_Z = 1.959964


def share_interval(trials: Sequence[Sequence[bool]]) -> tuple[float, float]:
    """Wilson's, for as many independent cases as give the variance between the trials, and no fewer than the trials."""
    if not (trials := [cases for cases in trials if cases]):
        return math.nan, math.nan
    share, variance = _mean_and_variance(trials)
    count = float(len(trials))
    if 0 < variance < math.inf:
        count = min(max(share * (1 - share) / variance, count), sum(map(len, trials)))
    centre, half = share + _Z**2 / (2 * count), _Z * math.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2)
    low, high = ((centre + side * half) / (1 + _Z**2 / count) for side in (-1, 1))
    return min(max(low, 0.0), share), max(min(high, 1.0), share)


def rms_interval(trials: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Student's, on the logarithm of the mean square. It needs two trials."""
    if len(trials := [np.square(errors).tolist() for errors in trials if errors]) < 2:
        return math.nan, math.nan
    mean, variance = _mean_and_variance(trials)
    factor = math.exp(float(stdtrit(len(trials) - 1, 0.975)) * math.sqrt(variance) / (mean or 1) / 2)
    return math.sqrt(mean) / factor, math.sqrt(mean) * factor


def _mean_and_variance(trials: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Over all cases, and the variance of that mean."""
    sums, counts = np.array([(sum(cases), len(cases)) for cases in trials], float).T
    mean, freedom = sums.sum() / counts.sum(), len(trials) - 1
    spread = np.square(sums - mean * counts).sum() / counts.sum() ** 2
    return float(mean), float(spread * len(trials) / freedom) if freedom else math.inf
