"""`torchmix image` on raw frames: maps of each, and images of chosen range bins."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from torchmix.cli.console import element_name, note, warn
from torchmix.cli.options import MAX_PICTURES, Selection, placed
from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import RELATIVE_AMPLITUDES
from torchmix.io.arrays import write_arrays
from torchmix.io.limits import ELEVATION_IMAGE_VERSION, SECOND_VERSION
from torchmix.methods.compression import range_bins
from torchmix.methods.frames import estimate
from torchmix.methods.maps import MAPS, frame_maps
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood


def outputs(options: Namespace, selection: Selection) -> list[Path]:
    return [options.out / f"maps.{options.format}", *selection.pictures(options.out, "maps").values()]


def write_maps(options: Namespace, selection: Selection, grid: Grid | None) -> Selection | None:
    """Returns the range bins that `--range-m` names, if any."""
    capture = placed(selection.capture, options)
    radar = capture.radar
    spacing = radar.range_period_m / radar.sample_shape[2]
    ranges, count = options.range_m or [], radar.range_bins
    if ranges and len(selection.indices()) > 1:
        raise InputError("--range-m takes one frame at a time; choose it with --bins")
    if not all(0 <= distance < radar.max_range_m for distance in ranges):
        raise InputError(f"--range-m must lie between 0 and this radar's {radar.max_range_m:.4g} m")
    maps, chosen = [], None
    for frame in capture.elements():
        bins = range_bins(frame, max_memory_gb=options.max_memory_gb) if not frame.fault() else None
        maps.append(frame_maps(radar, bins, grid))
        if bins is not None and ranges:
            numbers = list(dict.fromkeys(round(distance / spacing) % count for distance in ranges))
            chosen = Selection(bins[numbers], numbers, selection.gains)
    if not Likelihood(capture.element(0)).has_scale:
        warn(RELATIVE_AMPLITUDES)
    arrays = {
        key: np.stack([own[key] for own in maps]).reshape(*capture.batch_shape, count, -1)
        for key in MAPS
        if key in maps[0]
    }
    version = ELEVATION_IMAGE_VERSION if radar.is_planar else SECOND_VERSION
    write_arrays(outputs(options, selection)[0], maps[0] | arrays | {"format_version": np.array(version)})
    _draw(options, selection, capture, maps)
    note(f"wrote maps.{options.format} and pictures of up to {MAX_PICTURES} frames in {options.out}")
    return chosen


def _draw(options: Namespace, selection: Selection, capture: Capture, maps: list[dict[str, np.ndarray]]) -> None:
    from torchmix.plots.figures import save_figure
    from torchmix.plots.maps import maps_figure

    for key, path in selection.pictures(options.out, "maps").items():
        if np.isfinite(maps[key]["range_doppler_db"]).any():
            found = estimate(capture.element(key), max_memory_gb=options.max_memory_gb, progress=True)
            name = element_name(selection.indices()[key], None, raw=True)
            save_figure(path, maps_figure(maps[key], found.results[0], name))
