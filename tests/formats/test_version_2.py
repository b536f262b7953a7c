"""Files as format version 2 stored them. They are never regenerated: every later release must open them."""

import shutil
from pathlib import Path

import pytest
import torch

import torchmix as tm
from torchmix.design import ReceiverDesign
from torchmix.studies import monte_carlo

STORED = Path(__file__).parent / "v2"


@pytest.mark.parametrize("name", ["capture.npz", "capture-v7.mat", "capture-v73.mat"])
def test_captures_are_what_their_config_still_gives(name):
    capture, expected = tm.load_capture(STORED / name), tm.load_scenario(STORED / "config.yaml").trials(2)
    for field in ("samples", "thresholds", "high_precision", "bits", "step", "full_scale", "valid", "noise_std"):
        torch.testing.assert_close(getattr(capture, field), getattr(expected, field))
    torch.testing.assert_close(vars(capture.radar), vars(expected.radar))
    torch.testing.assert_close(vars(capture.truth), vars(expected.truth))


def test_an_fmcw_frame_and_its_result():
    """Two targets, of which one is outside the stated angles, and its I/Q image."""
    stored, found = (
        tm.load_estimate(STORED / "targets.json"),
        tm.estimate(tm.load_capture(STORED / "fmcw.npz"), max_angle=0.1),
    )
    for result in (stored, found):
        (target,), suspect = result.targets, result.suspects[0]
        assert (target.range_m, target.angle, target.velocity_mps) == pytest.approx((8, 0, 3.87), abs=0.05)
        assert (suspect.range_m, suspect.angle) == pytest.approx((20, 0.3), abs=0.01) and "outside" in suspect.reason
        assert any("outside the stated" in sentence for sentence in result.misfit)


def test_a_calibration():
    capture = tm.load_capture(STORED / "fmcw.npz", calibration=STORED / "gains.npz")
    assert capture.rx_scales.tolist() == [1, 2, 0.5, 1] and capture.radar.code[:, :2].tolist() == [[1, 0], [0, 1j]]


def test_a_study_resumes_without_a_new_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(monte_carlo, "_trial", lambda *_: pytest.fail("a stored trial ran again"))
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    summary = tm.monte_carlo(tm.load_scenario(STORED / "config.yaml"), 2, out=folder, workers=1).summary()
    assert summary["found"] == 1 and summary["range_rmse_m"] < 0.1


def test_a_design_and_its_checkpoint():
    trained = ReceiverDesign.load_from_checkpoint(STORED / "design.ckpt", weights_only=True)
    radar, adc = tm.load_design(STORED / "design.npz")
    torch.testing.assert_close(adc.state_dict(), trained.quantizer().state_dict())
    torch.testing.assert_close(vars(radar), vars(trained.radar))


def test_training_goes_on_from_a_checkpoint(cli, brief_comparison):
    assert cli(f"design {STORED / 'config.yaml'} --out more --ckpt_path {STORED / 'step-4.ckpt'}").code == 0
    resumed, whole = (tm.load_design(folder / "design.npz")[1].state_dict() for folder in (Path("more"), STORED))
    torch.testing.assert_close(resumed, whole)
