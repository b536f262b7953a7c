"""Files that are read a frame at a time, plain HDF5, struct arrays, and runs that go on after an interruption."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchmix as tm
from tests.helpers import scattered, small_radar
from tests.interruption import interrupt_job
from tests.sensors import UP
from torchmix.io import arrays, hdf5
from torchmix.io.fields import radar_fields

RADAR = small_radar(**UP | {"samples_per_pulse": 12})
FRAMES = scattered(1, 0, 10, radar=RADAR).trials(5)
FIELDS = radar_fields(RADAR) | {"high_precision": FRAMES.high_precision.numpy()}
SAMPLES, LEVELS = FRAMES.samples.numpy(), FRAMES.thresholds.numpy()


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        for name, values in (FIELDS | {"samples": SAMPLES, "thresholds": LEVELS + 0 * SAMPLES}).items():
            (file.attrs if values.ndim == 0 else file)[name] = values


def write_struct_array(path):
    elements = np.empty(5, [("samples", object), ("thresholds", object), ("code", object)])
    for k in range(5):
        elements[k] = SAMPLES[k].T, LEVELS[k].T, FIELDS["code"]
    scipy.io.savemat(path, {"rec": elements} | {name: x for name, x in FIELDS.items() if name != "code"})


def write_v73_struct_array(path):
    with h5py.File(path, "w") as file:
        file.update({name: np.atleast_2d(values).T for name, values in FIELDS.items()})
        for name, values in (("samples", SAMPLES), ("thresholds", LEVELS)):
            each = [file.create_dataset(f"#refs#/{name}{k}", data=values[k].T).ref for k in range(5)]
            file.create_dataset(f"rec/{name}", data=np.array(each)[:, None], dtype=h5py.ref_dtype)


WRITERS = {
    "compressed.npz": lambda path: tm.save_capture(path, FRAMES),
    "matlab order.npz": lambda path: np.savez(path, **FIELDS, samples=SAMPLES.T.copy(), thresholds=LEVELS.T),
    "fortran.npz": lambda path: np.savez(path, **FIELDS, samples=np.asfortranarray(SAMPLES), thresholds=LEVELS),
    "v73.mat": lambda path: tm.save_capture(path, FRAMES, mat_version="7.3"),
    "plain.h5": write_hdf5,
    "structs.mat": write_struct_array,
    "v73 structs.mat": write_v73_struct_array,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_frame_of_a_recording_is_that_of_the_whole_capture(name, tmp_path, monkeypatch):
    for module in (arrays, hdf5):
        monkeypatch.setattr(module, "LEAST_LAZY_ENTRIES", 1000)
    WRITERS[name](tmp_path / name)
    recording = tm.open_recording(tmp_path / name)
    for whole in (recording.load(), tm.load_capture(tmp_path / name)):
        assert torch.equal(whole.samples, FRAMES.samples) and (whole.thresholds == FRAMES.thresholds).all()
    assert torch.equal(recording[[4, 1]][1].samples, FRAMES.samples[1])
    assert name != "compressed.npz" or torch.equal(recording[3].truth.angle, FRAMES.truth.angle[3])


def test_two_frames_of_a_file_beyond_the_limit_take_the_memory_of_two(cli):
    cube = np.lib.format.open_memmap("long.npy", "w+", np.int16, (1_000_000, 4, 16, 12, 2))  # 3 GB, nearly all holes
    cube[7:9] = torch.view_as_real(
        99 * tm.simulate(RADAR, FRAMES.truth[:2], tm.MixedQuantizer([True] * 4), 0.3).samples
    )
    del cube
    tm.save_design("radar.npz", RADAR, tm.MixedQuantizer([True] * 4))
    tracemalloc.start()
    run = cli("estimate long.npy --radar radar.npz --bins 7:9 --workers 1 --method fft-cfar")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "1000000 frames" in run.err and "frame 8: 1 target" in run.out and peak < 2e7


@pytest.mark.parametrize("change", ["nothing", "settings", "one frame"])
def test_an_interrupted_run_goes_on_and_never_takes_up_other_input_or_settings(change, cli, monkeypatch):
    calls, command = interrupt_job(monkeypatch, 4), "estimate c.npz --workers 1 --method fft-cfar --out"
    monkeypatch.setattr("torchmix.cli.estimate._draw_clouds", lambda *_: None)
    tm.save_capture("c.npz", FRAMES)
    run = cli(f"{command} resumed")
    (kept,) = Path("resumed").iterdir()
    assert run.code == 143 and "goes on from here" in run.err
    kept.write_bytes(kept.read_bytes()[:-9])  # a kill tears the third line
    if change == "one frame":
        tm.save_capture("c.npz", FRAMES[[0, 4, 2, 3, 4]])
    flags = "--false-alarm-rate 0.01" * (change == "settings")
    assert (
        cli(f"{command} resumed {flags}").code == 0
        and len(calls) - 4 == {"nothing": 3, "settings": 5, "one frame": 4}[change]
    )
    assert cli(f"{command} unbroken {flags}").code == 0 and kept.exists() == (change == "settings")
    for name in ("targets.json", "targets.csv", "cloud.ply"):
        assert Path("resumed", name).read_bytes() == Path("unbroken", name).read_bytes()
