import json
import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchmix as tm
from tests.helpers import ROOT, mask, small_radar
from torchmix.design import ReceiverDesign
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
def study(cli):
    Path("study.yaml").write_text(STUDY)
    return cli


def assert_learned(folder):
    learned, _, mean_echo, zero, paper = json.loads((Path(folder) / "comparison.json").read_text())["designs"]
    assert learned["precise_receivers"] == [0, 4]
    assert learned["loss_db"] < mean_echo["loss_db"] + 0.2 < min(zero["loss_db"], paper["loss_db"])


def test_design_finds_the_reflector_and_the_edges_and_resumes_exactly(study):
    assert study("design study.yaml --out whole").code == 0
    assert_learned("whole")
    radar, adc = tm.load_design("whole/design.npz")
    restored = ReceiverDesign.load_from_checkpoint("whole/design.ckpt", weights_only=True).quantizer()
    assert torch.equal(restored.thresholds, adc.thresholds) and adc.thresholds.dtype == torch.complex128
    assert "loss_db" in Path("whole/lightning_logs/version_0/metrics.csv").read_text()

    assert "stopped at step 100" in study("design study.yaml --out parts --trainer.max_steps=100").err
    assert study("design study.yaml --out parts --ckpt_path last").code == 0
    assert torch.equal(tm.load_design("parts/design.npz")[1].thresholds, adc.thresholds)
    Path("other.yaml").write_text(STUDY.replace("amplitude: 20", "amplitude: 5"))
    assert "another config" in study("design other.yaml --out parts --ckpt_path last").err

    assert study("simulate study.yaml --design whole/design.npz --out c.npz").code == 0
    assert torch.equal(tm.load_capture("c.npz").thresholds, adc.thresholds)
    assert "precise receivers [0, 4]" in study("crb study.yaml --design whole/design.npz").out
    tm.save_capture("full.npz", tm.Capture(radar, adc.thresholds + 0.3 - 0.2j))
    assert study("quantize full.npz --design whole/design.npz --out mixed.npz").code == 0
    assert (tm.load_capture("mixed.npz").samples[1:4] == 1 - 1j).all()


def test_two_processes_train_one_design(study):
    options = "--trainer.devices 2 --trainer.strategy ddp --trainer.accelerator cpu"
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, "-m", "torchmix", *f"design study.yaml --out ddp {options}".split()]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 0 and "2 processes" in done.stderr, done.stderr
    assert done.stdout.count("CRB loss") == 1
    assert_learned("ddp")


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
    ],
)
def test_bad_options_are_named(study, options, message):
    run = study(f"design study.yaml --out out {options}")
    assert run.code == 2 and message in run.err


@pytest.mark.parametrize("name", ["open-road", "leakage", "placement", "drifting-reflector", "wide-array"])
def test_shipped_designs_are_their_checkpoints_and_match_or_beat_the_mean_echo(name):
    scenario, (radar, adc) = (
        tm.load_scenario(ROOT / f"configs/{name}.yaml"),
        tm.load_design(ROOT / f"checkpoints/{name}.npz"),
    )
    trained = ReceiverDesign.load_from_checkpoint(ROOT / f"checkpoints/{name}.ckpt", weights_only=True).quantizer()
    assert torch.equal(trained.thresholds, adc.thresholds) and torch.equal(trained.high_precision, adc.high_precision)
    assert torch.equal(radar.code, scenario.radar.code)
    scenes, placement = FreshScenes(scenario, 9), adc.high_precision[None]
    margin = -0.2 if name == "drifting-reflector" else 0.05
    assert scenes.loss(adc.thresholds)(placement) < scenes.loss(scenario.prior.mean_echo(radar))(placement) + margin
