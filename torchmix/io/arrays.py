"""Named arrays in NumPy, MATLAB and HDF5 files. The content decides the format, and nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np

from torchmix.errors import InputError
from torchmix.io import matlab
from torchmix.io.atomic import PathLike, atomic_write
from torchmix.io.hdf5 import is_hdf5, read_hdf5
from torchmix.io.lazy import LEAST_LAZY_ENTRIES, Stored, in_archive, in_bytes
from torchmix.io.limits import MAX_FILE_GB, Allowance
from torchmix.io.matlab_v5 import read_v5
from torchmix.io.spool import Spooled

Arrays = dict[str, np.ndarray]
_BARE_BYTES = "a board's own recording needs --board, and its settings as --radar"
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError, OverflowError, SyntaxError)


class Contents(NamedTuple):
    arrays: Arrays  # a struct's fields are named "struct.field", and a bare array "samples"
    from_matlab: bool
    large: dict[str, Stored]  # those that are still in the file, of which `arrays` has the outlines
    struct_arrays: set[str]  # whose fields have the frames as a first axis


def read_arrays(path: PathLike, max_gb: float = MAX_FILE_GB, lazily: bool = False) -> Contents:
    path, allowance, large = Path(path), Allowance(max_gb), dict[str, Stored]()
    waiting = large if lazily else None
    with reading(path), path.open("rb") as file:
        head = file.read(128)
        file.seek(0)
        if head.startswith(b"PK"):
            return Contents(_read_npz(path, allowance, waiting), False, large, set())
        if head.startswith(b"\x93NUMPY"):
            array = _read_npy(lambda: path.open("rb"), "samples", path.stat().st_size, allowance, waiting)
            return Contents({"samples": array}, False, large, set())
        if head.startswith(b"MATLAB 7.3") or is_hdf5(path):
            by_matlab = head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
            arrays, struct_arrays = read_hdf5(path, allowance, by_matlab, waiting)
            return Contents(arrays, by_matlab, large, struct_arrays)
        if head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
            arrays, struct_arrays = read_v5(file, allowance)
            return Contents(arrays, True, large, struct_arrays)
        raise InputError(_BARE_BYTES if path.suffix.lower() == ".bin" else _what_it_is(head))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong with a file is said of it."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, TokenError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from error


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray | Spooled], mat_version: str = "7") -> None:
    """As .npz or .mat, by the suffix."""
    suffix = require_array_suffix(path)
    with atomic_write(path) as file:
        if suffix == ".npz":
            _write_npz(file, arrays)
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
    }
    for start, message in known.items():
        if head.startswith(start):
            return message
    for order in "<>" if len(head) >= 20 else "":
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", head)
        if kind < 1053 and kind // 100 % 10 == 0 and is_complex < 2 and 1 < name_length < 65:
            return f"it is a version 4 file of MATLAB or Octave, which holds matrices only; {again}"
    return (
        "it is not a .npz, .npy or MATLAB (v5, v7, v7.3) file, nor HDF5; save it with numpy.savez or save -v7"
        if head
        else "it is empty"
    )


def _write_npz(file: IO[bytes], arrays: Mapping[str, np.ndarray | Spooled]) -> None:
    formats = np.lib.format
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(values, Spooled):
                    header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
                    formats.write_array_header_1_0(member, header)
                    member.writelines(frame.tobytes() for frame in values)
                else:
                    formats.write_array(member, np.asarray(values), allow_pickle=False)


def _read_npz(path: Path, allowance: Allowance, large: dict[str, Stored] | None) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise InputError(
                "it is a torch.save file, whose pickle is never loaded; write it with torchmix.save_capture or "
                "save_design, or with numpy.savez"
            )
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            name, opener = member.filename[:-4], partial(in_archive, path, member.filename)
            arrays[name] = _read_npy(opener, name, member.file_size, allowance, large)
    return arrays


def _read_npy(
    opener: Callable[[], IO[bytes]], name: str, stored_bytes: int, allowance: Allowance, large: dict[str, Stored] | None
) -> np.ndarray:
    formats = np.lib.format
    with opener() as file:
        read_header = (
            formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(f"{name!r} is a pickled object array, which is never loaded; save it as plain numbers")
        size = math.prod(shape) * max(dtype.itemsize, 1)
        if dtype.itemsize and size > stored_bytes - file.tell():
            raise InputError(
                f"{name!r} declares shape {shape}, {size / 1e9:.3g} GB, but the file is truncated or damaged"
            )
        if large is not None and math.prod(shape) >= LEAST_LAZY_ENTRIES and dtype.kind in "biufc":
            large[name] = in_bytes(opener, file.tell(), shape, dtype, is_fortran)
            return large[name].outline
        allowance.claim(name, math.prod(shape) * max(dtype.itemsize, 8))  # as it will be in double precision
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)
