"""`torchmix image` on raw frames: maps of each, and images of chosen range bins."""

import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchmix.cli.console import element_name, note, warn
from torchmix.cli.options import MAX_PICTURES, Selection, capture_inputs, placed
from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import RELATIVE_AMPLITUDES
from torchmix.io.arrays import Arrays, write_arrays
from torchmix.io.atomic import writing
from torchmix.io.folders import has_arrays, remove_leftovers
from torchmix.io.limits import FOURTH_VERSION, SECOND_VERSION
from torchmix.io.spool import spooled
from torchmix.methods.compression import range_bins
from torchmix.methods.frames import estimate
from torchmix.methods.maps import MAPS, frame_maps
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.recording import Recording, example_of, usable_element


def outputs(options: Namespace, selection: Selection) -> list[Path]:
    return [options.out / f"maps.{options.format}", *selection.pictures(options.out, "maps").values()]


def write_maps(options: Namespace, selection: Selection, grid: Grid | None) -> Selection | None:
    """A frame at a time. Returns the range bins that `--range-m` names, if any."""
    source, path, out = placed(selection.capture, options), outputs(options, selection)[0], options.out
    radar, ranges, pictures = source.radar, options.range_m or [], selection.pictures(out, "maps")
    if ranges and math.prod(source.batch_shape) > 1:
        raise InputError("--range-m takes one frame at a time; choose it with --bins")
    if not all(0 <= distance < radar.max_range_m for distance in ranges):
        raise InputError(f"--range-m must lie between 0 and this radar's {radar.max_range_m:.4g} m")
    if not Likelihood(example_of(source).element(0)).has_scale:
        warn(RELATIVE_AMPLITUDES)
    axes, drawn, chosen = frame_maps(radar, None, grid), dict[int, Arrays](), list[Selection]()

    def maps_of(key: int) -> Arrays:
        if (frame := usable_element(source, key)) is None:
            warn(f"{element_name(selection.indices()[key], None, raw=True)} cannot be used, so its maps are NaN")
            return axes
        maps = frame_maps(radar, bins := range_bins(frame, max_memory_gb=options.max_memory_gb), grid)
        if key in pictures:
            drawn[key] = maps
        if ranges:
            spacing = radar.range_period_m / radar.sample_shape[2]
            numbers = list(dict.fromkeys(round(distance / spacing) % radar.range_bins for distance in ranges))
            chosen.append(Selection(bins[numbers], numbers, selection.gains))
        return maps

    def rows() -> Iterator[Arrays]:
        """Along the first batch axis."""
        inner, precision = source.batch_shape[1:], np.dtype(options.precision)
        for first in range(0, math.prod(source.batch_shape), math.prod(inner)):
            maps = [maps_of(first + k) for k in range(math.prod(inner))]
            stacks = {name: np.array([own[name] for own in maps], precision) for name in MAPS if name in axes}
            yield {name: x.reshape(*inner, *x.shape[1:]) for name, x in stacks.items()}

    version = {"format_version": np.array(FOURTH_VERSION if radar.is_planar else SECOND_VERSION)}
    with writing(path), spooled(path, rows()) as stacks:
        arrays = stacks if source.batch_shape else {name: next(iter(x)) for name, x in stacks.items()}
        had_results = has_arrays(out, "maps")
        write_arrays(path, {**axes, **arrays, **version})
    if had_results:
        remove_leftovers(out, r"maps(_\d+)*\.png", capture_inputs(options))
    _draw(options, selection, source, drawn)
    others = " and pictures" if drawn else ""
    advice = "" if pictures else f"; for pictures, choose up to {MAX_PICTURES} frames with --bins"
    note(f"wrote {path.name}{others} in {out}{advice}")
    return chosen[0] if chosen else None


def _draw(options: Namespace, selection: Selection, source: Capture | Recording, maps: dict[int, Arrays]) -> None:
    from torchmix.plots.figures import save_figure
    from torchmix.plots.maps import maps_figure

    for key, path in selection.pictures(options.out, "maps").items():
        if key in maps and np.isfinite(maps[key]["range_doppler_db"]).any():
            found = estimate(source.element(key), max_memory_gb=options.max_memory_gb, progress=True)
            name = element_name(selection.indices()[key], None, raw=True)
            save_figure(path, maps_figure(maps[key], found.results[0], name))
