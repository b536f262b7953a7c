"""Scenarios of scenes that are made in Python."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchmix.errors import InputError, require_count
from torchmix.model.paths import PLANE_WAVE, checked_propagation
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike
from torchmix.receiver.adcs import checked_mask
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.scenario import AdcLayout, Scenario

Scenes = Scene | Callable[[np.random.Generator], Scene]


@dataclass(frozen=True)
class GivenScenes:
    """In place of a `ScenePrior`. With `snr_db`, each scene's noise follows its own weakest target."""

    scenes: Scenes
    noise_std: float
    snr_db: float | None = None
    reflectors = ()

    def at_snr(self, decibels: float) -> "GivenScenes":
        return replace(self, snr_db=decibels)

    def scene(self, radar: Radar, number: int, rng: np.random.Generator) -> tuple[Scene, float]:
        """That of a trial, without the targets that only fill a batch, and its noise."""
        scene = self.scenes
        if not isinstance(scene, Scene):
            if not isinstance(scene := scene(rng), Scene) or scene.angle.ndim != 1:
                raise InputError(f"the function of scenes must return one Scene with no batch axes, not {scene!r:.60}")
        elif scene.angle.ndim == 2:
            scene = scene[number % len(scene.angle)]
        scene = Scene(**{name: x.detach()[scene.amplitude != 0].cpu() for name, x in vars(scene).items()})
        if self.snr_db is None:
            return scene, self.noise_std
        if not len(scene.angle):
            raise InputError("snr_db is that of the weakest target, and a scene has none")
        return scene, float(scene.amplitude.abs().min()) / 10 ** (self.snr_db / 20)


def make_scenario(
    radar: Radar,
    scenes: Scenes,
    adc: MixedQuantizer | ArrayLike,
    noise_std: float,
    seed: int = 0,
    *,
    propagation: str = PLANE_WAVE,
) -> Scenario:
    """What `monte_carlo` and `sweep` take, from the arguments of `simulate`. Each trial has new noise.

    Args:
        scenes: one scene for all trials; a batch (scene, target), which the trials take in turn; or a function that
            draws a scene from a NumPy generator. Targets of no amplitude only fill a batch.
        adc: a quantizer, or just its mask for the paper's random thresholds, scaled to each capture.
    """
    if not (
        callable(scenes) or (isinstance(scenes, Scene) and scenes.angle.ndim <= 2 and 0 not in scenes.angle.shape[:-1])
    ):
        raise InputError(f"scenes must be a Scene with at most one batch axis, or a function, not {scenes!r:.60}")
    if not 0 <= float(noise_std) < math.inf:
        raise InputError(f"noise_std must be one number that is not negative, but is {noise_std}")
    require_count("seed", seed, 0)
    if isinstance(adc, MixedQuantizer):
        layout = AdcLayout(**{k: x.detach().cpu() if hasattr(x, "detach") else x for k, x in adc.description().items()})
    else:
        layout = AdcLayout(checked_mask("adc", adc, (radar.receivers, radar.pulses)))
    scenario = Scenario(
        radar, layout, GivenScenes(scenes, float(noise_std)), seed, checked_propagation(propagation, radar)
    )
    if shape := scenario.trial(0).batch_shape:
        raise InputError(f"the thresholds and the step must be those of one capture, but have the batch axes {shape}")
    return scenario
