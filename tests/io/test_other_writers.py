"""Files as MATLAB, Octave and other programs write them. Those in octave/ come from make.m there."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import torchmix as tm
from tests.helpers import record

OCTAVE = Path(__file__).parent / "octave"


def as_matlab_stores_it(group, name, value):
    if isinstance(value, str):
        group[name], kind = np.array([list(map(ord, value))], np.uint16).T, "char"
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"], node["ir"], node["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
    else:
        references = [group.create_dataset(f"#refs#/{k}", data=[[x]]).ref for k, x in enumerate(value)]
        group[name], kind = np.array([references], h5py.ref_dtype), "cell"
    group[name].attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture(params=["7", "7.3"])
def saved_with(request, tmp_path):
    def save(name, value):
        tm.save_capture(path := tmp_path / "a.mat", record(), mat_version=request.param)
        if request.param == "7":
            stored = {key: x for key, x in scipy.io.loadmat(path).items() if not key.startswith("__")}
            scipy.io.savemat(path, stored | {name: value})
            return path
        with h5py.File(path, "r+") as file:
            file.pop(name, None)
            as_matlab_stores_it(file, name, value)
        return path

    return save


@pytest.mark.parametrize(("name", "value"), [("thresholds", "0"), ("rx_phases", np.array([0.0, 1, 2, 3], object))])
def test_texts_and_cells_never_pass_for_numbers_or_for_nothing(saved_with, name, value):
    with pytest.raises(tm.InputError, match=f"'{name}' must be a plain numeric array"):
        tm.load_capture(saved_with(name, value))
    assert torch.equal(tm.load_capture(saved_with("notes", value)).samples, record().samples)


def test_a_sparse_code_is_read(saved_with):
    code = tm.slow_time_code("tdm", 2, 16)
    assert torch.equal(tm.load_capture(saved_with("code", scipy.sparse.csc_array(code.numpy()))).radar.code, code)


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat"])
def test_octaves_files_keep_their_masks_beside_short_texts(name):
    capture, (_, adc) = tm.load_capture(OCTAVE / name), tm.load_design(OCTAVE / name)
    assert capture.samples.tolist() == [[1 + 1j, 1 - 1j, -1 + 1j], [0.5j, 2, 3]]
    assert adc.high_precision.tolist() == [False, True]  # as numbers, [0, 1] could be indices
    assert capture.radar.code.tolist() == [[1, 0, -1]]


@pytest.mark.parametrize(
    ("name", "message"),
    [("text", "text format"), ("binary", "binary format"), ("v4", "version 4"), ("hdf5", "own HDF5"), ("zip", "gzip")],
)
def test_octaves_other_formats_are_named_with_their_cure(name, message):
    with pytest.raises(tm.InputError, match=f"{message}.*save -v7"):
        tm.load_capture(OCTAVE / f"{name}.mat")


def test_a_torch_file_is_named(tmp_path):
    torch.save({"samples": torch.ones(2)}, tmp_path / "a.pt")
    with pytest.raises(tm.InputError, match=r"torch\.save file.*save_capture"):
        tm.load_capture(tmp_path / "a.pt")


def test_a_file_that_another_program_writes_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    tm.save_capture(tmp_path / "a.mat", record(), mat_version="7.3")
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", script, tmp_path / "a.mat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(tm.InputError, match="another program holds it open"):
            tm.load_capture(tmp_path / "a.mat")
    assert torch.equal(tm.load_capture(tmp_path / "a.mat").samples, record().samples)
