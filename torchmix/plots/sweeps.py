"""The picture of a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmix.plots.figures import new_figure
from torchmix.studies.sweeps import COSTS, Sweep, checked_axis

Table = dict[str, np.ndarray]
_AXES = {
    "snr_db": "SNR of the weakest target (dB)",
    "bits": "coarse bits",
    "placement": "precise receivers",
    "power_w": "ADC power (W)",
    "bit_rate_bps": "bit rate (bit/s)",
}
_ERRORS = {
    "angle RMSE of the found targets (deg)": ("angle_rmse_deg", "angle_crb_deg"),
    "Doppler RMSE of the found targets (rad)": ("doppler_rmse_rad", "doppler_crb_rad"),
}
_SHARES = {"share of targets found": "found", "share of close pairs resolved": "resolved"}
_MOST_SERIES, _MOST_ROWS = 7, 8
_MOST_FOUND = 0.8


def sweep_figure(sweep: Sweep, given: Any = None, x: str | None = None) -> Figure:
    """`x` runs along each panel. The other swept columns choose the colour, or the row where colours would be many."""
    table, swept = sweep.table(), list(sweep.settings[0])
    x = checked_axis(x, swept)
    # Against a cost the designs are the points, and the last of their columns joins them.
    joined = next((key for key in reversed(swept) if key in ("bits", "placement")), x) if x in COSTS else x
    by_row, by_colour = list[str](), [key for key in swept if key != joined]
    while len(by_colour) > 1 and len(_groups(table, by_colour)) > _MOST_SERIES:
        by_row.append(by_colour.pop(0))
    shares = {label: key for label, key in _SHARES.items() if key == "found" or np.isfinite(table[key]).any()}
    groups, series, width = _groups(table, by_row), _groups(table, by_colour), len(_ERRORS) + len(shares)
    figure, panels = new_figure(min(len(groups), _MOST_ROWS), width, size=(4.4, 4.2), axes=given)
    for first, (title, members) in zip(range(0, len(panels), width), groups.items(), strict=False):
        own = panels[first : first + width]
        for number, (name, rows) in enumerate(series.items()):
            rows = np.intersect1d(rows, members)
            rows = rows[table[x][rows].argsort()] if table[x].dtype.kind in "if" else rows
            is_shared = by_colour == ["method"]  # all have one bound
            _draw(own, {key: column[rows] for key, column in table.items()}, x, shares, number, name, is_shared)
        if x in COSTS:
            _mark_best(own[0], {key: column[members] for key, column in table.items()}, x, joined)
        for axes, label in zip(own, [*_ERRORS, *shares], strict=False):
            _label(axes, table[x], x, label, title)
    entries = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
    if given is not None:
        panels[0].legend(entries.values(), entries, fontsize="small")
        return figure
    legend = figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 4 + 4 * (by_colour == ["method"])),
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    if len(groups) > _MOST_ROWS:
        figure.suptitle(f"The first {_MOST_ROWS} of {len(groups)} rows")
    return figure


def _groups(table: Table, keys: list[str]) -> dict[str, np.ndarray]:
    """The rows that share the values of some columns, by their name."""
    count = len(table["found"])
    names = np.array([", ".join(_named(key, table[key][row]) for key in keys) for row in range(count)])
    return {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names)}


def _named(key: str, value: Any) -> str:
    words = {"snr_db": "SNR {:g} dB", "bits": "{} bit", "placement": "precise: {}", "thresholds": "thresholds: {}"}
    return words.get(key, "{}").format(value)


def _draw(
    panels: Sequence[Axes], rows: Table, x: str, shares: dict[str, str], number: int, name: str, is_shared: bool
) -> None:
    along, colour, is_numeric = rows[x], f"C{number % 10}", rows[x].dtype.kind in "if"
    style: dict[str, Any] = {"marker": "os^vDPX"[number % 7], "color": colour, "fillstyle": "none", "elinewidth": 0.8}
    style |= {
        "linestyle": ":" if is_numeric else "",
        "linewidth": 1,
        "capsize": 2,
        "label": name or "with 95% intervals",
    }
    for axes, key in zip(panels, [*(error for error, _ in _ERRORS.values()), *shares.values()], strict=False):
        # The error of a few easy targets can lie far below the bound of all, and must not pass for a good one.
        is_faint = (rows["found"] < _MOST_FOUND) & (key not in shares.values())
        value, ends = np.where(is_faint, math.nan, rows[key]), np.stack([rows[f"{key}_low"], rows[f"{key}_high"]])
        axes.errorbar(along, value, np.abs(ends - value), **style)
        axes.plot(along, rows[key], style["marker"] + ":" * is_numeric, color=colour, alpha=0.4, markersize=3)
    if (rows["found"] < _MOST_FOUND).any():
        panels[0].plot([], [], "o", color="black", alpha=0.4, markersize=3, label=f"under {_MOST_FOUND:.0%} found")
    for axes, (_, bound) in zip(panels, _ERRORS.values(), strict=False):
        line: dict[str, Any] = {"markersize": 4 if is_numeric else 22, "color": "black" if is_shared else colour}
        axes.plot(along, np.where(np.isfinite(rows[bound]), rows[bound], math.nan), "-_" if is_numeric else "_", **line)
    panels[0].plot([], [], color="black", label="root CRB of all targets")


def _mark_best(axes: Axes, rows: Table, x: str, joined: str) -> None:
    places, best = np.stack([rows[x], rows["angle_rmse_deg"]], 1), rows["is_best"]
    axes.scatter(
        places[best, 0], places[best, 1], s=220, facecolors="none", edgecolors="black", label="best for its power"
    )
    for place, value in zip(places[best], rows[joined][best], strict=True):
        if joined != x and (places == place).all(1).sum() == 1:  # with every ADC precise, the bits mean nothing
            axes.annotate(
                _named(joined, value),
                tuple(place),
                xytext=(0, -20),
                ha="center",
                textcoords="offset points",
                fontsize="small",
            )


def _label(axes: Axes, along: np.ndarray, x: str, label: str, title: str) -> None:
    axes.set(xlabel=_AXES.get(x, x), ylabel=label)
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.grid(alpha=0.25)
    if label in _SHARES:
        axes.set_ylim(-0.03, 1.03)
    elif any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log")
    if x in COSTS:
        axes.set_xscale("log")
    elif x == "bits":
        axes.set_xticks(np.unique(along))
    elif along.dtype.kind not in "if":
        axes.margins(x=0.2)
        axes.tick_params("x", labelrotation=20)
