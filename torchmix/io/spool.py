"""Arrays that grow by a frame at a time, and wait on disk until their file is written."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np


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

    @property
    def nbytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)

    def append(self, frame: np.ndarray) -> None:
        self.file.write(np.broadcast_to(frame, self.frame_shape).astype(self.dtype, casting="safe").tobytes())
        self.frames += 1

    def __iter__(self) -> Iterator[np.ndarray]:
        self.file.seek(0)
        for _ in range(self.frames):
            yield self._next(self.frame_shape)

    def whole(self) -> np.ndarray:
        self.file.seek(0)
        return self._next(self.shape)

    def _next(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.frombuffer(self.file.read(math.prod(shape) * self.dtype.itemsize), self.dtype).reshape(shape)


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
