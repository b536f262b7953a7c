"""Any method on any scenes, and what a study says of them."""

import json
import math
from functools import partial

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import SCENE, mask, record, scattered, small_radar
from torchmix.studies.intervals import rms_interval, share_interval

RADAR, GRID = small_radar(), tm.Grid.even_in_sine(32, 32)
SCENARIO = tm.make_scenario(RADAR, SCENE, mask([0, 1]), 0.05)


def shifted(capture, by=0.0, count=2):
    truth = capture.truth[:count]
    return tm.Scene(truth.angle + by, truth.doppler, truth.amplitude)


def test_a_function_is_scored_as_it_errs_and_cannot_lower_the_bound_by_losing_a_target():
    whole, half = (tm.monte_carlo(SCENARIO, 3, partial(shifted, by=0.01, count=n)).summary() for n in (2, 1))
    assert (whole["found"], half["found"], whole["angle_rmse_deg"]) == (1, 0.5, pytest.approx(math.degrees(0.01)))
    assert whole["angle_crb_deg"] == half["angle_crb_deg"] and math.isnan(whole["error_over_std"])


def test_a_sweep_compares_names_and_functions_on_a_grid():
    methods = {"truth": shifted, "slim": "slim", "filter": "matched-filter", "ml": "ml"}
    table = tm.sweep(SCENARIO, 2, methods, grid=GRID, workers=1).table()
    assert table["method"].tolist() == list(methods) and table["found"][[0, 1, 3]].tolist() == [1] * 3
    assert table["angle_rmse_deg"][0] == 0 < table["angle_rmse_deg"][3] < table["angle_rmse_deg"][2]


@pytest.mark.parametrize(
    ("method", "cause"), [(lambda c: 1 / 0, "ZeroDivisionError"), (lambda c: [], "must return the Scene")]
)
def test_a_bad_function_fails_its_trial_with_the_cause(method, cause):
    with pytest.warns(UserWarning, match=f"2 of 2 trials failed.*{cause}"):
        study = tm.monte_carlo(SCENARIO, 2, method)
    assert study.trials[1].result.status == "failed" and study.summary()["found"] == 0


def test_unknown_methods_and_empty_sweeps_are_refused():
    with pytest.raises(tm.InputError, match=r"unknown method .music..*iaa"):
        tm.sweep(SCENARIO, 1, ["ml", "music"])
    with pytest.raises(tm.InputError, match="method must be a list"):
        tm.sweep(SCENARIO, 1, [])


def test_a_folder_never_mixes_methods_or_scenes(tmp_path):
    first = tm.monte_carlo(SCENARIO, 2, shifted, out=tmp_path)
    assert tm.monte_carlo(SCENARIO, 3, shifted, out=tmp_path).summary()["found"] == first.summary()["found"] == 1
    same_start = tm.make_scenario(
        RADAR, tm.Scene([[0.35, -0.6], [0, 1]], SCENE.doppler, SCENE.amplitude), mask([0, 1]), 0.05
    )
    for scenario, method in ((SCENARIO, partial(shifted, by=1e-3)), (SCENARIO, "iaa"), (same_start, shifted)):
        with pytest.raises(tm.InputError, match="choose another folder"):
            tm.monte_carlo(scenario, 4, method, out=tmp_path)


def test_a_study_by_the_earlier_two_steps_opens_but_is_not_extended(tmp_path):
    expected = tm.monte_carlo(SCENARIO, 1, "mlikes-relax", out=tmp_path).summary()["angle_rmse_deg"]
    header = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps({key: x for key, x in header.items() if key != "revision"}))
    assert tm.monte_carlo(SCENARIO, 1, "mlikes-relax", out=tmp_path).summary()["angle_rmse_deg"] == expected
    with pytest.raises(tm.InputError, match="earlier form"):
        tm.monte_carlo(SCENARIO, 2, "mlikes-relax", out=tmp_path)


def test_scenes_come_from_a_batch_in_turn_or_from_a_function():
    batch = tm.make_scenario(RADAR, tm.Scene([0.1, 0.7], 1.0, [[1, 0], [1, 0.1]]), mask([0]), 0.1)
    assert [len(batch.trial(k).truth.angle) for k in range(3)] == [1, 2, 1]
    assert [batch.prior.at_snr(20).scene(RADAR, k, None)[1] for k in range(2)] == pytest.approx([0.1, 0.01])
    drawn = tm.make_scenario(RADAR, lambda rng: tm.Scene(rng.random(), 1.0, 1.0), record().quantizer(), 0.1)
    assert drawn.trial(1).truth.angle == drawn.trial(1).truth.angle != drawn.trial(0).truth.angle
    assert drawn.trial(1).thresholds.equal(record().thresholds)


def test_a_pair_is_resolved_if_each_has_its_own_report_also_after_resuming(tmp_path):
    pair = tm.Scene([0.0, 0.15], 1.0, 1.0)
    capture = record(scene=pair, noise_std=torch.full((3,), 0.1))
    found = tm.Scene([[0.01, 0.14], [0.07, 0.0], [0.0, 0.05]], 1.0, [[1, 1], [2, 0], [1, 1]])
    assert [trial.resolved for trial in tm.score(capture, found).trials] == [(True,), (False,), (False,)]
    scenario = tm.make_scenario(RADAR, pair, mask([0]), 0.1)
    assert [tm.monte_carlo(scenario, 1, shifted, out=tmp_path).summary()["resolved"] for _ in range(2)] == [1, 1]


def test_score_agrees_with_a_study():
    captures = SCENARIO.trials(3)
    own, expected = tm.score(captures, tm.estimate(captures, workers=1)), tm.monte_carlo(SCENARIO, 3, workers=1)
    assert own.summary() == pytest.approx(expected.summary(), nan_ok=True)


def test_intervals_cover_the_truth_when_a_trials_targets_go_together():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        values = (0.8 * rng.normal(size=(40, 1)) + 0.6 * rng.normal(size=(40, 5))).tolist()
        share, rms = share_interval([[x > 0 for x in row] for row in values]), rms_interval(values)
        covered.append([share[0] < 0.5 < share[1], rms[0] < 1 < rms[1]])
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.035)
    assert share_interval([[True]] * 100) == pytest.approx((0.963, 1), abs=1e-3)


def test_power_and_bit_rate_follow_the_stated_model():
    model = tm.AdcPower(1e-13, precise_bits=10, sample_rate_hz=1e9)
    fixed, switched = (tm.MixedQuantizer(x, bits=2, step=1) for x in (mask([0]), tm.switching_schedule(4, 16)))
    assert [model.watts(RADAR, x) for x in (fixed, switched)] == pytest.approx([2e-4 * (1024 + n * 4) for n in (3, 4)])
    assert model.bits_per_second(RADAR, fixed) == model.bits_per_second(RADAR, switched) == 32e9


def test_wrong_lobes_are_predicted_and_a_design_that_has_them_is_not_the_best():
    radar = tm.Radar([0], np.arange(6) / 2, np.ones((1, 16)))
    scenario = scattered(2, 50, 10, (0, 1), radar)
    done = tm.sweep(scenario, 20, placement=[[0, 5], [0, 1]], workers=1)
    table, capture = done.table(), scenario.trial(0)
    assert table["angle_crb_deg"][0] < table["angle_crb_deg"][1] and table["is_best"].tolist() == [False, True]
    assert table["angle_lobes_deg"][0] > 10 * table["angle_lobes_deg"][1] and table["wrong_lobe"][0] > 0.2
    ranked = tm.rank_placements(radar, capture.truth, capture.quantizer(), capture.noise_std, objective="lobes")
    assert ranked["precise_receivers"][0, 1] - ranked["precise_receivers"][0, 0] == 1
    assert tm.plots.plot(done, x="power_w").axes[0].get_xlabel() == "ADC power (W)"
