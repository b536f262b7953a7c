"""Turn a full-precision recording into a mixed one."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import torch

from torchmix.cli.console import note
from torchmix.cli.options import add_capture_options, add_capture_output, capture_inputs, open_with_notes, refuse_unused
from torchmix.errors import require_count, require_memory
from torchmix.io import matlab
from torchmix.io.adc_config import mask_from_indices
from torchmix.io.arrays import require_array_suffix
from torchmix.io.atomic import check_outputs
from torchmix.io.captures import load_design, save_capture, save_frames
from torchmix.model.radar import Radar, require_same_radar
from torchmix.model.tensors import generator_from
from torchmix.receiver.adcs import checked_step, switching_schedule
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.recording import Recording, with_shared_mask
from torchmix.receiver.thresholds import SCHEDULES
from torchmix.scenes.scenario import AdcLayout
from torchmix.scenes.simulation import quantize

_COPIES = 7  # of the samples, at the peak of quantizing them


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
    source = open_with_notes(options).capture
    adc_for, is_per_frame = _adcs(options, source.radar)
    size = 16 * math.prod((*source.batch_shape, *source.radar.sample_shape))
    if isinstance(source, Recording) and is_per_frame:
        if require_array_suffix(options.out) == ".mat":
            matlab.require_room(options.mat_version, size // (1 + source.radar.real_sampling))
        frames = (quantize(frame, adc_for(frame)) for frame in with_shared_mask(source))
        first = save_frames(options.out, frames, options.mat_version)
        mixed = f"{len(source)} frames, each a {first}"
    else:
        advice = "choose fewer with --bins, or raise max_file_gb"
        require_memory("quantizing all these samples at once", _COPIES * size, options.max_file_gb, advice)
        capture = source.load() if isinstance(source, Recording) else source
        save_capture(options.out, capture := quantize(capture, adc_for(capture)), mat_version=options.mat_version)
        mixed = str(capture)
    note(f"wrote {options.out}: {mixed}")


def _adcs(options: Namespace, radar: Radar) -> tuple[Callable[[Capture], MixedQuantizer], bool]:
    """The ADCs for each capture in turn, and whether they take single frames. A design with batch axes does not."""
    if options.design:
        refuse_unused(options, ["thresholds", "per", "levels", "seed", "bits", "step", "full_scale"], "--design")
        designed, adc = load_design(options.design)
        require_same_radar(radar, designed, "the capture and the design")
        return lambda _: adc, not adc.batch_shape(2 + radar.is_raw)
    layout, generator = _layout(options, radar), generator_from(options.seed)
    assert generator is not None

    def scaled_to(capture: Capture) -> MixedQuantizer:
        # A bad bin stays bad, and spoils no other.
        is_valid = capture.per_sample(capture.present)[..., 0].expand(radar.sample_shape)
        power = capture.parts.square().sum(-1)[..., is_valid].mean(-1).nan_to_num(0, 0)
        return layout.quantizer(radar, power, generator)

    return scaled_to, True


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
