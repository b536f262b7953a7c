"""The one exception that stands for a user's mistake."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

MAX_MEMORY_GB, MAX_RAW_MEMORY_GB = 4.0, 8.0


class InputError(ValueError):
    """Bad input. The message names the cause, and the command line prints it without a traceback."""


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_memory(what: str, size_bytes: float, limit_gb: float, advice: str) -> None:
    if size_bytes > limit_gb * 1e9:
        raise InputError(f"{what} would need {size_bytes / 1e9:.3g} GB, over the limit of {limit_gb:g} GB; {advice}")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Say which file the errors of a block are about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
