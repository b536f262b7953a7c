"""Form an mLIKES or matched-filter image, as arrays and pictures."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from torchmix.cli.console import element_name, note, print_table, warn, warn_of_statuses
from torchmix.cli.options import (
    Selection,
    add_capture_options,
    add_compute_options,
    placed,
    read_capture,
    read_grid,
    refuse_unused,
)
from torchmix.imaging.classical import INNER, OUTER, TOLERANCE, mlikes
from torchmix.imaging.image import APPROXIMATE, RELATIVE_AMPLITUDES, Image
from torchmix.imaging.matched import matched_filter
from torchmix.io.atomic import check_outputs
from torchmix.io.results import save_image
from torchmix.targets.peaks import find_peaks

_TITLES = {"mlikes": "mLIKES", "matched-filter": "Matched filter"}
_LISTED_PEAKS = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--method", choices=_TITLES, default="mlikes")
    parser.add_argument("--format", choices=("npz", "mat"), default="npz", help="of the arrays")
    parser.add_argument("--outer", type=int, default=OUTER, help="the most outer iterations; default %(default)s")
    parser.add_argument("--inner", type=int, default=INNER, help="inner iterations in each; default %(default)s")
    parser.add_argument("--tol", type=float, default=TOLERANCE, help="default %(default)s")
    parser.add_argument("--no-nesterov", dest="nesterov", action="store_false")
    add_compute_options(parser)


def run(options: Namespace) -> int:
    selection, out, grid = read_capture(options), options.out, read_grid(options)
    arrays = out / f"image.{options.format}"
    check_outputs(
        [arrays, out / "range_angle.png", *selection.pictures(out, "image").values()], [options.file, options.radar]
    )
    capture = placed(selection.capture, options)
    if options.method == "mlikes":
        passed = ("outer", "inner", "tol", "nesterov", "max_memory_gb", "workers", "cluster")
        image = mlikes(capture, grid, progress=True, **{name: getattr(options, name) for name in passed})
    else:
        refuse_unused(options, ["outer", "inner", "tol", "nesterov", "cluster"], "the matched filter")
        image = matched_filter(capture, grid, max_memory_gb=options.max_memory_gb)
    save_image(arrays, image, capture.radar, capture.range_m, selection.bins)
    _show(out, selection, image, _TITLES[options.method])
    note(f"wrote {arrays.name} and pictures in {out}")
    if image.relative_amplitude.any():
        warn(RELATIVE_AMPLITUDES)
    if image.approximate:
        warn(APPROXIMATE)
    return warn_of_statuses(np.array(image.status, object).flat)


def _show(out: Path, selection: Selection, image: Image, method: str) -> None:
    from torchmix.plots.angle_doppler import draw_image, mark
    from torchmix.plots.figures import new_figure, save_figure
    from torchmix.plots.range_angle import draw_frame_image

    local, indices = list(np.ndindex(selection.capture.batch_shape)), selection.indices()
    angle_deg, doppler = image.grid.angle.rad2deg().numpy(), image.grid.doppler.numpy()
    for key, path in selection.pictures(out, "image").items():
        capture, part = selection.capture.element(key), image[local[key]]
        name = element_name(indices[key], None if capture.range_m is None else float(capture.range_m))
        print(f"{name}: highest peaks, {part.status}")
        rows, columns = (index.tolist() for index in find_peaks(part.amplitude.abs(), _LISTED_PEAKS))
        power = part.power_db
        peaks = (
            [f"{angle_deg[a]:z.2f}", f"{doppler[d]:z.3f}", f"{power[a, d]:z.1f}"]
            for a, d in zip(rows, columns, strict=True)
        )
        print_table(["angle (deg)", "Doppler (rad)", "power (dB)"], peaks)
        figure, (axes,) = new_figure()
        draw_image(axes, part, capture.radar, f"{method}: {name}")
        mark(axes, truth=capture.truth)
        save_figure(path, figure)
    if len(indices) > 1:
        figure, (axes,) = new_figure()
        strongest = np.array([image[index].power_db.amax(-1).numpy(force=True) for index in local])
        draw_frame_image(axes, strongest, image.grid, *selection.rows())
        axes.set_title(method)
        save_figure(out / "range_angle.png", figure)
