"""Make a capture, with its truth, from a config."""

from argparse import ArgumentParser, Namespace

from torchmix.cli.console import note
from torchmix.cli.options import add_capture_output, add_config_options, read_config
from torchmix.io.arrays import require_array_suffix
from torchmix.io.atomic import check_outputs
from torchmix.io.captures import save_capture


def add_arguments(parser: ArgumentParser) -> None:
    add_config_options(parser)
    add_capture_output(parser)
    parser.add_argument("--trials", type=int, help="this many independent captures, along a batch axis")


def run(options: Namespace) -> None:
    require_array_suffix(options.out)
    check_outputs([options.out], [options.config, options.design])
    config = read_config(options)
    trials = config.trials if options.trials is None else options.trials
    capture = config.scenario.trial(0) if trials is None else config.scenario.trials(trials)
    save_capture(options.out, capture, mat_version=options.mat_version)
    note(f"wrote {options.out}: {capture}")
