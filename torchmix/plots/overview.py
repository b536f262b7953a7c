"""A recording at a glance: range and speed against time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.plots.angle_doppler import colour_scale, power_label
from torchmix.plots.figures import new_figure, show_doubt
from torchmix.results.result import Estimate

_MOST_POINTS = 100_000  # beyond these, each frame shows only its strongest


def overview_figure(estimate: Estimate, frame_period_s: float | None = None, axes: Any = None) -> Figure:
    """The targets by power. Those that have aliases are left out of the speeds."""
    blocks, has_speed, relative = [np.zeros((0, 4))], False, False
    for number, result in enumerate(estimate):
        time = (result.index[0] if len(result.index) == 1 else number) * (frame_period_s or 1)
        targets = result.targets[: max(_MOST_POINTS // len(estimate), 1)]
        has_speed, relative = (
            has_speed or any(x.velocity_mps is not None for x in targets),
            relative or result.relative_amplitude,
        )
        motion = [np.nan if x.aliases else x.doppler if x.velocity_mps is None else x.velocity_mps for x in targets]
        blocks.append(
            np.array([(time, x.range_m, v, x.power_db) for x, v in zip(targets, motion, strict=True)]).reshape(-1, 4)
        )
    points = np.concatenate(blocks)
    times, ranges, motions, power = points[points[:, 3].argsort(kind="stable")].T
    panels = {"range (m)": ranges}
    if np.isfinite(motions).any():
        panels[f"{'closing speed (m/s)' if has_speed else 'Doppler (rad/pulse)'}, if it has no alias"] = motions
    (figure, every), scale = new_figure(len(panels), 1, size=(9, 3.8), axes=axes), colour_scale(power)
    size = (4 + 36 * np.asarray(scale(power, clip=True)) ** 2) * min(1, 60 / len(estimate)) ** 0.5
    for panel, (label, values) in zip(every, panels.items(), strict=False):
        dots = panel.scatter(times, values, c=power, s=size, norm=scale, linewidths=0, rasterized=True)
        panel.set(xlabel="time (s)" if frame_period_s else "frame", ylabel=label)
        panel.locator_params("x", integer=not frame_period_s)
        panel.grid(alpha=0.25)
    every[0].set_title(f"Targets by {estimate.method} in {len(estimate)} frames")
    show_doubt(every[0], estimate)
    figure.colorbar(dots, ax=every, label=power_label(relative), shrink=0.8)
    return figure
