"""Fisher information of a raw frame, summed over blocks of pulses so that the frame's Jacobian is never formed.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, ranges, noise_std.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmix.derivatives import is_traced, is_transformed
from torchmix.model.radar import Radar
from torchmix.model.raw_jacobian import RawJacobian
from torchmix.model.scene import Scene
from torchmix.model.tensors import real_parts
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.information import Information, of_readings
from torchmix.receiver.quantizer import MixedQuantizer


def raw_jacobian(radar: Radar, scene: Scene, samples: Tensor | slice = slice(None)) -> tuple[RawJacobian, Tensor]:
    """With the factors (..., parameter) that turn its sines into angles and its delays into ranges."""
    steering, sine, doppler, amplitude = scene.seen_by(radar)
    assert steering.fast is not None
    ones = torch.ones_like(sine)
    units = torch.cat([scene.angle.to(sine).cos(), ones, ones, ones, ones / steering.fast.metres], -1)
    return RawJacobian(
        steering, sine, doppler, scene.delay(steering), amplitude, steering.fast.coupling, samples
    ), units


def echo_at(radar: Radar, scene: Scene, samples: Tensor | slice) -> Tensor:
    """`Scene.echo`, of a raw frame only at some fast-time samples."""
    if not radar.is_raw:
        return scene.echo(radar)
    return raw_jacobian(radar, scene, samples)[0].echo().unflatten(-2, radar.sample_shape[:2])


def raw_information(
    radar: Radar, scene: Scene, adc: MixedQuantizer, sigma: Tensor, keeps: Callable[[Tensor], Tensor]
) -> Tensor:
    """(..., parameter, parameter) for a noise level (...) that has all the batch axes."""
    jacobian, units = raw_jacobian(radar, scene)
    gain = per_element(math.sqrt(2) / sigma, 3)
    levels = adc.thresholds.to(sigma.device, sigma.dtype.to_complex())
    levels = levels[(None,) * (3 - levels.ndim)]
    levels = levels.expand(*levels.shape[:-3], radar.receivers, radar.pulses, -1).flatten(-3, -2)
    placement, present = (
        per_pulse(mask).to(sigma).expand(radar.receivers, radar.pulses).flatten()[:, None, None]
        for mask in (adc.placement, torch.ones_like(adc.placement) if adc.valid is None else adc.valid)
    )

    def block(rows: slice) -> Tensor:
        echo = jacobian.echo(rows)
        mean, margin = (torch.view_as_real(x) * gain for x in (echo, echo - levels[..., rows, :]))
        precise, coarse = of_readings(adc, mean, margin, gain, 3, keeps)
        weights = precise.times(placement[rows]).plus(coarse.times(1 - placement[rows])).times(present[rows])
        flat = Information(*(field.flatten(-3) for field in weights))
        return flat.matrix(real_parts(jacobian.derivatives(rows)) * gain[..., 0], sigma)

    # Blocks are computed again in the backward pass, to save memory. torch.func does not allow that.
    inputs = (jacobian.echo(slice(1)), gain, levels, placement, adc.step, adc.full_scale)
    recompute = is_traced(*inputs) and not is_transformed()
    total = gain.new_zeros(())
    for rows in jacobian.blocks(sigma.numel()):
        total = total + (checkpoint(block, rows, use_reentrant=False) if recompute else block(rows))
    units = torch.nn.functional.pad(units, (0, 1), value=1)
    return total * units[..., None] * units[..., None, :]
