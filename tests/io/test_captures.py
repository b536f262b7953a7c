import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchmix as tm
from tests.helpers import SCENE, mask, places, record, small_radar
from torchmix.io.fields import RADAR_KEYS

FRAME = record(
    small_radar(True, carrier_hz=77e9, pulse_interval_s=1e-4), (1,), noise_std=torch.tensor([0.1, 0.2, 0.3, 0.4, 0.5])
)
WAVELENGTH = 299_792_458 / 77e9
CLEAN = {
    "samples": FRAME.samples.numpy(),
    "thresholds": FRAME.thresholds.numpy(),
    "high_precision": FRAME.high_precision.numpy(),
    "code": FRAME.radar.code.numpy(),
    "tx_positions": FRAME.radar.tx_positions.numpy(),
    "rx_positions": FRAME.radar.rx_positions.numpy(),
    "carrier_hz": np.array(77e9),
    "range_m": np.arange(5.0),
}
SAMPLES, THRESHOLDS, PRECISE = CLEAN["samples"], CLEAN["thresholds"], CLEAN["high_precision"][:, None]


def iq(values):
    return np.stack([values.real, values.imag], -1)


def write_v73(path, arrays):
    """As MATLAB does: reversed axes, at least two of them, and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T
            pairs = np.iscomplexobj(value)
            file[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag") if pairs else value.astype(float)
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True, oned_as="column"),
    "struct.mat": lambda path, arrays: scipy.io.savemat(
        path, {"capture": arrays, "notes": "text", "cells": np.array([1, "a"], object)}
    ),
    "v73.mat": write_v73,
    "v73-struct.mat": lambda path, arrays: write_v73(path, {f"capture/{key}": value for key, value in arrays.items()}),
}
HABITS = {
    "clean": {},
    "mask of numbers": {"high_precision": np.array([[0.0], [1], [0], [0]])},
    "transposed code": {"code": CLEAN["code"].T},
    "letter case": {"samples": None, "Samples": SAMPLES, "code": None, "CODE": CLEAN["code"]},
    "range last": {"samples": SAMPLES.transpose(1, 2, 0), "thresholds": THRESHOLDS.transpose(1, 2, 0)},
    "reversed axes": {"samples": SAMPLES.T, "thresholds": THRESHOLDS.T},
    "I and Q last": {"samples": iq(SAMPLES), "thresholds": iq(THRESHOLDS)},
    "bits": {"samples": np.where(PRECISE, SAMPLES, (SAMPLES + 1 + 1j) / 2)},
    "single": {"samples": SAMPLES.astype(np.complex64)},
    "opposite sign": {
        "steering_sign": 1,
        "tx_positions": -CLEAN["tx_positions"],
        "rx_positions": -CLEAN["rx_positions"],
    },
    "metres": {"rx_positions": None, "rx_positions_m": CLEAN["rx_positions"] * WAVELENGTH},
    "gains": {
        "rx_gains": np.array([2, 3j, 0.5, 1]),
        "tx_gains": np.array([1, 2j, -1]),
        "samples": np.where(PRECISE, 3j * SAMPLES, SAMPLES),
        "thresholds": THRESHOLDS * np.array([[2], [3], [0.5], [1]]),
        "code": CLEAN["code"] / np.array([[1], [2j], [-1]]),
    },
}


def saved(tmp_path, changes, name="a.npz"):
    WRITERS[name](tmp_path / name, {key: value for key, value in (CLEAN | changes).items() if value is not None})
    return tmp_path / name


def assert_same(capture, expected=FRAME):
    assert capture.samples.dtype == torch.complex128 and torch.equal(capture.high_precision, expected.high_precision)
    torch.testing.assert_close(capture.samples, expected.samples, atol=1e-6, rtol=0)
    torch.testing.assert_close(*(c.thresholds.expand_as(c.samples) for c in (capture, expected)))
    for field in ("tx_positions", "rx_positions", "code", "rx_phases"):
        torch.testing.assert_close(getattr(capture.radar, field), getattr(expected.radar, field))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("habit", HABITS)
def test_every_habit_in_every_format_gives_the_clean_capture(tmp_path, habit, name):
    capture = tm.load_capture(saved(tmp_path, HABITS[habit], name))
    assert_same(capture)
    assert capture.radar.carrier_hz == 77e9 and capture.range_m.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", ["a.npz", "v5.mat"])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
@pytest.mark.parametrize("shape", [(16,), (1, 16), (16, 1)])
def test_a_threshold_per_pulse_may_be_a_row_or_a_column(tmp_path, shape, order, name):
    changes = {"samples": SAMPLES.transpose(order), "thresholds": THRESHOLDS[0].reshape(shape)}
    assert np.array_equal(tm.load_capture(saved(tmp_path, changes, name)).thresholds, THRESHOLDS[:1])


def test_integers_and_flags_for_a_bare_array(tmp_path):
    counts = np.round(iq(record(precise=range(4), noise_std=torch.tensor([0.1] * 4)).samples.numpy()) * 1000).astype(
        np.int16
    )
    np.save(tmp_path / "raw.npy", counts.transpose(3, 1, 2, 0))
    (tmp_path / "radar.yaml").write_text(
        "radar: {tx_positions: [0, 2], rx_positions: [0, .5, 1, 1.5], code: binary, pulses: 16}"
    )
    capture = tm.load_capture(tmp_path / "raw.npy", radar=tmp_path / "radar.yaml", axes="iq,rx,pulse,range")
    assert np.array_equal(iq(capture.samples.numpy()), counts)


def test_arguments_name_the_variable_the_sign_and_the_unit(tmp_path):
    changes = {key: -CLEAN[key] * WAVELENGTH for key in ("tx_positions", "rx_positions")} | {
        "samples": None,
        "Cube": SAMPLES,
    }
    path = saved(tmp_path, changes, "struct.mat")
    assert_same(tm.load_capture(path, variable="capture.Cube", steering_sign=1, position_unit="m"))


def test_the_phase_of_a_one_bit_receivers_gain_is_calibrated_out(tmp_path):
    gains, radar = torch.tensor([2j, -1, 0.5 + 0.5j, 3]), small_radar(pulses=64)
    thresholds = tm.level_thresholds(radar, 2.0) * gains.abs()[:, None]
    samples = tm.MixedQuantizer(mask([0]), thresholds)(record(radar, range(4), SCENE).samples * gains[:, None])
    fields = {"samples": samples, "thresholds": thresholds, "high_precision": mask([0]), "rx_gains": gains}
    np.savez(
        tmp_path / "a.npz", **fields, **{key: getattr(radar, key) for key in ("code", "tx_positions", "rx_positions")}
    )
    found = tm.estimate(tm.load_capture(tmp_path / "a.npz"))
    assert places(found) == pytest.approx(np.array([[0.35, 1.1], [-0.6, -2.0]]), abs=3e-3)
    assert found.targets[0].amplitude == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("name", "version"), [("a.npz", "7"), ("a.mat", "5"), ("a.mat", "7"), ("a.mat", "7.3")])
@pytest.mark.parametrize(
    "capture",
    [
        FRAME,
        FRAME[:4],
        FRAME[:1],
        FRAME[0],
        record(precise=range(4)),
        record(small_radar(pulses=1), noise_std=torch.ones(3)),
        record(precise=range(4), scene=tm.Scene(0, 0, 0.5), noise_std=0.0),
        record(scene=tm.Scene([], [], []), per="receiver"),
    ],
    ids=[
        "frame",
        "as many bins as receivers",
        "one bin",
        "unbatched",
        "precise",
        "one pulse",
        "only 0 and 1",
        "no targets",
    ],
)
def test_a_saved_capture_comes_back_whole(tmp_path, capture, name, version):
    tm.save_capture(tmp_path / name, capture, mat_version=version)
    loaded = tm.load_capture(tmp_path / name)
    assert_same(loaded, capture)
    assert torch.equal(loaded.truth.amplitude, capture.truth.amplitude) and torch.equal(
        loaded.noise_std, capture.noise_std
    )
    assert loaded.radar.pulse_interval_s == capture.radar.pulse_interval_s


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"high_precision": np.array([1])}, r"list of indices.*mask \[0, 1, 0, 0\]"),
        ({"high_precision": np.array([1, 2, 3, 4])}, "list of indices"),
        ({"high_precision": np.array([1, 1, 0, 0])}, "hold only signs"),
        ({"high_precision": None}, "high_precision is missing"),
        ({"high_precision": np.zeros(4)}, "not signs"),
        ({"thresholds": None}, "thresholds are missing"),
        ({"thresholds": np.ones(7)}, "do not broadcast"),
        ({"samples": SAMPLES[:4].transpose(1, 2, 0)}, "ambiguous.*--axes"),
        ({"samples": SAMPLES[..., :9]}, "4 receivers and 16 pulses"),
        ({"samples": SAMPLES.real}, "are real"),
        ({"samples": SAMPLES * np.nan}, "NaN"),
        ({"samples": (iq(SAMPLES) > 0) * np.where(PRECISE, 99, 1).astype(np.uint8)[..., None]}, "unsigned"),
        ({"samples": None, "cube": SAMPLES}, r"cube \(5, 4, 16\).*--variable"),
        ({"Samples": SAMPLES}, "several"),
        ({"rx_positions": CLEAN["rx_positions"] * WAVELENGTH}, "metres"),
        ({"carrier_hz": 77}, "in hertz"),
        ({"samples": SAMPLES / 2, "high_precision": None}, "high_precision is missing"),
        ({"code": None}, "code is missing"),
        ({"code": np.array("tdm")}, "numeric"),
        ({"range_m": np.arange(3)}, "range_m has shape"),
        ({"format_version": 2}, "newer"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, changes, message):
    with pytest.raises(tm.InputError, match=message):
        tm.load_capture(saved(tmp_path, changes))


def test_a_misspelt_optional_variable_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="'rx_gain' is ignored.*'rx_gains'"):
        tm.load_capture(saved(tmp_path, {"rx_gain": np.ones(4)}))


def test_a_known_variable_in_another_struct_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match=r"'params\.steering_sign' is ignored"):
        tm.load_capture(saved(tmp_path, {"params": {"steering_sign": 1}}, "v5.mat"))


@pytest.mark.parametrize("habit", ["opposite sign", "gains"])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_radar_file_applies_each_correction_once(tmp_path, habit, repeated):
    fields = CLEAN | HABITS[habit]
    np.savez(tmp_path / "radar.npz", **{key: value for key, value in fields.items() if key in RADAR_KEYS})
    path = saved(tmp_path, fields if repeated else fields | dict.fromkeys(RADAR_KEYS))
    assert_same(tm.load_capture(path, radar=tmp_path / "radar.npz"))


def test_a_config_may_give_the_mask_alone_and_a_contradiction_is_pointed_out(tmp_path):
    (tmp_path / "adc.yaml").write_text("adc: {precise_receivers: [1]}")
    assert_same(tm.load_capture(saved(tmp_path, {"high_precision": None}), radar=tmp_path / "adc.yaml"))
    (tmp_path / "radar.yaml").write_text("radar: {carrier_hz: 24e9}")
    with pytest.warns(UserWarning, match="carrier_hz replaces"):
        assert tm.load_capture(saved(tmp_path, {}), radar=tmp_path / "radar.yaml").radar.carrier_hz == 24e9


def test_matlab_cubes_with_as_many_bins_as_pulses_or_with_one_bin(tmp_path):
    changes = {"samples": np.tile(SAMPLES[0].T[..., None], 16), "thresholds": 0, "range_m": None}
    with pytest.raises(tm.InputError, match="ambiguous"):
        tm.load_capture(saved(tmp_path, changes, "v5.mat"))
    path = saved(tmp_path, {"samples": SAMPLES[0], "thresholds": THRESHOLDS[0], "range_m": 7}, "v5.mat")
    assert_same(tm.load_capture(path, axes="rx,pulse,range"), FRAME[:1])


@pytest.mark.parametrize("frames", [2, 5])
def test_ranges_lie_along_the_range_axis(tmp_path, frames):
    path = saved(tmp_path, {"samples": np.stack([SAMPLES] * frames, 1), "thresholds": THRESHOLDS[:, None]})
    assert tm.load_capture(path, axes="range,frame,rx,pulse").range_m.tolist() == [[r] * frames for r in range(5)]
    if frames == 5:
        with pytest.raises(tm.InputError, match="name it range"):
            tm.load_capture(path)


def test_one_corrupt_bit_spoils_one_bin(tmp_path):
    samples = HABITS["bits"]["samples"].copy()
    samples[3, 0, 0] = 7
    assert [bool(element.fault()) for element in tm.load_capture(saved(tmp_path, {"samples": samples})).elements()] == [
        0,
        0,
        0,
        1,
        0,
    ]


def test_two_real_thresholds_for_two_receivers_are_not_taken_for_i_and_q(tmp_path):
    changes = {
        "samples": SAMPLES[:, :2],
        "rx_positions": [0, 0.5],
        "high_precision": [False, True],
        "thresholds": [[0.1, 0.6]],
    }
    with pytest.raises(tm.InputError, match="may be I and Q"):
        tm.load_capture(saved(tmp_path, changes, "v5.mat"))
