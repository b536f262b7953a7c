"""How much a target must raise the log-likelihood to be believed, and how fits with different targets compare."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import RULED_OUT, SPLIT_TESTS
from torchmix.model.axes import DELAY, DOPPLER, Axes, U, W
from torchmix.model.codes import code_period
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared


@dataclass(frozen=True)
class Thresholds:
    """Nats that a new target must gain.

    Attributes:
        detection: what the best fit to noise alone exceeds at the false-alarm rate.
        split: the same within a cell of a known target, where there are fewer places.
        median: what noise reaches in every other capture.
        max_sine, max_doppler: where the user expects targets. The first bounds the sine of the azimuth.
        period: of the code. Dopplers beyond pi / period are fast: the code does not tell them from slow ones.
    """

    detection: float
    split: float
    median: float
    max_sine: float
    max_doppler: float
    period: int

    @classmethod
    def for_rate(
        cls, radar: Radar, axes: Axes, false_alarm_rate: float, max_sine: float = 1.0, max_doppler: float = math.pi
    ) -> "Thresholds":
        extent = {U: 2 * max_sine, W: 2, DOPPLER: 2 * max_doppler, DELAY: 2 * math.pi / (1 + radar.real_sampling)}
        spreads = _phase_spreads(Steering.of(radar, torch.device("cpu"), torch.float64, axes))
        sides = [extent[name] * spread for name, spread in zip(axes.names, spreads, strict=True)]
        detection, median = (_field_maximum(sides, rate) for rate in (false_alarm_rate, 0.5))
        split = min(detection, math.log(SPLIT_TESTS / false_alarm_rate))
        period = code_period(radar.code) if DOPPLER in axes else 1
        return cls(detection, split, min(median, detection), max_sine, max_doppler, period)

    @property
    def margin(self) -> float:
        """Against false alarms."""
        return self.detection - self.median

    def of(self, axes: Axes, coords: Tensor, apart: Tensor) -> Tensor:
        """For new targets (axis, target), given their distances (target, known) from the known ones."""
        return torch.where((apart < 1).any(-1), self.split, self.detection).to(coords) + self.penalty(axes, coords)

    def penalty(self, axes: Axes, coords: Tensor) -> Tensor:
        """(..., target). An echo from outside the stated view is still fitted, or it would leave ghosts inside."""
        if self.max_sine >= 1 and self.max_doppler >= math.pi:
            return coords.new_zeros(*coords.shape[:-2], coords.shape[-1])
        return 2 * RULED_OUT * self.is_outside(axes, coords).to(coords)

    def is_outside(self, axes: Axes, coords: Tensor, tolerance: Tensor | None = None) -> Tensor:
        slack = 0 * coords if tolerance is None else tolerance
        widest = self.max_sine * (1 - axes.get(coords, W).square()).clamp_min(0).sqrt() if self.max_sine < 1 else 2
        is_wide = axes.get(coords, U).abs() - axes.get(slack, U) > widest
        return is_wide | (wrap(axes.get(coords, DOPPLER)).abs() - axes.get(slack, DOPPLER) > self.max_doppler)

    def is_fast(self, axes: Axes, coords: Tensor) -> Tensor:
        return wrap(axes.get(coords, DOPPLER)).abs() > math.pi / self.period

    def total(self, fit: Fit) -> float:
        """The sum of the targets' thresholds, each judged by its distance from those before it."""
        return float(self.of(fit.axes, fit.coords, fit.apart + torch.full_like(fit.apart, torch.inf).triu()).sum())

    def surplus(self, smaller: Fit, larger: Fit) -> float:
        """By how much the further targets of `larger` pass their thresholds."""
        return larger.gain_over(smaller) + self.total(smaller) - self.total(larger)

    def model_cost(self, fit: Fit) -> float:
        """A fit's negative log evidence. A strong target adds Occam's factors to its threshold."""
        parameters = fit.axes.located + 2 * fit.objective.amplitudes
        occam = float((fit.strength / self.detection).clamp_min(1).log().sum()) * parameters / 2
        occam += fit.order * (fit.objective.amplitudes - 1)  # what further gains take from noise
        return fit.nuisance_cost + self.total(fit) + occam


def _phase_spreads(steering: Steering) -> list[float]:
    """For each axis, the RMS of what multiplies its coordinate in an atom's phase."""
    share = abs_squared(steering.code.detach()).sum(1)
    share, tx, rx = share / share.sum(), steering.tx_slope.detach(), steering.rx_slope.detach()
    variance = (tx - tx @ share[:, None]).square() @ share + (rx - rx.mean(1, keepdim=True)).square().mean(1)
    others = {
        DOPPLER: float(steering.pulse.std(correction=0)),
        DELAY: steering.fast.rms_bandwidth if steering.fast else 0,
    }
    return [*variance.sqrt().tolist(), *(others[name] for name in steering.axes.names[len(variance) :])]


def _field_maximum(sides: list[float], false_alarm_rate: float) -> float:
    """The gain that the best fit to noise exceeds at this rate, in a box with such sides in correlation lengths.

    The gain is a smooth random field, exponential at each point. The chance that its maximum passes a high level is
    close to the expected Euler characteristic of the region above that level, whose densities are Hermite polynomials.
    """
    sides, level = sorted(sides, reverse=True), 10.0
    for _ in range(20):
        root = math.sqrt(2 * level)
        hermite = (root, root**2 - 1, root**3 - 3 * root, root**4 - 6 * root**2 + 3)
        regions = 1 + sum(
            math.prod(sides[: k + 1]) * max(hermite[k], 0) / (2 * math.pi) ** ((k + 1) / 2) for k in range(len(sides))
        )
        level = max(math.log(regions / -math.log1p(-false_alarm_rate)), 1.0)
    return level
