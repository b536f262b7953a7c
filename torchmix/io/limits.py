"""What a file may claim before it is read."""

import difflib
from collections.abc import Iterable

from torchmix.errors import InputError

MAX_FILE_GB = 2.0
FIRST_VERSION, SECOND_VERSION, THIRD_VERSION, FOURTH_VERSION = 1, 2, 3, 4  # a file has the oldest format that holds it


class Allowance:
    """Counts the bytes that a file declares, so that a small file cannot make the reader allocate much."""

    def __init__(self, max_gb: float) -> None:
        self._max_gb, self._declared = max_gb, 0

    def claim(self, name: str, size_bytes: int) -> None:
        self._declared += size_bytes
        if self._declared > self._max_gb * 1e9:
            raise InputError(
                f"with {name!r} its arrays would need {self._declared / 1e9:.3g} GB, over the limit of "
                f"{self._max_gb:g} GB; split the file, or raise max_file_gb"
            )


def require_known_version(version: object, newest: int = FOURTH_VERSION) -> None:
    if version not in range(FIRST_VERSION, newest + 1):
        raise InputError(
            f"format_version is {version}, but this torchmix reads up to {newest}; a newer one may read it"
        )


def closest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The likeliest intended spelling."""
    return next(iter(difflib.get_close_matches(word, list(choices), 1, cutoff)), None)
