"""MATLAB files: v5 and v7 through SciPy, v7.3 through h5py. Only numeric arrays and 1 x 1 structs are read."""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchmix.errors import InputError
from torchmix.io.limits import Allowance

MAT_VERSIONS = ("5", "7", "7.3")
_MATRIX, _COMPRESSED = 14, 15  # element types of the v5 format
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES, _SPARSE_CLASS, _LAST_NUMERIC_CLASS = {1, 2, 3}, 5, 15
_HEADER_V73 = b"MATLAB 7.3 MAT-file, written by torchmix, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def read_v5(file: IO[bytes], allowance: Allowance) -> dict[str, np.ndarray]:
    import scipy.io

    # SciPy allocates whatever a header claims, so it is given an inflated copy whose every claim has been checked.
    checked = io.BytesIO()
    header = file.read(128)
    checked.write(header)
    order = "<" if header[126:] == b"IM" else ">"
    allowance.claim("the file", file.seek(0, io.SEEK_END) // 2)
    file.seek(128)
    for kind, body in _elements(memoryview(file.read()), order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            kind, size = _unpack(order + "II", inflater.decompress(body, 8))
            allowance.claim("a compressed variable", size)
            body = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 1))
            if len(body) != size or not inflater.eof:
                raise ValueError("a compressed variable ends early")
        if kind == _MATRIX and _check_matrix(body, order, allowance):
            checked.write(struct.pack(order + "II", kind, len(body)))
            checked.write(body)
    checked.seek(0)
    try:
        variables, listing = scipy.io.loadmat(checked), scipy.io.whosmat(checked)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    for name, _, kind in listing:
        if kind == "logical" and isinstance(variables[name], np.ndarray):
            variables[name] = variables[name].astype(bool)
    return _flatten({name: value for name, value in variables.items() if not name.startswith("__")})


def _unpack(layout: str, data: bytes | memoryview, offset: int = 0) -> tuple[int, ...]:
    if offset + struct.calcsize(layout) > len(data):
        raise ValueError("it ends inside a header")
    return struct.unpack_from(layout, data, offset)


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    elements, position = [], 0
    while position < len(data):
        kind, size = _unpack(order + "II", data, position)
        start, padding = position + 8, 0 if kind == _COMPRESSED else -size % 8
        if kind >> 16:  # the short form packs up to four bytes into its tag
            kind, size, start = kind & 0xFFFF, kind >> 16, position + 4
            padding = 4 - size
        if start + size > len(data) or padding < 0:
            raise ValueError(f"a variable declares {size} bytes, but only {len(data) - start} follow")
        elements.append((kind, data[start : start + size]))
        position = start + size + padding
    return elements


def _check_matrix(body: memoryview, order: str, allowance: Allowance) -> bool:
    """Refuse a matrix that claims more than it holds. Returns whether it is of a class worth reading."""
    if not len(body):
        return False
    (_, flags), (_, sizes), *rest = _elements(body, order)
    (flag_word,) = _unpack(order + "I", flags)
    kind, is_complex = flag_word & 0xFF, bool(flag_word & 0x800)
    if kind > _LAST_NUMERIC_CLASS:  # function handles, and objects such as strings and tables
        return False
    shape = _unpack(f"{order}{len(sizes) // 4}i", sizes)
    if min(shape, default=-1) < 0 or (kind != _SPARSE_CLASS and math.prod(shape) > len(body)):
        raise ValueError(f"a variable declares shape {shape}, but holds only {len(body)} bytes")
    if kind in _CONTAINER_CLASSES:
        for inner_kind, inner in rest:
            if inner_kind == _MATRIX:
                _check_matrix(inner, order, allowance)
    elif len(rest) < 2 + is_complex or any(inner_kind not in _PLAIN_TYPES for inner_kind, _ in rest):
        raise ValueError("a variable's data is missing or of no known type")
    else:
        allowance.claim("a variable", max(0, 8 * math.prod(shape) - len(body)))
    return True


def _flatten(variables: dict[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
        if value.dtype.names and value.size == 1:
            arrays |= _flatten({field: value.flat[0][field] for field in value.dtype.names}, f"{prefix}{name}.")
        else:
            arrays[prefix + name] = value
    return arrays


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def read_v73(path: Path, allowance: Allowance) -> dict[str, np.ndarray]:
    import h5py

    arrays: dict[str, np.ndarray] = {}

    def read(name: str, node: Any) -> None:  # visititems follows no links to other files
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.dtype.hasobject or node.shape is None:
            return
        if node.is_virtual or node.external:
            raise InputError(f"{name!r} keeps its data in other files, which are never opened")
        allowance.claim(name, max(node.size, math.prod(node.chunks or ())) * max(node.dtype.itemsize, 8))
        if node.size and not node.id.get_storage_size():
            raise InputError(f"{name!r} declares shape {node.shape[::-1]}, but holds no data")
        value: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()])
        if value.dtype.names == ("real", "imag"):
            value = value["real"].astype(float) + 1j * value["imag"].astype(float)
        if node.attrs.get("MATLAB_class") in (b"logical", "logical"):
            value = value.astype(bool)
        arrays[name.replace("/", ".")] = value.T  # MATLAB stores its axes in reverse

    with h5py.File(path, "r") as file:
        file.visititems(read)
    return arrays


def write(file: IO[bytes], arrays: dict[str, np.ndarray], version: str) -> None:
    if version not in MAT_VERSIONS:
        raise InputError(f"mat_version must be one of {', '.join(MAT_VERSIONS)}, not {version!r}")
    if version != "7.3":
        import scipy.io

        scipy.io.savemat(file, arrays, do_compression=version == "7")
        return
    import h5py

    with h5py.File(file, "w", userblock_size=512) as store:
        for name, value in arrays.items():
            _write_dataset(store, name, np.atleast_2d(value))
    file.seek(0)
    file.write(_HEADER_V73)


def _write_dataset(store: Any, name: str, value: np.ndarray) -> None:
    kind = "logical" if value.dtype == bool else "double"
    if not value.size:
        store.create_dataset(name, data=np.array(value.shape, np.uint64)).attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype.kind == "c":
        store[name] = np.ascontiguousarray(value.T, complex).view([("real", float), ("imag", float)])
    else:
        store[name] = value.T.astype(np.uint8 if kind == "logical" else float)
    store[name].attrs["MATLAB_class"] = np.bytes_(kind)
    if kind == "logical":
        store[name].attrs["MATLAB_int_decode"] = np.int32(1)
