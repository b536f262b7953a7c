"""Find the targets in a capture."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from torchmix.cli.console import element_name, note, print_json, print_result, warn, warn_of_statuses
from torchmix.cli.options import (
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
from torchmix.io.atomic import check_outputs
from torchmix.io.results import estimate_record, save_estimate, save_suspects
from torchmix.model.paths import PROPAGATIONS
from torchmix.targets.detector import AUTO
from torchmix.targets.frames import MAX_RAW_TARGETS, MAX_TARGETS, estimate
from torchmix.targets.result import Estimate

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
    selection, out = read_capture(options), options.out
    is_raw = selection.capture.radar.is_raw
    tables = (*_TABLES, *_CLOUDS) if is_raw or selection.capture.range_m is not None else _TABLES
    if out:
        outputs = [out / name for name in (*tables, "suspects.csv", "range_angle.png")]
        check_outputs(
            [*outputs, *selection.pictures(out, "cloud" if is_raw else "targets").values()], capture_inputs(options)
        )
    passed = ("false_alarm_rate", "count", "noise_std", "max_targets", "max_memory_gb", "workers", "cluster")
    settings = {name: getattr(options, name) for name in (*passed, "max_speed_mps", "max_doppler", "propagation")}
    settings["max_angle"] = None if options.max_angle_deg is None else math.radians(options.max_angle_deg)
    found = estimate(
        placed(selection.capture, options), read_method(options), grid=read_grid(options), progress=True, **settings
    )
    results = (replace(result, index=index) for result, index in zip(found, selection.indices(), strict=True))
    found = replace(found, results=tuple(results))
    if out:
        for name in tables:
            save_estimate(out / name, found)
        save_suspects(out / "suspects.csv", found)
        (_draw_clouds if is_raw else _draw)(out, selection, found)
        note(f"wrote {', '.join(tables)}, suspects.csv and pictures in {out}")
    if options.json:
        print_json(estimate_record(found))
    else:
        for result in found:
            print_result(result, options.suspects, is_raw)
    for warning in (*found.warnings, *found.misfit):
        warn(warning)
    return warn_of_statuses(result.status for result in found)


def _draw_clouds(out: Path, selection: Selection, found: Estimate) -> None:
    from torchmix.plots.clouds import cloud_figure
    from torchmix.plots.figures import save_figure

    for key, path in selection.pictures(out, "cloud").items():
        result = found.results[key]
        title = f"Targets by {found.method}: {element_name(result.index, None, raw=True)}"
        save_figure(path, cloud_figure(result, title, selection.capture.element(key).truth))


def _draw(out: Path, selection: Selection, found: Estimate) -> None:
    from torchmix.plots.angle_doppler import draw_target_map, mark
    from torchmix.plots.figures import new_figure, save_figure
    from torchmix.plots.range_angle import draw_frame_targets

    for key, path in selection.pictures(out, "targets").items():
        figure, (axes,) = new_figure()
        result, capture = found.results[key], selection.capture.element(key)
        title = f"Targets by {found.method}: {element_name(result.index, result.range_m)}"
        draw_target_map(axes, result.targets, capture.radar, title, result.relative_amplitude)
        mark(axes, result.targets, capture.truth, result.suspects)
        save_figure(path, figure)
    if len(found) > 1:
        figure, (left, right) = new_figure(1, 2, size=(6, 5.2))
        draw_frame_targets(left, right, found, *selection.rows())
        save_figure(out / "range_angle.png", figure)
