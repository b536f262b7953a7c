"""Scenes that obey the model, but on which a greedy search goes wrong."""

import math

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import places, record
from torchmix.detection.growth import Singly
from torchmix.detection.waves import ChannelSpace
from torchmix.model.codes import code_period
from torchmix.model.steering import Steering


def array(receivers, code):
    return tm.Radar(np.arange(len(code)) * receivers / 2, np.arange(receivers) / 2, code)


def estimated(radar, angle, doppler, noise_std, seed, size=1, **options):
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(np.broadcast(angle, doppler).size))
    scene = tm.Scene(angle, doppler, size * phases)
    return tm.estimate(record(radar, range(radar.receivers), scene, noise_std, seed=seed), **options)


@pytest.mark.parametrize("seed", range(3))
def test_equal_targets_in_few_samples(seed):
    snapshot = estimated(array(12, np.ones((1, 1))), [-0.4, 0.3], 0, 1e-3, seed)
    assert sorted(target.angle for target in snapshot.targets) == pytest.approx([-0.4, 0.3], abs=1e-3)
    tones = estimated(array(1, np.ones((1, 64))), 0, np.linspace(-2.6, 2.4, 8), 1e-2, seed)
    assert np.sort(places(tones)[:, 1]) == pytest.approx(np.linspace(-2.6, 2.4, 8), abs=1e-3) and not tones.misfit


@pytest.mark.parametrize(("planar", "raw"), [(False, False), (True, False), (False, True)])
def test_an_echo_from_just_beyond_the_horizon_converges_on_it(planar, raw):
    """As when the stated spacing is a little short. The best visible direction is the nearest one."""
    x, z = (axis.ravel() for axis in np.meshgrid(np.arange(4) * 0.4, np.arange(1 + 3 * planar) * 0.4))
    u, w = (0.8, 0.6) if planar else (1, 0)
    echo = np.exp(-2j * np.pi * 1.05 * (x * u + z * w)[:, None] + 0.7j * np.arange(32))
    echo = echo[..., None] * np.exp(1j * np.arange(8)) / 3 if raw else echo
    chirp = {"chirp_slope_hz_per_s": 1e13, "sample_rate_hz": 1e7, "samples_per_pulse": 8, "pulse_interval_s": 1e-4}
    noise = np.random.default_rng(0).normal(size=(*echo.shape, 2)) @ [0.3, 0.3j]
    radar = tm.Radar([[0, 0]], np.stack([x, z], 1), np.ones((1, 32)), **chirp if raw else {})
    found = tm.estimate(tm.Capture(radar, echo + noise), count=1)
    (target,) = found.targets
    assert found.status == "converged" and target.doppler == pytest.approx(0.7, abs=4 * target.doppler_std)
    assert (target.angle_deg, math.sin(target.elevation or 0)) == pytest.approx((90, w), abs=0.1)


@pytest.mark.parametrize("count", [None, 3])
def test_tdm_targets_that_share_a_doppler(count):
    for seed in range(8):
        found = estimated(array(4, tm.slow_time_code("tdm", 2, 64)), [-0.7, 0.05, 0.6], 0.2, 0.05, seed, count=count)
        assert np.sort(places(found), 0) == pytest.approx(np.array([[-0.7, 0.2], [0.05, 0.2], [0.6, 0.2]]), abs=0.01)


def test_a_fast_and_a_slow_target_on_one_line():
    for seed in range(6):
        found = estimated(array(4, tm.slow_time_code("tdm", 2, 64)), [0.2, -0.45], [3.13, 0], 0.1, seed, [1, 0.5])
        assert places(found) == pytest.approx(np.array([[0.2, 3.13], [-0.45, 0]]), abs=0.01) and not found.misfit


@pytest.mark.parametrize("code", ["ddm", "bpm"])
def test_a_broadside_target_lists_its_doppler_aliases_unless_its_speed_is_known(code):
    radar = array(4, tm.slow_time_code(code, 4, 64))
    (target,) = estimated(radar, 0, 0.6, 1.0, 1).targets
    dopplers = sorted([target.doppler, *(doppler for _, doppler in target.aliases)])
    assert dopplers == pytest.approx(0.6 + np.arange(-2, 2) * math.pi / 2, abs=0.01)
    (target,) = estimated(radar, 0, 0.6, 1.0, 1, max_doppler=0.75).targets
    assert target.doppler == pytest.approx(0.6, abs=0.01) and not target.aliases
    warnings = [
        tm.crb(radar, tm.Scene(angle, 0.6, 1), tm.MixedQuantizer([True] * 4), 1).warnings for angle in (0, 0.06)
    ]
    assert "array itself has aliases" in warnings[0][0] and (code == "bpm" or not warnings[1])


def test_the_field_of_view_picks_the_lobe_and_keeps_outside_echoes_apart():
    sparse = tm.Radar([0], np.arange(6), np.ones((1, 16)))  # a wavelength apart, so sines repeat every 1
    for seed in range(3):
        (target,) = estimated(sparse, 0.3, 1, 0.1, seed, max_angle=0.5).targets
        assert target.angle == pytest.approx(0.3, abs=0.01) and not target.aliases
    found = estimated(array(6, np.ones((1, 16))), [0.2, 1.0], [1, 2], 0.1, 0, max_angle=0.5)
    assert [round(t.angle, 1) for t in (*found.targets, *found.suspects)] == [0.2, 1.0] and len(found.targets) == 1
    assert "outside" in found.suspects[0].reason and "outside" in found.misfit[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_angle": 45}, "radians"), ({"max_speed_mps": 5}, "needs carrier_hz"), ({"max_doppler": -1}, "positive")],
)
def test_a_view_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.estimate(record(), **options)


def test_a_pair_that_is_not_quite_resolved_has_error_bars_that_reach_both():
    radar, sines = array(16, np.ones((1, 16))), np.array([0.3, 0.35])
    scene = tm.Scene(np.arcsin(sines), 1.0, np.exp(7.5j * np.pi * sines))  # in phase at the array's centre
    found = tm.estimate(record(radar, range(16), scene, torch.full((30,), 0.6)), workers=1)
    singles = [result.targets[0] for result in found if len(result.targets) == 1]
    assert len(singles) > 10 and np.median([target.angle_std for target in singles]) > 0.025 / 2


@pytest.mark.parametrize("phase", [0, 2, 5])
@pytest.mark.parametrize("axis", ["doppler", "range"])
def test_a_pair_in_one_direction_is_resolved_half_a_cell_apart(axis, phase):
    chirp = {"chirp_slope_hz_per_s": 6e13, "sample_rate_hz": 2e6, "samples_per_pulse": 16, "pulse_interval_s": 6e-5}
    radar = tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 64), **chirp if axis == "range" else {})
    dopplers = [0.5, 0.5 + math.pi / 64 * (axis == "doppler")]
    ranges = [2, 2 + radar.range_resolution_m / 2] if axis == "range" else None
    scene = tm.Scene(0.2, dopplers, [1, np.exp(1j * phase)], ranges)
    found = tm.estimate(tm.simulate(radar, scene, tm.MixedQuantizer([True] * 4), 0.05))
    assert not found.misfit and not any(target.extended for target in found.targets)
    assert sorted(t.range_m or t.doppler for t in found.targets) == pytest.approx(ranges or dopplers, rel=0.005)


def test_a_single_pulse_claims_no_speed_and_its_image_lists_both_targets(cli):
    radar = tm.Radar([0], np.arange(12) / 2, np.ones((1, 1)), carrier_hz=77e9, pulse_interval_s=1e-4)
    tm.save_capture("c.npz", record(radar, range(12), tm.Scene(np.radians([-20, 16]), 0, [1, 1j]), 1e-3))
    assert "m/s" not in cli("estimate c.npz --out found").out
    assert all(math.isnan(t.doppler) and t.velocity_mps is None for t in tm.load_estimate("found/targets.json").targets)
    peaks = np.array([line.split() for line in cli("image c.npz --out found").out.splitlines()[2:4]], float)
    assert np.sort(peaks[:, 0]) == pytest.approx([-20, 16], abs=0.7) and peaks[:, 1] == pytest.approx([0, 0], abs=0.5)


@pytest.mark.parametrize(("kind", "period"), [("tdm", 3), ("ddm", 3), ("bpm", 4), ("binary", 1), ("complex", 1)])
def test_the_period_of_a_code(kind, period):
    assert code_period(tm.slow_time_code(kind, 3, 50)) == period


def test_a_search_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(Singly, "explore", lambda self, fit, most: fit)
    assert tm.estimate(record()).status == "max_iterations"


def test_a_wave_in_a_null_of_the_transmit_beam_is_no_stronger_than_the_signal():
    radar = tm.Radar([0, 1], np.arange(4) / 2, np.ones((2, 8)))  # the null is at 30 degrees
    steering = Steering.of(radar, torch.device("cpu"), torch.float64).centred()
    space = ChannelSpace(steering, torch.full((4, 8), 10.0).double(), 1)
    from_the_null = torch.exp(-1j * math.pi * 0.5 * torch.arange(4).double())[None, :, None].repeat(1, 1, 2) / 2
    assert space.explain(space.of_gains(from_the_null), 2).amplitude.abs().max() < 10


@pytest.mark.parametrize("seed", range(2))
def test_five_sources_at_one_doppler_are_points_and_no_clutter(seed):
    radar, angle = array(16, np.ones((1, 32))), [-0.9, -0.4, 0.0, 0.4, 0.8]
    found = tm.estimate(record(radar, (0, 1, 6, 14), tm.Scene(angle, -0.7, np.exp(2j * np.arange(5))), 0.1, seed=seed))
    assert sorted(target.angle for target in found.targets) == pytest.approx(angle, abs=0.01) and not found.misfit


def test_five_still_sources_are_no_offsets():
    radar, angle = array(16, np.ones((1, 64))), [-0.9, -0.4, 0.0, 0.4, 0.8]
    found = tm.estimate(record(radar, (0, 1, 6, 14), tm.Scene(angle, 0, np.exp(2j * np.arange(5))), 0.1))
    assert sorted(target.angle for target in found.targets) == pytest.approx(angle, abs=0.01) and not found.misfit


def test_thirty_two_equal_tones_on_one_antenna():
    dopplers = np.linspace(-3, 3, 32) + 0.04 * np.sin(np.arange(32))
    found = estimated(array(1, np.ones((1, 256))), 0, dopplers, 0.1, 0)
    assert np.sort(places(found)[:, 1]) == pytest.approx(dopplers, abs=2e-3) and not found.misfit
