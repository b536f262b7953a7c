"""Parsing the command line, and turning errors into messages and exit codes."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from torchmix import __version__
from torchmix.cli import calibrate, crb, demo, design, estimate, image, quantize, simulate, study
from torchmix.cli.console import warn
from torchmix.errors import InputError

_COMMANDS = (demo, simulate, quantize, calibrate, estimate, image, crb, study, design)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 for bad input, 1 if nothing could be computed, and 130 after Ctrl-C."""
    parser = argparse.ArgumentParser(
        prog="torchmix", description="Imaging, estimation and design for mixed-ADC MIMO radar."
    )
    parser.add_argument("--version", action="version", version=f"torchmix {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run, parser=command)
    options, extra = parser.parse_known_args(arguments)
    if extra and options.run is not design.run:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    options.extra = extra
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            return options.run(options) or 0
    except InputError as error:
        print(f"torchmix: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("torchmix: error: out of memory; try fewer bins or fewer workers", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchmix: interrupted; files that were finished are whole", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return 1
