"""Arrays that grow by a frame at a time, and wait on disk until their file is written."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

_PIECE_ENTRIES = 1 << 18


@dataclass
class Spooled:
    """Frames of one shape and type, along a first axis."""

    file: IO[bytes]
    frame_shape: tuple[int, ...]
    dtype: np.dtype
    frames: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames, *self.frame_shape

    def append(self, frame: np.ndarray) -> None:
        self.file.write(np.broadcast_to(frame, self.frame_shape).astype(self.dtype, casting="safe").tobytes("F"))
        self.frames += 1

    def __iter__(self) -> Iterator[np.ndarray]:
        entries = math.prod(self.frame_shape)
        return (self._entries(k, 0, entries).reshape(self.frame_shape, order="F") for k in range(self.frames))

    def in_matlab_order(self) -> Iterator[np.ndarray]:
        """Pieces of all the entries, with the first axis running fastest."""
        entries, step = math.prod(self.frame_shape), max(_PIECE_ENTRIES // self.frames, 1)
        for first in range(0, entries, step):
            yield np.stack([self._entries(k, first, min(step, entries - first)) for k in range(self.frames)], 1).ravel()

    def _entries(self, frame: int, first: int, count: int) -> np.ndarray:
        self.file.seek((frame * math.prod(self.frame_shape) + first) * self.dtype.itemsize)
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype)


@contextmanager
def spooled(beside: Path, frames: Iterator[Mapping[str, np.ndarray]]) -> Iterator[dict[str, Spooled]]:
    """Each name's arrays, stacked. They wait beside their file, since the temporary folder may be in memory."""
    folder = next(parent for parent in beside.absolute().parents if parent.exists())
    with ExitStack() as files:
        stacks: dict[str, Spooled] = {}
        for frame in frames:
            for name, values in frame.items():
                if name not in stacks:
                    stacks[name] = Spooled(files.enter_context(TemporaryFile(dir=folder)), values.shape, values.dtype)
                stacks[name].append(values)
        yield stacks
