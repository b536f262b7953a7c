"""Run a Monte-Carlo study of an estimator, or the config's sweep. With --out it can be interrupted and resumed."""

import csv
import io
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchmix.cli.console import note, print_json, print_table, warn_of_statuses
from torchmix.cli.options import add_config_options, add_method_options, add_worker_options, read_config, read_method
from torchmix.errors import resumable
from torchmix.io.atomic import atomic_write, check_outputs, write_json
from torchmix.io.limits import FIRST_VERSION
from torchmix.results.columns import finite_or_none
from torchmix.studies.monte_carlo import monte_carlo
from torchmix.studies.sweeps import Sweep, sweep

_SWEEP_FILES = ("sweep.csv", "sweep.json", "sweep.png")
_SHOWN = ("found", "wrong_lobe", "false_per_trial", "angle_rmse_deg", "angle_crb_deg", "rmse_over_crb")


def add_arguments(parser: ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--trials", type=int, help="in place of the config's; 100 if neither gives it")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep each finished trial, and the summary, here")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    add_method_options(parser)
    add_worker_options(parser)


def run(options: Namespace) -> int:
    config = read_config(options)
    if options.out:
        names = _SWEEP_FILES if config.sweep else ("summary.json", "study.json")
        check_outputs([options.out / name for name in names], [options.config, options.design])
    trials = (config.trials or 100) if options.trials is None else options.trials
    settings = {name: getattr(options, name) for name in ("false_alarm_rate", "out", "workers", "cluster")}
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
            [f"{trials} trials", options.method], ([key, f"{value:.4g}"] for key, value in summary.items()), left=[0]
        )
    return warn_of_statuses(trial.result.status for trial in study.trials)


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
        save_figure(options.out / "sweep.png", sweep_figure(done))
        note(f"wrote {', '.join(_SWEEP_FILES)} in {options.out}")
    if options.json:
        print_json(record)
    else:
        cells = ([*(str(row[key]) for key in swept), *(f"{row[key]:.3g}" for key in _SHOWN)] for row in rows)
        print_table([*swept, *_SHOWN], cells, left=list(range(len(swept))))
    return warn_of_statuses(trial.result.status for study in done.studies for trial in study.trials)
