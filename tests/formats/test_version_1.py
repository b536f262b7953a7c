"""Files as format version 1 stored them. They are never regenerated: every later release must open them."""

import shutil
from pathlib import Path

import pytest
import torch

import torchmix as tm
from torchmix.design import ReceiverDesign
from torchmix.studies import monte_carlo

STORED = Path(__file__).parent / "v1"


@pytest.mark.parametrize("name", ["capture.npz", "capture-v7.mat", "capture-v73.mat"])
def test_captures_are_what_their_config_still_gives(name):
    capture, expected = tm.load_capture(STORED / name), tm.load_scenario(STORED / "config.yaml").trials(2)
    for field in ("samples", "thresholds", "high_precision", "noise_std"):
        torch.testing.assert_close(getattr(capture, field), getattr(expected, field))
    torch.testing.assert_close(vars(capture.radar), vars(expected.radar))
    torch.testing.assert_close(vars(capture.truth), vars(expected.truth))


def test_results():
    (target,) = tm.load_estimate(STORED / "targets.json")[1].targets
    assert (target.angle_deg, target.velocity_mps, target.amplitude) == pytest.approx((20, 3.41, 1), abs=0.2)


def test_a_study_resumes_without_a_new_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(monte_carlo, "_trial", lambda *_: pytest.fail("a stored trial ran again"))
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    assert tm.monte_carlo(tm.load_scenario(STORED / "config.yaml"), 2, out=folder, workers=1).summary()["found"] == 1


def test_a_design_and_its_checkpoint():
    trained = ReceiverDesign.load_from_checkpoint(STORED / "design.ckpt", weights_only=True).quantizer()
    torch.testing.assert_close(tm.load_design(STORED / "design.npz")[1].state_dict(), trained.state_dict())


def test_training_goes_on_from_a_checkpoint(cli, brief_comparison):
    assert cli(f"design {STORED / 'config.yaml'} --out more --ckpt_path {STORED / 'design.ckpt'}").code == 0
    assert torch.equal(*(tm.load_design(folder / "design.npz")[1].thresholds for folder in (Path("more"), STORED)))
