"""What tells the results of one estimator from another's, so that a resumed run never mixes them."""

import hashlib
from functools import cache
from pathlib import Path

_PRESENTATION = ("cli", "plots")


@cache
def revision() -> str:
    """A digest of the source that computes results. Unlike a version number, it cannot be forgotten."""
    root, total = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(root).parts for path in root.rglob("*.py")):
        if name[0] not in _PRESENTATION:
            total.update(root.joinpath(*name).read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:16]
