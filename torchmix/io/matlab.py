"""Writing MATLAB files: v5 and v7 through SciPy, which takes only whole arrays, and v7.3 through h5py."""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from torchmix.errors import InputError
from torchmix.io.spool import Spooled

MAT_VERSIONS = ("5", "7", "7.3")
_HEADER_V73 = b"MATLAB 7.3 MAT-file, written by torchmix, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_MOST_V5_BYTES = 2**31 - 1024  # of one variable
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15  # the types of v5's elements
_DOUBLE_CLASS, _IS_COMPLEX = 6, 0x800


def require_room(version: str, size_bytes: int) -> None:
    if version != "7.3" and size_bytes > _MOST_V5_BYTES:
        raise InputError(f"a .mat file of version {version} holds no array of {size_bytes / 1e9:.3g} GB; write .npz")


def write(file: IO[bytes], arrays: Mapping[str, np.ndarray | Spooled], version: str) -> None:
    """Spooled arrays hold numbers, and are written in pieces."""
    if version not in MAT_VERSIONS:
        raise InputError(f"mat_version must be one of {', '.join(MAT_VERSIONS)}, not {version!r}")
    whole = {name: x for name, x in arrays.items() if not isinstance(x, Spooled)}
    spools = {name: x for name, x in arrays.items() if isinstance(x, Spooled)}
    if version != "7.3":
        import scipy.io

        scipy.io.savemat(file, whole, do_compression=version == "7")
        for name, frames in spools.items():
            pieces = _matrix_pieces(name, frames, version)
            _write_compressed(file, pieces) if version == "7" else file.writelines(pieces)
        return
    import h5py

    with h5py.File(file, "w", userblock_size=512) as store:
        for name, value in whole.items():
            _write_dataset(store, name, np.atleast_2d(value))
        for name, frames in spools.items():
            _write_frames(store, name, frames)
    file.seek(0)
    file.write(_HEADER_V73)


def _matrix_pieces(name: str, frames: Spooled, version: str) -> Iterator[bytes]:
    """A variable of v5, in double precision."""

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    is_complex, shape = frames.dtype.kind == "c", frames.shape if frames.frame_shape else (1, frames.frames)
    parts, size = (np.real, np.imag)[: 1 + is_complex], 8 * math.prod(shape)
    require_room(version, size * len(parts))
    head = element(_UINT32, struct.pack("=II", _DOUBLE_CLASS | _IS_COMPLEX * is_complex, 0))
    head += element(_INT32, np.array(shape, np.int32).tobytes()) + element(_INT8, name.encode())
    yield struct.pack("=II", _MATRIX, len(head) + len(parts) * (8 + size)) + head
    for part in parts:
        yield struct.pack("=II", _DOUBLE, size)
        yield from (part(piece).astype(float).tobytes() for piece in frames.in_matlab_order())


def _write_compressed(file: IO[bytes], pieces: Iterator[bytes]) -> None:
    start, compressor = file.tell(), zlib.compressobj()
    file.write(bytes(8))  # for the size, once it is known
    file.writelines(map(compressor.compress, pieces))
    file.write(compressor.flush())
    end = file.tell()
    file.seek(start)
    file.write(struct.pack("=II", _COMPRESSED, end - start - 8))
    file.seek(end)


def _stored(value: np.ndarray) -> np.ndarray:
    """With its axes in reverse, in MATLAB's type."""
    if value.dtype.kind == "c":
        return np.ascontiguousarray(value.T, complex).view([("real", float), ("imag", float)])
    return value.T.astype(np.uint8 if value.dtype == bool else float)


def _write_frames(store: Any, name: str, frames: Spooled) -> None:
    """A chunk holds one frame, so that each is written and read in one piece."""
    if not frames.frame_shape or 0 in frames.frame_shape:
        return _write_dataset(store, name, np.atleast_2d(list(frames)))
    dtype, shape = _stored(np.zeros(1, frames.dtype)).dtype, frames.shape[::-1]
    dataset = store.create_dataset(name, shape, dtype, chunks=(*shape[:-1], 1))
    dataset.attrs["MATLAB_class"] = np.bytes_("double")
    for number, frame in enumerate(frames):
        dataset[..., number : number + 1] = _stored(frame[None])


def _write_dataset(store: Any, name: str, value: np.ndarray) -> None:
    kind = "logical" if value.dtype == bool else "double"
    if not value.size:
        store.create_dataset(name, data=np.array(value.shape, np.uint64)).attrs["MATLAB_empty"] = np.uint8(1)
    else:
        store[name] = _stored(value)
    store[name].attrs["MATLAB_class"] = np.bytes_(kind)
    if kind == "logical":
        store[name].attrs["MATLAB_int_decode"] = np.int32(1)
