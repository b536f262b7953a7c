"""Writing MATLAB files: v5 and v7 through SciPy, v7.3 through h5py."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from torchmix.errors import InputError, require_memory
from torchmix.io.spool import Spooled

MAT_VERSIONS = ("5", "7", "7.3")
_HEADER_V73 = b"MATLAB 7.3 MAT-file, written by torchmix, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_COPIES = 3  # that SciPy holds of an array while it compresses it


def require_room(version: str, size_bytes: int, max_gb: float) -> None:
    """Before v7.3 the frames' axis runs fastest in the file, so it cannot be written a frame at a time."""
    if version != "7.3":
        advice = "choose fewer frames with --bins, or write .npz, which is done a frame at a time"
        require_memory(f"a .mat file of version {version}", _COPIES * size_bytes, max_gb, advice)


def write(file: IO[bytes], arrays: Mapping[str, np.ndarray | Spooled], version: str, max_gb: float) -> None:
    if version not in MAT_VERSIONS:
        raise InputError(f"mat_version must be one of {', '.join(MAT_VERSIONS)}, not {version!r}")
    if version != "7.3":
        import scipy.io

        spools = {name: x for name, x in arrays.items() if isinstance(x, Spooled)}
        require_room(version, sum(x.nbytes for x in spools.values()), max_gb)
        scipy.io.savemat(
            file, {**arrays, **{name: x.whole() for name, x in spools.items()}}, do_compression=version == "7"
        )
        return
    import h5py

    with h5py.File(file, "w", userblock_size=512) as store:
        for name, value in arrays.items():
            if isinstance(value, Spooled) and len(value.shape) > 1 and value.nbytes:
                _write_frames(store, name, value)
            else:
                _write_dataset(store, name, np.atleast_2d(value.whole() if isinstance(value, Spooled) else value))
    file.seek(0)
    file.write(_HEADER_V73)


def _stored(value: np.ndarray) -> np.ndarray:
    """With its axes in reverse, in MATLAB's type."""
    if value.dtype.kind == "c":
        return np.ascontiguousarray(value.T, complex).view([("real", float), ("imag", float)])
    return value.T.astype(np.uint8 if value.dtype == bool else float)


def _write_frames(store: Any, name: str, frames: Spooled) -> None:
    """Of numbers. A chunk holds one frame, so that each is written and read in one piece."""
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
