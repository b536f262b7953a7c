"""Find the targets in a capture."""

import math
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from torchmix.cli.console import element_name, note, print_result, warn, warn_of_statuses
from torchmix.cli.options import (
    MAX_PICTURES,
    Selection,
    add_capture_options,
    add_compute_options,
    add_method_options,
    capture_inputs,
    placed,
    read_capture,
    read_grid,
    read_method,
)
from torchmix.detection.detector import AUTO
from torchmix.errors import InputError, resumable
from torchmix.io.atomic import check_outputs
from torchmix.io.folders import claimed, has_arrays, remove_leftovers
from torchmix.io.progress import Progress, digest
from torchmix.io.results import json_pieces, save_estimate, save_suspects
from torchmix.methods.frames import MAX_RAW_TARGETS, MAX_TARGETS, Search
from torchmix.model.paths import PROPAGATIONS
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording, example_of
from torchmix.results.result import Estimate

_TABLES = ("targets.json", "targets.csv", "targets.mat")
_CLOUDS = ("cloud.ply", "cloud.pcd")


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="also write JSON, CSV, .mat, point clouds and pictures here"
    )
    add_method_options(parser)
    parser.add_argument("--count", type=int, help="the number of targets in each bin or frame, if it is known")
    parser.add_argument("--noise-std", type=float, help="the RMS of the complex noise, if it is known")
    parser.add_argument(
        "--max-targets", type=int, help=f"default {MAX_TARGETS} in a bin, and {MAX_RAW_TARGETS} in a raw frame"
    )
    known = parser.add_argument_group("what is known of the scene")
    known.add_argument("--max-angle-deg", type=float, help="the field of view, to either side of broadside")
    known.add_argument("--max-speed-mps", type=float, help="the greatest speed, towards or away")
    known.add_argument("--max-doppler-rad", type=float, dest="max_doppler", help="the same in radians per pulse")
    parser.add_argument(
        "--propagation",
        choices=(AUTO, *PROPAGATIONS),
        default=AUTO,
        help="the signal model of raw frames; by default whichever fits the strongest echoes better",
    )
    parser.add_argument("--suspects", action="store_true", help="also print the table of suspects")
    add_compute_options(parser)


def run(options: Namespace) -> int:
    with claimed(options.out):
        return _run(options)


def _run(options: Namespace) -> int:
    selection, out = read_capture(options), options.out
    source = placed(selection.capture, options)
    example = example_of(source)
    is_raw = example.radar.is_raw
    tables = (*_TABLES, *_CLOUDS) if is_raw or example.range_m is not None else _TABLES
    if out:
        outputs = [out / name for name in (*tables, "suspects.csv", "range_angle.png", "overview.png")]
        check_outputs(
            [*outputs, *selection.pictures(out, "cloud" if is_raw else "targets").values()], capture_inputs(options)
        )
    passed = ("false_alarm_rate", "count", "noise_std", "max_targets", "max_speed_mps", "max_doppler", "propagation")
    settings = {name: getattr(options, name) for name in passed}
    settings["method"] = read_method(options)
    settings["max_angle"] = None if options.max_angle_deg is None else math.radians(options.max_angle_deg)
    search = Search(source, grid=read_grid(options), max_memory_gb=options.max_memory_gb, **settings)
    advice = "the same command goes on from here" if out else "with --out the finished results are kept"
    with TemporaryDirectory() as scratch, resumable(advice):
        progress = Progress(out or Path(scratch), (settings, options.grid), selection.indices())
        _finish(search, source, progress, options)
        found = search.estimate(progress)
        if out:
            _remove_earlier(out, options, tables)
            for name in tables:
                save_estimate(out / name, found)
            save_suspects(out / "suspects.csv", found)
            (_draw_clouds if is_raw else _draw)(out, selection, found)
            note(f"wrote {', '.join(tables)}, suspects.csv and pictures in {out}")
        if options.json:
            sys.stdout.writelines(json_pieces(found))
        else:
            for result in found:
                print_result(result, options.suspects, is_raw)
        for warning in (*found.warnings, *found.misfit):
            warn(warning)
        code = warn_of_statuses(result.status for result in found)
        progress.path.unlink()
    return code


def _remove_earlier(out: Path, options: Namespace, tables: tuple[str, ...]) -> None:
    """An earlier run's pictures and clouds would pass for this one's. `image` also writes range_angle.png."""
    if (out / _TABLES[0]).exists():
        shared = "|range_angle" * (not has_arrays(out, "image"))
        pattern = rf"((cloud|targets)(_\d+)*|overview{shared})\.png|cloud\.(ply|pcd)"
        remove_leftovers(out, pattern, [*capture_inputs(options), *(out / name for name in tables)])


def _finish(search: Search, source: Capture | Recording, progress: Progress, options: Namespace) -> None:
    """Estimate what an earlier run has not, on the same samples."""

    def digest_of(key: int) -> str:
        try:
            return digest(source.element(key)) if options.out else ""
        except InputError:
            return ""

    pending = [key for key in range(len(progress)) if not (kept := progress.digest_of(key)) or kept != digest_of(key)]
    if len(pending) < len(progress):
        note(f"going on from {len(progress) - len(pending)} finished results in {progress.path}")
    for key, result in search.results(pending, options.workers, options.cluster, progress=True):
        progress.add(key, result, digest_of(key))


def _draw_clouds(out: Path, selection: Selection, found: Estimate) -> None:
    from torchmix.plots.clouds import cloud_figure
    from torchmix.plots.figures import save_figure
    from torchmix.plots.overview import overview_figure

    for key, path in selection.pictures(out, "cloud").items():
        result = found.results[key]
        title = f"Targets by {found.method}: {element_name(result.index, None, raw=True)}"
        truth = None if result.status == Status.INVALID_INPUT else selection.capture.element(key).truth
        save_figure(path, cloud_figure(result, title, truth))
    if len(found) > MAX_PICTURES:
        save_figure(out / "overview.png", overview_figure(found, getattr(selection.capture, "frame_period_s", None)))


def _draw(out: Path, selection: Selection, found: Estimate) -> None:
    from torchmix.plots.angle_doppler import targets_figure
    from torchmix.plots.figures import save_figure
    from torchmix.plots.range_angle import bins_figure

    for key, path in selection.pictures(out, "targets").items():
        result = found.results[key]
        title = f"Targets by {found.method}: {element_name(result.index, result.range_m)}"
        save_figure(path, targets_figure(result, title, selection.capture.element(key)))
    if len(found) > 1:
        ranges = [result.range_m for result in found]
        rows = selection.rows() if None in ranges else (np.array(ranges), "range (m)")
        save_figure(out / "range_angle.png", bins_figure(found, *rows))
