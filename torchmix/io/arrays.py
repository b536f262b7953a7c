"""Named arrays in NumPy and MATLAB files. The content decides the format, not the name, and nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np

from torchmix.errors import InputError
from torchmix.io import matlab
from torchmix.io.atomic import PathLike, atomic_write
from torchmix.io.limits import MAX_FILE_GB, Allowance
from torchmix.io.matlab_v5 import read_v5
from torchmix.io.matlab_v73 import is_hdf5, read_v73

Arrays = dict[str, np.ndarray]
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError, OverflowError, SyntaxError)


class Contents(NamedTuple):
    arrays: Arrays  # a struct's fields are named "struct.field", and a bare array "samples"
    from_matlab: bool


def read_arrays(path: PathLike, max_gb: float = MAX_FILE_GB) -> Contents:
    path, allowance = Path(path), Allowance(max_gb)
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    try:
        with path.open("rb") as file:
            head = file.read(128)
            file.seek(0)
            if head.startswith(b"PK"):
                return Contents(_read_npz(file, allowance), False)
            if head.startswith(b"\x93NUMPY"):
                return Contents({"samples": _read_npy(file, "the array", path.stat().st_size, allowance)}, False)
            if head.startswith(b"MATLAB 7.3") or (path.suffix.lower() == ".mat" and is_hdf5(path)):
                return Contents(read_v73(path, allowance), True)
            if head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
                return Contents(read_v5(file, allowance), True)
        raise InputError(_what_it_is(head))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, TokenError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from error


def write_arrays(path: PathLike, arrays: Arrays, mat_version: str = "7") -> None:
    """As .npz or .mat, by the suffix."""
    suffix = require_array_suffix(path)
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
        else:
            matlab.write(file, arrays, mat_version)


def require_array_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    return suffix


def _what_it_is(head: bytes) -> str:
    """Of a file that cannot be read, from its first bytes, with what to do."""
    again = "load it there, and save it again with save -v7"
    known = {
        b"\x80": "it is a pickle, which is never loaded; save the arrays with numpy.savez",
        b"# Created by Octave": f"it is in Octave's text format; {again}",
        b"# name:": f"it is in Octave's text format; {again}",
        b"Octave-1-": f"it is in Octave's own binary format; {again}",
        b"\x1f\x8b": "it is compressed with gzip, as by Octave's save -zip; unpack it, or save it with save -v7",
        b"\x89HDF": "it is HDF5, which is read only from MATLAB's v7.3 or under a name that ends in .mat",
    }
    for start, message in known.items():
        if head.startswith(start):
            return message
    for order in "<>" if len(head) >= 20 else "":
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", head)
        if kind < 1053 and kind // 100 % 10 == 0 and is_complex < 2 and 1 < name_length < 65:
            return f"it is a version 4 file of MATLAB or Octave, which holds matrices only; {again}"
    return (
        "it is not a .npz, .npy or MATLAB (v5, v7, v7.3) file; save it with numpy.savez or save -v7"
        if head
        else "it is empty"
    )


def _read_npz(file: IO[bytes], allowance: Allowance) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise InputError(
                "it is a torch.save file, whose pickle is never loaded; write it with torchmix.save_capture or "
                "save_design, or with numpy.savez"
            )
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as stream:
                arrays[member.filename[:-4]] = _read_npy(stream, member.filename[:-4], member.file_size, allowance)
    return arrays


def _read_npy(file: IO[bytes], name: str, stored_bytes: int, allowance: Allowance) -> np.ndarray:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{name!r} is a pickled object array, which is never loaded; save it as plain numbers")
    size = math.prod(shape) * max(dtype.itemsize, 1)
    if dtype.itemsize and size > stored_bytes:
        raise InputError(f"{name!r} declares shape {shape}, {size / 1e9:.3g} GB, but the file is truncated or damaged")
    allowance.claim(name, math.prod(shape) * max(dtype.itemsize, 8))  # as it will be in double precision
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)
