import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from plyfile import PlyData
from pypcd4 import PointCloud

import torchmix as tm
from tests.cli.test_commands import assert_pictures
from tests.methods.test_raw import BOTH, FMCW, PMCW, SCENE, recorded
from torchmix.io.fields import radar_fields

CAPTURE = recorded(FMCW, noise_std=[0.3, 0.4, 0.5])
SAMPLES, LEVELS = CAPTURE.samples.numpy(), CAPTURE.thresholds.numpy()
FIELDS = radar_fields(FMCW) | {
    "samples": SAMPLES,
    "thresholds": LEVELS,
    "high_precision": CAPTURE.high_precision.numpy(),
}
del FIELDS["samples_per_pulse"]
CONFIG = """\
radar:
  tx_positions: [0, 2]
  rx_positions: {count: 4, spacing: 0.5}
  code: binary
  pulses: 24
  waveform: {kind: kasami, chips: 63, index: 2}
  sample_rate_hz: 1e9
  pulse_interval_s: 2e-5
  carrier_hz: 79e9
adc:
  precise_receivers: [0, 1]
scene:
  targets:
    - {range_m: 6, angle_deg: 30, velocity_mps: 12, amplitude: 1}
    - {range_m: 3.3, angle_deg: -10, doppler_rad: -1, power_db: -12}
  noise_std: 0.3
"""


def saved(tmp_path, name, **changes):
    fields = {key: value for key, value in (FIELDS | changes).items() if value is not None}
    (np.savez(tmp_path / name, **fields) if name.endswith("npz") else scipy.io.savemat(tmp_path / name, fields))
    return tmp_path / name


def in_turns(x):
    """(frame, rx, pulse, fast) as (fast, loop, rx, tx, frame)."""
    return x.reshape(*x.shape[:2], 16, 2, -1).transpose(4, 2, 1, 3, 0)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize(
    ("axes", "changes"),
    [
        ("frame,rx,pulse,fast", {"thresholds": LEVELS[0, ..., 0]}),
        ("fast,chirp,rx,frame", {"samples": SAMPLES.T, "thresholds": LEVELS.T}),
        ("iq,frame,rx,pulse,sample", {"samples": np.stack([SAMPLES.real, SAMPLES.imag])}),
        ("fast,loop,rx,tx,frame", {"samples": in_turns(SAMPLES), "thresholds": in_turns(LEVELS), "code": None}),
    ],
)
def test_cubes_as_people_record_them(tmp_path, name, axes, changes):
    capture = tm.load_capture(saved(tmp_path, name, **changes), axes=axes)
    assert torch.equal(capture.samples, CAPTURE.samples) and torch.equal(capture.radar.code, FMCW.code)
    assert (capture.thresholds == CAPTURE.thresholds).all() and capture.radar.max_range_m == FMCW.max_range_m


def test_one_frame_of_int16_needs_no_axes(tmp_path):
    counts = np.random.default_rng(0).integers(-2000, 2000, (64, 32, 4, 2), np.int16)
    capture = tm.load_capture(saved(tmp_path, "a.mat", samples=counts, thresholds=None, high_precision=None))
    assert np.array_equal(torch.view_as_real(capture.samples), counts.transpose(2, 1, 0, 3))


@BOTH
@pytest.mark.parametrize(("name", "version"), [("a.npz", "7"), ("a.mat", "7"), ("a.mat", "7.3")])
def test_a_saved_frame_comes_back_whole(tmp_path, radar, name, version):
    adc = tm.MixedQuantizer(tm.switching_schedule(4, radar.pulses), tm.level_thresholds(radar, 9.0))
    capture = tm.simulate(radar, SCENE, adc, [0.3, 0.4])
    tm.save_capture(tmp_path / name, capture, mat_version=version)
    loaded = tm.load_capture(tmp_path / name)
    torch.testing.assert_close(*([c.samples, c.thresholds, vars(c.radar), vars(c.truth)] for c in (loaded, capture)))
    tm.save_design(tmp_path / name, radar, adc)
    assert torch.equal(tm.load_design(tmp_path / name)[1].thresholds, adc.thresholds)


@pytest.mark.parametrize(
    ("changes", "axes", "message"),
    [
        ({"chirp_slope_hz_per_s": None}, None, "need a waveform for PMCW, or chirp_slope"),
        ({"chirp_slope_hz_per_s": None, "sample_rate_hz": None}, "frame,rx,pulse,fast", "need a waveform"),
        ({"chirp_slope_hz_per_s": None, "waveform": PMCW.waveform}, None, "62 samples, but a pulse has 64"),
        ({"waveform": PMCW.waveform}, None, "not both"),
        ({"sample_rate_hz": None}, None, "need sample_rate_hz"),
        ({"range_m": np.arange(3)}, None, "range_m belongs to range bins"),
        ({"samples": SAMPLES.T}, None, "ambiguous"),
        ({"samples": in_turns(SAMPLES)}, None, "--axes fast,loop,rx,tx"),
        ({"samples": in_turns(SAMPLES), "code": np.ones((2, 32))}, "fast,loop,rx,tx,frame", "code says otherwise"),
    ],
)
def test_a_raw_cube_is_never_misread(tmp_path, changes, axes, message):
    with pytest.raises(tm.InputError, match=message):
        tm.load_capture(saved(tmp_path, "a.npz", **changes), axes=axes)


def test_from_a_config_in_metres_to_point_clouds(cli):
    Path("scene.yaml").write_text(CONFIG)
    cli("simulate scene.yaml --out c.npz --trials 2")
    run = cli("estimate c.npz --out found --workers 1")
    assert "frame 1: 2 targets" in run.out and "range (m)" in run.out
    assert_pictures("found", "cloud_0.png", "cloud_1.png")
    first = tm.load_estimate("found/targets.json")[0].targets[0]
    row = next(csv.DictReader(Path("found/targets.csv").read_text().splitlines()))
    tables = (PlyData.read("found/cloud.ply")["vertex"], PointCloud.from_path("found/cloud.pcd").pc_data)
    matlab = scipy.io.loadmat("found/targets.mat", simplify_cells=True)
    points = [(first.x_m, first.y_m, first.velocity_mps), [float(row[key]) for key in ("x_m", "y_m", "velocity_mps")]]
    points += [[table[key][0] for key in ("x", "y", "velocity_mps")] for table in tables]
    points.append([matlab[key][0] for key in ("x_m", "y_m", "velocity_mps")])
    assert np.array(points) == pytest.approx(np.tile([3, 5.196, 12], (5, 1)), abs=0.03)
    assert [table["frame"].tolist() for table in tables] == [[0, 0, 1, 1]] * 2

    bound = json.loads(cli("crb scene.yaml --json").out)["targets"][0]
    assert (bound["range_m"], bound["range_std_m"]) == pytest.approx((6, first.range_std_m), rel=0.1)
    assert json.loads(cli("study scene.yaml --trials 2 --json --out study --workers 1").out)["range_rmse_m"] < 0.01


def test_quantize_and_image_a_raw_frame(cli):
    Path("scene.yaml").write_text(CONFIG.replace("[0, 1]", "[0, 1, 2, 3]"))
    cli("simulate scene.yaml --out full.npz")
    assert cli("quantize full.npz --switched 1 --out c.npz").code == 0
    run = cli("image c.npz --out image --range-m 6 --outer 10")
    assert float(run.out.splitlines()[2].split()[0]) == pytest.approx(30, abs=1.5)
    maps = np.load("image/maps.npz")
    for name, axis, value in (("range_angle_db", "angle_deg", 30), ("range_doppler_db", "velocity_mps", 12)):
        row, column = np.unravel_index(maps[name].argmax(), maps[name].shape)
        assert (maps["range_m"][row], maps[axis][column]) == pytest.approx((6, value), abs=1)
    assert_pictures("image", "maps.png", "image.png")
