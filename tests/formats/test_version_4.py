"""Files as format version 4 stored them. They are never regenerated: every later release must open them."""

from pathlib import Path

import pytest

import torchmix as tm

STORED = Path(__file__).parent / "v4"


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat"])
def test_a_capture_that_keeps_its_image_band(name):
    capture = tm.load_capture(STORED / name)
    assert capture.radar.image_band and capture.radar.max_range_m == pytest.approx(14.99, abs=0.01)
    (target,) = tm.estimate(capture).targets
    assert (target.angle, target.doppler, target.range_m) == pytest.approx((0.3, 0.7, 6), abs=0.02)
