"""Pictures of many range bins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from torchmix.imaging.grid import Grid, cell_edges
from torchmix.imaging.image import Image
from torchmix.model.codes import code_period
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.plots.angle_doppler import colour_scale, doppler_edges, power_label
from torchmix.plots.clouds import motion_reach
from torchmix.plots.figures import legend_below, new_figure, scatter_by_trust, show_doubt
from torchmix.results.result import Estimate

_STILL_CELLS = 2  # of Doppler, to either side of zero


def images_figure(
    image: Image, rows: np.ndarray, row_label: str, title: str, axes: Any = None, by_doppler: bool | None = None
) -> Figure:
    """Each bin's strongest power at each angle, elevation and Doppler. `rows` (bin,) are the bins' ranges or numbers.

    Args:
        by_doppler: true for the view of the Dopplers alone, and false for those of the directions alone.
    """
    views = _views(image)
    views = views if by_doppler is None else views[-1:] if by_doppler else views[:-1] or views
    figure, panels = new_figure(1, len(views), size=(6.4, 5.4), axes=axes)
    order = np.argsort(rows)
    middles = rows[order].astype(float)
    row_edges = np.r_[
        1.5 * middles[0] - middles[1] / 2, (middles[1:] + middles[:-1]) / 2, 1.5 * middles[-1] - middles[-2] / 2
    ]
    for panel, (power, edges, label, remark) in zip(panels, views, strict=False):
        mesh = panel.pcolormesh(edges, row_edges, power[order], norm=colour_scale(power), rasterized=True)
        figure.colorbar(mesh, ax=panel, label=power_label(bool(image.relative_amplitude.any())))
        panel.set(xlabel=label, ylabel=row_label, title=f"{title}{remark}")
        panel.locator_params("y", integer=rows.dtype.kind == "i")
    return figure


def _views(image: Image) -> list[tuple[np.ndarray, np.ndarray, str, str]]:
    """For each: the power (bin, x) in dB, the edges and the label of x, and what it leaves out. Doppler is last."""
    grid, size = image.grid, image.amplitude.detach().abs().reshape(-1, *image.grid.shape).cpu()

    def strongest(size: Tensor, axis: int) -> np.ndarray:
        return (
            20 * size.movedim(axis, 1).reshape(len(size), size.shape[axis], -1).amax(2).clamp_min(1e-30).log10().numpy()
        )

    if not isinstance(grid, Grid):
        return [(strongest(size, -1), np.arange(grid.shape[0] + 1) - 0.5, "cell of the dictionary", "")]
    angles, radar = grid.angle_edges.rad2deg().numpy(), image.radar
    views = [(strongest(size, -2), angles, "angle (degrees)", ": strongest at each angle")]
    # What stands still is often far stronger than what moves, and would hide it.
    if radar is not None and (moves := _moves(grid, radar)).any():
        views += [(strongest(size[..., moves], -2), angles, "angle (degrees)", ": the same, of what moves")]
    if grid.elevation is not None:
        elevations = cell_edges(grid.elevation).rad2deg().numpy()
        views += [(strongest(size, -3), elevations, "elevation (degrees)", ": strongest at each elevation")]
    power = maximum_filter1d(strongest(size, -1), 1 + 2 * (grid.shape[-1] // 400), mode="wrap")  # or none would show
    unit = None if radar is None else radar.velocity(grid.angle.new_ones(()))
    label, factor = ("Doppler (rad/pulse)", 1.0) if unit is None else ("closing speed (m/s)", float(unit))
    return [*views, (power, doppler_edges(grid.shape[-1]) * factor, label, ": strongest at each Doppler")]


def _moves(grid: Grid, radar: Radar) -> Tensor:
    """(doppler,) away from zero, and from its aliases under a periodic code."""
    period = code_period(radar.code)
    return wrap(period * grid.doppler).abs() > period * _STILL_CELLS * radar.resolution[1]


def bins_figure(estimate: Estimate, rows: np.ndarray, row_label: str, axes: Any = None) -> Figure:
    """Every target twice: coloured by power, and by speed. Weak ones are drawn small and first, suspects in grey."""
    figure, every = new_figure(1, 2, size=(6, 5.6), axes=axes)
    if suspects := [(t.angle_deg, row) for row, result in zip(rows, estimate, strict=True) for t in result.suspects]:
        every[0].scatter(*np.array(suspects).T, marker="+", s=9, color="0.75", linewidths=0.5, label="suspect")
    found = [(row, target) for row, result in zip(rows, estimate, strict=True) for target in result.targets]
    found.sort(key=lambda pair: pair[1].power_db)
    targets = [target for _, target in found]
    angle, row, power = np.array([(t.angle_deg, row, t.power_db) for row, t in found]).reshape(-1, 3).T
    scale, has_speed = colour_scale(power), bool(found) and targets[0].velocity_mps is not None
    size = 3 + 90 * np.asarray(scale(power, clip=True)) ** 2
    motion = np.array([t.velocity_mps if has_speed else t.doppler for t in targets], float)
    speeds = Normalize(-(reach := motion_reach(motion, targets)), reach)
    panels = [
        (
            f"Targets by {estimate.method}",
            power,
            scale,
            "viridis",
            power_label(any(r.relative_amplitude for r in estimate)),
        ),
        ("Their motion", motion, speeds, "coolwarm", "closing speed (m/s)" if has_speed else "Doppler (rad/pulse)"),
    ]
    for panel, (title, colour, norm, cmap, label) in zip(every, panels, strict=False):
        dots = scatter_by_trust(panel, targets, angle, row, colour, size, norm=norm, cmap=cmap)
        figure.colorbar(dots, ax=panel, label=label, extend="both" if norm is speeds else "neither")
        _label(panel, rows, row_label, title)
        panel.grid(alpha=0.25)
        legend_below(panel)
    show_doubt(every[0], estimate)
    return figure


def _label(axes: Axes, rows: np.ndarray, row_label: str, title: str) -> None:
    axes.set(xlabel="angle (degrees)", ylabel=row_label, xlim=(-90, 90), title=title)
    axes.locator_params("y", integer=rows.dtype.kind == "i")
