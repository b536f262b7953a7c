"""Files as format version 3 stored them. They are never regenerated: every later release must open them."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchmix as tm
from tests.io.boards import Setup
from torchmix.design import ReceiverDesign
from torchmix.studies import monte_carlo

STORED = Path(__file__).parent / "v3"


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat"])
def test_captures_are_what_their_config_still_gives(name):
    capture, expected = tm.load_capture(STORED / name), tm.load_scenario(STORED / "config.yaml").trial(0)
    for field in ("samples", "thresholds", "high_precision"):
        torch.testing.assert_close(getattr(capture, field), getattr(expected, field))
    torch.testing.assert_close(*(expected.truth.echo(x.radar, "exact") for x in (capture, expected)))
    torch.testing.assert_close(vars(capture.truth), vars(expected.truth))


def test_a_result_with_elevation():
    for found in (tm.load_estimate(STORED / "targets.json"), tm.estimate(tm.load_capture(STORED / "capture.npz"))):
        (target,) = found.targets
        place = target.range_m, target.angle_deg, target.elevation_deg, target.velocity_mps
        assert place == pytest.approx((1.2, 20, -10, 8), rel=0.02) and found.propagation == "exact"


def test_a_board(tmp_path):
    setup = Setup(masks=(1, 2, 4))
    (tmp_path / "a.cfg").write_text(setup.cfg())
    (tmp_path / "a.bin").write_bytes(setup.stream(samples := setup.tones(1)))
    capture = tm.load_capture(tmp_path / "a.bin", radar=tmp_path / "a.cfg", board=STORED / "board.yaml")
    heights, spacing = capture.radar.antennas[0][1], 0.0019 * capture.radar.carrier_hz / 299_792_458
    assert float(heights.max() - heights.min()) == pytest.approx(spacing)
    ideal = capture.samples[0] * torch.exp(-1j * capture.radar.rx_phases)[:, None, None]
    torch.testing.assert_close(ideal, torch.tensor(samples[0]) * torch.tensor([1, -1, 1, 1])[:, None, None])


def test_a_study_and_a_sweep_resume_without_a_new_trial(cli, monkeypatch):
    monkeypatch.setattr(monte_carlo, "_trial", lambda *_: pytest.fail("a stored trial ran again"))
    for folder, config, name in (("study", "config", "summary"), ("sweep", "following", "sweep")):
        shutil.copytree(STORED / folder, folder)
        run = cli(f"study {STORED / config}.yaml --trials 2 --workers 1 --json --out {folder}")
        again, stored = json.loads(run.out), json.loads((STORED / folder / f"{name}.json").read_text())
        for row, expected in zip(again.get("settings", [again]), stored.get("settings", [stored]), strict=True):
            assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_a_design_and_its_checkpoint():
    trained = ReceiverDesign.load_from_checkpoint(STORED / "design.ckpt", weights_only=True)
    radar, adc = tm.load_design(STORED / "design.npz")
    torch.testing.assert_close(adc.state_dict(), trained.quantizer().state_dict())
    torch.testing.assert_close((radar.antennas, radar.code), (trained.radar.antennas, trained.radar.code))
    assert (trained.following.dac_bits, trained.following.spread) == (10, pytest.approx(0.171, abs=1e-3))


def test_training_goes_on_from_a_checkpoint_and_its_design_fits_its_config(cli, brief_comparison):
    run = cli(f"design {STORED / 'following.yaml'} --out more --ckpt_path {STORED / 'step-4.ckpt'}")
    assert run.code == 0 and "elevation RMSE" in run.out and "with lobes" not in run.out
    resumed, whole = (tm.load_design(folder / "design.npz")[1].state_dict() for folder in (Path("more"), STORED))
    torch.testing.assert_close(resumed, whole)
    assert cli(f"simulate {STORED / 'following.yaml'} --design more/design.npz --out c.npz").code == 0
