"""Thresholds that follow the echo."""

from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchmix as tm
from tests.helpers import CONFIG, SCENE, mask, scattered, small_radar
from tests.sensors import REAL, UP
from torchmix.design import ReceiverDesign, SceneDataset
from torchmix.design.dataset import from_batch
from torchmix.design.objective import CrbTrace
from torchmix.detection.detector import Detector

RADAR, LOOP = small_radar(pulses=32), tm.Following([10, 20], latency=2)
RAW_SCENE = tm.Scene(SCENE.angle, SCENE.doppler, SCENE.amplitude, [0.9, 1.7])


def adc_for(radar, precise=(2, 3), **more):
    return tm.MixedQuantizer(mask(precise), tm.level_thresholds(radar, 2.5), **more)


@pytest.mark.parametrize("timing", [{}, UP, REAL], ids=["bin", "fmcw", "real"])
def test_the_prediction_is_the_echo_to_within_the_noise_at_the_pulses_to_come(timing):
    radar, past = small_radar(pulses=32, **timing), (torch.arange(32) < 20).expand(4, -1)
    predicted = tm.predict_thresholds(tm.simulate(radar, RAW_SCENE, adc_for(radar, valid=past), 0.02))
    assert predicted.dtype == RAW_SCENE.echo(radar).dtype
    assert (predicted - RAW_SCENE.echo(radar))[:, 20:].abs().square().mean().sqrt() < 0.02


def test_each_update_starts_from_the_last_fit(monkeypatch):
    starts, start, memory = [], Detector.start, {}
    monkeypatch.setattr(Detector, "start", lambda *a, **k: starts.append(start(*a, **k)) or starts[-1])
    for seen in (16, 24):
        capture = tm.simulate(RADAR, SCENE, adc_for(RADAR, valid=(torch.arange(32) < seen).expand(4, -1)), 0.02)
        warm = tm.predict_thresholds(capture, memory)
    assert [fit.order for fit in starts] == [0, 2] and torch.allclose(warm, tm.predict_thresholds(capture), atol=2e-3)


@pytest.mark.parametrize("timing", [{}, UP], ids=["bin", "raw"])
def test_no_threshold_depends_on_a_sample_that_its_update_cannot_have_seen(timing):
    radar = small_radar(pulses=32, **timing)
    analog = tm.simulate(radar, RAW_SCENE, tm.MixedQuantizer([True] * 4), 0.02).samples

    def first_changed(pulse):
        other = torch.cat([analog[:, :pulse], analog[:, pulse:] + 0.03], 1)
        differs = LOOP.closed_loop(radar, adc_for(radar), other).thresholds != plain
        return min([32, *differs.transpose(0, 1).flatten(1).any(1).nonzero().flatten().tolist()])

    plain = LOOP.closed_loop(radar, adc_for(radar), analog).thresholds
    assert [first_changed(pulse) for pulse in (7, 8, 17, 18)] == [10, 20, 20, 32]


def test_the_dac_has_only_its_own_levels():
    loop = replace(LOOP, dac_bits=3, dac_range=1.4, spread=1.0)
    levels = torch.view_as_real(tm.simulate(RADAR, SCENE, adc_for(RADAR), 0.02, following=loop).thresholds).unique()
    assert levels.tolist() == pytest.approx(np.linspace(-1.4, 1.4, 8))


def test_following_comes_near_the_limit_of_a_sign_and_the_estimator_meets_that_bound():
    plain = scattered(2, 40, 15, (0, 1), RADAR)
    study = tm.monte_carlo(replace(plain, adc=replace(plain.adc, following=LOOP)), 12, workers=1)
    ideal = tm.crb(RADAR, plain.trials(12).truth, tm.MixedQuantizer([True] * 4), plain.prior.noise_std).doppler_std
    ratio = np.array([[o.root_crb[1] for o in trial.outcomes] for trial in study.trials]) / ideal.numpy()
    # Two of four receivers alone would lose 3 dB, and signs exactly on the echo 0.9 dB.
    assert 0.9 < np.mean(20 * np.log10(ratio)) < 2.3 and 0.75 < study.summary()["rmse_over_crb"] < 1.3


@pytest.mark.parametrize(
    ("cause", "entry"),
    [
        ("increasing", "{updates: [8, 4]}"),
        ("must see 2 pulses", "{updates: 4, latency: 3}"),
        ("needs dac_range", "{updates: 4, dac_bits: 8}"),
        ("between 1 and 15", "{updates: [4, 16]}"),
        ("updates is missing", "{latency: 1}"),
    ],
)
def test_a_config_that_cannot_close_the_loop_is_refused(cause, entry, tmp_path):
    (tmp_path / "c.yaml").write_text(CONFIG.replace("adc:", f"adc:\n  following: {entry}"))
    with pytest.raises(tm.InputError, match=cause):
        tm.load_scenario(tmp_path / "c.yaml")


def test_a_designs_forecast_of_the_loss_is_that_of_the_real_loop():
    plain = scattered(2, 40, 15, (0, 1), RADAR)
    adc, noise_std, precise = adc_for(RADAR, (0, 1)), plain.prior.noise_std, tm.MixedQuantizer([True] * 4)
    draw = from_batch(SceneDataset(plain.prior, RADAR, 12).batch, RADAR)
    closed = tm.simulate(RADAR, draw.targets, adc, noise_std, following=LOOP).quantizer()
    forecast, real = CrbTrace(RADAR, draw, adc, following=LOOP), CrbTrace(RADAR, draw, closed)
    assert float(forecast(adc.placement[None])) == pytest.approx(float(real(adc.placement[None])), abs=0.3)
    assert float(real(precise.placement[None])) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step)")
def test_training_narrows_a_spread_that_is_too_wide_and_its_checkpoint_keeps_it(tmp_path):
    prior = scattered(2, 20, 15).prior
    design = ReceiverDesign(RADAR, mask([0, 1]), 1.5, learn="spread", steps=12, following=replace(LOOP, spread=3.0))
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(max_steps=12, precision="64-true", accelerator="cpu", **quiet)
    trainer.fit(design, DataLoader(SceneDataset(prior, RADAR, 96), 8))
    trainer.save_checkpoint(tmp_path / "d.ckpt")
    assert 2.7 < design.following.spread < 2.9  # Adam's steps are 0.02 at most
    assert ReceiverDesign.load_from_checkpoint(tmp_path / "d.ckpt", weights_only=True).following == design.following
