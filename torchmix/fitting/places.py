"""Places at which no target can be."""

from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.phases import slowest_alias, wrap


def is_at_the_radar(fit: Fit, coords: Tensor, reach: float = 0.5) -> Tensor:
    """(point,): whether they are still, and within so many cells of range 0. No target is; that is leakage."""
    turns = wrap(fit.axes.get(coords, DELAY)).abs() / fit.axes.cell_of(DELAY)
    doppler = slowest_alias(fit.axes.get(coords, DOPPLER), fit.likelihood.period).abs() / fit.axes.cell_of(DOPPLER)
    return (turns < reach) & (doppler < 0.5) & fit.likelihood.radar.is_raw
