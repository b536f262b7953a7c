"""What a file may claim before it is read."""

import difflib
from collections.abc import Iterable

from torchmix.errors import InputError

MAX_FILE_GB = 2.0
FIRST_VERSION, SECOND_VERSION, NEWEST_VERSION = 1, 2, 3  # a file is written in the oldest format that holds it
ELEVATION_IMAGE_VERSION = 4  # images and maps with an axis of elevations; nothing else needs this version yet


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


def require_known_version(version: object) -> None:
    if version not in (FIRST_VERSION, SECOND_VERSION, NEWEST_VERSION):
        raise InputError(
            f"format_version is {version}, but this torchmix reads up to {NEWEST_VERSION}; a newer one may read it"
        )


def closest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The likeliest intended spelling."""
    return next(iter(difflib.get_close_matches(word, list(choices), 1, cutoff)), None)
