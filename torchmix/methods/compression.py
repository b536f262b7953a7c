"""From a raw capture to one of range bins, free of the quantizer's harmonics."""

import math

import torch

from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.errors import MAX_RAW_MEMORY_GB, InputError
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood


@without_autocast()
def range_bins(capture: Capture, *, max_memory_gb: float = MAX_RAW_MEMORY_GB) -> Capture:
    """Precise range bins (..., range, rx, pulse), one for each range cell, with their `range_m`.

    A target at a bin's range has its own amplitude there. No window is applied, and the turn of the Doppler within a
    pulse is not undone. If there are coarse, clipped or missing samples, the targets are fitted first, and each such
    sample is replaced by its mean given its reading and that fit. The result carries no gradients.
    """
    radar = capture.radar
    refuse_derivatives("range_bins", "refine takes raw frames", capture, radar)
    if not radar.is_raw:
        raise InputError("the capture already holds range bins; raw samples come with a waveform or a chirp slope")
    binned = radar.for_range_bins()
    estimator = make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE, max_memory_gb=max_memory_gb)
    (samples_per_pulse, count), frames = (radar.sample_shape[2], radar.range_bins), []
    for frame in capture.elements():
        if frame.fault():
            frames.append(frame.samples.new_full((count, radar.receivers, radar.pulses), math.nan) + 0j)
            continue
        with torch.no_grad():
            likelihood = Likelihood(frame)
            if likelihood.readings.side is None and (frame.valid is None or frame.valid.ndim < 3):
                samples = likelihood.reference
            else:
                local = estimator.solve(likelihood)[0].fit.local
                samples = local.signal - likelihood.as_samples(local.slope / local.whitening)
                samples = samples.real + 0j if radar.real_sampling else samples
            fast = likelihood.steering.fast
            assert fast is not None
            bins = fast.compress(samples, samples_per_pulse)[:count, 0] * (likelihood.scale / fast.energy)
            bins = bins * (1 + radar.real_sampling)  # the other half of a real tone is in its mirror image
            frames.append(bins[:, likelihood.order.argsort().to(bins.device)])
    samples = torch.stack(frames).view(*capture.batch_shape, count, radar.receivers, radar.pulses)
    range_m = torch.arange(count, dtype=torch.float64, device="cpu") * (radar.range_period_m / samples_per_pulse)
    return Capture(
        binned,
        samples,
        valid=capture.valid if capture.valid is None or capture.valid.ndim < 3 else capture.present,
        range_m=range_m,
    )
