"""The strongest targets in a raw capture from one-bit hardware, such as GPS with a Gold code as the waveform."""

import math

import torch
from common import parse, print_table, uniform_radar

import torchmix as tm


def stand_in() -> tm.Capture:
    """A source at a sine of 0.3, 10 dB below the noise, before eight comparators."""
    timing = {"waveform": tm.fast_time_code("gold", 127), "sample_rate_hz": 127e3, "pulse_interval_s": 1e-3}
    radar = tm.Radar(**vars(uniform_radar(1, 8, 8)) | timing)
    adc = tm.MixedQuantizer(torch.zeros(8, dtype=torch.bool), 0)
    return tm.simulate(radar, tm.Scene(math.asin(0.3), 1.0, 0.3, range_m=5e4), adc, noise_std=1)


def main() -> None:
    options = parse(__doc__, measured="the capture file; without it, a simulated one stands in")
    found = tm.estimate(tm.load_capture(options.measured[0]) if options.measured else stand_in())
    print_table(
        ["target", "sine of the angle", "its std", "Doppler (rad)", "SNR (dB)"],
        (
            [rank, math.sin(x.angle), math.cos(x.angle) * x.angle_std, x.doppler, x.snr_db]
            for rank, x in enumerate(found.targets[:3], 1)
        ),
    )


if __name__ == "__main__":
    main()
