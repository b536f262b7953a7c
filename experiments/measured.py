"""The manual's table of measured data, from one precise raw FMCW frame with TDM of a scene with nothing fast in it."""

import math

import torch
from common import board, parse, print_table
from torch import Tensor

import torchmix as tm

LEAKAGE_BINS = 4  # at either end of the range, where no target is expected


def compressed(frame: tm.Capture) -> tm.Capture:
    """Hann-windowed range bins."""
    window = torch.hann_window(frame.samples.shape[-1], False, dtype=torch.float64)
    return tm.Capture(frame.radar.for_range_bins(), torch.fft.fft(frame.samples * window).movedim(-1, 0))


def mixed(capture: tm.Capture) -> tm.Capture:
    """With all receivers but the first cut to one bit."""
    power = capture.samples.abs().square().flatten(-len(capture.radar.sample_shape)).mean(-1)
    levels = tm.level_thresholds(capture.radar, power)
    return tm.quantize(capture, tm.MixedQuantizer(torch.arange(capture.radar.receivers) == 0, levels))


def cells(capture: tm.Capture, found: tm.Estimate) -> Tensor:
    """(target, 2): range and Doppler, in resolution cells."""
    radar = capture.radar
    places = [
        (x.range_m / radar.range_resolution_m if radar.is_raw else k, x.doppler * radar.pulses / (2 * math.pi))
        for k, result in enumerate(found)
        for x in result.targets
    ]
    return torch.tensor(places).view(-1, 2)


def clear_peaks(frame: tm.Capture) -> Tensor:
    """(peak, 2) like `cells`: those of the range-Doppler map that lie 15 dB above its median."""
    by_loop = compressed(frame).samples.unflatten(2, (-1, frame.radar.transmitters))
    loops = by_loop.shape[2]
    power = torch.fft.fft(by_loop * torch.hann_window(loops, False)[:, None], dim=2).abs().square().sum((1, 3))
    around = torch.stack([power.roll((a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1)]).amax(0)
    rows, columns = ((power == around) & (power > 30 * power.median())).nonzero().mT
    peaks = torch.stack([rows, (columns + loops // 2) % loops - loops // 2], 1).float()
    return peaks[(rows > LEAKAGE_BINS) & (rows < len(power) - LEAKAGE_BINS)]


def share_near(places: Tensor, others: Tensor, reach: float) -> float:
    """Of the places, those with one of the others within so many cells along both axes."""
    return float((torch.cdist(places, others, math.inf) <= reach).any(1).float().mean())


def main() -> None:
    options = parse(__doc__, measured="the capture file; without it, a simulated frame stands in")
    frame = tm.load_capture(options.measured[0]) if options.measured else board(3, 32).trial(0)
    peaks, slow = clear_peaks(frame), frame.radar.pulses / (2 * frame.radar.transmitters)
    captures = {
        "Raw, precise": frame,
        "Raw, mixed before range compression": mixed(frame),
        "Range bins, precise": compressed(frame),
        "Range bins, mixed": mixed(compressed(frame)),
    }

    def row(name: str) -> list:
        points = cells(captures[name], tm.estimate(captures[name]))
        fast = (points[:, 1].abs() > slow).float().mean()
        return [name, len(points), f"{fast:.1%}", f"{share_near(peaks, points, 1.5):.0%} of {len(peaks)}"]

    print_table(["", "targets", "too fast", "peaks kept"], map(row, list(captures)[: 2 if options.quick else None]))


if __name__ == "__main__":
    main()
