"""Making and saving figures."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchmix.io.atomic import PathLike, atomic_write


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 5.2)) -> tuple[Figure, Any]:
    """A figure and its axes as a flat array. `size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_figure(path: PathLike, figure: Figure) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)
