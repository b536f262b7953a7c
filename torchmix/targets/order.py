"""How much a target must raise the log-likelihood to be believed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.model.radar import Radar
from torchmix.model.tensors import abs_squared

# Noise splits one target in two as often as 13 independent tests would pass. A wrong split spoils a good estimate,
# so it is held to the false-alarm rate even with 150 targets.
_SPLIT_TESTS = 13 * 150


class Thresholds(NamedTuple):
    """Nats that a new target must gain. Fewer places lie within a cell of a known target, so less is asked there."""

    isolated: float
    close: float
    margin: float  # by which `isolated` exceeds what noise reaches in one capture of seven

    @classmethod
    def for_rate(cls, radar: Radar, false_alarm_rate: float) -> "Thresholds":
        isolated = _field_maximum(radar, false_alarm_rate)
        close = min(isolated, math.log(_SPLIT_TESTS / false_alarm_rate))
        return cls(isolated, close, max(isolated - _field_maximum(radar, 0.15), 0.0))

    def at(self, cells_apart: Tensor) -> Tensor:
        """For new targets (...), given their distances (..., known) from the known ones."""
        return torch.where((cells_apart < 1).any(-1), self.close, self.isolated).to(cells_apart)


def _field_maximum(radar: Radar, false_alarm_rate: float) -> float:
    """The gain, in nats, that the best fit to noise alone exceeds with the given probability.

    The gain is a smooth random field over sin(angle) and Doppler, exponential at each point. The chance that its
    maximum passes a high level is close to the expected Euler characteristic of the region above that level.
    """
    share = abs_squared(radar.code.detach().cpu() + 0j).sum(1)
    share, tx = share / share.sum(), radar.tx_positions.detach().cpu()
    variance = (share * (tx - (share * tx).sum()) ** 2).sum() + radar.rx_positions.detach().cpu().var(correction=0)
    across = 2 * 2 * math.pi * math.sqrt(variance)  # the two sides of the searched region, in correlation lengths
    along = 2 * math.pi * math.sqrt((radar.pulses**2 - 1) / 12)
    level = 10.0
    for _ in range(20):
        regions = 1 + max(across, along) * math.sqrt(level / math.pi) + across * along * (2 * level - 1) / (2 * math.pi)
        level = max(math.log(regions / -math.log1p(-false_alarm_rate)), 1.0)
    return level


def mbic_penalty(radar: Radar) -> float:
    """The paper's penalty for one target, in nats."""
    return 3 * math.log(radar.transmitters * radar.receivers * radar.pulses)
