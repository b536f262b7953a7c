"""What Python gets from an estimate: tables, scenes, reprs, pictures and progress."""

import csv
import io
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from plyfile import PlyData

import torchmix as tm
from tests.helpers import ROOT
from tests.sensors import PLANE, UP

FMCW = UP | {"carrier_hz": 77e9, "pulse_interval_s": 1e-4}
ADC, CODE = tm.MixedQuantizer([True] * 4), tm.slow_time_code("binary", 3, 24)
SCENE = tm.Scene([0.3, -0.5], [0.4, -1.0], [1, 0.3j], [2.0, 3.1], elevation=[0.1, -0.2])
POINT = tm.Target(0.1, 0.2, 1, 0.01, 0.01, range_m=2.0, range_std_m=0.01)
DOUBTFUL = tm.Result(
    tm.Status.MAX_TARGETS,
    (POINT, replace(POINT, extended=True, range_m=3.0), replace(POINT, aliases=((0.5, 0.2),), range_m=4.0)) * 100,
    suspects=(replace(POINT, reason="DC offsets"),),
    misfit=("DC offsets: a long sentence $ that is not drawn",),
)


@pytest.fixture(scope="module")
def frames():
    capture = tm.simulate(tm.Radar(*PLANE, CODE, **FMCW), SCENE[None], ADC, [0.05, 0.1])
    return capture, tm.estimate(capture, workers=1)


@pytest.fixture(scope="module")
def scenario():
    return tm.load_scenario(ROOT / "configs" / "two-targets.yaml")


def test_a_table_has_the_numbers_of_the_csv_file(frames, tmp_path):
    tm.save_estimate(tmp_path / "a.csv", frames[1])
    rows, table = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines())), frames[1].table()
    assert table["result"].tolist() == [0, 0, 1, 1] and table["extended"].dtype == bool
    assert table["elevation_deg"] == pytest.approx(np.degrees([0.1, -0.2] * 2), abs=0.5)
    for name in table.keys() - {"result", "aliases", "extended"}:
        assert table[name].tolist() == [float(row[name]) for row in rows], name


def test_a_table_without_rows_keeps_its_columns_and_suspects_have_reasons():
    empty = tm.Result(tm.Status.CONVERGED)
    assert empty.table()["angle_deg"].shape == empty.scene().angle.shape == (0,)
    assert DOUBTFUL.table(suspects=True)["reason"].tolist() == ["DC offsets"]
    assert DOUBTFUL.table()["aliases"][:3].tolist() == [0, 0, 1] and np.isnan(DOUBTFUL.table()["velocity_mps"]).all()


def test_the_scene_of_a_result_gives_back_the_echo_and_refine_stays_there(frames):
    capture, found = frames[0][0], frames[1][0]
    rest = capture.samples - found.scene().echo(capture.radar, found.propagation)
    assert float(rest.abs().square().mean().sqrt()) == pytest.approx(0.05, rel=0.05)  # of thousands of samples
    fitted = tm.refine(capture, found.targets, propagation=found.propagation)
    torch.testing.assert_close(fitted.angle, found.scene().angle, atol=found.targets[0].angle_std, rtol=0)
    assert replace(found, targets=(replace(POINT, angle=math.nan),)).scene().angle.tolist() == [0]
    with pytest.raises(tm.InputError, match="targets of one result"):
        tm.refine(capture, frames[1])


def test_reprs_are_one_short_line_that_keeps_the_doubts(scenario):
    capture, many = scenario.trial(0), tm.Estimate([DOUBTFUL] * 50, (50,), "ml")
    bound = tm.crb(capture.radar, capture.truth, capture.quantizer(), 0.1)
    others = bound, tm.matched_filter(capture), tm.Calibration(torch.ones(40), torch.ones(40)), DOUBTFUL, POINT
    assert all(len(repr(x)) < 160 and "\n" not in repr(x) for x in (many, *others))
    assert all(part in repr(many) for part in ("15000", "aliases: 10000", "suspects: 50", "max_targets", "DC offsets"))


def test_a_cloud_marks_each_kind_of_doubt_on_the_users_own_axes():
    axes = (figure := Figure()).subplots()
    assert tm.plots.plot(DOUBTFUL, axes) is figure
    ranges = {x.get_label(): set(np.hypot(*np.asarray(x.get_offsets()).T).round(6)) for x in axes.collections}
    assert [ranges[kind] for kind in ("point", "extended", "has aliases")] == [{2}, {3}, {4}]
    assert [text.get_text() for text in axes.texts] == ["Misfit: max_targets; DC offsets"]


def test_a_vague_point_is_pale_a_still_scene_has_no_colour_and_a_notebook_gets_a_picture():
    still = replace(POINT, doppler=1e-4, doppler_std=1e-4, velocity_mps=2e-4)
    figure = tm.plots.plot(tm.Result(tm.Status.CONVERGED, (still, replace(still, angle_std=0.5))))
    dots = {x.get_label(): x for x in figure.axes[1].collections}
    assert [len(dots[kind].get_offsets()) for kind in ("point", "vague angle")] == [1, 1]
    assert dots["point"].norm.vmax == pytest.approx(10 * 2e-4) and figure._repr_png_().startswith(b"\x89PNG")


def test_every_kind_of_result_has_its_picture(frames, scenario):
    bins, line = scenario.trials(3), tm.Radar([0, 2, 4], [0, 0.5, 1, 1.5], CODE, **FMCW)
    raw = tm.simulate(line, tm.Scene(0.3, 0.4, 1, 2.0), ADC, 0.1)
    labels = [
        (frames[1], "frame", "range (m)"),
        (frames[1][0], "x (m), along the array", "y (m), broadside"),
        (tm.estimate(bins, workers=1), "angle (degrees)", "bin"),
        (tm.estimate(bins[0]), "angle (degrees)", "Doppler (rad/pulse)"),
        (bins, "angle (degrees)", "bin"),
        (tm.matched_filter(bins[:1]), "angle (degrees)", "Doppler (rad/pulse)"),
        (tm.crb(line, raw.truth, ADC, 0.1), "target", "angle (degrees)"),
        (tm.monte_carlo(scenario, 2, workers=1), "angle error over its root CRB", "density"),
        (tm.sweep(scenario, 1, bits=[1, 2], workers=1), "coarse bits", "angle RMSE of the found targets (deg)"),
        (raw, "closing speed (m/s)", "range (m)"),
    ]
    for result, x, y in labels:
        tm.plots.plot(result, axes := Figure().subplots())
        assert (axes.get_xlabel(), axes.get_ylabel()) == (x, y)
        assert y != "bin" or all(tick == round(tick) for tick in axes.get_yticks())
    (marked,) = axes.collections[-1].get_offsets().tolist()
    assert marked == pytest.approx([float(line.velocity(torch.tensor(0.4))), 2], rel=0.01)
    with pytest.raises(tm.InputError, match="not a Radar"):
        tm.plots.plot(line)


def test_a_ply_repeats_its_fields_for_cloudcompare(frames, tmp_path):
    tm.save_estimate(tmp_path / "a.ply", frames[1])
    points = PlyData.read(tmp_path / "a.ply")["vertex"]
    assert points["scalar_velocity_mps"] == pytest.approx(frames[1].table()["velocity_mps"])
    assert points["scalar_frame"].tolist() == points["frame"].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_within_a_frame_shows_in_a_terminal_only(is_terminal, frames, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    tm.estimate(frames[0][0], progress=True)
    assert "points 2" in screen.getvalue() if is_terminal else screen.getvalue() == ""
