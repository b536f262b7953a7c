"""A radar, its ADCs and a distribution of scenes: all that a simulated trial needs."""

import math
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import require_count, require_memory
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import as_real
from torchmix.receiver.adcs import matched_step
from torchmix.receiver.batching import stacked_captures
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import ADC_FIELDS, MixedQuantizer
from torchmix.receiver.thresholds import level_thresholds
from torchmix.scenes.simulation import ClosedLoop, received_power, simulate

_MAX_SIMULATED_GB = 2.0


@dataclass(frozen=True)
class AdcLayout:
    """The arguments of `MixedQuantizer`. Thresholds and a step that are None are scaled to each capture.

    Such thresholds are the paper's random levels. For few-bit ADCs, whose edges repeat, the levels span one step.
    """

    high_precision: Tensor
    thresholds: Tensor | None = None
    per: str = "pulse"
    levels: int = 8
    bits: int = 1
    step: Tensor | None = None
    full_scale: Tensor | None = None
    valid: Tensor | None = None
    following: ClosedLoop | None = None

    def quantizer(self, radar: Radar, power: Tensor, seed: int | torch.Generator) -> MixedQuantizer:
        """For a signal of mean power (...)."""
        fields = {name: getattr(self, name) for name in ADC_FIELDS}
        channels = 1 if radar.real_sampling else 2
        if self.step is None:
            fields["step"] = matched_step(self.bits, power * (2 / channels))
        if self.thresholds is None:
            if self.bits > 1:
                power = channels * (as_real("step", fields["step"]).expand_as(power) * (1 - 1 / self.levels) / 2) ** 2
            fields["thresholds"] = level_thresholds(radar, power, per=self.per, levels=self.levels, seed=seed)
        return MixedQuantizer(**fields)


class SceneSource(Protocol):
    """A `ScenePrior`, or scenes that the user gives."""

    @property
    def reflectors(self) -> tuple[object, ...]: ...
    def at_snr(self, decibels: float) -> Self: ...
    def scene(self, radar: Radar, number: int, rng: np.random.Generator) -> tuple[Scene, float]: ...


Source = TypeVar("Source", bound=SceneSource, covariant=True)


@dataclass(frozen=True)
class Scenario(Generic[Source]):
    """Trial n has the same scene, noise and thresholds however many trials there are, and whichever process runs it."""

    radar: Radar
    adc: AdcLayout
    prior: Source
    seed: int = 0
    propagation: str = PLANE_WAVE

    def trial(self, number: int) -> Capture:
        """An unbatched capture, whose truth lists the targets and then the reflectors."""
        self._require_size(1)
        rng = np.random.default_rng([self.seed, number])
        scene, noise_std = self.prior.scene(self.radar, number, rng)
        threshold_seed, noise_seed = rng.integers(2**62, size=2).tolist()
        power = received_power(scene.echo(self.radar, self.propagation), noise_std, self.radar.is_raw)
        adc = self.adc.quantizer(self.radar, power, threshold_seed)
        return simulate(
            self.radar, scene, adc, noise_std, noise_seed, propagation=self.propagation, following=self.adc.following
        )

    def scene(self, number: int) -> tuple[Scene, float]:
        """The truth and the noise level of a trial."""
        self._require_size(1)
        return self.prior.scene(self.radar, number, np.random.default_rng([self.seed, number]))

    def trials(self, count: int) -> Capture:
        """The first trials, along one batch axis."""
        require_count("trials", count)
        self._require_size(count)
        return stacked_captures([self.trial(number) for number in range(count)])

    def open_loop(self) -> Self:
        """With the opening thresholds throughout."""
        return replace(self, adc=replace(self.adc, following=None))

    def _require_size(self, trials: int) -> None:
        targets = getattr(self.prior, "count", 0)  # a config can ask for any number
        size = 16 * (trials * (math.prod(self.radar.sample_shape) + 512) + 8 * targets * self.radar.pulses)
        advice = "simulate fewer at once" if trials > 1 else "use fewer pulses, samples or targets"
        require_memory(f"{trials} trial{'s' * (trials > 1)} of {self.radar}", size, _MAX_SIMULATED_GB, advice)
