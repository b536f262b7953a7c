"""Form images by mLIKES, SPICE, SLIM, IAA or the matched filter, and maps of raw frames, as arrays and pictures."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from torchmix.bounds.ambiguity import alias_warning
from torchmix.cli import raw_image
from torchmix.cli.console import element_name, note, print_table, warn, warn_of_statuses
from torchmix.cli.options import (
    Selection,
    add_capture_options,
    add_compute_options,
    capture_inputs,
    open_with_notes,
    placed,
    read_grid,
    refuse_unused,
)
from torchmix.errors import MAX_MEMORY_GB, MAX_RAW_MEMORY_GB
from torchmix.imaging.classical import TOLERANCE
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import APPROXIMATE, MATCHED_FILTER, RELATIVE_AMPLITUDES, Image
from torchmix.imaging.matched import matched_filter
from torchmix.imaging.weightings import WEIGHTINGS
from torchmix.io.atomic import check_outputs
from torchmix.io.folders import claimed, has_arrays, remove_leftovers
from torchmix.io.results import save_image
from torchmix.methods import mlikes
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording, example_of

_LISTED_PEAKS = 8
_VIEWS = {"range_angle.png": False, "range_doppler.png": True}  # and whether it is that of the Doppler
_MLIKES_OPTIONS = ["outer", "inner", "tol", "off_grid", "nesterov", "cluster"]


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--method", choices=[*WEIGHTINGS, MATCHED_FILTER], default="mlikes")
    parser.add_argument("--range-m", type=float, nargs="+", help="of a raw frame, also image the bins at these ranges")
    parser.add_argument("--format", choices=("npz", "mat"), default="npz", help="of the arrays")
    parser.add_argument("--outer", type=int, help=f"the most outer iterations; default {_defaults('outer')}")
    parser.add_argument("--inner", type=int, help=f"inner iterations in each; default {_defaults('inner')}")
    parser.add_argument("--tol", type=float, default=TOLERANCE, help="default %(default)s")
    parser.add_argument(
        "--off-grid", action="store_true", help="fit the point targets first, so that they leave no ghosts"
    )
    parser.add_argument("--no-nesterov", dest="nesterov", action="store_false")
    add_compute_options(parser)


def run(options: Namespace) -> int:
    with claimed(options.out):
        return _run(options)


def _run(options: Namespace) -> int:
    selection, out, grid = open_with_notes(options), options.out, read_grid(options)
    arrays = out / f"image.{options.format}"
    is_raw = selection.capture.radar.is_raw
    if options.max_memory_gb is None:
        options.max_memory_gb = MAX_RAW_MEMORY_GB if is_raw else MAX_MEMORY_GB
    example = example_of(selection.capture)
    if warning := alias_warning(example.radar, example.high_precision, example.valid):
        warn(warning)
    if is_raw:
        check_outputs([arrays, *raw_image.outputs(options, selection)], capture_inputs(options))
        if not options.range_m:
            refuse_unused(options, ["method", *_MLIKES_OPTIONS], "maps, unless --range-m is given")
        if (bins := raw_image.write_maps(options, selection, grid)) is None:
            return 0
        selection = bins
    else:
        refuse_unused(options, ["range_m"], "range bins, which --bins chooses")
    check_outputs(
        [arrays, *(out / name for name in _VIEWS), *selection.pictures(out, "image").values()], capture_inputs(options)
    )
    if isinstance(selection.capture, Recording):  # their images are solved and stored together
        selection = selection._replace(capture=selection.capture.load())
    assert isinstance(selection.capture, Capture)
    capture = placed(selection.capture, options)
    if grid is not None and capture.radar.pulses == 1:  # its Dopplers would all be the same atom
        grid = Grid(grid.angle, 1, grid.elevation)
    if options.method in WEIGHTINGS:
        passed = (*_MLIKES_OPTIONS, "max_memory_gb", "workers")
        image = mlikes.image(
            capture, options.method, grid, progress=True, **{name: getattr(options, name) for name in passed}
        )
    else:
        refuse_unused(options, _MLIKES_OPTIONS, "the matched filter")
        image = matched_filter(capture, grid, max_memory_gb=options.max_memory_gb)
    if has_arrays(out, "image"):
        shared = "|range_angle" * (not (out / "targets.json").exists())
        remove_leftovers(out, rf"(image(_\d+)*|range_doppler{shared})\.png", capture_inputs(options))
    save_image(arrays, image, capture.radar, capture.range_m, selection.bins)
    _show(out, selection, image)
    note(f"wrote {arrays.name} and pictures in {out}")
    if image.relative_amplitude.any():
        warn(RELATIVE_AMPLITUDES)
    if image.approximate:
        warn(APPROXIMATE)
    return warn_of_statuses(np.array(image.status, object).flat)


def _show(out: Path, selection: Selection, image: Image) -> None:
    from torchmix.plots.angle_doppler import image_figure
    from torchmix.plots.figures import save_figure
    from torchmix.plots.range_angle import images_figure

    local, indices = list(np.ndindex(selection.capture.batch_shape)), selection.indices()
    for key, path in selection.pictures(out, "image").items():
        capture, part = selection.capture.element(key), image[local[key]]
        name = element_name(indices[key], None if capture.range_m is None else float(capture.range_m))
        print(f"{name}: highest peaks, {part.status}")
        _print_peaks(part.peaks(_LISTED_PEAKS), capture.radar)
        save_figure(path, image_figure(part, f"{image.title}: {name}", capture))
    for name, by_doppler in _VIEWS.items() if len(indices) > 1 else ():
        save_figure(out / name, images_figure(image, *selection.rows(), image.title, by_doppler=by_doppler))


def _print_peaks(peaks: Scene, radar: Radar) -> None:
    size = peaks.amplitude.abs()
    columns = {
        "angle (deg)": (peaks.angle.rad2deg(), 2),
        "elevation (deg)": (None if peaks.elevation is None else peaks.elevation.rad2deg(), 2),
        "Doppler (rad)": (peaks.doppler if radar.pulses > 1 else None, 3),
        "power (dB)": (20 * size.log10(), 1),
    }
    table = {
        name: [f"{value:z.{digits}f}" for value in values[size > 0].tolist()]
        for name, (values, digits) in columns.items()
        if values is not None
    }
    print_table(list(table), zip(*table.values(), strict=True))


def _defaults(limit: str) -> str:
    return ", ".join(f"{getattr(weighting, limit)} for {name}" for name, weighting in WEIGHTINGS.items())
