"""Distributions of scenes."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.steering import Steering

_PLACING_ROUNDS = 200


@dataclass(frozen=True)
class ListedTarget:
    """A target near a known place. Each spread is the half-width of a uniform distribution, in its own unit."""

    angle: float
    doppler: float
    amplitude: complex
    angle_spread: float = 0.0
    doppler_spread: float = 0.0
    phase_spread: float = 0.0
    range_m: float = 0.0
    range_spread: float = 0.0
    elevation: float = 0.0
    elevation_spread: float = 0.0


@dataclass(frozen=True)
class ScatteredTargets:
    """Targets anywhere in the field of view, with random phases.

    The first has amplitude 1 and the second is `dynamic_range_db` weaker. The rest lie between, evenly in dB or, with
    `uniform_amplitude`, evenly in amplitude. The first `on_grid` of them lie on points of `Grid.paper()`.
    """

    count: int
    dynamic_range_db: float = 0.0
    max_angle: float = math.pi / 3
    separation_cells: float = 2.0
    uniform_amplitude: bool = False
    on_grid: int = 0
    max_doppler: float = math.pi
    min_range_m: float | None = None  # for raw frames; by default two cells short of either end
    max_range_m: float | None = None
    max_elevation: float = math.pi / 9  # for planar arrays


class Draw(NamedTuple):
    """Scenes (scene, target), with their reflectors and their noise levels (scene,)."""

    targets: Scene
    reflectors: Scene
    noise_std: Tensor

    @property
    def everything(self) -> Scene:
        """The targets, then the reflectors."""
        return Scene(
            **{name: torch.cat([own, getattr(self.reflectors, name)], -1) for name, own in vars(self.targets).items()}
        )


@dataclass(frozen=True)
class ScenePrior:
    """Targets, reflectors and noise. Reflectors are unwanted echoes, such as leakage, that designs take as known."""

    noise_std: float
    targets: tuple[ListedTarget, ...] = ()
    scattered: ScatteredTargets = ScatteredTargets(0)
    reflectors: tuple[ListedTarget, ...] = ()

    @property
    def count(self) -> int:
        return len(self.targets) + self.scattered.count

    def at_snr(self, decibels: float) -> "ScenePrior":
        """With the noise that far below the weakest target, per sample and transmitter."""
        sizes = [1, 10 ** (-self.scattered.dynamic_range_db / 20)][: self.scattered.count]
        if not (sizes := sizes + [abs(target.amplitude) for target in self.targets]):
            raise InputError("snr_db is that of the weakest target, and there is none; give scene.noise_std")
        return replace(self, noise_std=min(sizes) / 10 ** (decibels / 20))

    def scene(self, radar: Radar, number: int, rng: np.random.Generator) -> tuple[Scene, float]:
        """That of a trial, with the targets and then the reflectors, and its noise."""
        return self.draw(radar, 1, rng).everything[0], self.noise_std

    def draw(self, radar: Radar, scenes: int, rng: np.random.Generator) -> Draw:
        listed = _draw_listed(self.targets, radar, scenes, rng)
        scattered = _draw_scattered(self.scattered, radar, listed, rng)
        targets = Scene(**{key: np.concatenate([listed[key], scattered[key]], -1) for key in listed})
        noise_std = torch.from_numpy(np.full(scenes, float(self.noise_std)))
        return Draw(targets, Scene(**_draw_listed(self.reflectors, radar, scenes, rng)), noise_std)

    def mean_echo(self, radar: Radar) -> Tensor:
        """Averaged over 4096 scenes. Scattered targets have random phases, so they add nothing to it."""
        rng, listed = np.random.default_rng(0), self.targets + self.reflectors
        draws = (_draw_listed(listed, radar, 64, rng) for _ in range(64))
        crowds = (Scene(**{key: values.ravel() for key, values in draw.items()}) for draw in draws)
        return reduce(torch.add, (crowd.echo(radar) for crowd in crowds)) / 4096


def _draw_listed(
    targets: tuple[ListedTarget, ...], radar: Radar, scenes: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    def jitter(field: str) -> np.ndarray:
        return rng.uniform(-1, 1, (scenes, len(targets))) * [getattr(target, f"{field}_spread") for target in targets]

    angle = np.clip(jitter("angle") + [target.angle for target in targets], -math.pi / 2, math.pi / 2)
    doppler = jitter("doppler") + [target.doppler for target in targets]
    amplitude = np.exp(1j * jitter("phase")) * [target.amplitude for target in targets]
    fields = {"angle": angle, "doppler": doppler, "amplitude": amplitude}
    if radar.is_raw:
        fields["range_m"] = jitter("range") + [target.range_m for target in targets]
    if radar.is_planar:
        elevation = jitter("elevation") + [target.elevation for target in targets]
        fields["elevation"] = np.clip(elevation, -math.pi / 2, math.pi / 2)
    return fields


def _draw_scattered(
    spec: ScatteredTargets, radar: Radar, listed: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    scenes, first = listed["angle"].shape
    fields = {key: np.pad(values, ((0, 0), (0, spec.count))) for key, values in listed.items()}
    steering = Steering.of(radar, torch.device("cpu"), torch.float64)
    uncoupled = replace(steering, fast=steering.fast and replace(steering.fast, pulse_share=0))  # apart in true range
    spans = {"range_m": _range_limits(spec, radar)} if "range_m" in fields and spec.count else {}
    spans |= {"elevation": (-spec.max_elevation, spec.max_elevation)} if "elevation" in fields else {}
    for target in range(first, first + spec.count):
        unplaced = np.arange(scenes)
        for _ in range(_PLACING_ROUNDS):
            place = rng.uniform(-1, 1, (2, len(unplaced))) * [[spec.max_angle], [spec.max_doppler]]
            if target - first < spec.on_grid:
                place = np.round(place * 128 / math.pi) * math.pi / 128
            fields["angle"][unplaced, target], fields["doppler"][unplaced, target] = place
            for key, span in spans.items():
                fields[key][unplaced, target] = rng.uniform(*span, len(unplaced))
            coords = Scene(**{key: values[unplaced] for key, values in fields.items()}).coordinates(uncoupled)
            distance = steering.axes.apart(coords[..., target, None], coords[..., :target])[:, 0]
            unplaced = unplaced[(distance < spec.separation_cells).any(-1).numpy()]
            if not len(unplaced):
                break
        else:
            raise InputError(
                f"{spec.count} targets do not fit {spec.separation_cells:g} cells apart in this radar's view"
            )
    weakest, share = 10 ** (-spec.dynamic_range_db / 20), rng.random((scenes, spec.count))
    share[:, :2] = [0, 1][: spec.count]
    size = 1 - share * (1 - weakest) if spec.uniform_amplitude else weakest**share
    amplitude = size * np.exp(2j * math.pi * rng.random(size.shape))
    return {key: values[:, first:] for key, values in fields.items()} | {"amplitude": amplitude}


def _range_limits(spec: ScatteredTargets, radar: Radar) -> tuple[float, float]:
    margin = min(2 * radar.range_resolution_m, radar.max_range_m / 4)
    least = margin if spec.min_range_m is None else spec.min_range_m
    most = radar.max_range_m - margin if spec.max_range_m is None else spec.max_range_m
    if not least <= most <= radar.max_range_m:
        raise InputError(
            f"ranges from {least:g} to {most:g} m do not lie within this radar's {radar.max_range_m:.4g} m"
        )
    return least, most
