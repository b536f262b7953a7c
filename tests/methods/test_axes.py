"""Axes that a radar cannot measure, and scenes that only one axis tells apart."""

import json
import math

import pytest
import torch

import torchmix as tm
from tests.sensors import PLANE, SENSORS, UP, echoes_from_paths


def precise(radar):
    return tm.MixedQuantizer([True] * radar.receivers)


def test_one_antenna_gives_no_angle(tmp_path):
    radar = tm.Radar([0], [0], torch.ones(1, 16), **UP)
    found = tm.estimate(tm.simulate(radar, tm.Scene(0.4, 1.0, 1, range_m=2.0), precise(radar), 0.1))
    tm.save_estimate(tmp_path / "found.json", found)
    (target,) = json.loads((tmp_path / "found.json").read_text())["results"][0]["targets"]
    assert target["angle_deg"] is None and target["range_m"] == pytest.approx(2, abs=0.01)


def test_one_chirp_for_each_transmitter_gives_no_speed():
    radar = tm.Radar(*PLANE, torch.eye(3), **UP)
    scene = tm.Scene(0.4, 0.0, 1, range_m=2.0, elevation=0.2)
    (target,) = tm.estimate(tm.simulate(radar, scene, precise(radar), 0.05)).targets
    assert math.isnan(target.doppler) and (target.angle, target.elevation) == pytest.approx((0.4, 0.2), abs=0.02)


def test_range_bins_of_a_planar_array_give_elevation():
    radar = tm.Radar(*PLANE, tm.slow_time_code("binary", 3, 32))
    scene = tm.Scene([0.4, -0.2], [1.0, -2.0], [1, 0.3], elevation=[0.25, -0.1])
    found = tm.estimate(tm.simulate(radar, scene, precise(radar), 0.01))
    assert [target.elevation for target in found.targets] == pytest.approx([0.25, -0.1], abs=0.01)
    peaks = tm.mlikes(tm.simulate(radar, scene, precise(radar), 0.01), outer=6).peaks(2)
    assert peaks.elevation.tolist() == pytest.approx([0.25, -0.1], abs=0.1)


def test_rows_a_wavelength_apart_list_the_other_elevation():
    radar = tm.Radar([[0, 0], [0, 1]], PLANE[1], tm.slow_time_code("binary", 2, 32))
    (target,) = tm.estimate(tm.simulate(radar, tm.Scene(0.1, 1.0, 1, elevation=0.4), precise(radar), 0.01)).targets
    sines = sorted(math.sin(x) for x in (target.elevation, *target.elevation_aliases))
    assert sines == pytest.approx([math.sin(0.4) - 1, math.sin(0.4)], abs=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_equal_tones_at_even_steps_give_no_false_ones(seed):
    radar, count = tm.Radar([0], [0], torch.ones(1, 256)), 32
    doppler = (torch.arange(count, dtype=torch.float64) + 0.3) * (2 * math.pi / count) - math.pi
    phase = 2 * math.pi * torch.rand(count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    scene = tm.Scene(0 * doppler, doppler, torch.exp(1j * phase))
    found = tm.estimate(tm.simulate(radar, scene, precise(radar), 0.05, seed))
    assert sorted(target.doppler for target in found.targets) == pytest.approx(doppler.tolist(), abs=1e-3)


def test_a_fast_point_keeps_its_speed_among_slow_clutter():
    radar, generator = SENSORS["fmcw"].radar(pulses=64), torch.Generator().manual_seed(0)
    draw = torch.rand(3, 10, 12, dtype=torch.float64, generator=generator)
    ranges = torch.linspace(0.6, 4.4, 10, dtype=torch.float64)[:, None].expand(-1, 12)
    angle, doppler = (2 * draw[0] - 1).flatten(), (0.03 * draw[1]).flatten()
    clutter = tm.Scene(angle, doppler, 0.3 * torch.exp(2j * math.pi * draw[2]).flatten(), range_m=ranges.flatten())
    fast = echoes_from_paths(radar, tm.Scene(0.3, 2.4, 1, range_m=2.6))[0]
    samples = tm.simulate(radar, clutter, precise(radar), 0.1, propagation="exact").samples + fast
    moving = [x for x in tm.estimate(tm.Capture(radar, samples)).targets if abs(x.doppler) > 0.3]
    assert [(x.angle, x.doppler, x.range_m) for x in moving] == [pytest.approx((0.3, 2.4, 2.6), abs=0.01)]


def test_near_points_in_one_range_doppler_cell_are_no_clutter():
    timing = {"waveform": tm.fast_time_code("m-sequence", 31), "sample_rate_hz": 1e9, "pulse_interval_s": 8e-6}
    radar = tm.Radar(**vars(tm.Radar.paper()) | timing | {"carrier_hz": 79e9})
    angle, doppler = [-0.3, 0.7, -0.65, 0.55, 0.1], [-0.04, 0.03, 0.01, -0.05, 0.02]
    scene = tm.Scene(angle, doppler, [1, 0.3j, -0.1, 0.05, 0.03j], range_m=[2.02, 2.0, 2.03, 1.97, 2.05])
    found = tm.estimate(tm.simulate(radar, scene, precise(radar), 0.3, propagation="exact"))
    assert [x.angle for x in found.targets] == pytest.approx(angle, abs=2e-3) and not found.misfit


@pytest.mark.parametrize("angle", [0.035, -0.2])
def test_a_curved_wavefront_is_no_error_of_the_channels(angle):
    timing = {"waveform": tm.fast_time_code("m-sequence", 31), "sample_rate_hz": 1e9, "pulse_interval_s": 8e-6}
    radar = tm.Radar(**vars(tm.Radar.paper()) | timing | {"carrier_hz": 79e9})
    scene = tm.Scene(angle, 0.01, 1, range_m=1.7)
    found = tm.estimate(tm.simulate(radar, scene, precise(radar), 1.0, propagation="exact"))
    assert [x.angle for x in found.targets] == pytest.approx([angle], abs=1e-3) and not found.misfit
