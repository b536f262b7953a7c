"""How much a target must raise the log-likelihood to be believed, given where targets are expected."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.model.codes import code_period
from torchmix.model.radar import Radar
from torchmix.model.steering import FastTime, wrap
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

    @property
    def margin(self) -> float:
        """Against false alarms."""
        return self.isolated - self.ordinary

    def threshold(self, place: Tensor, cells_apart: Tensor) -> Tensor:
        """For new targets (..., axis, target), given their distances (..., target, known) from the known ones."""
        return torch.where((cells_apart < 1).any(-1), self.close, self.isolated).to(place) + self.surcharge(place)

    def surcharge(self, place: Tensor) -> Tensor:
        """(..., target). An echo from outside the stated view is still fitted, or it would leave ghosts inside."""
        if self.max_sine >= 1 and self.max_doppler >= math.pi:
            return torch.zeros_like(place[..., 0, :])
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
    sides = sorted([across, along, 2 * math.pi * _bandwidth(radar)], reverse=True)
    level = 10.0
    for _ in range(20):
        densities = (
            math.sqrt(level / math.pi),
            (2 * level - 1) / (2 * math.pi),
            math.sqrt(2 * level) * max(2 * level - 3, 0) / (2 * math.pi) ** 1.5,
        )
        regions = 1 + sum(math.prod(sides[: k + 1]) * density for k, density in enumerate(densities))
        level = max(math.log(regions / -math.log1p(-false_alarm_rate)), 1.0)
    return level


def _bandwidth(radar: Radar) -> float:
    """The RMS of what multiplies the delay in an atom's phase; 0 for a range bin."""
    fast = FastTime.of(radar, torch.device("cpu"), torch.float64)
    if fast is None or fast.spectrum is None:
        return 0.0 if fast is None else float(fast.sample.std(correction=0))
    share = abs_squared(fast.spectrum.detach()) / (fast.energy * len(fast.sample))
    return float(share @ (fast.frequency - share @ fast.frequency) ** 2) ** 0.5


def mbic_penalty(radar: Radar) -> float:
    """The paper's penalty for one target, in nats."""
    return 3 * math.log(radar.transmitters * radar.receivers * radar.pulses)
