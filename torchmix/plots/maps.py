"""The maps of a raw frame: range against Doppler, angle and any elevation."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.plots.angle_doppler import colour_scale
from torchmix.plots.figures import legend_below, new_figure, show_doubt
from torchmix.results.result import Result


def maps_figure(maps: dict[str, np.ndarray], result: Result, name: str, axes: Any = None) -> Figure:
    """From `frame_maps`, with the frame's detections."""
    motion = (
        ("velocity_mps", "closing speed (m/s)") if "velocity_mps" in maps else ("doppler_rad", "Doppler (rad/pulse)")
    )
    panels = [("range_doppler_db", *motion, f"Strongest over angle: {name}")]
    panels += [("range_angle_db", "angle_deg", "angle (degrees)", "Strongest over Doppler")]
    if "range_elevation_db" in maps:
        panels += [("range_elevation_db", "elevation_deg", "elevation (degrees)", "Strongest over angle and Doppler")]
    figure, every = new_figure(1, len(panels), size=(6, 5.6), axes=axes)
    table = result.table()
    is_firm, ranges = ~table["extended"] & (table["aliases"] == 0), table.get("range_m", np.zeros(0))
    for panel, (key, column, label, title) in zip(every, panels, strict=False):
        span = float(np.clip(np.nanmax(maps[key]) - np.nanmedian(maps[key]) + 3, 20, 100))
        scale = colour_scale(maps[key], span)
        mesh = panel.pcolormesh(
            maps[column], maps["range_m"], maps[key], norm=scale, shading="nearest", rasterized=True
        )
        figure.colorbar(mesh, ax=panel, label="power (dB)")
        limits = (-90, 90) if column.endswith("_deg") else panel.get_xlim()
        panel.set(xlabel=label, ylabel="range (m)", title=title, xlim=limits, ylim=panel.get_ylim())
        for chosen, size, mark in ((~is_firm, 9, "extended, or has aliases"), (is_firm, 45, "point")):
            if chosen.any():
                look: dict[str, Any] = {"facecolors": "none", "edgecolors": "red", "linewidths": math.sqrt(size) / 7}
                panel.scatter(table[column][chosen], ranges[chosen], size, label=mark, **look)
        legend_below(panel)
    show_doubt(every[0], [result])
    return figure
