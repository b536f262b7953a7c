"""`torchmix image` on raw frames: maps of each, and images of chosen range bins."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from torchmix.cli.console import element_name, note, warn
from torchmix.cli.options import MAX_PICTURES, Selection, placed
from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import RELATIVE_AMPLITUDES
from torchmix.imaging.matched import matched_filter
from torchmix.io.arrays import write_arrays
from torchmix.io.limits import SECOND_VERSION
from torchmix.model.radar import require_linear_array
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.compression import range_bins, widest_row


def outputs(options: Namespace, selection: Selection) -> list[Path]:
    return [options.out / f"maps.{options.format}", *selection.pictures(options.out, "maps").values()]


def write_maps(options: Namespace, selection: Selection, grid: Grid | None) -> Selection | None:
    """Returns the range bins that `--range-m` names, if any."""
    capture = placed(selection.capture, options)
    if capture.radar.is_planar and options.board:
        capture = widest_row(capture)
        note(f"a map has one angle axis, so it uses only the antennas of one row: {capture.radar}")
    require_linear_array(radar := capture.radar, "a map")
    spacing = radar.range_period_m / radar.sample_shape[2]
    ranges, count = options.range_m or [], radar.range_bins
    if ranges and len(selection.indices()) > 1:
        raise InputError("--range-m takes one frame at a time; choose it with --bins")
    if not all(0 <= distance < radar.max_range_m for distance in ranges):
        raise InputError(f"--range-m must lie between 0 and this radar's {radar.max_range_m:.4g} m")
    grid, maps, chosen = grid or Grid.for_radar(radar, per_doppler_cell=2), [], None
    for frame in capture.elements():
        bins = range_bins(frame, max_memory_gb=options.max_memory_gb) if not frame.fault() else None
        maps.append(_maps(bins, grid, count))
        if bins is not None and ranges:
            numbers = list(dict.fromkeys(round(distance / spacing) % count for distance in ranges))
            chosen = Selection(bins[numbers], numbers, selection.gains)
    if not Likelihood(capture.element(0)).has_scale:
        warn(RELATIVE_AMPLITUDES)
    by_doppler, by_angle = (np.stack(part).reshape(*capture.batch_shape, count, -1) for part in zip(*maps, strict=True))
    speed, range_m = radar.velocity(grid.doppler), np.arange(count) * spacing
    axes = {"range_m": range_m, "angle_deg": grid.angle.rad2deg().numpy(), "doppler_rad": grid.doppler.numpy()}
    axes |= {} if speed is None else {"velocity_mps": speed.numpy()}
    arrays = {"range_doppler_db": by_doppler, "range_angle_db": by_angle, "format_version": np.array(SECOND_VERSION)}
    write_arrays(outputs(options, selection)[0], arrays | axes)
    _draw(options.out, selection, maps, axes)
    note(f"wrote maps.{options.format} and pictures of up to {MAX_PICTURES} frames in {options.out}")
    return chosen


def _maps(bins: Capture | None, grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The matched filter's strongest power over angle (range, doppler), and over Doppler (range, angle)."""
    if bins is None:
        return np.full((count, grid.shape[1]), np.nan), np.full((count, grid.shape[0]), np.nan)
    powers = (matched_filter(bins[first : first + 16], grid).power_db for first in range(0, count, 16))
    by_doppler, by_angle = zip(*((power.amax(-2), power.amax(-1)) for power in powers), strict=True)
    return torch.cat(by_doppler).numpy(force=True), torch.cat(by_angle).numpy(force=True)


def _draw(
    out: Path, selection: Selection, maps: list[tuple[np.ndarray, np.ndarray]], axes: dict[str, np.ndarray]
) -> None:
    from torchmix.plots.clouds import draw_map
    from torchmix.plots.figures import new_figure, save_figure

    motion = (
        ("velocity_mps", "closing speed (m/s)") if "velocity_mps" in axes else ("doppler_rad", "Doppler (rad/pulse)")
    )
    for key, path in selection.pictures(out, "maps").items():
        if np.isfinite(maps[key][0]).any():
            figure, (left, right) = new_figure(1, 2, size=(6, 5.2))
            name = element_name(selection.indices()[key], None, raw=True)
            draw_map(left, maps[key][0], axes[motion[0]], axes["range_m"], motion[1], f"Strongest over angle: {name}")
            draw_map(
                right, maps[key][1], axes["angle_deg"], axes["range_m"], "angle (degrees)", "Strongest over Doppler"
            )
            save_figure(path, figure)
