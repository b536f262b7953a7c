"""A planar board through the commands."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchmix as tm
from tests.helpers import ROOT

BOARD = ROOT / "configs" / "board.yaml"


def test_a_cloud_has_heights_in_every_file(cli):
    assert cli(f"simulate {BOARD} --out board.npz").code == 0
    run = cli("estimate board.npz --out found --json")
    truth, result = tm.load_capture("board.npz").truth, json.loads(run.out)["results"][0]
    heights = [target["z_m"] for target in result["targets"]]
    expected = (truth.range_m * truth.elevation.sin())[truth.amplitude.abs().argsort(descending=True)]
    assert result["propagation"] == "exact" and heights == pytest.approx(expected.tolist(), abs=0.5)
    for name, end in (("cloud.ply", b"end_header\n"), ("cloud.pcd", b"DATA binary\n")):
        written = Path("found", name).read_bytes()
        points = np.frombuffer(written.split(end)[1], "<f4").reshape(len(heights), -1)
        assert points[:, 2] == pytest.approx(heights, abs=1e-5)


def test_positions_with_three_coordinates_are_refused(cli):
    Path("xyz.yaml").write_text(BOARD.read_text().replace("[[0, 0], [1, 0.5], [2, 0]]", "[[0, 0, 0], [1, 0, 0.5]]"))
    run = cli("crb xyz.yaml")
    assert run.code == 2 and "pair [x, z]" in run.err


def test_bounds_and_studies_cover_elevation(cli):
    assert "elevation" in cli(f"crb {BOARD}").out
    summary = json.loads(cli(f"study {BOARD} --trials 1 --json").out)
    capture = tm.load_scenario(BOARD).trial(0)
    found = sorted(tm.estimate(capture).targets, key=lambda target: target.range_m)
    true = capture.truth.elevation[capture.truth.range_m.argsort()].numpy()
    errors = np.array([target.elevation for target in found]) - true
    assert summary["found"] == 1
    assert summary["elevation_rmse_deg"] == pytest.approx(np.degrees(np.sqrt(np.mean(errors**2))), rel=1e-6)
