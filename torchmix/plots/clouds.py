"""Pictures of a raw frame: its point cloud from above, and its maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from torchmix.model.scene import Scene
from torchmix.plots.angle_doppler import colour_scale, power_label
from torchmix.targets.result import Result, Target


def draw_cloud(
    axes: Axes,
    result: Result,
    title: str,
    by_speed: bool = False,
    truth: Scene | None = None,
    scale: Normalize | None = None,
) -> None:
    """A bird's-eye view with the radar at the origin. Weak targets are drawn small and first, suspects in grey."""
    targets = sorted(result.targets, key=lambda target: target.power_db)
    power = np.array([target.power_db for target in targets])
    scale = scale or colour_scale(power, min(max(np.ptp(power) if len(power) else 0, 10), 80))
    size = 6 + 80 * np.asarray(scale(power, clip=True)) ** 2
    if result.suspects and not by_speed:
        x, y = _places(result.suspects)
        axes.scatter(x, y, marker="+", s=12, color="0.7", linewidths=0.6, label="suspect")
    x, y = _places(targets)
    if by_speed:
        has_speed = bool(targets) and targets[0].velocity_mps is not None
        motion = np.array([t.velocity_mps if has_speed else t.doppler for t in targets], float)
        reach = motion_reach(motion)
        dots = axes.scatter(
            x, y, c=motion, s=size, cmap="coolwarm", vmin=-reach, vmax=reach, edgecolors="0.4", linewidths=0.3
        )
        axes.figure.colorbar(
            dots,
            ax=axes,
            extend="both",
            shrink=0.8,
            label="closing speed (m/s)" if has_speed else "Doppler (rad/pulse)",
        )
    else:
        dots = axes.scatter(x, y, c=power, s=size, norm=scale, linewidths=0)
        axes.figure.colorbar(dots, ax=axes, shrink=0.8, label=power_label(result.relative_amplitude))
    farthest = []
    if truth is not None and truth.range_m is not None:
        farthest = truth.range_m.tolist()
        x, y = ((truth.range_m * part).numpy(force=True) for part in (truth.angle.sin(), truth.angle.cos()))
        axes.scatter(x, y, s=130, facecolors="none", edgecolors="darkorange", linewidths=0.9, label="truth")
    axes.plot(0, 0, "k^", markersize=7, clip_on=False, label="radar")
    axes.set(xlabel="x (m), along the array", ylabel="y (m), broadside", aspect="equal")
    reach = 1.06 * max([1e-3, *(t.range_m or 0 for t in (*targets, *result.suspects)), *farthest])
    axes.set(xlim=(-reach, reach), ylim=(0, reach))
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize="small")


def motion_reach(motion: np.ndarray) -> float:
    """The end of a colour scale that a few outliers do not bleach."""
    return max(float(np.quantile(np.r_[0, abs(np.nan_to_num(motion))], 0.95, method="higher")), 1e-9)


def draw_map(
    axes: Axes, power_db: np.ndarray, columns: np.ndarray, range_m: np.ndarray, label: str, title: str
) -> None:
    """`power_db` is (range, column)."""
    span = float(np.clip(np.nanmax(power_db) - np.nanmedian(power_db) + 3, 20, 100))
    mesh = axes.pcolormesh(
        columns, range_m, power_db, norm=colour_scale(power_db, span), shading="nearest", rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label="power (dB)")
    axes.set(xlabel=label, ylabel="range (m)", title=title)


def _places(targets: Sequence[Target]) -> np.ndarray:
    return np.array([(target.x_m, target.y_m) for target in targets], float).reshape(-1, 2).T
