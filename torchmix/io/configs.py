"""Configs: a radar, its ADCs, a scene or a distribution of scenes, and how to train a design."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchmix.choices import LEARNABLE, OBJECTIVES
from torchmix.errors import InputError, naming
from torchmix.io.adc_config import read_adc, read_sweep
from torchmix.io.arrays import Arrays
from torchmix.io.atomic import PathLike
from torchmix.io.fields import RADAR_KEYS, antenna_count, radar_from
from torchmix.io.limits import require_known_version
from torchmix.io.yaml_file import (
    Section,
    array,
    between,
    choice,
    complex_number,
    flag,
    guessed,
    number,
    read_yaml,
    whole,
)
from torchmix.model.codes import CODE_KINDS, slow_time_code
from torchmix.model.paths import PLANE_WAVE, PROPAGATIONS, checked_propagation
from torchmix.model.radar import FAST_TIME_FLAGS, Radar, require_same_radar
from torchmix.model.waveforms import WAVEFORM_KINDS, fast_time_code
from torchmix.receiver.quantizer import ADC_FIELDS, MixedQuantizer
from torchmix.receiver.thresholds import SCHEDULES
from torchmix.scenes.prior import ListedTarget, ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

_TOP_KEYS = ("radar", "adc", "scene", "seed", "trials", "propagation", "design", "trainer", "sweep", "format_version")
_SPREADS = ("angle_spread_deg", "doppler_spread_rad", "phase_spread_deg", "range_spread_m", "elevation_spread_deg")
_PLACE_KEYS = ("range_m", "angle_deg", "elevation_deg", "doppler_rad", "velocity_mps")
_TARGET_KEYS = (*_PLACE_KEYS, "amplitude", "power_db", "phase_deg", *_SPREADS)
_MAX_ANTENNAS, _MAX_PULSES = 1024, 16384
_SEED, _POSITIVE, _DECIBELS = whole(0, 2**53), between(1e-300, 1e300), between(-300, 300)
_DESIGN_KEYS = {
    "learn": lambda entry: (
        list(map(choice(*LEARNABLE), entry)) if isinstance(entry, list) else choice(*LEARNABLE)(entry)
    ),
    "per": choice(*SCHEDULES),
    "limit": _POSITIVE,
    "levels": whole(2, 2**16),
    "objective": choice(*OBJECTIVES),
    "steps": whole(1, 10**8),
    "anneal": between(1, 1e12),
    "learning_rate": _POSITIVE,
    "batch_size": whole(1, 4096),
    "scenes": whole(1, 10**6),
    "comparison_trials": whole(1, 10**6),
}


@dataclass(frozen=True)
class Config:
    scenario: Scenario
    trials: int | None
    design: dict[str, Any]
    trainer: dict[str, Any]
    sweep: dict[str, list[Any]] = field(default_factory=dict)


def load_scenario(path: PathLike) -> Scenario:
    """The radar, the ADC layout and the scenes of a YAML config."""
    return load_config(path).scenario


def load_config(path: PathLike, design: tuple[Radar, MixedQuantizer] | None = None) -> Config:
    """With `design`, its ADCs take the place of the config's, and the config may leave the radar out."""
    with naming(path):
        top = _read(path)
        radar = design[0] if design and "radar" not in top else _simulated_radar(top)
        adc = read_adc(top, radar)
        settings = top.section("design", tuple(_DESIGN_KEYS), {}).given(**_DESIGN_KEYS)
        if design:
            if "code" in settings.get("learn", ()) and design[0].code.shape == radar.code.shape:
                radar = radar.with_code(design[0].code)
            require_same_radar(radar, design[0], "the config and the design")
            adc = AdcLayout(**design[1].description(), following=adc.following)
        trainer = top.entries.get("trainer", {})
        if not isinstance(trainer, dict):
            raise InputError("trainer must hold keys, the options of Lightning's Trainer")
        propagation = checked_propagation(top.get("propagation", choice(*PROPAGATIONS), PLANE_WAVE), radar)
        return Config(
            scenario=Scenario(radar, adc, _prior(top, radar), top.get("seed", _SEED, 0), propagation),
            trials=top.get("trials", whole(1, 10**9), None),
            design=settings,
            sweep=read_sweep(top),
            trainer={key: guessed(value) for key, value in trainer.items()},
        )


def described_radar(path: PathLike) -> Arrays:
    """What a config says of the radar, as the fields of a capture file."""
    with naming(path):
        top = _read(path)
        return _radar_fields(top) if "radar" in top else {}


def described_adc(path: PathLike, radar: Radar) -> Arrays:
    """Likewise for the ADCs. Random levels are left out: a recording's thresholds cannot be drawn again."""
    with naming(path):
        top = _read(path)
        adc = read_adc(top, radar)
    fields = {name: getattr(adc, name) for name in ADC_FIELDS} if "adc" in top else {}
    if "adc" in top and "bits" not in top.entries["adc"]:
        del fields["bits"]
    return {key: np.asarray(values) for key, values in fields.items() if values is not None}


def _read(path: PathLike) -> Section:
    top = Section("", read_yaml(path), _TOP_KEYS)
    require_known_version(top.get("format_version", whole(0, 10**6), 1))
    return top


def _simulated_radar(top: Section) -> Radar:
    radar, gains = radar_from(_radar_fields(top))
    if (gains != 1).any():
        raise InputError("radar.rx_gains calibrates a recording and cannot be simulated; rx_phases can")
    return radar


def _radar_fields(top: Section) -> Arrays:
    section = top.section("radar", (*RADAR_KEYS, "pulses", "code_seed"))
    fields = {}
    for key in (key for key in RADAR_KEYS if key in section and key != "code"):
        if "positions" in key and isinstance(section.entries[key], dict):
            line = section.section(key, ("count", "spacing"))
            fields[key] = np.arange(line.get("count", whole(1, _MAX_ANTENNAS))) * line.get("spacing", number)
        elif key == "waveform" and isinstance(section.entries[key], dict):
            fields[key] = _waveform(section.section(key, ("kind", "chips", "index", "samples_per_chip")))
        elif key in FAST_TIME_FLAGS:
            fields |= {key: np.array(True)} if section.get(key, flag) else {}
        else:
            fields[key] = section.get(key, array)
            if "positions" in key and fields[key].ndim == 2 and len(fields[key]) == 2 < fields[key].shape[1]:
                raise InputError(f"radar.{key} must have x or a pair [x, z] for each antenna, and no y")
    pulses = section.get("pulses", whole(1, _MAX_PULSES), None)
    if isinstance(section.entries.get("code"), list):
        fields["code"] = section.get("code", array)
        if pulses not in (None, *fields["code"].shape):
            raise InputError(f"radar.pulses is {pulses}, but radar.code has shape {fields['code'].shape}")
    elif "code" in section or pulses:
        section.one_of("tx_positions", "tx_positions_m")
        transmitters = antenna_count(fields, "tx")
        kind, seed = section.get("code", choice(*CODE_KINDS)), section.get("code_seed", _SEED, 0)
        fields["code"] = slow_time_code(kind, transmitters, pulses or section.get("pulses", int), seed=seed).numpy()
    return fields


def _waveform(section: Section) -> np.ndarray:
    """A list of indices gives each transmitter its own member of the family."""
    kind, chips = section.get("kind", choice(*WAVEFORM_KINDS)), section.get("chips", whole(2, 2**16))
    indices = section.get("index", lambda entry: list(map(_SEED, entry if isinstance(entry, list) else [entry])), [0])
    if not 0 < len(indices) <= _MAX_ANTENNAS:
        raise InputError("radar.waveform.index must be one index, or a list with one for each transmitter")
    settings = section.given(samples_per_chip=whole(1, 64))
    return np.stack([fast_time_code(kind, chips, index=index, **settings) for index in indices]).squeeze()


def _prior(top: Section, radar: Radar) -> ScenePrior:
    section = top.section("scene", ("targets", "random", "reflectors", "noise_std", "snr_db"))
    targets, reflectors = (
        tuple(_listed(entry, radar) for entry in section.sections(key, _TARGET_KEYS))
        for key in ("targets", "reflectors")
    )
    scattered = _scattered(section, radar) if "random" in section else ScatteredTargets(0)
    if section.one_of("noise_std", "snr_db") == "noise_std":
        return ScenePrior(section.get("noise_std", between(0, 1e300)), targets, scattered, reflectors)
    return ScenePrior(1.0, targets, scattered, reflectors).at_snr(section.get("snr_db", _DECIBELS))


def _listed(section: Section, radar: Radar) -> ListedTarget:
    _refuse_other_axes(section, radar)
    if section.one_of("amplitude", "power_db") == "amplitude":
        amplitude = section.get("amplitude", _amplitude)
    else:
        amplitude = 10 ** (section.get("power_db", _DECIBELS) / 20)
    return ListedTarget(
        angle=math.radians(section.get("angle_deg", between(-90, 90))),
        doppler=_doppler(section, radar, "doppler_rad", "velocity_mps"),
        range_m=section.get("range_m", between(0, radar.max_range_m)) if radar.is_raw else 0.0,
        range_spread=section.get("range_spread_m", between(0, 1e9), 0),
        elevation=math.radians(section.get("elevation_deg", between(-90, 90), 0)),
        elevation_spread=math.radians(section.get("elevation_spread_deg", between(0, 180), 0)),
        amplitude=amplitude * cmath.exp(1j * math.radians(section.get("phase_deg", number, 0))),
        angle_spread=math.radians(section.get("angle_spread_deg", between(0, 180), 0)),
        doppler_spread=section.get("doppler_spread_rad", between(0, 3.1416), 0),
        phase_spread=math.radians(section.get("phase_spread_deg", between(0, 180), 0)),
    )


def _doppler(section: Section, radar: Radar, in_radians: str, as_speed: str) -> float:
    if as_speed not in section or section.one_of(in_radians, as_speed) == in_radians:
        return section.get(in_radians, between(-2 * math.pi, 2 * math.pi))
    if (unit := radar.velocity(torch.ones((), dtype=torch.float64))) is None:
        raise InputError(f"{as_speed} needs radar.carrier_hz and radar.pulse_interval_s")
    fastest = math.pi * abs(float(unit))
    return section.get(as_speed, between(-fastest, fastest)) / float(unit)


def _refuse_other_axes(section: Section, radar: Radar) -> None:
    if not radar.is_raw and (keys := [key for key in section.entries if key.endswith("_m")]):
        raise InputError(f"{keys[0]} is for raw frames, which need radar.waveform or radar.chirp_slope_hz_per_s")
    if not radar.is_planar and (keys := [key for key in section.entries if "elevation" in key]):
        raise InputError(f"{keys[0]} is for planar arrays, whose positions are pairs [x, z] at more than one height")


def _amplitude(entry: Any) -> complex:
    """A number, or [real, imaginary] as in the results."""
    return (
        complex(number(entry[0]), number(entry[1]))
        if isinstance(entry, list) and len(entry) == 2
        else complex_number(entry)
    )


def _scattered(scene: Section, radar: Radar) -> ScatteredTargets:
    optional = {
        "dynamic_range_db": between(0, 300),
        "separation_cells": between(0, 1e6),
        "uniform_amplitude": flag,
        "on_grid": whole(0, 1000),
        "min_range_m": between(0, 1e9),
        "max_range_m": between(0, 1e9),
    }
    section = scene.section(
        "random", ("count", "max_angle_deg", "max_elevation_deg", "max_doppler_rad", "max_speed_mps", *optional)
    )
    _refuse_other_axes(section, radar)
    is_slow = "max_doppler_rad" in section or "max_speed_mps" in section
    max_doppler = abs(_doppler(section, radar, "max_doppler_rad", "max_speed_mps")) if is_slow else math.pi
    max_angle = math.radians(section.get("max_angle_deg", between(0, 90), 60))
    settings: dict[str, Any] = section.given(**optional) | {"max_angle": max_angle, "max_doppler": max_doppler}
    if "max_elevation_deg" in section:
        settings["max_elevation"] = math.radians(section.get("max_elevation_deg", between(0, 90)))
    return ScatteredTargets(section.get("count", whole(0, 1000)), **settings)
