"""Estimate the gains of the transmitters and receivers from a frame."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import torch

from torchmix.cli.console import note, print_table, warn
from torchmix.cli.options import add_capture_options, capture_inputs, open_with_notes
from torchmix.errors import InputError
from torchmix.io.arrays import require_array_suffix
from torchmix.io.atomic import check_outputs
from torchmix.io.captures import save_calibration
from torchmix.methods.calibration import calibrate


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .npz or .mat file, for --calibration"
    )
    parser.add_argument("--angle-deg", type=float, help="of a reflector, if there is one at a known angle")
    parser.add_argument("--reflector-bin", type=int, help="its bin; by default the one with the strongest echo")
    parser.add_argument("--workers", type=int, help="local processes; by default all cores, if the work repays it")


def run(options: Namespace) -> None:
    require_array_suffix(options.out)
    check_outputs([options.out], capture_inputs(options))
    selection, index = open_with_notes(options), options.reflector_bin
    if index is not None and selection.bins is not None:
        if index not in selection.bins:
            raise InputError(f"--reflector-bin {index} is not among --bins")
        index = selection.bins.index(index)
    angle = None if options.angle_deg is None else math.radians(options.angle_deg)
    found = calibrate(selection.capture, angle, index=index, workers=options.workers, progress=True)
    # The file takes the place of the gains that the capture came with, so it must include them.
    tx, rx = (torch.from_numpy(gains) for gains in selection.gains)
    found = replace(found, tx_gains=found.tx_gains * tx, rx_gains=found.rx_gains * rx)
    save_calibration(options.out, found)
    rows = [
        [f"{side} {number}", f"{20 * math.log10(gain.abs()):z.2f}", f"{math.degrees(gain.angle()):z.1f}"]
        for side, gains in (("tx", found.tx_gains), ("rx", found.rx_gains))
        for number, gain in enumerate(gains)
    ]
    rows.append(["std", f"{found.gain_std_db:.2g}", f"{math.degrees(found.phase_std):.2g}"])
    print_table(["channel", "gain (dB)", "phase (deg)"], rows, left=[0])
    for warning in found.warnings:
        warn(warning)
    note(f"wrote {options.out}; give it to the other commands as --calibration")
