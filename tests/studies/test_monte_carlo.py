from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import record, scattered, small_radar
from torchmix.bounds.ambiguity import alias_offsets
from torchmix.studies import monte_carlo
from torchmix.studies.scoring import score

SCENARIO = scattered(2, 10, 10, (0, 1), small_radar())


def test_an_interrupted_study_neither_loses_nor_repeats_a_trial(tmp_path, monkeypatch):
    expected, ran, run_trial = tm.monte_carlo(SCENARIO, 6, workers=1), [], monte_carlo._trial

    def interrupted(scenario, estimator, number):
        ran.append(number)
        if len(ran) == 4:
            raise KeyboardInterrupt
        return run_trial(scenario, estimator, number)

    monkeypatch.setattr(monte_carlo, "_trial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tm.monte_carlo(SCENARIO, 6, out=tmp_path, workers=1)
    assert tm.monte_carlo(SCENARIO, 6, out=tmp_path, workers=1).summary() == expected.summary()
    assert ran == [0, 1, 2, 3, 3, 4, 5]


@pytest.mark.parametrize("change", [{"seed": 1}, {"prior": replace(SCENARIO.prior, noise_std=0.2)}])
def test_a_folder_belongs_to_one_study(tmp_path, change):
    tm.monte_carlo(SCENARIO, 1, out=tmp_path)
    with pytest.raises(tm.InputError, match="another config"):
        tm.monte_carlo(replace(SCENARIO, **change), 1, out=tmp_path)


def test_a_trial_does_not_depend_on_how_many_there_are():
    assert torch.equal(SCENARIO.trials(5).samples[3], SCENARIO.trial(3).samples)


def test_scoring_tells_found_from_wrong_lobe_missed_and_false():
    capture = record(tm.Radar.paper(), scene=tm.Scene(np.arcsin([0.1, 0.33, -0.5]), [1, 2, 3], 1))
    reports = [tm.Target(np.arcsin(sine), doppler, 1, 1, 1) for sine, doppler in ((0.102, 1), (0.73, 2), (0.0, -1))]
    trial = score(
        0,
        capture,
        tm.Result(tm.Status.CONVERGED, tuple(reports)),
        alias_offsets(capture.radar, capture.high_precision),
        3,
    )
    assert [outcome.verdict for outcome in trial.outcomes] == ["found", "wrong_lobe", "missed"]
    assert trial.false_reports == 1 and trial.outcomes[0].error[0] == pytest.approx(0.002, rel=0.01)
