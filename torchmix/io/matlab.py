"""Writing MATLAB files: v5 and v7 through SciPy, v7.3 through h5py."""

from typing import IO, Any

import numpy as np

from torchmix.errors import InputError

MAT_VERSIONS = ("5", "7", "7.3")
_HEADER_V73 = b"MATLAB 7.3 MAT-file, written by torchmix, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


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
