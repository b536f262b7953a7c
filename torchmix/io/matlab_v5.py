"""Reading MATLAB's v5 to v7 files. SciPy decodes the numbers, from a copy whose every claim has been checked.

SciPy allocates whatever a header claims, and it trips over the sizes that Octave gives to short texts.
"""

import io
import math
import struct
import zlib
from typing import IO

import numpy as np

from torchmix.io.limits import Allowance
from torchmix.io.struct_arrays import as_frames, not_numbers

_MATRIX, _COMPRESSED = 14, 15  # element types
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, 15, 17  # classes
_COMPLEX, _LOGICAL = 0x800, 0x200  # flags


def read_v5(file: IO[bytes], allowance: Allowance) -> tuple[dict[str, np.ndarray], set[str]]:
    """The arrays, and the names of the struct arrays."""
    import scipy.io

    walk = _Walk(file.read(128), allowance)
    allowance.claim("the file", file.seek(0, io.SEEK_END) // 2)
    file.seek(128)
    data, position = memoryview(file.read()), 0
    while position < len(data):
        kind, size = walk.unpack("II", data, position)
        if kind == _MATRIX:
            position = walk.matrix(data, position, None)
            continue
        _, body, position = walk.element(data, position)
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            tag = inflater.decompress(body, 8)
            kind, size = walk.unpack("II", tag)
            allowance.claim("a compressed variable", size)
            inflated = tag + inflater.decompress(inflater.unconsumed_tail, size + 1)
            if not inflater.eof:
                raise ValueError("a compressed variable ends early")
            if kind == _MATRIX:
                walk.matrix(memoryview(inflated), 0, None)
    walk.checked.seek(0)
    try:
        decoded = scipy.io.loadmat(walk.checked)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    for name, (key, is_logical) in walk.numeric.items():
        value = decoded[key]
        if hasattr(value, "toarray"):
            value.tocsc().check_format()  # `toarray` trusts the indices
            value = value.toarray()
        walk.arrays[name] = value.astype(bool) if is_logical else value
    for name, (count, fields) in walk.struct_arrays.items():
        values = {
            f"{name}.{x}": [walk.arrays.pop(f"{name}({k}).{x}", not_numbers()) for k in range(count)] for x in fields
        }
        walk.arrays |= as_frames(values)
    return walk.arrays, set(walk.struct_arrays)


class _Walk:
    """Copies each numeric array, also from within structs, to the top level of `checked`."""

    def __init__(self, header: bytes, allowance: Allowance) -> None:
        self._order, self._allowance = "<" if header[126:] == b"IM" else ">", allowance
        self.checked, self.arrays = io.BytesIO(), dict[str, np.ndarray]()
        self.numeric: dict[str, tuple[str, bool]] = {}  # the name in `checked`, and whether it is logical
        self.struct_arrays: dict[str, tuple[int, list[str]]] = {}  # their lengths and fields
        self.checked.write(header[:116] + bytes(8) + header[124:])

    def unpack(self, layout: str, data: bytes | memoryview, offset: int = 0) -> tuple[int, ...]:
        if offset + struct.calcsize(self._order + layout) > len(data):
            raise ValueError("it ends inside a header")
        return struct.unpack_from(self._order + layout, data, offset)

    def element(self, data: memoryview, position: int) -> tuple[int, memoryview, int]:
        """Its type, its content, and where the next one starts."""
        kind, size = self.unpack("II", data, position)
        start, padding = position + 8, 0 if kind == _COMPRESSED else -size % 8
        if kind >> 16:  # the short form packs up to four bytes into its tag
            kind, size, start = kind & 0xFFFF, kind >> 16, position + 4
            padding = 4 - size
        if start + size > len(data) or padding < 0:
            raise ValueError(f"a variable declares {size} bytes, but only {len(data) - start} follow")
        return kind, data[start : start + size], start + size + padding

    def matrix(self, data: memoryview, start: int, name: str | None) -> int:
        """Returns where it ends. `name` is None at the top level, and empty for what is only passed over."""
        kind, size = self.unpack("II", data, start)
        if kind != _MATRIX:
            raise ValueError("a cell or a struct holds no arrays")
        if not size:
            self._note(name or "", np.zeros((0, 0)))
            return start + 8
        _, flags, position = self.element(data, start + 8)
        flag_word, shape = self.unpack("I", flags)[0], tuple[int, ...]()
        if (matlab_class := flag_word & 0xFF) != _OPAQUE:
            _, sizes, position = self.element(data, position)
            shape = self.unpack(f"{len(sizes) // 4}i", sizes)
            if min(shape, default=-1) < 0 or (matlab_class != _SPARSE and math.prod(shape) > size):
                raise ValueError(f"a variable declares shape {shape}, but holds only {size} bytes")
        heading, (_, own, position) = data[start + 8 : position], self.element(data, position)
        name = str(own, "latin-1") if name is None else name
        self._note(name, not_numbers(shape))
        if matlab_class in (_CELL, _STRUCT):
            return self._members(data, position, name, math.prod(shape), matlab_class == _STRUCT)
        if matlab_class == _OBJECT or matlab_class > _LAST_NUMERIC:
            return self.element(data, start)[2]
        first, is_complex = position, bool(flag_word & _COMPLEX)
        for _ in range(1 + is_complex + 2 * (matlab_class == _SPARSE)):
            kind, _, position = self.element(data, position)
            if kind not in _PLAIN_TYPES:
                raise ValueError("a variable's data is missing or of no known type")
        if name and matlab_class != _TEXT:
            self._allowance.claim(name, max(0, 8 * (1 + is_complex) * math.prod(shape) - (position - first)))
            self._copy(name, heading, data[first:position], bool(flag_word & _LOGICAL))
        return position

    def _members(self, data: memoryview, position: int, name: str, count: int, is_struct: bool) -> int:
        fields = [""]
        if is_struct:
            _, width, position = self.element(data, position)
            _, names, position = self.element(data, position)
            step = max(self.unpack("i", width)[0], 1)
            fields = [str(names[k : k + step], "latin-1").partition("\0")[0] for k in range(0, len(names), step)]
        if is_read := is_struct and name and (count == 1 or (count and fields and "(" not in name)):
            del self.arrays[name]
            self.struct_arrays |= {name: (count, fields)} if count > 1 else {}
        for k in range(count if fields else 0):
            for field in fields:
                position = self.matrix(data, position, f"{name}{f'({k})' * (count > 1)}.{field}" if is_read else "")
        return position

    def _note(self, name: str, value: np.ndarray) -> None:
        if name:
            self.arrays[name] = value

    def _copy(self, name: str, heading: memoryview, content: memoryview, is_logical: bool) -> None:
        key = f"v{self.checked.tell():015d}"
        self.checked.write(struct.pack(self._order + "II", _MATRIX, len(heading) + 8 + len(key) + len(content)))
        self.checked.writelines([heading, struct.pack(self._order + "II", 1, len(key)), key.encode(), content])
        self.numeric[name] = key, is_logical
