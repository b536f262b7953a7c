"""Parsing the command line, and turning errors into messages and exit codes."""

import argparse
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchmix import __version__
from torchmix.cli import calibrate, crb, demo, design, estimate, image, quantize, simulate, study
from torchmix.cli.console import warn
from torchmix.errors import InputError, Terminated, WorkersLost, is_out_of_memory

_COMMANDS = (demo, simulate, quantize, calibrate, estimate, image, crb, study, design)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 for bad input, 1 if nothing could be computed, 130 after Ctrl-C and 143 after SIGTERM."""
    if arguments is None:  # the process is ours: spare each garbage collection, and the exit, all of PyTorch's objects
        gc.freeze()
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
        with warnings.catch_warnings(), _unwinding_on_sigterm():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            return options.run(options) or 0
    except InputError as error:
        print(f"torchmix: error: {error}", file=sys.stderr)
        return 2
    except WorkersLost as error:
        print(f"torchmix: error: {_with_advice(str(error), error)}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print("torchmix: error: out of memory; try fewer bins, fewer workers or a coarser grid", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(_with_advice("torchmix: interrupted; files that were finished are whole", interrupt), file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return 1


def _with_advice(message: str, error: BaseException) -> str:
    return "; ".join([message, *getattr(error, "__notes__", ())])


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """So that workers are stopped and partial files removed."""

    def terminate(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
