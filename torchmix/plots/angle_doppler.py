"""Angle-Doppler pictures of one batch element."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

from torchmix.imaging.grid import Grid, cell_edges
from torchmix.imaging.image import Image
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.plots.figures import new_figure, show_doubt
from torchmix.receiver.capture import Capture
from torchmix.results.result import Result
from torchmix.results.target import Target

SPAN_DB = 60.0
_TRUTH: dict[str, Any] = {"s": 150, "facecolors": "none", "edgecolors": "darkorange", "linewidths": 1.1}


def power_label(relative: bool) -> str:
    return "relative power (dB)" if relative else "power (dB)"


def colour_scale(power_db: np.ndarray, span_db: float = SPAN_DB) -> Normalize:
    finite = power_db[np.isfinite(power_db)]
    top = finite.max() if finite.size else 0.0
    return Normalize(top - span_db, top)


def image_figure(image: Image, title: str, capture: Capture | None = None, axes: Any = None) -> Figure:
    """The capture gives it the truth, if it has one. A planar array's has a second panel, with the elevations."""
    figure, panels = new_figure(1, 1 + (len(image.grid.shape) == 3), axes=axes)
    truth, label = None if capture is None else capture.truth, power_label(bool(image.relative_amplitude))
    if not isinstance(image.grid, Grid):
        power = image.power_db.numpy(force=True)
        floor = float(colour_scale(power).vmin or 0)
        panels[0].vlines(np.arange(len(power)), floor, np.maximum(power, floor))
        panels[0].set(xlabel="cell of the dictionary", ylabel=label, ylim=(floor, None))
        panels[0].set_title(title, parse_math=False)
        return figure
    draw_image(panels[0], image, image.radar, title)
    mark(panels[0], truth=truth)
    if image.grid.elevation is not None and len(panels) > 1:
        power, side = image.power_db.amax(-1).numpy(force=True), panels[1]
        edges = (cell_edges(x).rad2deg().numpy() for x in (image.grid.angle, image.grid.elevation))
        figure.colorbar(side.pcolormesh(*edges, power, norm=colour_scale(power), rasterized=True), ax=side, label=label)
        side.set(xlabel="angle (degrees)", ylabel="elevation (degrees)", title="Strongest over Doppler")
        if truth is not None:
            height = 0 * truth.angle if truth.elevation is None else truth.elevation
            side.scatter(*(x.rad2deg().numpy(force=True) for x in (truth.angle, height)), **_TRUTH)
    return figure


def targets_figure(result: Result, title: str, capture: Capture | None = None, axes: Any = None) -> Figure:
    """As `image_figure`, for the targets of a range bin."""
    figure, (panel,) = new_figure(axes=axes)
    draw_target_map(panel, result.targets, None if capture is None else capture.radar, title, result.relative_amplitude)
    mark(panel, result.targets, None if capture is None else capture.truth, result.suspects)
    show_doubt(panel, [result])
    return figure


def doppler_edges(count: int) -> np.ndarray:
    return math.pi * (np.linspace(-1, 1, count + 1) - (count > 1) / count)


def draw_image(axes: Axes, image: Image, radar: Radar | None, title: str, span_db: float = SPAN_DB) -> None:
    """The strongest over any elevations."""
    assert isinstance(image.grid, Grid)
    power = image.power_db.reshape(-1, *image.grid.shape[-2:]).amax(0).numpy(force=True)
    scale = colour_scale(power, span_db)
    angle, doppler = image.grid.angle_edges.rad2deg().numpy(), doppler_edges(power.shape[1])
    if (power > scale.vmin).mean() < 0.05:  # on a fine grid a sparse image's cells could not be seen
        power = maximum_filter(power, [1 + 2 * (size // 100) for size in power.shape], mode=("nearest", "wrap"))
    # The cell at -pi wraps around, and its other half lies at the top.
    doppler, power = np.append(doppler, math.pi), np.append(power, power[:, :1], 1)
    mesh = axes.pcolormesh(angle, doppler, power.T, norm=scale, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=power_label(bool(image.relative_amplitude)))
    _label(axes, radar, title)


def draw_target_map(
    axes: Axes, targets: Sequence[Target], radar: Radar | None, title: str, relative: bool = False
) -> None:
    """Targets coloured by power, where there is no image behind them."""
    power = np.array([target.power_db for target in targets])
    places = np.array([(target.angle_deg, target.doppler) for target in map(_drawable, targets)]).reshape(-1, 2).T
    dots = axes.scatter(places[0], places[1], c=power, s=110, norm=colour_scale(power), cmap="viridis", linewidths=0)
    axes.figure.colorbar(dots, ax=axes, label=power_label(relative))
    axes.grid(alpha=0.25)
    _label(axes, radar, title)


def mark(
    axes: Axes, targets: Sequence[Target] = (), truth: Scene | None = None, suspects: Sequence[Target] = ()
) -> None:
    """Overlay the truth, estimates with their error bars and aliases, and suspects."""
    targets = [_drawable(target) for target in targets]
    if suspects:
        spots = np.array([(target.angle_deg, target.doppler) for target in map(_drawable, suspects)]).T
        axes.scatter(spots[0], spots[1], marker="+", s=22, color="0.55", linewidths=0.8, label="suspect")
    if truth is not None and truth.angle.numel():
        places = (truth.angle.rad2deg().numpy(force=True), wrap(truth.doppler).numpy(force=True))
        axes.scatter(*places, **_TRUTH, label="truth")
    for extended, marker, label in ((False, "x", "estimate"), (True, "s", "extended object")):
        if chosen := [target for target in targets if target.extended == extended]:
            rows = np.array([(t.angle_deg, t.doppler, math.degrees(t.angle_std), t.doppler_std) for t in chosen]).T
            style: dict[str, Any] = {"color": "red", "markersize": 4, "markerfacecolor": "none", "elinewidth": 0.8}
            axes.errorbar(
                rows[0], rows[1], xerr=3 * rows[2], yerr=3 * rows[3], fmt=marker, label=f"{label} ± 3 std", **style
            )
    aliases = [(t.angle_deg, t.doppler, math.degrees(angle), doppler) for t in targets for angle, doppler in t.aliases]
    for angle, doppler, other_angle, other_doppler in aliases:
        axes.plot([angle, other_angle], [doppler, other_doppler], ":", color="magenta", linewidth=0.6, alpha=0.5)
    if aliases:
        x, y = np.array(aliases).T[2:]
        axes.scatter(x, y, marker="D", s=16, facecolors="none", edgecolors="magenta", linewidths=0.8, label="alias")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=5, frameon=False, fontsize="small")


def _drawable(target: Target) -> Target:
    """An unknown azimuth or Doppler is drawn as a bar over all of them."""
    if math.isnan(target.angle):
        target = replace(target, angle=0.0, angle_std=math.pi / 6, aliases=tuple((0.0, w) for _, w in target.aliases))
    if not math.isnan(target.doppler):
        return target
    return replace(
        target, doppler=0.0, doppler_std=math.pi / 3, aliases=tuple((angle, 0.0) for angle, _ in target.aliases)
    )


def _label(axes: Axes, radar: Radar | None, title: str) -> None:
    axes.set(xlabel="angle (degrees)", ylabel="Doppler (rad/pulse)", xlim=(-90, 90), ylim=(-math.pi, math.pi))
    axes.set_title(title, parse_math=False)
    if radar is not None and (unit := radar.velocity(torch.ones(()))) is not None:
        factor = float(unit)
        speed = axes.secondary_yaxis(
            "right", functions=(lambda w: np.multiply(w, factor), lambda v: np.divide(v, factor))
        )
        speed.set_ylabel("closing speed (m/s)")
