"""mLIKES of what a gridless fit leaves."""

import pytest
import torch

import torchmix as tm
from tests.helpers import mask, small_radar

RADAR, GRID = small_radar(pulses=32), tm.Grid.even_in_sine(16, 64)
SCENE = tm.Scene([0.31, -0.58], [1.13, -2.01], [1, 0.01j])
LEVELS = tm.level_thresholds(RADAR, 2.0)


def cells(grid=GRID):
    return (SCENE.angle[:, None] - grid.angle).abs().argmin(1), (SCENE.doppler[:, None] - grid.doppler).abs().argmin(1)


@pytest.mark.parametrize(
    "adc",
    [
        tm.MixedQuantizer(mask([2, 3]), LEVELS),
        tm.MixedQuantizer([True] * 4, full_scale=1.6),
        tm.MixedQuantizer(
            tm.switching_schedule(4, 32, 2), bits=2, step=1.0, valid=torch.arange(128).view(4, 32) % 9 > 0
        ),
    ],
    ids=["mixed", "clipping", "switched"],
)
def test_each_target_fills_one_cell_and_leaves_no_ghost(adc):
    image = tm.mlikes(tm.simulate(RADAR, SCENE, adc, 1e-3), GRID, 15, off_grid=True)
    assert torch.allclose(image.amplitude[cells()], SCENE.amplitude, atol=1e-3)
    assert image.amplitude.index_put(cells(), torch.zeros(2, dtype=torch.complex128)).abs().max() < 1e-3


def test_the_paper_image_of_that_scene_has_ghosts_above_the_weak_target():
    image = tm.mlikes(tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask([2, 3]), LEVELS), 1e-3), GRID, 15)
    assert (image.amplitude.abs() > 0.01).sum() > 6


def test_a_target_beyond_the_grid_is_taken_out_and_not_drawn_at_its_edge():
    grid, capture = (
        tm.Grid(torch.linspace(-0.8, -0.3, 9), 64),
        tm.simulate(RADAR, SCENE, tm.MixedQuantizer([True] * 4), 1e-3),
    )
    assert float(tm.mlikes(capture, grid, 5, off_grid=True).amplitude.abs().max()) == pytest.approx(0.01, rel=0.05)


def test_the_command_takes_the_flag_and_warns_of_aliases_as_estimate_does(cli):
    tm.save_capture("c.npz", tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask([0]), LEVELS), 1e-3))
    (warning,) = tm.estimate(tm.load_capture("c.npz")).warnings
    run = cli("image c.npz --off-grid --outer 3 --out shown")
    assert warning in run.err and "1.129" in run.out
