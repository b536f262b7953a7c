"""How much a target must raise the log-likelihood to be believed, given where targets are expected."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.model.codes import code_period
from torchmix.model.radar import Radar
from torchmix.model.steering import wrap
from torchmix.model.tensors import abs_squared

RULED_OUT = math.log(1000)  # nats; an explanation this much less likely than another is not mentioned
# Noise splits one target in two as often as 13 independent tests would pass. A wrong split spoils a good estimate,
# so it is held to the false-alarm rate even with 150 targets.
_SPLIT_TESTS = 13 * 150


@dataclass(frozen=True)
class Prior:
    """Nats that a new target must gain. Fewer places lie within a cell of a known target, so less is asked there.

    Attributes:
        ordinary: what noise reaches in every other capture.
        max_sine, max_doppler: where the user expects targets.
        period: of the code. Dopplers beyond pi / period are fast: only the array tells them from slow ones.
    """

    isolated: float
    close: float
    ordinary: float
    max_sine: float
    max_doppler: float
    period: int

    @classmethod
    def for_rate(
        cls, radar: Radar, false_alarm_rate: float, max_sine: float = 1.0, max_doppler: float = math.pi
    ) -> "Prior":
        isolated, ordinary = (_field_maximum(radar, rate, max_sine, max_doppler) for rate in (false_alarm_rate, 0.5))
        close = min(isolated, math.log(_SPLIT_TESTS / false_alarm_rate))
        return cls(isolated, close, min(ordinary, isolated), max_sine, max_doppler, code_period(radar.code))

    def threshold(self, place: Tensor, cells_apart: Tensor) -> Tensor:
        """For new targets (..., axis, target), given their distances (..., target, known) from the known ones."""
        return torch.where((cells_apart < 1).any(-1), self.close, self.isolated).to(place) + self.surcharge(place)

    def surcharge(self, place: Tensor) -> Tensor:
        """(..., target). An echo from outside the stated view is still fitted, or it would leave ghosts inside."""
        return 2 * RULED_OUT * self.is_outside(place).to(place)

    def is_outside(self, place: Tensor, slack: Tensor | None = None) -> Tensor:
        reach = torch.stack([place[..., 0, :].abs(), wrap(place[..., 1, :]).abs()], -2)
        reach = reach if slack is None else reach - slack[..., :2, :]
        return (reach[..., 0, :] > self.max_sine) | (reach[..., 1, :] > self.max_doppler)

    def is_fast(self, place: Tensor) -> Tensor:
        return wrap(place[..., 1, :]).abs() > math.pi / self.period


def _field_maximum(radar: Radar, false_alarm_rate: float, max_sine: float, max_doppler: float) -> float:
    """The gain, in nats, that the best fit to noise alone exceeds with the given probability.

    The gain is a smooth random field over the searched region, exponential at each point. The chance that its maximum
    passes a high level is close to the expected Euler characteristic of the region above that level.
    """
    share = abs_squared(radar.code.detach().cpu() + 0j).sum(1)
    share, tx = share / share.sum(), radar.tx_positions.detach().cpu()
    variance = (share * (tx - (share * tx).sum()) ** 2).sum() + radar.rx_positions.detach().cpu().var(correction=0)
    across = 2 * max_sine * 2 * math.pi * math.sqrt(variance)  # the sides of the region, in correlation lengths
    along = 2 * max_doppler * math.sqrt((radar.pulses**2 - 1) / 12)
    level = 10.0
    for _ in range(20):
        regions = 1 + max(across, along) * math.sqrt(level / math.pi) + across * along * (2 * level - 1) / (2 * math.pi)
        level = max(math.log(regions / -math.log1p(-false_alarm_rate)), 1.0)
    return level


def mbic_penalty(radar: Radar) -> float:
    """The paper's penalty for one target, in nats."""
    return 3 * math.log(radar.transmitters * radar.receivers * radar.pulses)
