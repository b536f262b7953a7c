"""Turn a full-precision recording into a mixed one."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchmix.cli.console import note
from torchmix.cli.options import add_capture_options, add_capture_output, read_capture, refuse_unused
from torchmix.io.arrays import require_array_suffix
from torchmix.io.atomic import check_outputs
from torchmix.io.captures import load_design, save_capture
from torchmix.io.configs import mask_from_indices
from torchmix.model.radar import require_same_radar
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.thresholds import SCHEDULES, level_thresholds
from torchmix.scenes.simulation import quantize, received_power


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    add_capture_output(parser)
    layout = parser.add_mutually_exclusive_group(required=True)
    layout.add_argument(
        "--high-precision", type=int, nargs="*", metavar="RX", help="precise receivers, counted from 0; may be none"
    )
    layout.add_argument("--design", type=Path, help="take the placement and the thresholds from a design file")
    parser.add_argument(
        "--thresholds", choices=("levels", "zero"), default="levels", help="levels are scaled to each bin"
    )
    parser.add_argument("--per", choices=SCHEDULES, default="pulse", help="what the levels vary over")
    parser.add_argument("--levels", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)


def run(options: Namespace) -> None:
    require_array_suffix(options.out)
    check_outputs([options.out], [options.file, options.radar, options.design])
    capture = read_capture(options).capture
    if options.design:
        refuse_unused(options, ["thresholds", "per", "levels", "seed"], "--design")
        radar, adc = load_design(options.design)
        require_same_radar(capture.radar, radar, "the capture and the design")
    else:
        power = received_power(capture.samples).nan_to_num(0, 0)  # a bad bin stays bad, and spoils no other
        thresholds = level_thresholds(capture.radar, power, per=options.per, levels=options.levels, seed=options.seed)
        mask = mask_from_indices(options.high_precision, capture.radar.receivers)
        adc = MixedQuantizer(mask, thresholds if options.thresholds == "levels" else None)
    mixed = quantize(capture, adc)
    save_capture(options.out, mixed, mat_version=options.mat_version)
    note(f"wrote {options.out}: {mixed}")
