"""Files as format version 3 stored them. They are never regenerated: every later release must open them."""

from pathlib import Path

import pytest
import torch

import torchmix as tm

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
