"""Fisher information of a raw frame, summed over blocks of pulses so that the frame's Jacobian is never formed.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, ranges, noise_std.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.information import Information, of_readings
from torchmix.receiver.quantizer import MixedQuantizer

_BLOCK_ENTRIES = 1 << 20  # complex entries of the Jacobian at once


def raw_information(
    radar: Radar, scene: Scene, adc: MixedQuantizer, sigma: Tensor, keeps: Callable[[Tensor], Tensor]
) -> Tensor:
    """(..., parameter, parameter) for a noise level (...) that has all the batch axes."""
    steering, sine, doppler, amplitude = scene.seen_by(radar)
    fast_time, count = steering.fast, sine.shape[-1]
    assert fast_time is not None
    fast, by_delay = (fast_time.factor(doppler, scene.delay(steering), slope) for slope in (False, True))
    atoms, by_sine, by_doppler = steering.atoms_and_slopes(sine, doppler).flatten(-2).unbind(-3)
    size, cosine = amplitude[..., None], scene.angle.to(sine).cos()[..., None]
    slow = torch.cat(
        [by_sine * size * cosine, by_doppler * size, atoms, 1j * atoms, atoms * size / fast_time.metres], -2
    )
    quick = torch.cat([fast, fast, fast, fast, by_delay], -2)
    turning = (fast_time.by_doppler(fast) + fast_time.coupling * by_delay) * size  # the Doppler's second term
    gain = per_element(math.sqrt(2) / sigma, 3)
    shape = (*sigma.shape, radar.receivers * radar.pulses)
    levels = adc.thresholds.to(fast)
    levels = levels[(None,) * (3 - levels.ndim)]
    levels = levels.expand(*levels.shape[:-3], radar.receivers, radar.pulses, -1).flatten(-3, -2)
    placement, present = (
        per_pulse(mask).to(sine).expand(radar.receivers, radar.pulses).flatten()[:, None, None]
        for mask in (adc.placement, torch.ones_like(adc.placement) if adc.valid is None else adc.valid)
    )

    def block(rows: slice) -> Tensor:
        echo = (atoms[..., rows] * size).mT @ fast
        mean, margin = (torch.view_as_real(x) * gain for x in (echo, echo - levels[..., rows, :]))
        precise, coarse = of_readings(adc, mean, margin, gain, 3, keeps)
        weights = precise.times(placement[rows]).plus(coarse.times(1 - placement[rows])).times(present[rows])
        jacobian = slow[..., rows, None] * quick[..., None, :]
        jacobian[..., count : 2 * count, :, :] += atoms[..., rows, None] * turning[..., None, :]
        flat = Information(*(field.flatten(-3) for field in weights))
        return flat.matrix(torch.view_as_real(jacobian).flatten(-3) * gain[..., 0], sigma)

    at_once = max(1, _BLOCK_ENTRIES // max(5 * count * fast.shape[-1] * sigma.numel(), 1 << 12))
    inputs = (slow, quick, gain, levels, placement, adc.step, adc.full_scale)
    recompute = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
    total = gain.new_zeros(())
    for rows in (slice(first, first + at_once) for first in range(0, shape[-1], at_once)):
        total = total + (checkpoint(block, rows, use_reentrant=False) if recompute else block(rows))
    return total
