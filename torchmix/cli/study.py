"""Run a Monte-Carlo study of an estimator. With --out it can be interrupted and resumed."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchmix.cli.console import print_json, print_table, warn_of_statuses
from torchmix.cli.options import add_config_options, add_method_options, add_worker_options, read_config, read_method
from torchmix.errors import resumable
from torchmix.io.atomic import check_outputs, write_json
from torchmix.io.limits import FIRST_VERSION
from torchmix.io.results import finite_or_none
from torchmix.studies.monte_carlo import monte_carlo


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
        check_outputs([options.out / "summary.json", options.out / "study.json"], [options.config, options.design])
    trials = (config.trials or 100) if options.trials is None else options.trials
    settings = {name: getattr(options, name) for name in ("false_alarm_rate", "out", "workers", "cluster")}
    with resumable("the same command goes on from here" if options.out else "with --out a study keeps its trials"):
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
