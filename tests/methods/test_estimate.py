import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import ROOT, SCENE, mask, places, rebuilt, record, rescaled, scattered, small_radar
from torchmix.fitting.cyclic import refine_cyclically
from torchmix.fitting.fit import descend, objective_for
from torchmix.fitting.settings import FINE
from torchmix.imaging.peaks import find_peaks
from torchmix.methods import estimator
from torchmix.receiver.likelihood import Likelihood
from torchmix.scenes.prior import ListedTarget, ScenePrior

METHODS = ["ml", "mlikes-relax"]
PAPER = tm.Radar.paper()
TDM = tm.Radar([0, 2, 4], np.arange(4) / 2, tm.slow_time_code("tdm", 3, 96))


def summary(scenario, trials, **options):
    return tm.monte_carlo(scenario, trials, workers=1, **options).summary()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("precise", [(1, 2), (), (0, 1, 2, 3)])
def test_targets_come_strongest_first_with_their_amplitudes(method, precise):
    found = tm.estimate(record(small_radar(True, 32), precise, noise_std=0.3), method)
    assert found.status == "converged" and found.noise_std == pytest.approx(0.3, rel=0.5 if not precise else 0.25)
    assert len(found.targets) == 2
    assert places(found)[:2] == pytest.approx(np.array([[0.35, 1.1], [-0.6, -2.0]]), abs=0.02)
    assert [target.amplitude for target in found.targets[:2]] == pytest.approx([1, 0.4j], abs=0.25)


@pytest.mark.parametrize(
    ("scenario", "trials"),
    [
        (scattered(2, 60, 10, (0, 1)), 40),
        (scattered(4, 12, 0, ()), 20),
        (scattered(3, 20, 10, (0,), TDM), 25),
        (scattered(30, 40, 10, (0, 9)), 2),
    ],
    ids=["60 dB", "one-bit", "tdm", "30 targets"],
)
def test_errors_meet_the_bound_and_the_reported_deviations(scenario, trials):
    figures = summary(scenario, trials)
    assert figures["found"] == 1 and figures["false_per_trial"] <= 0.05
    # Each case has 120 errors or more, whose RMS is 1 +- 0.065.
    assert 0.8 < figures["rmse_over_crb"] < 1.2 and 0.75 < figures["error_over_std"] < 1.2


def test_thirty_targets_with_one_precise_receiver():
    study = tm.monte_carlo(tm.load_scenario(ROOT / "configs" / "thirty-targets.yaml"), 3, workers=1)
    assert study.summary()["found"] > 0.9 and study.summary()["false_per_trial"] < 1
    assert "missed" not in {x.verdict for x in study.trials[0].outcomes}  # the last two only by a run taken on trust


@pytest.mark.parametrize("number", [5, 21])
def test_the_last_targets_of_a_crowded_bin_are_found_by_following_several_runs(number):
    radar = tm.Radar(3 * np.arange(4), np.arange(6) / 2, tm.slow_time_code("binary", 4, 32))
    found = tm.estimate(scattered(13, 30, 15, radar=radar).trial(number))
    assert len(found.targets) == 13 and found.noise_std == pytest.approx(10**-2.25, rel=0.3)


@pytest.mark.parametrize("number", [12, 16])
def test_a_run_of_additions_does_not_go_on_into_the_noise(number):
    found = tm.estimate(scattered(30, 40, 10, (0, 9)).trial(number))
    assert len(found.targets) <= 32 and found.noise_std == pytest.approx(10**-2.5, rel=0.2)


def test_a_weak_target_in_the_wrong_lobe_lists_the_right_one():
    study = tm.monte_carlo(scattered(2, 60, 10), 25, workers=1)
    assert study.summary()["wrong_lobe"] > 0.2 and study.summary()["covered"] == 1
    assert not any(trial.outcomes[0].flagged for trial in study.trials)
    assert "second precise receiver" in tm.estimate(scattered(2, 60, 10).trial(0)).warnings[0]


@pytest.mark.parametrize("phase", np.arange(6))
def test_a_pair_within_one_cell_is_resolved(phase):
    scene = tm.Scene(np.arcsin([0.3, 0.308]), 0.77, [1, np.exp(1j * phase)])
    found = tm.estimate(record(PAPER, scene=scene, noise_std=0.3))
    assert np.sort(np.sin(places(found)[:, 0])) == pytest.approx([0.3, 0.308], abs=0.002)


def test_false_alarms_come_at_the_rate_asked_for():
    empty = replace(scattered(0, 0, 0, radar=small_radar(True, 48)), prior=ScenePrior(1.0))
    found = tm.estimate(empty.trials(500), false_alarm_rate=0.1, workers=1)
    # 500 trials give 0.1 +- 0.013, so this is three deviations above and four below.
    assert 0.05 < np.mean([len(result.targets) > 0 for result in found]) < 0.14


def test_a_known_count_or_noise_level_is_used():
    faint = record(scene=tm.Scene([0.35, -0.6], [1.1, -2.0], [1, 0.15]), precise=range(4), noise_std=0.5)
    assert len(tm.estimate(faint).targets) == 1
    assert places(tm.estimate(faint, count=2))[1] == pytest.approx([-0.6, -2.0], abs=0.2)  # half a Doppler cell
    assert tm.estimate(faint, noise_std=0.55).noise_std == pytest.approx(0.55)
    assert tm.estimate(record(), max_targets=1).status == "max_targets"


@pytest.mark.parametrize("precise", [(0,), (0, 1, 2, 3)])
def test_an_accelerating_object_is_reported_once_at_its_true_power(precise):
    echo = tm.Scene(0.2, 0.9, 100).echo(TDM) * torch.exp(1j * torch.linspace(-1, 1, 96).double() ** 2)
    noisy = tm.Capture(TDM, echo + record(TDM, range(4), tm.Scene(0, 0, 0), 1.0).samples)
    found = tm.estimate(tm.quantize(noisy, tm.MixedQuantizer(mask(precise), tm.level_thresholds(TDM, 1e4))))
    assert found.targets[0].extended and found.targets[0].power_db == pytest.approx(39.6, abs=0.5)
    assert places(found)[0] == pytest.approx([0.2, 0.9], abs=0.005)
    assert all(target.power_db < 30 for target in found.targets[1:])


def test_a_crowd_of_points_on_one_object_ends_the_search_for_them():
    echo = tm.Scene(0.2, 0.9, 100).echo(TDM) * torch.exp(3j * torch.linspace(-1, 1, 96).double() ** 2)
    found = tm.estimate(tm.Capture(TDM, echo + record(TDM, range(4), tm.Scene(0, 0, 0), 1.0).samples))
    assert found.status == "converged" and len(found.targets) < 4 and found.targets[0].extended


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_data_scales_the_answer(factor):
    found, scaled = tm.estimate(record()), tm.estimate(rescaled(record(), factor))
    assert places(scaled) == pytest.approx(places(found), abs=1e-9)
    assert scaled.targets[1].amplitude / factor == pytest.approx(found.targets[1].amplitude)


@pytest.mark.parametrize("method", METHODS)
def test_zero_thresholds_give_places_and_say_that_amplitudes_are_relative(method):
    found = tm.estimate(tm.simulate(small_radar(True, 64), SCENE, tm.MixedQuantizer(mask([])), 1.0), method)
    assert found[0].relative_amplitude and any("relative" in warning for warning in found.warnings)
    assert places(found) == pytest.approx(np.array([[0.35, 1.1], [-0.6, -2.0]]), abs=0.03)


@pytest.mark.parametrize(
    ("angle", "doppler"), [(0.1, math.pi - 1e-3), (0.1, -math.pi + 1e-3), (1.45, 0.5), (-1.45, 0.5)]
)
def test_the_edges_of_the_field_of_view(angle, doppler):
    found = tm.estimate(record(precise=(0, 1), scene=tm.Scene(angle, doppler, 1), noise_std=1e-3))
    assert places(found) == pytest.approx(np.array([[angle, doppler]]), abs=5e-4)


@pytest.mark.parametrize("method", METHODS)
def test_silence_has_no_targets(method):
    found = tm.estimate(tm.Capture(small_radar(), np.zeros((4, 16))), method)
    assert (found.status, found.targets) == ("converged", ())


def test_noise_free_data_is_fitted_exactly():
    assert places(tm.estimate(record(noise_std=0.0))) == pytest.approx(np.array([[0.35, 1.1], [-0.6, -2.0]]), abs=1e-6)


def test_float32_agrees_with_float64():
    capture = record(PAPER, (0, 1), noise_std=0.1)
    assert places(tm.estimate(capture.to(torch.float32))) == pytest.approx(places(tm.estimate(capture)), abs=3e-5)


def test_a_target_that_closes_at_a_known_speed():
    carrier, interval, wavelength = 77e9, 5e-5, 299_792_458 / 77e9
    radar = tm.Radar([0], np.arange(4) / 2, np.ones((1, 32)), carrier_hz=carrier, pulse_interval_s=interval)
    distance = 30 - 12.5 * interval * np.arange(32)
    found = tm.estimate(tm.Capture(radar, np.tile(np.exp(-4j * np.pi * distance / wavelength), (4, 1))))
    assert found.targets[0].velocity_mps == pytest.approx(12.5)


def test_one_bad_bin_is_reported_and_the_others_come_out(monkeypatch, caplog):
    capture = record(noise_std=torch.full((2, 2), 0.1))
    samples = capture.samples.clone()
    samples[0, 1, 0, 0], samples[1, 0, 3, 0] = math.inf, 0.5
    found = tm.estimate(rebuilt(capture, samples), workers=1)
    assert [(r.index, r.status, len(r.targets)) for r in found] == [
        ((0, 0), "converged", 2),
        ((0, 1), "invalid_input", 0),
        ((1, 0), "invalid_input", 0),
        ((1, 1), "converged", 2),
    ]
    assert "infinite" in found[0, 1].message and "not signs" in found[1, 0].message
    monkeypatch.setattr(estimator, "report", lambda *_: 1 / 0)
    assert (tm.estimate(capture[0, 0]).status, tm.estimate(capture[0, 0])[0].message[:8]) == ("failed", "ZeroDivi")
    assert "in <lambda>" in caplog.text and "Traceback" in caplog.text


@pytest.mark.parametrize("reach", [0.005, 0.1])
def test_relax_ends_at_the_maximum_of_the_likelihood_or_at_its_reach(reach):
    likelihood = Likelihood(record(precise=range(4), scene=tm.Scene(0.34, 1.0, 1)))
    fitter = objective_for(likelihood, likelihood.fitted_steering())
    start = descend(fitter, torch.tensor([0.3, 0.97, 0.5, 0, 1]).double(), FINE, fixed=2)[0]
    parameters, converged = refine_cyclically(start, torch.full((2,), reach).double())
    expected = [0.305, 0.975] if reach < 0.01 else start.refits(start.at.vector, FINE)[0].coords[:, 0].tolist()
    assert converged and parameters[:2].tolist() == pytest.approx(expected, abs=3e-5)


def test_the_two_steps_find_a_weak_target_beside_a_strong_one_off_the_grid_without_the_detector(monkeypatch):
    monkeypatch.setattr(estimator, "Explainer", None)
    found = summary(scattered(3, 60, 10, (0, 1), small_radar(True, 32)), 4, method="mlikes-relax")
    assert (found["found"], found["false_per_trial"]) == (1, 0) and found["rmse_over_crb"] < 1.5


def test_the_two_steps_take_a_planar_array():
    radar = tm.Radar([[0, 0], [0, 1]], [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]], tm.slow_time_code("binary", 2, 16))
    scene = tm.Scene([0.3, -0.2], [1.0, -2.0], [1, 0.05], elevation=[0.25, -0.4])
    found = tm.estimate(record(radar, (0, 1, 2), scene, 0.003), "mlikes-relax")
    assert [target.elevation for target in found.targets] == pytest.approx([0.25, -0.4], abs=0.02)


def test_peaks_wrap_in_doppler_but_not_in_angle():
    height = torch.zeros(4, 6)
    height[0, 0], height[0, 5], height[3, 0], height[2, 2], height[2, 3] = 5, 6, 4, 1, 1
    cells, is_peak = find_peaks(height, 2, 9)
    assert [divmod(cell, height.shape[1]) for cell in cells[is_peak].tolist()] == [(0, 5), (3, 0), (2, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "music"}, "unknown method"),
        ({"false_alarm_rate": 0}, "between 0 and 1"),
        ({"count": 99}, "cannot determine"),
        ({"noise_std": -1}, "positive"),
        ({"max_memory_gb": 1e-6}, r"would need [\d.e-]+ GB"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.estimate(record(), **options)


def test_a_reflector_is_reported_without_being_scored():
    scenario = scattered(1, 0, 10, (0, 1))
    study = tm.monte_carlo(replace(scenario, prior=replace(scenario.prior, reflectors=(ListedTarget(0.05, 0, 5),))), 1)
    assert (len(study.trials[0].result.targets), len(study.trials[0].outcomes), study.trials[0].false_reports) == (
        2,
        1,
        0,
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_single_pulse_gives_an_angle_and_no_doppler(method):
    radar = tm.Radar([0], np.arange(16) / 2, np.ones((1, 1)))
    target = tm.estimate(record(radar, range(16), tm.Scene(0.31, 0, 1), 0.01), method).targets[0]
    assert target.angle == pytest.approx(0.31, abs=1e-3) and target.doppler_std > 3


def test_each_element_may_have_its_own_known_noise():
    found = tm.estimate(record(noise_std=torch.ones(2, 2) / 10), noise_std=[[0.1], [0.2]], workers=1)
    assert [result.noise_std for result in found] == pytest.approx([0.1, 0.1, 0.2, 0.2])
    with pytest.raises(IndexError, match="each of the batch axes"):
        found[1]
