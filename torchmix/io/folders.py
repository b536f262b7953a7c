"""A folder of results has one run at a time, and no leftovers of an earlier one."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from torchmix.errors import InputError
from torchmix.io.atomic import PathLike, check_outputs, writing

_LOCK = ".torchmix-lock"


@contextmanager
def claimed(folder: Path | None) -> Iterator[None]:
    """Refuse a folder that another run is writing to. The system ends the lock with its process, however that ends."""
    if folder is None:
        yield
        return
    check_outputs([path := folder / _LOCK], [])
    made = [x for x in (folder, *folder.parents) if not x.exists()]
    with writing(folder):
        file = _locked(path)
    try:
        yield
    finally:
        if sys.platform == "win32":  # it removes no open file
            file.close()
        with file, suppress(OSError):
            path.unlink()
            for empty in made:
                empty.rmdir()


def has_arrays(folder: Path, stem: str) -> bool:
    return any((folder / f"{stem}{suffix}").exists() for suffix in (".npz", ".mat"))


def remove_leftovers(folder: Path, pattern: str, kept: Iterable[PathLike | None]) -> None:
    """The files whose whole names match, but for this run's inputs and outputs."""
    own = {Path(path).resolve() for path in kept if path}
    with writing(folder):
        for path in folder.iterdir():
            if re.fullmatch(pattern, path.name) and path.is_file() and path.resolve() not in own:
                path.unlink()


def _locked(path: Path) -> IO[bytes]:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
        if _is_held(file):
            file.close()
            raise InputError(f"another run is writing to {path.parent}; wait for it, or choose another --out")
        with suppress(FileNotFoundError):  # a run that ended meanwhile has removed the file that was opened
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _is_held(file: IO[bytes]) -> bool:
    """Takes the lock if it is free."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other means that the file system has no locks, which must not stop a lone run
        return isinstance(error, BlockingIOError | PermissionError)
    return False
