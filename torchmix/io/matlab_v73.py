"""Reading MATLAB's v7.3 files, which are HDF5, to the same arrays as `read_v5` gives."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.errors import InputError
from torchmix.io.limits import Allowance
from torchmix.io.matlab_v5 import not_numbers

_NUMERIC = {"", "double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_HELD_OPEN = ("unable to lock", "already open for write")


def is_hdf5(path: Path) -> bool:
    """Its signature follows a user block of no bytes, or of a power of two from 512."""
    with path.open("rb") as file:
        return any(file.seek(start) == start and file.read(8) == b"\x89HDF\r\n\x1a\n" for start in _user_blocks(path))


def read_v73(path: Path, allowance: Allowance) -> dict[str, np.ndarray]:
    import h5py

    arrays: dict[str, np.ndarray] = {}

    def read(place: str, node: Any) -> None:  # visititems follows no links to other files
        name = place.replace("/", ".")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise InputError("it is in Octave's own HDF5 format; in Octave, load it and save it again with save -v7")
        if name.startswith("#") or any(name[:dot] in arrays for dot, letter in enumerate(name) if letter == "."):
            return
        kind, is_dataset = _matlab_class(node), isinstance(node, h5py.Dataset)
        if not is_dataset and kind in ("", "struct"):
            return
        if kind not in _NUMERIC or (is_dataset and (node.dtype.hasobject or node.shape is None)):
            arrays[name] = not_numbers((node.shape or ())[::-1] if is_dataset else ())
            return
        value = _numbers(name, node, allowance) if is_dataset else _sparse(name, node, allowance)
        arrays[name] = value.astype(bool) if kind == "logical" else value

    try:
        with h5py.File(path, "r") as file:
            file.visititems(read)
    except OSError as error:
        if any(sign in str(error).lower() for sign in _HELD_OPEN):
            raise InputError("another program holds it open for writing; close it there, or read a copy") from error
        raise
    return arrays


def _user_blocks(path: Path) -> list[int]:
    return [0, *(2**power for power in range(9, path.stat().st_size.bit_length()))]


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _numbers(name: str, node: Any, allowance: Allowance) -> np.ndarray:
    if node.is_virtual or node.external:
        raise InputError(f"{name!r} keeps its data in other files, which are never opened")
    allowance.claim(name, max(node.size, math.prod(node.chunks or ())) * max(node.dtype.itemsize, 8))
    if node.size and not node.id.get_storage_size():
        raise InputError(f"{name!r} declares shape {node.shape[::-1]}, but holds no data")
    value: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()])
    if value.dtype.names == ("real", "imag"):
        value = value["real"].astype(float) + 1j * value["imag"].astype(float)
    return value.T  # MATLAB stores its axes in reverse


def _sparse(name: str, group: Any, allowance: Allowance) -> np.ndarray:
    """Compressed columns. An all-zero matrix has only `jc`."""
    import h5py

    def part(key: str) -> np.ndarray:
        is_own = isinstance(group.get(key, getlink=True), h5py.HardLink) and isinstance(group[key], h5py.Dataset)
        return _numbers(name, group[key], allowance).ravel() if is_own else np.zeros(0)

    values, rows, counts = part("data"), part("ir").astype(np.int64), np.diff(part("jc").astype(np.int64))
    shape = (int(group.attrs["MATLAB_sparse"]), len(counts))
    allowance.claim(name, 16 * math.prod(shape))
    if counts.sum() > len(values):
        raise ValueError(f"{name!r} declares more entries than it holds")
    dense, columns = np.zeros(shape, values.dtype), np.repeat(np.arange(len(counts)), counts.tolist())
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense
