"""Captures that are read from a file as they are needed."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import overload

import numpy as np
import torch

from torchmix.errors import InputError, require_memory
from torchmix.model.radar import Radar
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.batching import stacked_captures
from torchmix.receiver.capture import Capture

_TRIES = 16  # frames, spread over a recording, of which one must be readable


@dataclass(frozen=True, repr=False)
class Recording:
    """The frames of a file. `recording[n]` reads one as a `Capture`, and a slice or a list gives a shorter recording.

    `estimate` takes it as it takes a capture, and holds only a few frames at a time.

    Attributes:
        numbers: of its frames in the file.
        description: what was understood of the file.
        notes: what was left out or assumed.
        frame_period_s: from one frame to the next, if the settings say.
    """

    read: Callable[[int], Capture]  # by its number in the file
    numbers: Sequence[int]
    inner_shape: tuple[int, ...] = ()  # the batch axes of one frame
    description: str = ""
    notes: tuple[str, ...] = ()
    max_gb: float = math.inf
    frame_period_s: float | None = None
    _kept: dict[str, tuple[int, Capture]] = field(default_factory=dict, compare=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return len(self), *self.inner_shape

    @property
    def radar(self) -> Radar:
        return self.example.radar

    @property
    def example(self) -> Capture:
        """An unbatched capture that can be used, which shows the radar and the ADCs of all."""
        if "example" not in self._kept:
            errors = []
            for place in dict.fromkeys(k * len(self) // _TRIES for k in range(_TRIES)):
                try:
                    self._kept["example"] = 0, next(x for x in self[place].elements() if not x.fault())
                    break
                except InputError as error:
                    errors.append(error)
            else:
                raise errors[0]
        return self._kept["example"][1]

    def element(self, key: int) -> Capture:
        """The unbatched capture at a position in C order."""
        place, inner = divmod(key, math.prod(self.inner_shape))
        if not self.inner_shape:
            return self[place]
        if self._kept.get("last", (None,))[0] != place:
            self._kept["last"] = place, self[place]
        return self._kept["last"][1].element(inner)

    def load(self) -> Capture:
        """As one batched capture. That has one `valid`, so a sample that any frame lacks is left out of all."""
        size = 16 * math.prod((*self.batch_shape, *self.radar.sample_shape))
        require_memory(
            f"{len(self)} frames at once", size, self.max_gb, "choose fewer with --bins, or raise max_file_gb"
        )
        samples, frames = self.example.samples.new_empty((*self.batch_shape, *self.radar.sample_shape)), []
        for place, frame in enumerate(map(copy.copy, with_shared_mask(self))):
            samples[place] = frame.samples
            frame.samples = samples[place][..., :0]  # so that stacking makes no second copy
            frames.append(frame)
        capture = stacked_captures(frames)
        capture.samples = samples
        return capture

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Recording":
        """Each frame is moved when it is read."""
        return replace(self, read=lambda number: self.read(number).to(device, dtype), _kept={})

    @overload
    def __getitem__(self, index: int) -> Capture: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int]) -> "Recording": ...
    def __getitem__(self, index: int | slice | Sequence[int]) -> "Capture | Recording":
        if isinstance(index, int | np.integer):
            return self.read(self.numbers[index])
        numbers = self.numbers[index] if isinstance(index, slice) else [self.numbers[k] for k in index]
        if not numbers:
            raise InputError(f"no frame is chosen; the recording has {len(self)}")
        return replace(self, numbers=numbers, _kept={})

    def __iter__(self) -> Iterator[Capture]:
        return map(self.read, self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def __repr__(self) -> str:
        return f"Recording({len(self)} frames of {self.radar})"


def with_shared_mask(recording: Recording) -> Recording:
    """Each frame lacks the samples that any lacks. Finding them reads all frames once."""
    valid, least = None, 1.0
    for mask in (per_pulse(frame.valid, frame.axes) for frame in recording if frame.valid is not None):
        valid, least = mask if valid is None else valid & mask, min(least, float(mask.float().mean()))
    if valid is None or valid.shape[-1] == 1:  # a file's own mask holds for all its frames
        return recording
    if valid.float().mean() < least / 2:
        raise InputError("together these frames lack more than half of the samples; choose fewer with --bins")

    def read(number: int) -> Capture:
        frame = copy.copy(recording.read(number))
        frame.valid = valid
        return frame

    return replace(recording, read=read, _kept={})


def usable_element(source: Capture | Recording, key: int) -> Capture | None:
    """The unbatched capture at a position in C order, unless it is damaged."""
    try:
        element = source.element(key)
    except InputError:
        return None
    return None if element.fault() else element


def example_of(source: Capture | Recording) -> Capture:
    """A capture that shows the radar and the ADCs."""
    return source.example if isinstance(source, Recording) else source
