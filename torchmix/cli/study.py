"""Run a Monte-Carlo study of an estimator, or the config's sweep. With --out it can be interrupted and resumed."""

import csv
import io
import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchmix.cli.console import note, print_json, print_table, warn_of_statuses
from torchmix.cli.options import (
    add_config_options,
    add_grid_option,
    add_method_options,
    add_worker_options,
    read_config,
    read_grid,
    read_method,
    refuse_unused,
)
from torchmix.errors import resumable
from torchmix.io.atomic import atomic_write, check_outputs, write_json
from torchmix.io.folders import claimed
from torchmix.io.limits import FIRST_VERSION
from torchmix.receiver.power import AdcPower
from torchmix.results.columns import finite_or_none
from torchmix.studies.methods import NAMES
from torchmix.studies.monte_carlo import monte_carlo
from torchmix.studies.sweeps import Sweep, checked_axis, sweep

_SWEEP_FILES = ("sweep.csv", "sweep.json", "sweep.png")
_SHOWN = (
    "found",
    "wrong_lobe",
    "false_per_trial",
    "angle_rmse_deg",
    "angle_crb_deg",
    "angle_lobes_deg",
    "rmse_over_crb",
    "power_w",
)
_POWER_OPTIONS = ("figure_of_merit_j", "precise_bits", "sample_rate_hz")


def add_arguments(parser: ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--trials", type=int, help="in place of the config's; 100 if neither gives it")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep each finished trial, and the summary, here")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    add_method_options(parser, NAMES)
    add_grid_option(parser)
    group, usual = parser.add_argument_group("of a sweep"), AdcPower()
    group.add_argument("--x-axis", help="of the picture: a swept column, power_w or bit_rate_bps; by default the last")
    group.add_argument(
        "--figure-of-merit-j", type=float, default=usual.figure_of_merit_j, help="of the ADCs; default %(default)s"
    )
    group.add_argument("--precise-bits", type=int, default=usual.precise_bits, help="default %(default)s")
    group.add_argument("--sample-rate-hz", type=float, help="by default the radar's, or for range bins 1e9")
    add_worker_options(parser)


def run(options: Namespace) -> int:
    with claimed(options.out):
        return _run(options)


def _run(options: Namespace) -> int:
    config = read_config(options)
    if options.out:
        names = _SWEEP_FILES if config.sweep else ("summary.json", "study.json")
        check_outputs([options.out / name for name in names], [options.config, options.design])
    trials = (config.trials or 100) if options.trials is None else options.trials
    settings = {name: getattr(options, name) for name in ("false_alarm_rate", "out", "workers", "cluster")}
    settings["grid"] = read_grid(options)
    if config.sweep:
        checked_axis(options.x_axis, list(config.sweep))
        settings["power"] = AdcPower(*(getattr(options, name) for name in _POWER_OPTIONS))
    else:
        refuse_unused(options, ["x_axis", *_POWER_OPTIONS], "a config that has no sweep")
    with resumable("the same command goes on from here" if options.out else "with --out a study keeps its trials"):
        if config.sweep:
            arguments: dict[str, Any] = config.sweep | settings
            return _report_sweep(
                options, sweep(config.scenario, trials, read_method(options), progress=True, **arguments)
            )
        study = monte_carlo(config.scenario, trials, read_method(options), progress=True, **settings)
    summary = study.summary()
    record = {"format_version": FIRST_VERSION, "trials": trials} | {
        key: finite_or_none(x) for key, x in summary.items()
    }
    if options.out:
        write_json(options.out / "summary.json", record)
    if options.json:
        print_json(record)
    else:
        print_table(
            [f"{trials} trials", options.method],
            ([key, _cell(summary, key, 4)] for key in summary if not key.endswith(("_low", "_high"))),
            left=[0],
        )
    return warn_of_statuses(trial.result.status for trial in study.trials)


def _cell(row: dict[str, Any], key: str, digits: int) -> str:
    """With its 95% interval, if it has one."""
    low, high = (row.get(f"{key}_{end}", math.nan) for end in ("low", "high"))
    return f"{row[key]:.{digits}g}" + ("" if math.isnan(low) else f" ({low:.2g} to {high:.2g})")


def _report_sweep(options: Namespace, done: Sweep) -> int:
    table, swept = done.table(), list(done.settings[0])
    rows = [dict(zip(table, row, strict=True)) for row in zip(*(x.tolist() for x in table.values()), strict=True)]
    plain = [{key: finite_or_none(x) if isinstance(x, float) else x for key, x in row.items()} for row in rows]
    record = {"format_version": FIRST_VERSION, "trials": len(done.studies[0].trials), "settings": plain}
    if options.out:
        from torchmix.plots.figures import save_figure
        from torchmix.plots.sweeps import sweep_figure

        write_json(options.out / "sweep.json", record)
        writer = csv.DictWriter(text := io.StringIO(), list(table))
        writer.writeheader()
        writer.writerows(plain)
        with atomic_write(options.out / "sweep.csv") as file:
            file.write(text.getvalue().encode())
        save_figure(options.out / "sweep.png", sweep_figure(done, x=options.x_axis))
        note(f"wrote {', '.join(_SWEEP_FILES)} in {options.out}")
    if options.json:
        print_json(record)
    else:
        cells = ([*(str(row[key]) for key in swept), *(_cell(row, key, 3) for key in _SHOWN)] for row in rows)
        print_table([*swept, *_SHOWN], cells, left=list(range(len(swept))))
    return warn_of_statuses(trial.result.status for study in done.studies for trial in study.trials)
