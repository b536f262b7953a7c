"""Making and saving figures, and the marks of doubt that they share."""

import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from torchmix.errors import InputError
from torchmix.io.atomic import PathLike, atomic_write
from torchmix.model.finding import split_sentence
from torchmix.model.status import Status
from torchmix.results.result import Result
from torchmix.results.target import Target

VAGUE_ANGLE = math.radians(15)  # a deviation beyond which a point's place in a picture means little


class _NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 5.2), axes: Any = None
) -> tuple[Figure, Any]:
    """A figure and its axes as a flat array. `size` is that of one panel, in inches.

    Given `axes` are returned instead, with their figure. They may be fewer than the panels.
    """
    if axes is not None:
        given = np.ravel(np.array(axes, object))
        if not len(given) or not all(isinstance(one, Axes) for one in given):
            raise InputError("axes must be Matplotlib axes, or a list or an array of them")
        return given[0].figure.figure, given[: rows * columns]
    figure = _NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def show_doubt(axes: Axes, results: Iterable[Result]) -> None:
    """Under the title, in red: the names of the misfits, and each status but `converged`."""
    names = dict[str, None]()
    for result in results:
        names |= dict.fromkeys([str(result.status)] * (result.status != Status.CONVERGED))
        names |= dict.fromkeys(split_sentence(message)[0] for message in result.misfit)
    if names:
        text = fill(f"Misfit: {'; '.join(names)}", 80, max_lines=3)
        place: dict[str, Any] = {
            "xycoords": "axes fraction",
            "textcoords": "offset points",
            "ha": "center",
            "va": "bottom",
        }
        axes.annotate(text, (0.5, 1), (0, 3), color="firebrick", fontsize="small", parse_math=False, **place)
        axes.set_title(axes.get_title(), pad=18 + 10 * text.count("\n"), parse_math=False)


def scatter_by_trust(
    axes: Axes,
    targets: Sequence[Target],
    x: np.ndarray,
    y: np.ndarray,
    colour: np.ndarray,
    size: np.ndarray,
    **style: Any,
) -> ScalarMappable:
    """Sure points are solid with a black rim, others pale, extended objects squares, and aliased ones crossed."""
    is_extended = np.array([target.extended for target in targets], bool)
    has_aliases = np.array([bool(target.aliases) for target in targets], bool)
    is_vague = np.array([VAGUE_ANGLE < target.angle_std < math.inf for target in targets], bool)
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "extended": (is_extended, {"marker": "s", "alpha": 0.5, "edgecolors": "0.6", "linewidths": 0.3}),
        "": (~is_extended & has_aliases, {"alpha": 0.5, "linewidths": 0}),
        "vague angle": (~is_extended & ~has_aliases & is_vague, {"alpha": 0.5, "linewidths": 0}),
        "point": (~is_extended & ~has_aliases & ~is_vague, {"edgecolors": "black", "linewidths": 0.7}),
    }
    for label, (chosen, look) in kinds.items():
        if chosen.any():
            axes.scatter(x[chosen], y[chosen], size[chosen], colour[chosen], label=label, **look, **style)
    if has_aliases.any():
        cross: dict[str, Any] = {"marker": "x", "color": "0.15", "linewidths": 0.45, "label": "has aliases"}
        axes.scatter(x[has_aliases], y[has_aliases], size[has_aliases] + 10, **cross)
    return ScalarMappable(style["norm"], style.get("cmap"))


def legend_below(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4,
            ncols=6,
            frameon=False,
            fontsize="small",
            columnspacing=1,
        )


def save_figure(path: PathLike, figure: Figure) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)
