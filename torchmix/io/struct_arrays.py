"""MATLAB variables that are no plain arrays. The elements of a struct array are frames."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchmix.errors import InputError


def not_numbers(shape: tuple[int, ...] = ()) -> np.ndarray:
    """Stands for a text, a cell or an object, which is an error only if a capture needs that variable."""
    return np.broadcast_to(np.array(None), shape if math.prod(shape) < 2**31 else ())


def unreadable(cause: str) -> np.ndarray:
    """Likewise for a variable whose values cannot be had."""
    return np.array(InputError(cause))


def require_readable(value: np.ndarray) -> None:
    if value.dtype.hasobject and value.shape == () and isinstance(error := value.item(), InputError):
        raise error


def as_frames(fields: Mapping[str, Sequence[np.ndarray]]) -> dict[str, np.ndarray]:
    """Each field along a new first axis. One that is the same in all frames stays as it is, except the largest."""
    largest = max(fields.values(), key=lambda values: values[0].size)
    rank, joined = max(value.ndim for value in largest), {}
    for name, values in fields.items():
        given = [value for value in values if value.size] or values  # what only the first element has holds for all
        if values is not largest and all(np.array_equal(value, given[0]) for value in given[1:]):
            joined[name] = given[0]
        elif len({value.shape for value in values}) > 1 or any(value.dtype.hasobject for value in values):
            joined[name] = not_numbers()
        else:  # MATLAB drops trailing axes of one
            joined[name] = np.stack([value.reshape(value.shape + (1,) * (rank - value.ndim)) for value in values])
    return joined
