"""Reading HDF5: plain files, and MATLAB's v7.3 to the same arrays as `read_v5` gives."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.errors import InputError
from torchmix.io.lazy import LEAST_LAZY_ENTRIES, Stored
from torchmix.io.limits import Allowance
from torchmix.io.struct_arrays import as_frames, not_numbers, unreadable

_NUMERIC = {"", "double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MOST_STEPS = 64  # along a path with its links, which may go round
_HELD_OPEN = ("unable to lock", "already open for write")


def is_hdf5(path: Path) -> bool:
    """Its signature follows a user block of no bytes, or of a power of two from 512."""
    with path.open("rb") as file:
        return any(file.seek(start) == start and file.read(8) == b"\x89HDF\r\n\x1a\n" for start in _user_blocks(path))


def read_hdf5(
    path: Path, allowance: Allowance, by_matlab: bool, large: dict[str, Stored] | None
) -> tuple[dict[str, np.ndarray], set[str]]:
    """The arrays, and the names of the struct arrays. A plain file's attributes count as arrays too.

    Args:
        large: takes the large arrays, which are then only outlined among the others.
    """
    import h5py

    arrays: dict[str, np.ndarray] = {}
    struct_arrays: dict[str, dict[str, list[np.ndarray]]] = {}

    names: dict[Any, str] = {}  # of each group and dataset, which visititems meets under one name alone

    def numbers(name: str, node: Any, may_wait: bool = False) -> np.ndarray:
        if _matlab_class(node) not in _NUMERIC or not isinstance(node, h5py.Dataset) or node.dtype.hasobject:
            return not_numbers()
        if cause := _why_unreadable(name, node):
            return unreadable(cause)
        if may_wait and large is not None and node.size >= LEAST_LAZY_ENTRIES:
            large[name] = _stored(path, name, node, allowance, by_matlab)
            return large[name].outline
        value = _numbers(name, node, allowance)
        return (value.T if by_matlab else value).astype(
            bool if _matlab_class(node) == "logical" else value.dtype, copy=False
        )

    def attributes(prefix: str, node: Any) -> None:
        for key in () if by_matlab else node.attrs:
            arrays.setdefault(prefix + key, np.asarray(node.attrs[key]))

    def read(place: str, node: Any) -> None:  # visititems follows no links to other files
        name = place.replace("/", ".")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise InputError("it is in Octave's own HDF5 format; in Octave, load it and save it again with save -v7")
        if name.startswith("#") or any(name[:dot] in arrays for dot, letter in enumerate(name) if letter == "."):
            return
        names[node] = name
        kind, is_dataset = _matlab_class(node), isinstance(node, h5py.Dataset)
        attributes(name[: name.rfind(".") + 1] if is_dataset else f"{name}.", node)
        if not is_dataset and kind in ("", "struct"):
            return
        if is_dataset and not kind and node.size and h5py.check_ref_dtype(node.dtype) and "." in name:
            allowance.claim(name, 256 * node.size)
            fields = struct_arrays.setdefault(name.rpartition(".")[0], {})
            fields[name] = [numbers(name, node.file[reference]) for reference in node[()].flat]
        elif kind not in _NUMERIC or (is_dataset and (node.dtype.hasobject or node.shape is None)):
            arrays[name] = not_numbers((node.shape or ())[::-1] if is_dataset else ())
        else:
            arrays[name] = (
                numbers(name, node, True) if is_dataset else _sparse(name, node, allowance, kind == "logical")
            )

    def add_links(prefix: str, group: Any) -> None:
        for key in (key for key in group if isinstance(key, str) and prefix + key not in arrays):
            if (node := _linked(group, key)) is None:
                arrays[prefix + key] = unreadable(f"{prefix + key!r} is a link to nothing, or to other files")
            elif (target := names.get(node)) in arrays:
                arrays[prefix + key] = arrays[target]
                if large and target in large:
                    large[prefix + key] = large[target]

    try:
        with h5py.File(path, "r") as file:
            file.visititems(read)
            groups = {f"{name}.": x for x, name in names.items() if isinstance(x, h5py.Group) and name not in arrays}
            for prefix, group in ({"": file} | groups).items():
                add_links(prefix, group)
            attributes("", file)
    except OSError as error:
        if any(sign in str(error).lower() for sign in _HELD_OPEN):
            raise InputError("another program holds it open for writing; close it there, or read a copy") from error
        raise
    for fields in struct_arrays.values():
        arrays |= as_frames(fields)
    return arrays, set(struct_arrays)


def _user_blocks(path: Path) -> list[int]:
    return [0, *(2**power for power in range(9, path.stat().st_size.bit_length()))]


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _why_unreadable(name: str, node: Any) -> str:
    import h5py

    if node.is_virtual or node.external:
        return f"{name!r} keeps its data in other files, which are never opened"
    if node.size and not node.id.get_storage_size():
        return f"{name!r} declares shape {node.shape[::-1]}, but holds no data"
    creation = node.id.get_create_plist()
    for code in (creation.get_filter(k)[0] for k in range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{name!r} is compressed by HDF5 filter {code}, which is not installed; save it with gzip or none"
    return ""


def _linked(group: Any, path: str) -> Any:
    """What a path leads to, or None if that is nothing or in another file, which h5py itself would open."""
    import h5py

    node, steps = group, path.split("/")
    for _ in range(_MOST_STEPS):
        if not steps:
            return node
        if (step := steps.pop(0)) in ("", "."):
            continue
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.SoftLink):
            node, steps = node.file if link.path.startswith("/") else node, link.path.split("/") + steps
        elif isinstance(link, h5py.HardLink):
            node = node[step]
        else:
            break
    return None


def _numbers(name: str, node: Any, allowance: Allowance) -> np.ndarray:
    allowance.claim(name, max(node.size, math.prod(node.chunks or ())) * max(node.dtype.itemsize, 8))
    return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else _plain(np.asarray(node[()]))


def _plain(value: np.ndarray) -> np.ndarray:
    if value.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
        return value[value.dtype.names[0]].astype(float) + 1j * value[value.dtype.names[1]].astype(float)
    return value


def _stored(path: Path, name: str, node: Any, allowance: Allowance, by_matlab: bool) -> Stored:
    """MATLAB stores its axes in reverse."""
    import h5py

    allowance.claim(name, math.prod(node.chunks or ()) * node.dtype.itemsize)
    place, order = node.name, -1 if by_matlab else 1

    def read(index: tuple[slice, ...]) -> np.ndarray:
        with h5py.File(path, "r") as file:
            value = _plain(file[place][index[::order]])
        return value.T if by_matlab else value

    def take(axis: int, number: int) -> np.ndarray:
        return read(tuple(slice(number, number + 1) if k == axis else slice(None) for k in range(len(shape))))

    shape = node.shape[::order]
    return Stored(shape, _plain(np.zeros(0, node.dtype)).dtype, take, lambda: read(()))


def _sparse(name: str, group: Any, allowance: Allowance, is_logical: bool) -> np.ndarray:
    """Compressed columns. An all-zero matrix has only `jc`."""
    import h5py

    def part(key: str) -> np.ndarray:
        is_own = isinstance(group.get(key, getlink=True), h5py.HardLink) and isinstance(group[key], h5py.Dataset)
        if is_own and (cause := _why_unreadable(name, group[key])):
            raise InputError(cause)
        return _numbers(name, group[key], allowance).ravel() if is_own else np.zeros(0)

    values, rows, counts = part("data"), part("ir").astype(np.int64), np.diff(part("jc").astype(np.int64))
    shape = (int(group.attrs["MATLAB_sparse"]), len(counts))
    allowance.claim(name, 16 * math.prod(shape))
    if counts.sum() > len(values):
        raise ValueError(f"{name!r} declares more entries than it holds")
    dense, columns = np.zeros(shape, values.dtype), np.repeat(np.arange(len(counts)), counts.tolist())
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense.astype(bool) if is_logical else dense
