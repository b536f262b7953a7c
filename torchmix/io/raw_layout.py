"""Bringing raw cubes into the order (..., rx, pulse, fast). What could mean two things is refused."""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from torchmix.errors import InputError
from torchmix.io.layout import Layout, as_complex, axis_names, only_reading
from torchmix.model.radar import Radar
from torchmix.model.tensors import broadcasts_to

_BATCH_NAMES = ("frame", "trial", "batch")


@dataclass(frozen=True)
class RawLayout:
    """How a file stores raw samples. With TDM the pulses may be split into loops over the transmitters."""

    shape: tuple[int, ...]  # without the I/Q axis
    own: tuple[int, ...]  # where the axes of rx, pulse and fast time are, or of rx, loop, tx and fast time
    iq: int | None = None  # counted among the stored axes

    @classmethod
    def named(cls, samples: np.ndarray, axes: str) -> "RawLayout":
        names = axis_names(axes)
        if "tx" in names:
            names = ["loop" if name == "pulse" else name for name in names]
        own = ("rx", "loop", "tx", "fast") if "tx" in names else ("rx", "pulse", "fast")
        wanted = (*own, *["iq"] * (not np.iscomplexobj(samples)))
        if len(names) != samples.ndim or sorted(name for name in names if name not in _BATCH_NAMES) != sorted(wanted):
            raise InputError(
                f"axes {axes!r} do not fit raw {samples.dtype} samples of shape {samples.shape}: name each axis, with "
                "rx, fast and either pulse or loop and tx once, iq once if the samples are real, and the others frame"
            )
        kept = [name for name in names if name != "iq"]
        shape = tuple(length for length, name in zip(samples.shape, names, strict=True) if name != "iq")
        return cls(shape, tuple(map(kept.index, own)), names.index("iq") if "iq" in names else None)

    @classmethod
    def guessed(cls, samples: np.ndarray, radar: Radar, trust_order: bool) -> "RawLayout":
        """From the lengths. `trust_order` says that the standard order wins wherever it fits."""
        iq = None if np.iscomplexobj(samples) else samples.ndim - 1
        if iq is not None and samples.shape[-1:] != (2,):
            raise InputError(
                f"samples of shape {samples.shape} are real; store them as complex, or with I and Q on a last axis of "
                "two, or name that axis iq in --axes. If the radar has no Q channel, set real_sampling"
            )
        shape, size = samples.shape[:iq], (radar.receivers, radar.pulses)
        fits = [own for own in permutations(range(len(shape)), 3) if (shape[own[0]], shape[own[1]]) == size]
        if not fits:
            raise InputError(
                f"samples have shape {samples.shape}, but a waveform or a chirp slope makes them raw, with axes of "
                f"{size[0]} receivers, {size[1]} pulses and fast time. For a cube with a transmitter axis, name the "
                "axes, as in --axes fast,loop,rx,tx"
            )
        fits = [own for own in fits if shape[own[2]] == radar.samples_per_pulse] or fits
        standard = tuple(range(len(shape) - 3, len(shape)))
        if trust_order and standard in fits:
            fits = [standard]
        if len(fits) > 1:
            raise InputError(
                f"the axis order of samples {shape} is ambiguous; name it, as in --axes fast,pulse,rx,frame"
            )
        return cls(shape, fits[0], iq)

    @property
    def turns(self) -> tuple[int, int] | None:
        """The loops and the transmitters, if the file has them apart."""
        return (self.shape[self.own[1]], self.shape[self.own[2]]) if len(self.own) == 4 else None

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self.own]

    def samples(self, stored: np.ndarray) -> np.ndarray:
        """A new complex (..., rx, pulse, fast) array."""
        return np.array(self._standard(as_complex(stored, self.iq)), complex, order="C")

    def thresholds(self, stored: np.ndarray, from_matlab: bool) -> np.ndarray:
        """From the samples' own axes, or one value per pulse, per receiver or per both."""
        rank, values = len(self.shape), stored
        if not np.iscomplexobj(stored) and stored.ndim == rank + 1:
            values = as_complex(stored, -1 if self.iq is None else self.iq)
        values = values.astype(complex)
        padded = (
            values.reshape(values.shape + (1,) * (rank - values.ndim)) if from_matlab and values.ndim > 1 else values
        )
        if padded.ndim == rank and broadcasts_to(padded.shape, self.shape):
            return self._standard(padded)
        shape, core = self._standard(np.broadcast_to(0, self.shape)).shape, np.squeeze(values)
        readings = [values] if values.ndim == 3 else [np.atleast_2d(core)[..., None], np.atleast_2d(core).T[..., None]]
        readings += [core[None, None]] if core.ndim == 1 else []
        return only_reading([x for x in readings if x.ndim == 3], shape, self.shape, stored.shape)

    def _standard(self, values: np.ndarray) -> np.ndarray:
        values = np.moveaxis(values, self.own, range(-len(self.own), 0))
        if self.turns is None:
            return values
        if values.shape[-3:-1] != (1, 1):
            values = np.broadcast_to(values, (*values.shape[:-3], *self.turns, values.shape[-1]))
        return values.reshape(*values.shape[:-3], math.prod(values.shape[-3:-1]), values.shape[-1])


def standard_layout(radar: Radar) -> Layout | RawLayout:
    """That of one batch element in the package's own order."""
    size = (radar.receivers, radar.pulses)
    return RawLayout((*size, radar.samples_per_pulse or 1), (0, 1, 2)) if radar.is_raw else Layout(size)
