"""Sweeps, batches of placements, and captures in a DataLoader."""

import csv
import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchmix as tm
from tests.helpers import CONFIG, SCENE, mask, record, relative_error, scattered, small_radar
from torchmix.studies import monte_carlo

RADAR = small_radar()
SCENARIO, LEVELS = scattered(2, 10, 20, radar=RADAR), tm.level_thresholds(RADAR, 2.0)


def test_each_row_is_the_study_of_its_setting_on_the_same_scenes_and_noise():
    done = tm.sweep(SCENARIO, 3, placement=[[0, 1, 2, 3], [0, 3]], snr_db=[20, 40], workers=1)
    table, alone = done.table(), replace(SCENARIO, adc=replace(SCENARIO.adc, high_precision=mask([0, 3])))
    assert list(zip(table["placement"], table["snr_db"], strict=True)) == [
        (p, s) for p in ("0 1 2 3", "0 3") for s in (20, 40)
    ]
    assert done.studies[2].summary() == tm.monte_carlo(alone, 3, workers=1).summary()
    # Only the same noise, ten times smaller, gives errors ten times smaller.
    for column, tolerance in (("angle_rmse_deg", 0.05), ("angle_crb_deg", 1e-6)):
        assert table[column][0] / table[column][1] == pytest.approx(10, rel=tolerance)


def test_a_configs_sweep_writes_its_files_and_a_longer_one_repeats_no_trial(cli, monkeypatch):
    ran, trial = [], monte_carlo._trial
    monkeypatch.setattr(monte_carlo, "_trial", lambda *job: ran.append(job[-1]) or trial(*job))
    for bits in ("2", "[1, 2]"):
        Path("s.yaml").write_text(f"{CONFIG}sweep: {{placement: Switched, thresholds: zero, bits: {bits}}}")
        run = cli("study s.yaml --trials 2 --out swept --workers 1 --json")
    rows = list(csv.DictReader(Path("swept/sweep.csv").read_text().splitlines()))
    assert ran == [0, 1, 0, 1] and [(row["placement"], row["bits"]) for row in rows] == [
        ("switched", "1"),
        ("switched", "2"),
    ]
    assert [row["angle_crb_deg"] for row in json.loads(run.out)["settings"]] == [
        float(x["angle_crb_deg"]) for x in rows
    ]
    assert float(rows[1]["angle_crb_deg"]) < float(rows[0]["angle_crb_deg"]) and Path("swept/sweep.png").exists()


@pytest.mark.parametrize(
    ("cause", "values"),
    [
        ("needs values", {}),
        ("must be a list", {"placement": "switched"}),
        ("distinct indices", {"placement": [[0], [7]]}),
        ("adc.following is given", {"thresholds": ["following"]}),
        ("bits must be", {"bits": [1, 12]}),
    ],
)
def test_a_bad_sweep_is_refused_before_any_trial(cause, values, tmp_path):
    with pytest.raises(tm.InputError, match=cause):
        tm.sweep(SCENARIO, 2, out=tmp_path / "out", **values)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["few", "many", "switched"])
def test_a_batch_of_placements_gives_each_ones_own_bound(kind):
    masks = [mask(pair) for pair in combinations(range(4), 2)][: 3 if kind == "few" else 6]
    masks = [tm.switching_schedule(4, 16, seed=k) for k in range(2)] if kind == "switched" else masks
    batch = tm.MixedQuantizer(torch.stack(masks), LEVELS)
    each = [tm.crb(RADAR, SCENE, tm.MixedQuantizer(one, LEVELS), [0.1, 0.3]).angle_std for one in masks]
    assert relative_error(tm.crb(RADAR, SCENE, batch, [0.1, 0.3]).angle_std, torch.stack(each)) < 1e-9
    with pytest.raises(tm.InputError, match="a batch of placements, which only the bounds"):
        tm.simulate(RADAR, SCENE, batch, 0.1)


def test_with_one_transmitter_the_edges_rank_first_and_have_aliases():
    radar = tm.Radar([0], np.arange(6) / 2, np.ones((1, 16)))
    ranked = tm.rank_placements(radar, SCENE, tm.MixedQuantizer(mask([0, 1], 6), 0.3), 0.05)
    best, ideal = (tm.crb(radar, SCENE, tm.MixedQuantizer(mask(x, 6), 0.3), 0.05) for x in ([0, 5], range(6)))
    ratios = torch.cat([best.angle_std / ideal.angle_std, best.doppler_std / ideal.doppler_std])
    assert ranked["precise_receivers"][0].tolist() == [0, 5] and len(ranked["loss_db"]) == 15
    assert ranked["loss_db"][0] == pytest.approx(10 * np.log10(float(ratios.square().mean())))
    assert ranked["has_aliases"].tolist() == [second - first > 1 for first, second in ranked["precise_receivers"]]


def test_a_stock_loader_batches_captures_and_scenes():
    trials = SCENARIO.trials(5)
    assert len(trials) == 5 and bool(trials[0]) and bool(trials[:0])
    (first, second), scenes = DataLoader(trials, 3), next(iter(DataLoader([SCENE] * 3, 3)))
    for name in ("samples", "thresholds", "noise_std"):
        assert torch.equal(torch.cat([getattr(first, name), getattr(second, name)]), getattr(trials, name))
    assert torch.equal(second.truth.angle, trials.truth.angle[3:]) and scenes.angle.shape == (3, 2)
    with pytest.raises(TypeError, match="no batch axis"):
        len(trials[0])
    with pytest.raises(tm.InputError, match="differ in high_precision"):
        next(iter(DataLoader([record(), record(precise=(1,))], 2)))
