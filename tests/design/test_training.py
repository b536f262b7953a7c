import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchmix as tm
from tests.children import in_place_of_spawn, run_python
from tests.helpers import ROOT, mask, small_radar
from torchmix.design import ReceiverDesign, SceneDataset
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.studies.comparison import FreshScenes

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step)")
STUDY = """\
radar: {tx_positions: [0], rx_positions: {count: 5, spacing: 0.5}, code: binary, pulses: 8}
adc: {precise_receivers: [1, 2]}
scene:
  random: {count: 1}
  reflectors: {angle_deg: 3, doppler_rad: 0, amplitude: 20}
  noise_std: 0.5
design: {steps: 200, batch_size: 8, scenes: 400, comparison_trials: 2}
trainer: {enable_progress_bar: false}
"""


@pytest.fixture
def study(cli, monkeypatch):
    """The pictures of a design are left to the manual's examples."""
    monkeypatch.setattr("torchmix.studies.comparison._BATCHES", 2)
    monkeypatch.setattr("torchmix.plots.figures.save_figure", lambda *_: None)
    Path("study.yaml").write_text(STUDY)
    return cli


@pytest.fixture
def no_comparison(monkeypatch):
    monkeypatch.setattr("torchmix.cli.design.compare_designs", lambda *_: [])
    monkeypatch.setattr("torchmix.cli.design._report", lambda *_: None)


def assert_learned(folder):
    learned, _, mean_echo, zero, paper = json.loads((Path(folder) / "comparison.json").read_text())["designs"]
    assert learned["precise_receivers"] == [0, 4]
    assert learned["loss_db"] < mean_echo["loss_db"] + 0.2 < min(zero["loss_db"], paper["loss_db"])


def test_design_finds_the_reflector_and_the_edges_and_resumes_exactly(study, request):
    Path("study.yaml").write_text(shorter := STUDY.replace("steps: 200", "steps: 140"))
    assert study("design study.yaml --out whole").code == 0
    assert_learned("whole")
    radar, adc = tm.load_design("whole/design.npz")
    restored = ReceiverDesign.load_from_checkpoint("whole/design.ckpt", weights_only=True).quantizer()
    assert torch.equal(restored.thresholds, adc.thresholds) and adc.thresholds.dtype == torch.complex128
    assert "loss_db" in Path("whole/lightning_logs/version_0/metrics.csv").read_text()

    request.getfixturevalue("no_comparison")
    assert "stopped at step 103" in study("design study.yaml --out parts --trainer.max_steps=103").err  # in mid-epoch
    resumed = study("design study.yaml --out parts --ckpt_path last")
    assert resumed.code == 0 and "warning: You" not in resumed.err
    assert torch.equal(tm.load_design("parts/design.npz")[1].thresholds, adc.thresholds)
    Path("other.yaml").write_text(shorter.replace("amplitude: 20", "amplitude: 5"))
    assert "another config" in study("design other.yaml --out parts --ckpt_path last").err

    assert study("simulate study.yaml --design whole/design.npz --out c.npz").code == 0
    assert torch.equal(tm.load_capture("c.npz").thresholds, adc.thresholds)
    assert "precise receivers [0, 4]" in study("crb study.yaml --design whole/design.npz").out
    tm.save_capture("full.npz", tm.Capture(radar, adc.thresholds + 0.3 - 0.2j))
    assert study("quantize full.npz --design whole/design.npz --out mixed.npz").code == 0
    assert (tm.load_capture("mixed.npz").samples[1:4] == 1 - 1j).all()


@pytest.fixture
def loopback():
    """Lightning's launchers also write to the environment."""
    local = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with mock.patch.dict(os.environ, local):
        yield "--trainer.devices 2 --trainer.accelerator cpu"


def stored_step(path):
    checkpoint = torch.load(path, weights_only=True)
    assert checkpoint["optimizer_states"][0]["state"]
    return checkpoint["global_step"]


def test_two_processes_train_one_design(study, loopback):
    Path("study.yaml").write_text(STUDY.replace("steps: 200", "steps: 70"))  # each has twice the scenes
    script = """
import runpy
from torchmix.plots import figures
from torchmix.studies import comparison
comparison._BATCHES, figures.save_figure = 2, lambda *_: None
runpy.run_module("torchmix", run_name="__main__", alter_sys=True)
"""
    status, out, err = run_python(script, *f"design study.yaml --out ddp {loopback} --trainer.strategy ddp".split())
    assert status == 0 and "2 processes" in err, err
    assert out.count("CRB loss") == 1
    assert_learned("ddp")


def test_spawned_processes_hand_back_their_design_step_and_optimizer(study, loopback, no_comparison):
    Path("study.yaml").write_text(STUDY.replace("steps: 200", "steps: 12"))
    with in_place_of_spawn():
        run = study(f"design study.yaml --out ddp {loopback} --trainer.strategy ddp_spawn")
    assert run.code == 0 and "stopped at" not in run.err and stored_step("ddp/design.ckpt") == 12
    trained = ReceiverDesign.load_from_checkpoint("ddp/design.ckpt", weights_only=True).quantizer()
    torch.testing.assert_close(tm.load_design("ddp/design.npz")[1].state_dict(), trained.state_dict())


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_keeps_the_run_and_says_how_to_go_on(study, no_comparison, monkeypatch, number, status):
    def signalled(self, *args, step=ReceiverDesign.training_step):
        if self.global_step == 12:
            signal.raise_signal(number)
        return step(self, *args)

    Path("study.yaml").write_text(STUDY.replace("steps: 200", "steps: 20").replace("bar: false", "bar: true"))
    with monkeypatch.context() as patch:
        patch.setattr(ReceiverDesign, "training_step", signalled)
        run = study("design study.yaml --out parts")
    assert run.code == status and "--ckpt_path last" in run.err and "step 12 of 20" in run.err and "\r" not in run.err
    assert stored_step("parts/interrupted.ckpt") == 13 and not Path("parts/design.npz").exists()
    assert [study(f"design study.yaml --out {rest}").code for rest in ("parts --ckpt_path last", "whole")] == [0, 0]
    assert torch.equal(*(tm.load_design(f"{name}/design.npz")[1].thresholds for name in ("parts", "whole")))
    assert not Path("parts/interrupted.ckpt").exists()


def test_options_that_lightning_spells_otherwise_work(study, no_comparison):
    options = "--trainer.logger csv --trainer.val_check_interval 60 --trainer.max_steps 60"
    assert study(f"design study.yaml --out out {options} --trainer.precision bf16-mixed").code == 0
    assert "val_loss_db" in Path("out/lightning_logs/version_0/metrics.csv").read_text()


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_one_shot_and_several_loaders_and_autocast_leave_the_loss_alone(precision):
    radar = small_radar()
    scenes = SceneDataset(ScenePrior(0.3, scattered=ScatteredTargets(2)), radar, 80).batch
    scenes = {key: x.to(torch.complex64 if x.is_complex() else torch.float32) for key, x in scenes.items()}
    batches = [{key: x[first : first + 4] for key, x in scenes.items()} for first in range(0, 80, 4)]
    module = ReceiverDesign(radar, mask([1]), 2.0, steps=20)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=1, precision=precision, accelerator="cpu", **quiet)
    loaders = [DataLoader([batch], batch_size=None) for batch in batches[:2]]
    trainer.fit(module, iter(batches), loaders)
    assert trainer.global_step == 20
    logged = trainer.validate(module, loaders, verbose=False)[1]["val_loss_db/dataloader_idx_1"]
    scene = tm.Scene(*(batches[1][key] for key in ("angle", "doppler", "amplitude")))
    mixed, ideal = (
        tm.crb(radar, scene, adc, 0.3).matrix for adc in (module.quantizer(), tm.MixedQuantizer([True] * 4))
    )
    expected = 10 * (mixed / ideal).diagonal(dim1=1, dim2=2)[:, :4].mean(1).log10().mean()
    assert logged == pytest.approx(expected.item(), abs=1e-3)


def test_a_step_that_is_far_too_large_is_learned(study):
    Path("study.yaml").write_text(
        STUDY.replace("[1, 2]}", "[], bits: 3, step: 2.5, thresholds: zero}")
        .replace("amplitude: 20", "amplitude: 0")
        .replace("steps: 200", "learn: step, anneal: 1, steps: 150")
    )
    assert study("design study.yaml --out out").code == 0
    learned, *_, zero, _ = json.loads(Path("out/comparison.json").read_text())["designs"]
    assert learned["loss_db"] < min(zero["loss_db"] - 2, 0.5) and 0.3 < tm.load_design("out/design.npz")[1].step < 0.7


def test_a_code_is_learned_for_a_known_direction_and_the_other_commands_take_it(study, brief_comparison):
    Path("beam.yaml").write_text("""
radar: {tx_positions: [0, 0.5], rx_positions: [0, 1, 2], code: binary, pulses: 8}
adc: {switched: 1, thresholds: zero}
scene: {targets: {angle_deg: 20, doppler_rad: 1, amplitude: 1, phase_spread_deg: 180}, noise_std: 2}
design: {learn: [code, placement], anneal: 1, steps: 80, batch_size: 8, comparison_trials: 1}
""")
    assert study("design beam.yaml --out out").code == 0
    radar, _ = tm.load_design("out/design.npz")
    assert tm.Scene(np.radians(20), 0, 1).echo(radar).abs().square().mean() > 3  # of at most 4; the start has about 2
    assert torch.allclose(radar.code.abs(), torch.ones(2, 8).double())
    assert study("simulate beam.yaml --design out/design.npz --out c.npz").code == 0
    assert torch.equal(tm.load_capture("c.npz").radar.code, radar.code)


def test_raw_thresholds_find_a_chip_of_the_leakage(study):
    Path("raw.yaml").write_text("""
radar: {tx_positions: [0], rx_positions: [0, 0.5, 1], code: binary, pulses: 4, waveform: {kind: m-sequence, chips: 63},
        sample_rate_hz: 1e9, pulse_interval_s: 1e-5}
adc: {precise_receivers: [0]}
scene: {random: {count: 1}, reflectors: {range_m: 0, angle_deg: 9, doppler_rad: 0, amplitude: 20}, noise_std: 1}
design: {learn: thresholds, steps: 120, comparison_trials: 1}
""")
    assert study("design raw.yaml --out out").code == 0
    radar, adc = tm.load_design("out/design.npz")
    chip = tm.Scene(np.radians(9), 0, 20, 0).echo(radar)[1:, :, :1]
    torch.testing.assert_close(*(torch.view_as_real(x).abs() for x in (adc.thresholds[1:], chip)), atol=0.5, rtol=0)
    designs = {design["name"]: design for design in json.loads(Path("out/comparison.json").read_text())["designs"]}
    assert designs["learned"]["loss_db"] < designs["mean echo, best placement"]["loss_db"] - 1


@pytest.mark.parametrize(("per", "shape"), [("pulse", (1, 16)), ("receiver", (4, 1))])
def test_a_users_dataset_trains_a_dac_schedule(per, shape):
    item = {"angle": torch.zeros(1), "doppler": torch.zeros(1), "amplitude": torch.tensor([1 - 3j]), "noise_std": 0.7}
    radar = tm.Radar([0], small_radar().rx_positions, np.ones((1, 16)))
    module = ReceiverDesign(radar, mask([1]), 3.0, learn="thresholds", per=per, limit=3, levels=4, steps=80, anneal=5)
    trainer = lightning.Trainer(max_steps=80, precision="64-true", accelerator="cpu", barebones=True)
    trainer.fit(module, DataLoader([item] * 80))
    adc = module.quantizer()
    assert adc.high_precision.tolist() == [False, True, False, False] and adc.thresholds.shape == shape
    assert (adc.thresholds.expand(4, 16)[[0, 2, 3]] == 1 - 3j).all()


def test_without_lightning_the_rest_works_and_design_says_what_to_install(study):
    script = """
import sys
sys.modules["lightning"] = None
from torchmix.cli.main import main
assert "matplotlib" not in sys.modules and main(["crb", "study.yaml"]) == 0
sys.exit(main(["design", "study.yaml", "--out", "out"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "pip install lightning" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trainer.max_step 3", "did you mean 'max_steps'"),
        ("--steps 3", "trainer options look like"),
        ("--ckpt_path study.yaml", "not a design checkpoint"),
        ("--ckpt_path last", "no checkpoint"),
        ("--trainer.precision bf16-true", "use 64-true"),
        ("--trainer.logger wandb", "csv, tensorboard or false"),
        ("--trainer.val_check_interval 500 --trainer.check_val_every_n_epoch 1", "val_check_interval"),
        ("--trainer.max_time soon", "trainer options"),
        ("--trainer.gradient_clip_val much", "trainer options"),
    ],
)
def test_bad_options_are_named(study, options, message):
    run = study(f"design study.yaml --out out {options}")
    assert run.code == 2 and message in run.err


@pytest.mark.parametrize(
    "name", ["open-road", "leakage", "placement", "drifting-reflector", "wide-array", "raw-leakage"]
)
def test_shipped_designs_are_their_checkpoints_and_match_or_beat_the_mean_echo(name, monkeypatch):
    monkeypatch.setattr("torchmix.studies.comparison._BATCHES", 4)
    scenario, (radar, adc) = (
        tm.load_scenario(ROOT / f"configs/{name}.yaml"),
        tm.load_design(ROOT / f"checkpoints/{name}.npz"),
    )
    trained = ReceiverDesign.load_from_checkpoint(ROOT / f"checkpoints/{name}.ckpt", weights_only=True).quantizer()
    assert torch.equal(trained.thresholds, adc.thresholds) and torch.equal(trained.high_precision, adc.high_precision)
    assert torch.equal(radar.code, scenario.radar.code)
    scenes, placement = FreshScenes(scenario, 9), adc.high_precision[None]
    margin = {"drifting-reflector": -0.2, "raw-leakage": -3}.get(name, 0.05)
    echo = scenario.prior.mean_echo(radar)
    rule = tm.MixedQuantizer(adc.high_precision, echo.mean(-1, keepdim=True) if radar.is_raw else echo)
    assert scenes.loss(adc)(placement) < scenes.loss(rule)(placement) + margin


def test_the_shipped_schedule_beats_an_even_one_without_wrong_lobes(monkeypatch):
    monkeypatch.setattr("torchmix.studies.comparison._BATCHES", 4)
    scenes = FreshScenes(tm.load_scenario(ROOT / "configs/switched.yaml"), 9)
    adc, even = tm.load_design(ROOT / "checkpoints/switched.npz")[1], tm.MixedQuantizer(tm.switching_schedule(16, 64))
    trained = ReceiverDesign.load_from_checkpoint(ROOT / "checkpoints/switched.ckpt", weights_only=True).quantizer()
    assert torch.equal(trained.high_precision, adc.high_precision) and (adc.high_precision.sum(0) == 1).all()
    assert scenes.own_loss(adc, "lobes") < scenes.own_loss(even, "weighted") - 1
