"""What a bank of ADCs costs."""

import math
from dataclasses import dataclass

from torchmix.errors import InputError, require_count
from torchmix.model.radar import Radar
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.quantizer import MixedQuantizer

_USUAL_RATE_HZ = 1e9


@dataclass(frozen=True)
class AdcPower:
    """Walden's model: an ADC of b bits draws `figure_of_merit_j * 2**b * sample_rate_hz` watts.

    Each receiver has one ADC for I and one for Q. A receiver that is coarse at any time has coarse ADCs, which always
    draw power. Switches and the thresholds' DACs are not counted.

    Attributes:
        figure_of_merit_j: joules for each conversion step.
        sample_rate_hz: by default that of the radar's raw samples, and for range bins 1 GHz.
    """

    figure_of_merit_j: float = 100e-15
    precise_bits: int = 12
    sample_rate_hz: float | None = None

    def __post_init__(self) -> None:
        require_count("precise_bits", self.precise_bits)
        if self.precise_bits > 32:
            raise InputError(f"precise_bits must be at most 32, not {self.precise_bits}")
        for name in ("figure_of_merit_j", "sample_rate_hz"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, not {value}")

    def watts(self, radar: Radar, adc: MixedQuantizer) -> float:
        is_precise = per_pulse(adc.high_precision)
        steps = int(is_precise.sum(0).max()) * 2**self.precise_bits + int((~is_precise).any(1).sum()) * 2**adc.bits
        return self.figure_of_merit_j * steps * self._conversions(radar)

    def bits_per_second(self, radar: Radar, adc: MixedQuantizer) -> float:
        """Of the readings, while the ADCs sample."""
        precise = float(per_pulse(adc.high_precision).sum(0).double().mean())
        return (precise * self.precise_bits + (radar.receivers - precise) * adc.bits) * self._conversions(radar)

    def _conversions(self, radar: Radar) -> float:
        """Of one receiver in a second."""
        return (self.sample_rate_hz or radar.sample_rate_hz or _USUAL_RATE_HZ) * (1 if radar.real_sampling else 2)
