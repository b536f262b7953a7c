"""Bringing recorded samples, thresholds and masks into the form of `Capture`. What could mean two things is refused."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from torchmix.errors import InputError
from torchmix.model.tensors import broadcasts_to

Shape = tuple[int, ...]
_AXIS_NAMES = {"receiver": "rx", "transmitter": "tx", "chirp": "pulse", "sample": "fast"}
_BATCH_NAMES = ("range", "bin", "frame", "trial", "batch")


@dataclass(frozen=True)
class Layout:
    """How a file stores its samples."""

    shape: tuple[int, ...]  # without the I/Q axis
    rx: int = 0
    pulse: int = 1
    iq: int | None = None  # counted among the stored axes
    range_axis: int | None = None  # counted among the batch axes, if it was named

    @classmethod
    def of(cls, samples: np.ndarray, size: tuple[int, int], axes: str | None, trust_order: bool) -> "Layout":
        """From the axes' names if given, else from the radar's (receivers, pulses).

        `trust_order` says that the file is not MATLAB's work, so the standard order wins wherever it fits.
        """
        if axes is not None:
            return cls._named(samples, axes)
        iq = None
        if not np.iscomplexobj(samples):
            if samples.ndim < 2 or samples.shape[-1] != 2:
                raise InputError(
                    f"samples of shape {samples.shape} are real; store them as complex, or with I and Q on a last "
                    "axis of two, or name that axis iq in --axes"
                )
            iq = samples.ndim - 1
        shape = samples.shape[:iq]
        fits = [pair for pair in permutations(range(len(shape)), 2) if (shape[pair[0]], shape[pair[1]]) == size]
        standard = (len(shape) - 2, len(shape) - 1)
        if standard in fits and (trust_order or len(shape) == 2 or not {(0, 1), (1, 0)} & set(fits)):
            fits = [standard]
        if not fits:
            raise InputError(
                f"samples have shape {samples.shape}, but rx_positions and code call for axes of {size[0]} receivers "
                f"and {size[1]} pulses"
            )
        if len(fits) > 1:
            raise InputError(f"the axis order of samples {shape} is ambiguous; name it, as in --axes rx,pulse,range")
        return cls(shape, *fits[0], iq)

    @classmethod
    def _named(cls, samples: np.ndarray, axes: str) -> "Layout":
        names = axis_names(axes)
        if "fast" in names:
            raise InputError(
                "an axis is fast time, but raw samples need a waveform for PMCW, or chirp_slope_hz_per_s for FMCW"
            )
        known = all(name in ("rx", "pulse", "iq", *_BATCH_NAMES) for name in names)
        wanted = (1, 1, 0 if np.iscomplexobj(samples) else 1)
        if not known or len(names) != samples.ndim or tuple(map(names.count, ("rx", "pulse", "iq"))) != wanted:
            raise InputError(
                f"axes {axes!r} do not fit {samples.dtype} samples of shape {samples.shape}: name each axis, with "
                f"rx and pulse once, iq once if the samples are real, and the others from {', '.join(_BATCH_NAMES)}"
            )
        iq = names.index("iq") if "iq" in names else None
        if iq is not None and samples.shape[iq] != 2:
            raise InputError(f"the iq axis has length {samples.shape[iq]}, not 2")
        kept = [axis for axis in range(samples.ndim) if axis != iq]
        batch = [name for name in names if name in _BATCH_NAMES]
        return cls(
            tuple(samples.shape[axis] for axis in kept),
            kept.index(names.index("rx")),
            kept.index(names.index("pulse")),
            iq,
            next((axis for axis, name in enumerate(batch) if name in ("range", "bin")), None),
        )

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (self.rx, self.pulse)]

    def samples(self, stored: np.ndarray) -> np.ndarray:
        """A new complex (..., rx, pulse) array."""
        return np.array(self._standard(as_complex(stored, self.iq)), complex, order="C")

    def thresholds(self, stored: np.ndarray, from_matlab: bool) -> np.ndarray:
        """Complex, with as many axes as the samples in standard order."""
        rank, standard_shape = len(self.shape), self._standard(np.broadcast_to(0, self.shape)).shape
        iq = None
        if not np.iscomplexobj(stored) and stored.ndim:
            if self.iq is not None and stored.ndim == rank + 1:
                iq = self.iq
            elif stored.shape[-1] == 2 and not (stored.ndim == rank and broadcasts_to(stored.shape, self.shape)):
                if stored.size == 2 and 2 in self.shape and stored.ndim <= max(rank, 2):
                    raise InputError(
                        "two real thresholds may be I and Q, or lie along an axis of two; make them complex"
                    )
                iq = -1
        values = as_complex(stored, iq).astype(complex)
        while values.ndim > rank and 1 in values.shape:
            values = values.squeeze(values.shape.index(1))
        missing = (1,) * (rank - values.ndim)
        leading, trailing = values.reshape(missing + values.shape), values.reshape(values.shape + missing)
        is_standard = (self.rx, self.pulse) == (rank - 2, rank - 1)
        if broadcasts_to(leading.shape, self.shape) and (not missing or (is_standard and not from_matlab)):
            return self._standard(leading)
        # MATLAB drops trailing axes of one.
        if broadcasts_to(trailing.shape, self.shape) and from_matlab and not is_standard:
            return self._standard(trailing)

        readings = [self._standard(x) for x in (leading, trailing) if x.ndim == rank] + [leading]
        if values.size == max(values.shape, default=1):
            readings += [np.moveaxis(values.reshape((-1,) + (1,) * (rank - 1)), 0, axis) for axis in range(rank)]
        elif values.ndim == 2:
            readings.append(leading.swapaxes(-1, -2))
        return only_reading(readings, standard_shape, self.shape, stored.shape)

    def along_range(self, range_m: np.ndarray) -> np.ndarray:
        """A vector of ranges, shaped to broadcast over several batch axes."""
        batch = self._standard(np.broadcast_to(0, self.shape)).shape[:-2]
        axes = [axis for axis, length in enumerate(batch) if length == len(range_m) and self.range_axis in (None, axis)]
        if len(axes) != 1:
            raise InputError(
                f"{len(range_m)} ranges fit no single one of the batch axes {batch}; name it range in --axes"
            )
        return range_m.reshape([-1 if axis == axes[0] else 1 for axis in range(len(batch))])

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, (self.rx, self.pulse), (-2, -1))


def only_reading(readings: list[np.ndarray], standard: Shape, samples: Shape, thresholds: Shape) -> np.ndarray:
    """The one way of laying thresholds over samples of the `standard` shape. The other two shapes are as stored."""
    distinct = {(x.shape, x.tobytes()): x for x in readings if broadcasts_to(x.shape, standard)}
    if len(distinct) != 1:
        problem = "could be laid over them in several ways" if distinct else "do not broadcast to them"
        raise InputError(
            f"the samples have shape {samples}, and thresholds of shape {thresholds} {problem}; store the thresholds "
            "with the same axes as the samples"
        )
    return distinct.popitem()[1]


def axis_names(axes: str) -> list[str]:
    return [_AXIS_NAMES.get(name, name) for name in axes.lower().replace(",", " ").split()]


def read_mask(
    stored: np.ndarray | None, samples: np.ndarray, size: tuple[int, int], fast: int, valid: np.ndarray | None
) -> np.ndarray:
    """The precise samples, (rx,) or (rx, pulse). They must agree, so that a list of indices never passes for a mask."""
    parts = samples[..., None].view(float).reshape(-1, *size, 2 * fast)
    counted = np.isfinite(parts) & (True if valid is None else by_sample(valid).repeat(1 + (valid.ndim > 2), 2))

    def holds_only(values: tuple[int, ...], among: np.ndarray) -> np.ndarray:
        return (np.isin(parts, values) | ~among).all((0, 2, 3)) & ((parts != 0) & among).any((0, 2, 3))

    is_binary = holds_only((-1, 0, 1), counted)
    implied = f"the samples suggest the mask {(~is_binary).astype(int).tolist()}"
    if stored is None:
        if is_binary.any():
            raise InputError(f"high_precision is missing, but some receivers hold only signs; {implied}")
        return ~is_binary
    mask = plain_mask(stored, size, hint=f"; {implied}")
    # Booleans cannot be indices, and a noise-free simulation may well hold only 0 and 1.
    wrong = holds_only((-1, 1) if stored.dtype == bool else (-1, 0, 1), counted & mask.reshape(size[0], -1, 1))
    if wrong.any():
        raise InputError(
            f"high_precision marks receivers {np.flatnonzero(wrong).tolist()} (counted from 0) as precise, "
            f"but they hold only signs. It must be a mask, not a list of indices; {implied}"
        )
    return mask


def by_sample(mask: np.ndarray) -> np.ndarray:
    """With three axes, of which the last two may be 1."""
    return mask.reshape(mask.shape + (1,) * (3 - mask.ndim))


def valid_mask(stored: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """As `plain_mask`, or for raw samples of an (rx, pulse, fast) shape also one entry for each, in any clear order."""
    if stored.ndim != 3 or len(shape) != 3:
        return plain_mask(stored, shape[:2], "valid")
    orders = [order for order in permutations(range(3)) if stored.transpose(order).shape == shape]
    if not orders or (len(orders) > 1 and stored.shape != shape) or not np.isin(stored, (0, 1)).all():
        raise InputError(
            f"valid has shape {stored.shape}, but must hold a 0 or 1 for each (rx, pulse, fast) of {shape}"
        )
    return stored.transpose(orders[0]) != 0


def plain_mask(stored: np.ndarray, size: tuple[int, ...], name: str = "high_precision", hint: str = "") -> np.ndarray:
    """(rx,) from a row or a column, or (rx, pulse) from a matrix in either order; a square one is taken as it is."""
    is_vector = stored.size == size[0] == max(stored.shape, default=1)
    if not (is_vector or stored.shape in (size, size[::-1])) or not np.isin(stored, (0, 1)).all():
        raise InputError(
            f"{name} is {stored.ravel()[:32].tolist()} of shape {stored.shape}, but must be a mask with a 0 or 1 for "
            f"each of the {size[0]} receivers, or for each of them and the {size[1]} pulses. A list of indices is not "
            f"read, since it may count from 0 or from 1{hint}"
        )
    return (stored.reshape(-1) if is_vector else stored if stored.shape == size else stored.T) != 0


def signs_from_bits(samples: np.ndarray, one_bit: np.ndarray, has_q: bool = True) -> None:
    """Turn the one-bit samples, masked over the last axes, into -1 and 1 if they are stored as 0 and 1, in place."""
    rows = samples[..., one_bit]
    parts = np.stack([rows.real, rows.imag][: 1 + has_q])
    # Decided by the bulk of the values, so that one corrupt bin stays one corrupt bin.
    if min((parts == 0).sum(), (parts[-1] == 1).sum()) > 100 * (parts == -1).sum():
        samples[..., one_bit] = 2 * rows - (1 + 1j * has_q)


def as_complex(stored: np.ndarray, iq: int | None) -> np.ndarray:
    if iq is None:
        return stored
    if stored.shape[iq] != 2:
        raise InputError(f"an array of shape {stored.shape} has no I/Q axis of two where the samples have theirs")
    return np.ascontiguousarray(np.moveaxis(stored, iq, -1), float).view(complex)[..., 0]
