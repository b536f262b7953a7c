"""Pictures of a raw frame: its point cloud from above and from the side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchmix.model.scene import Scene
from torchmix.plots.angle_doppler import colour_scale, power_label
from torchmix.plots.figures import legend_below, new_figure, scatter_by_trust, show_doubt
from torchmix.results.result import Result
from torchmix.results.target import Target

ABOVE, SIDE, PROFILE = "above", "side", "profile"  # the last shows power against range, where there is no direction
_LABELS = {
    ABOVE: ("x (m), along the array", "y (m), broadside"),
    SIDE: ("distance over the ground (m)", "z (m), upwards"),
    PROFILE: ("range (m)", "power (dB)"),
}


def cloud_figure(result: Result, title: str, truth: Scene | None = None, axes: Any = None) -> Figure:
    """The targets by power and by speed, and from the side if they have an elevation."""
    points = (*result.targets, *result.suspects)
    has_height = any(point.elevation is not None for point in points)
    view = ABOVE if not any(math.isnan(point.angle) for point in points) else SIDE if has_height else PROFILE
    panels = [(title, view, False), *[("Their motion", view, True)] * any(not math.isnan(x.doppler) for x in points)]
    panels += [("From the side", SIDE, False)] * (has_height and view != SIDE)
    figure, every = new_figure(len(panels), 1, size=(9, 4.9), axes=axes)
    for panel, (name, seen_from, by_speed) in zip(every, panels, strict=False):
        draw_cloud(panel, result, name, by_speed, None if by_speed else truth, view=seen_from)
        if by_speed:
            panel.set(xlim=every[0].get_xlim(), ylim=every[0].get_ylim())
    show_doubt(every[0], [result])
    return figure


def draw_cloud(
    axes: Axes,
    result: Result,
    title: str,
    by_speed: bool = False,
    truth: Scene | None = None,
    scale: Normalize | None = None,
    view: str = ABOVE,
) -> None:
    """With the radar at the origin. Weak targets are drawn small and first, and suspects grey."""
    targets = sorted(result.targets, key=lambda target: target.power_db)
    power = np.array([target.power_db for target in targets])
    scale = scale or colour_scale(power, min(max(np.ptp(power) if len(power) else 0, 10), 80))
    size = 6 + 80 * np.asarray(scale(power, clip=True)) ** 2
    if result.suspects and not by_speed:
        x, y = _places(result.suspects, view)
        axes.scatter(x, y, marker="+", s=12, color="0.7", linewidths=0.6, label="suspect")
    x, y = _places(targets, view)
    if by_speed:
        has_speed = bool(targets) and targets[0].velocity_mps is not None
        motion = np.array([t.velocity_mps if has_speed else t.doppler for t in targets], float)
        reach = motion_reach(motion, targets)
        dots = scatter_by_trust(axes, targets, x, y, motion, size, cmap="coolwarm", norm=Normalize(-reach, reach))
        axes.figure.colorbar(
            dots,
            ax=axes,
            extend="both",
            shrink=0.8,
            label="closing speed (m/s)" if has_speed else "Doppler (rad/pulse)",
        )
    else:
        dots = scatter_by_trust(axes, targets, x, y, power, size, norm=scale)
        axes.figure.colorbar(dots, ax=axes, shrink=0.8, label=power_label(result.relative_amplitude))
    farthest = []
    if truth is not None and truth.range_m is not None and view != PROFILE:
        farthest, elevation = truth.range_m.tolist(), 0 * truth.angle if truth.elevation is None else truth.elevation
        ground, height = truth.range_m * elevation.cos(), truth.range_m * elevation.sin()
        true = (ground, height) if view == SIDE else (ground * truth.angle.sin(), ground * truth.angle.cos())
        x, y = (part.numpy(force=True) for part in true)
        axes.scatter(x, y, s=130, facecolors="none", edgecolors="darkorange", linewidths=0.9, label="truth")
    reach = 1.06 * max([1e-3, *(t.range_m or 0 for t in (*targets, *result.suspects)), *farthest])
    axes.set(xlabel=_LABELS[view][0], ylabel=_LABELS[view][1], xlim=(-reach * (view == ABOVE), reach))
    if view != PROFILE:
        axes.plot(0, 0, "k^" if view == ABOVE else "k>", markersize=7, clip_on=False, label="radar")
        top = max(reach / 4, *np.abs(axes.get_ylim()))
        axes.set(aspect="equal", ylim=(0, reach) if view == ABOVE else (-top, top))
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.25)
    legend_below(axes)


def motion_reach(motion: np.ndarray, targets: Sequence[Target]) -> float:
    """The end of a colour scale that outliers do not bleach, and on which the errors of still targets are pale."""
    errors = [abs(v / t.doppler) * t.doppler_std for v, t in zip(motion, targets, strict=True) if abs(t.doppler) > 0]
    usual = float(np.quantile(np.r_[0, abs(np.nan_to_num(motion))], 0.95, method="higher"))
    return max(usual, 10 * float(np.median([x for x in errors if math.isfinite(x)] or [0])), 1e-9)


def _places(targets: Sequence[Target], view: str) -> np.ndarray:
    def place(target: Target) -> tuple[float, float]:
        distance = target.range_m or 0
        if view == SIDE:
            return distance * math.cos(target.elevation or 0), target.z_m or 0
        return target.position(distance)[:2] if view == ABOVE else (distance, target.power_db)

    return np.array(list(map(place, targets))).reshape(-1, 2).T
