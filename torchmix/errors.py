"""What ends a run early: a user's mistake, a signal, or lack of memory."""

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


class WorkersLost(RuntimeError):
    """The processes or the cluster that did the work have gone."""


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


@contextmanager
def resumable(advice: str) -> Iterator[None]:
    """Say how to go on, if a block is interrupted or loses its workers."""
    try:
        yield
    except (KeyboardInterrupt, WorkersLost) as error:
        error.add_note(advice)
        raise


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch reports it as a RuntimeError, on the CPU without a class of its own."""
    signs = ("out of memory", "allocate memory", "not enough memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)
