"""Large arrays that stay in their file until a part of them is needed."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

LEAST_LAZY_ENTRIES = 1 << 21
_BLOCK_BYTES = 1 << 25


@dataclass(frozen=True)
class Stored:
    """`take(axis, index)` reads one slice, and keeps its axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[int, int], np.ndarray]
    whole: Callable[[], np.ndarray]

    @property
    def outline(self) -> np.ndarray:
        """Zeros of its shape and type, which take no memory."""
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)


def in_bytes(
    opener: Callable[[], IO[bytes]], start: int, shape: tuple[int, ...], dtype: np.dtype, is_fortran: bool
) -> Stored:
    """An array that lies in a stream from a given byte."""
    stored, streams = shape[::-1] if is_fortran else shape, list[IO[bytes]]()

    def rows(first: int, count: int) -> np.ndarray:
        """Along the slowest axis. The stream stays open, since a compressed one can only be sought by reading."""
        size = math.prod(stored[1:]) * dtype.itemsize
        stream = streams.pop() if streams else opener()
        stream.seek(start + first * size)
        data = stream.read(count * size)
        streams.append(stream) if isinstance(stream, zipfile.ZipExtFile) else stream.close()
        return np.frombuffer(data, dtype).reshape(count, *stored[1:])

    def take(axis: int, index: int) -> np.ndarray:
        axis = len(shape) - 1 - axis if is_fortran else axis
        if axis == 0:
            part = rows(index, 1)
        else:  # a frame is then spread over the whole file
            step = max(1, _BLOCK_BYTES // (math.prod(stored[1:]) * dtype.itemsize))
            blocks = (rows(first, min(step, stored[0] - first)) for first in range(0, stored[0], step))
            part = np.concatenate([block.take([index], axis) for block in blocks])
        return part.T if is_fortran else part

    return Stored(shape, dtype, take, lambda: rows(0, stored[0]).T if is_fortran else rows(0, stored[0]))


def in_archive(path: Path, member: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # an open member outlives its archive
        return archive.open(member)
