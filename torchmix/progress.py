"""Progress on standard error: shown in a terminal and in a notebook, and quiet in a pipe."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


def progress_bar(items: Iterable[Any] | None, label: str | None, total: int) -> tqdm:
    """Without a label it shows nothing."""
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    return tqdm(items, desc=label, total=total, disable=not (label and is_watched), leave=False)


@contextmanager
def steps_on(bar: tqdm | None) -> Iterator[None]:
    """Within it, `show_step` writes beside this bar."""
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)


def show_step(text: str) -> None:
    """How far the running job has come. Jobs in other processes show nothing."""
    if (bar := _bar.get()) is not None and not bar.disable:
        bar.set_postfix_str(text)
