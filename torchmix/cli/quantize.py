"""Turn a full-precision recording into a mixed one."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from torchmix.cli.console import note
from torchmix.cli.options import add_capture_options, add_capture_output, capture_inputs, read_capture, refuse_unused
from torchmix.errors import require_count
from torchmix.io.adc_config import mask_from_indices
from torchmix.io.arrays import require_array_suffix
from torchmix.io.atomic import check_outputs
from torchmix.io.captures import load_design, save_capture
from torchmix.model.radar import Radar, require_same_radar
from torchmix.receiver.adcs import checked_step, switching_schedule
from torchmix.receiver.thresholds import SCHEDULES
from torchmix.scenes.scenario import AdcLayout
from torchmix.scenes.simulation import quantize


def add_arguments(parser: ArgumentParser) -> None:
    add_capture_options(parser)
    add_capture_output(parser)
    layout = parser.add_mutually_exclusive_group(required=True)
    layout.add_argument(
        "--high-precision", type=int, nargs="*", metavar="RX", help="precise receivers, counted from 0; may be none"
    )
    layout.add_argument(
        "--switched", type=int, metavar="ADCS", help="this many precise ADCs, switched between receivers at random"
    )
    layout.add_argument("--design", type=Path, help="take the ADCs from a design file")
    parser.add_argument(
        "--thresholds", choices=("levels", "zero"), default="levels", help="levels are scaled to each bin or frame"
    )
    parser.add_argument("--per", choices=SCHEDULES, default="pulse", help="what the levels vary over")
    parser.add_argument("--levels", type=int, default=8)
    parser.add_argument("--bits", type=int, default=1, help="of the coarse ADCs, up to 8; default %(default)s")
    parser.add_argument("--step", type=float, help="between their cell edges; by default matched to each bin's power")
    parser.add_argument("--full-scale", type=float, help="at which the precise ADCs clip I and Q")
    parser.add_argument("--seed", type=int, default=0)


def run(options: Namespace) -> None:
    require_array_suffix(options.out)
    check_outputs([options.out], [*capture_inputs(options), options.design])
    capture = read_capture(options).capture
    if options.design:
        refuse_unused(options, ["thresholds", "per", "levels", "seed", "bits", "step", "full_scale"], "--design")
        radar, adc = load_design(options.design)
        require_same_radar(capture.radar, radar, "the capture and the design")
    else:
        # A bad bin stays bad, and spoils no other.
        is_valid = capture.per_sample(capture.present)[..., 0].expand(capture.radar.sample_shape)
        power = capture.parts.square().sum(-1)[..., is_valid].mean(-1).nan_to_num(0, 0)
        adc = _layout(options, capture.radar).quantizer(capture.radar, power, options.seed)
    mixed = quantize(capture, adc)
    save_capture(options.out, mixed, mat_version=options.mat_version)
    note(f"wrote {options.out}: {mixed}")


def _layout(options: Namespace, radar: Radar) -> AdcLayout:
    if options.bits == 1:
        refuse_unused(options, ["step"], "one bit")
    if options.switched is None:
        mask = torch.from_numpy(mask_from_indices(options.high_precision, radar.receivers))
    else:
        mask = switching_schedule(radar.receivers, radar.pulses, options.switched, seed=options.seed)
    require_count("levels", options.levels, 2)
    thresholds = None if options.thresholds == "levels" else torch.zeros((), dtype=torch.complex128)
    step = None if options.step is None else checked_step(options.bits, options.step)
    return AdcLayout(mask, thresholds, options.per, options.levels, options.bits, step, options.full_scale)
