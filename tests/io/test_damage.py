import io
import pickle
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import torchmix as tm
from tests.children import run_python
from tests.helpers import record
from torchmix.io.atomic import atomic_write


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "version"), [("a.npz", "7"), ("a.mat", "5"), ("a.mat", "7"), ("a.mat", "7.3")])
def test_truncated_files_are_refused(tmp_path, name, version):
    tm.save_capture(tmp_path / name, record(), mat_version=version)
    whole = (tmp_path / name).read_bytes()
    for length in [0, 3, 130, *range(201, len(whole) - 8, len(whole) // 12 * 2)]:
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(tm.InputError, match=r"empty|truncated|not a \.npz"):
            tm.load_capture(tmp_path / name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_damaged_bytes_never_give_another_kind_of_error(tmp_path, name):
    tm.save_capture(tmp_path / name, record(), mat_version="5")
    whole, rng, refused = np.frombuffer((tmp_path / name).read_bytes(), np.uint8), np.random.default_rng(0), 0
    for _ in range(200):
        damaged = whole.copy()
        damaged[rng.integers(len(whole), size=3)] = rng.integers(256, size=3)
        (tmp_path / name).write_bytes(damaged.tobytes())
        try:
            tm.load_capture(tmp_path / name)
        except tm.InputError:
            refused += 1
    assert refused > 50


class Payload:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", samples=np.array([Payload()]))
    np.save(tmp_path / "b.npy", np.array([Payload()]))
    (tmp_path / "c.npz").write_bytes(pickle.dumps(Payload()))
    for path in tmp_path.iterdir():
        with pytest.raises(tm.InputError, match="pickle"):
            tm.load_capture(path)


def write_small_files_that_claim_much(folder):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**5, 10**5)})
    (folder / "header.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(folder / "header.npz", "w") as archive:
        archive.writestr("samples.npy", header.getvalue())
    for name, value in {"numbers": np.ones((7, 11)), "cells": np.ones((7, 11), object)}.items():
        file = io.BytesIO()
        scipy.io.savemat(file, {"s": {"samples": value}})
        (folder / f"{name}.mat").write_bytes(
            file.getvalue().replace(struct.pack("<ii", 7, 11), struct.pack("<ii", 40000, 40000))
        )
    body = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(64))
    (folder / "inflating.mat").write_bytes(file.getvalue()[:128] + struct.pack("<II", 15, len(body)) + body)
    for name, side in {"chunks": 10**6, "unwritten": 10**4}.items():
        with h5py.File(folder / f"{name}.mat", "w") as store:
            store.create_dataset("samples", (side, side), float, chunks=(10, 10))
    levels = [f"l{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 9)}]" for n in range(1, 12)]
    (folder / "aliases.yaml").write_text("\n".join(["l0: &l0 1", *levels]))


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_small_files_that_claim_much_are_refused_under_caps_on_memory_and_time(tmp_path):
    write_small_files_that_claim_much(tmp_path)
    script = """
import resource, sys, h5py, scipy.io
from pathlib import Path
from torchmix.cli.main import main
in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 300_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
print([main(["crb" if path.endswith("yaml") else "estimate", path]) for path in sys.argv[1:]])
"""
    _, out, err = run_python(script, *tmp_path.iterdir())
    assert out.strip() == str([2] * 8), err
    assert all(any(word in line for word in ("declares", "would need", "expands")) for line in err.splitlines())


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a") as file:
        file.write(b"half of the new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
