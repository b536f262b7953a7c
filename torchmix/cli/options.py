"""Options that several commands share."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch

from torchmix.cli.console import note, warn
from torchmix.errors import MAX_MEMORY_GB, MAX_RAW_MEMORY_GB, InputError, require_count
from torchmix.imaging.grid import Grid
from torchmix.io.capture_files import Reading
from torchmix.io.captures import load_design
from torchmix.io.configs import Config, load_config
from torchmix.io.limits import MAX_FILE_GB
from torchmix.io.makers.boards import ALIASES, BOARDS
from torchmix.io.matlab import MAT_VERSIONS
from torchmix.io.recordings import open_file
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, METHODS
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording

MAX_PICTURES = 8  # more bins than this get the views of the whole frame alone


_Source = TypeVar("_Source", bound=Capture | Recording)


class Selection(NamedTuple, Generic[_Source]):
    """Some bins of a file, with their numbers along its first batch axis."""

    capture: _Source
    bins: list[int] | None
    gains: tuple[np.ndarray, np.ndarray]  # of the transmitters and the receivers, which the loader has applied

    def indices(self) -> list[tuple[int, ...]]:
        """Each element's index in the file."""
        local = np.ndindex(self.capture.batch_shape)
        return [index if self.bins is None else (self.bins[index[0]], *index[1:]) for index in local]

    def rows(self) -> tuple[np.ndarray, str]:
        """The vertical axis of a range-angle picture."""
        if isinstance(self.capture, Capture) and self.capture.range_m is not None:
            return self.capture.range_m.flatten().numpy(), "range (m)"
        return np.array([index[-1] for index in self.indices()]), "bin"

    def pictures(self, out: Path, stem: str) -> dict[int, Path]:
        """The angle-Doppler pictures to draw, by element."""
        indices = self.indices()
        names = ["_".join([stem, *map(str, index)]) if len(indices) > 1 else stem for index in indices]
        return {key: out / f"{name}.png" for key, name in enumerate(names)} if len(names) <= MAX_PICTURES else {}


def refuse_unused(options: Namespace, names: list[str], mode: str) -> None:
    if given := [name for name in names if getattr(options, name) != options.parser.get_default(name)]:
        raise InputError(f"the option for {', '.join(given)} has no effect with {mode}; leave it out")


def add_capture_options(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a capture as .npz, .mat, .npy or HDF5, or a board's own recording")
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--bins",
        help="a part of the first batch axis, such as bins or raw frames, counted from 0: 60, or 60,107, or 50:70",
    )
    group.add_argument(
        "--radar",
        type=Path,
        help="a YAML config or a design file that describes the radar and ADCs; "
        "with --board, the .cfg, log or JSON of the recording",
    )
    group.add_argument(
        "--board", help=f"that made the recording: {', '.join(sorted([*BOARDS, *ALIASES]))}, or a YAML file"
    )
    group.add_argument(
        "--reordered", action="store_true", help="the DCA1000's command line reordered the words, as it does by default"
    )
    group.add_argument("--calibration", type=Path, help="the channels' gains, from torchmix calibrate")
    group.add_argument("--variable", default="samples", help="the name of the samples, as name or struct.field")
    group.add_argument(
        "--axes", help="the axes of the samples, such as rx,pulse,range, or if raw fast,pulse,rx,iq or fast,loop,rx,tx"
    )
    group.add_argument(
        "--steering-sign", type=int, choices=(-1, 1), help="1 if the data follow exp(+2j pi x sin(angle))"
    )
    group.add_argument("--position-unit", choices=("wavelength", "m"), default="wavelength")
    group.add_argument("--max-file-gb", type=float, default=MAX_FILE_GB, help="default %(default)s")


def capture_inputs(options: Namespace) -> list[Path | None]:
    return [options.file, options.radar, options.calibration, options.board]


def read_capture(options: Namespace) -> Selection[Capture | Recording]:
    """A long file, and a board's, stay a recording. What was understood of those is printed."""
    source, gains = open_file(
        options.file, Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})
    )
    if isinstance(source, Recording):
        note(source.description)
    if options.bins is None:
        return Selection(source, None, gains)
    if not source.batch_shape:
        raise InputError(f"--bins selects along a batch axis, and {options.file} has none")
    bins = _parse_bins(options.bins, source.batch_shape[0])
    if isinstance(source := source[bins], Capture):
        source.require_usable()
    return Selection(source, bins, gains)


def open_with_notes(options: Namespace) -> Selection[Capture | Recording]:
    """For the commands whose results do not carry a recording's notes."""
    selection = read_capture(options)
    for text in selection.capture.notes if isinstance(selection.capture, Recording) else ():
        warn(text)
    return selection


def _parse_bins(text: str, count: int) -> list[int]:
    bins: list[int] = []
    try:
        for part in text.split(","):
            numbers = [int(number) if number.strip() else None for number in part.split(":")]
            bins += range(count)[slice(*numbers)] if ":" in part else [int(part)]
    except (ValueError, TypeError) as error:
        raise InputError(f"--bins {text!r} is not like 60, or 60,107, or 50:70") from error
    if not bins or not all(0 <= number < count for number in bins):
        raise InputError(f"--bins {text} is outside the file's bins, 0 to {count - 1}")
    return list(dict.fromkeys(bins))


def add_worker_options(parser: ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, help="local processes; by default all cores, if the work repays it")
    parser.add_argument("--cluster", metavar="ADDRESS", help="a running Dask scheduler, such as tcp://127.0.0.1:8786")


def add_device_option(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def add_compute_options(parser: ArgumentParser) -> None:
    add_device_option(parser)
    add_worker_options(parser)
    parser.add_argument("--precision", choices=("float64", "float32"), default="float64")
    add_grid_option(parser)
    parser.add_argument(
        "--max-memory-gb", type=float, help=f"default {MAX_MEMORY_GB:g}, or {MAX_RAW_MEMORY_GB:g} for raw frames"
    )


def add_grid_option(parser: ArgumentParser) -> None:
    help_text = "paper, angles x Dopplers as 200x256, or elevations first as 7x16x256; by default from the aperture"
    parser.add_argument("--grid", help=help_text)


def read_device(options: Namespace) -> torch.device:
    try:
        device = torch.device(options.device)
        if device.type == "mps":
            raise RuntimeError("MPS has no float64, which the solvers need even for samples in float32; use cpu")
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"device {options.device!r} is not available: {str(error).splitlines()[0]:.120}") from error
    return device


def placed(capture: _Source, options: Namespace) -> _Source:
    return cast(_Source, capture.to(read_device(options), getattr(torch, options.precision)))


def read_grid(options: Namespace) -> Grid | None:
    if options.grid in (None, "paper"):
        return options.grid and Grid.paper()
    sizes = options.grid.lower().split("x")
    if len(sizes) not in (2, 3) or not all(size.isdecimal() for size in sizes):
        raise InputError(f"--grid {options.grid!r} is neither paper nor a size such as 200x256, or 7x16x256 if planar")
    *elevations, angles, dopplers = map(int, sizes)
    return Grid.even_in_sine(angles, dopplers, *elevations)


def add_method_options(parser: ArgumentParser, choices: tuple[str, ...] = METHODS) -> None:
    parser.add_argument(
        "--method",
        choices=choices,
        default="ml",
        help="mlikes-relax is the paper's, and fft-cfar the usual chain; default %(default)s",
    )
    help_text = "the chance of a report from noise alone in one bin or raw frame; default %(default)s"
    parser.add_argument("--false-alarm-rate", type=float, default=DEFAULT_FALSE_ALARM_RATE, help=help_text)


def read_method(options: Namespace) -> str:
    if options.method not in ("ml", "fft-cfar"):
        refuse_unused(options, ["false_alarm_rate"], f"--method {options.method}")
    return options.method


def add_config_options(parser: ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="a YAML file with the radar, the ADCs and the scene")
    parser.add_argument("--design", type=Path, help="a design file, in place of the config's ADCs")
    parser.add_argument("--seed", type=int, help="in place of the config's")


def read_config(options: Namespace) -> Config:
    config = load_config(options.config, options.design and load_design(options.design))
    if options.seed is None:
        return config
    require_count("--seed", options.seed, 0)
    return replace(config, scenario=replace(config.scenario, seed=options.seed))


def add_capture_output(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument("--mat-version", choices=MAT_VERSIONS, default="7")
