"""Range-angle pictures of many range bins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchmix.imaging.image import Image
from torchmix.plots.angle_doppler import colour_scale, power_label
from torchmix.plots.clouds import motion_reach
from torchmix.plots.figures import legend_below, new_figure, scatter_by_trust, show_doubt
from torchmix.results.result import Estimate


def images_figure(image: Image, rows: np.ndarray, row_label: str, title: str, axes: Any = None) -> Figure:
    """Each bin's strongest power over Doppler. `rows` (bin,) are the bins' ranges or numbers."""
    figure, (panel,) = new_figure(axes=axes)
    each = (image[index].power_db.amax(-1) for index in np.ndindex(*image.amplitude.shape[:-2]))
    power, order = np.array([row.numpy(force=True) for row in each]), np.argsort(rows)
    middles = rows[order].astype(float)
    row_edges = np.r_[
        1.5 * middles[0] - middles[1] / 2, (middles[1:] + middles[:-1]) / 2, 1.5 * middles[-1] - middles[-2] / 2
    ]
    angles = image.grid.angle_edges.rad2deg().numpy()
    mesh = panel.pcolormesh(angles, row_edges, power[order], norm=colour_scale(power), rasterized=True)
    figure.colorbar(mesh, ax=panel, label="power (dB), strongest over Doppler")
    _label(panel, rows, row_label, title)
    return figure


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
