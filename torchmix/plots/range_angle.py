"""Range-angle pictures of a frame."""

import numpy as np
from matplotlib.axes import Axes

from torchmix.imaging.grid import Grid
from torchmix.plots.angle_doppler import colour_scale, power_label
from torchmix.plots.clouds import motion_reach
from torchmix.targets.result import Estimate


def draw_frame_image(axes: Axes, power_db: np.ndarray, grid: Grid, rows: np.ndarray, row_label: str) -> None:
    """`power_db` is (bin, angle), each the strongest over Doppler, and `rows` (bin,) the bins' ranges or numbers."""
    order = np.argsort(rows)
    middles = rows[order].astype(float)
    row_edges = np.r_[
        1.5 * middles[0] - middles[1] / 2, (middles[1:] + middles[:-1]) / 2, 1.5 * middles[-1] - middles[-2] / 2
    ]
    mesh = axes.pcolormesh(
        grid.angle_edges.rad2deg().numpy(), row_edges, power_db[order], norm=colour_scale(power_db), rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label="power (dB), strongest over Doppler")
    axes.set(xlabel="angle (degrees)", ylabel=row_label, xlim=(-90, 90))


def draw_frame_targets(
    power_axes: Axes, motion_axes: Axes, estimate: Estimate, rows: np.ndarray, row_label: str
) -> None:
    """Every target twice: coloured by power, and by speed. Weak ones are drawn small and first, suspects in grey."""
    if suspects := [(t.angle_deg, row) for row, result in zip(rows, estimate, strict=True) for t in result.suspects]:
        spots = np.array(suspects)
        power_axes.scatter(spots[:, 0], spots[:, 1], marker="+", s=9, color="0.75", linewidths=0.5, label="suspect")
        power_axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), frameon=False, fontsize="small")
    found = [(row, target) for row, result in zip(rows, estimate, strict=True) for target in result.targets]
    found.sort(key=lambda pair: pair[1].power_db)
    angle, row, power = np.array([(t.angle_deg, row, t.power_db) for row, t in found]).reshape(-1, 3).T
    scale = colour_scale(power)
    size = 3 + 90 * np.asarray(scale(power, clip=True)) ** 2
    dots = power_axes.scatter(angle, row, c=power, s=size, norm=scale, linewidths=0)
    power_axes.figure.colorbar(dots, ax=power_axes, label=power_label(any(r.relative_amplitude for r in estimate)))

    has_speed = bool(found) and found[0][1].velocity_mps is not None
    motion = np.array([t.velocity_mps if has_speed else t.doppler for _, t in found], float)
    reach = motion_reach(motion)
    dots = motion_axes.scatter(
        angle, row, c=motion, s=size, cmap="coolwarm", vmin=-reach, vmax=reach, edgecolors="0.4", linewidths=0.3
    )
    motion_axes.figure.colorbar(
        dots, ax=motion_axes, extend="both", label="closing speed (m/s)" if has_speed else "Doppler (rad/pulse)"
    )
    for axes in (power_axes, motion_axes):
        axes.set(xlabel="angle (degrees)", ylabel=row_label, xlim=(-90, 90))
        axes.grid(alpha=0.25)
