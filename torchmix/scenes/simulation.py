"""From a scene to a capture: echo, noise, quantizer."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from torchmix.errors import MAX_RAW_MEMORY_GB, InputError, require_memory
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, abs_squared, as_real, cast, generator_from, violated
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import MixedQuantizer, with_default_width
from torchmix.receiver.readings import is_clipped


class ClosedLoop(Protocol):
    """`Following`, which needs the estimator."""

    def closed_loop(self, radar: Radar, adc: MixedQuantizer, analog: Tensor) -> MixedQuantizer: ...
    def settings(self) -> dict[str, Any]: ...


def simulate(
    radar: Radar,
    scene: Scene,
    adc: MixedQuantizer,
    noise_std: ArrayLike,
    seed: int | torch.Generator | None = 0,
    *,
    propagation: str = PLANE_WAVE,
    following: ClosedLoop | None = None,
) -> Capture:
    """Record a scene. The batch axes of the scene, the thresholds and `noise_std` broadcast.

    Gradients pass through the coarse ADCs as if their edges were half as wide as the noise, unless `adc` has a `width`.

    Args:
        noise_std: (...) RMS of the complex noise, so I and Q each have variance `noise_std**2 / 2`. Real sampling
            records the I channel alone.
        seed: **the default gives the same noise at every call**, which ruins a Monte Carlo loop or a dataset. There,
            pass None, which draws from torch's global generator, or a new seed each time.
        propagation: "plane-wave", or "exact" for true path lengths, which needs raw samples and a carrier.
        following: a `Following`, to update the thresholds from earlier readings. Those of `adc` then open the frame.
    """
    size = 16 * 6 * math.prod((*scene.angle.shape[:-1], *radar.sample_shape)) * radar.is_raw
    require_memory(f"simulating {radar}", size, MAX_RAW_MEMORY_GB, "simulate fewer frames at a time")
    echo, sigma = broadcast_echo(scene.echo(radar, propagation), adc, noise_std, radar.is_raw)
    noise = torch.randn(echo.shape, generator=generator_from(seed), dtype=torch.complex128, device="cpu")
    analog = echo + per_element(sigma, 2 + radar.is_raw) * cast(noise, echo.device, echo.dtype)
    width = _edge_width(analog, sigma, radar) if adc.width is None else adc.width
    adc = adc if following is None else following.closed_loop(radar, adc, analog)
    samples = recorded(with_default_width(adc, width), analog, radar)
    return Capture(radar, samples, **adc.description(), truth=scene, noise_std=sigma)


def quantize(capture: Capture, adc: MixedQuantizer) -> Capture:
    """What `adc` would have recorded in place of a capture whose receivers are all precise.

    For gradients, an edge has the `width` of `adc`, or follows the capture's `noise_std`, or else its RMS.
    """
    if capture.coarse.any():
        raise InputError(
            "the capture already has one-bit or few-bit receivers; only a full-precision one can be quantized"
        )
    width = _edge_width(capture.samples, capture.noise_std, capture.radar)
    samples, fields = recorded(with_default_width(adc, width), capture.samples, capture.radar), adc.description()
    if capture.valid is not None:
        fields["valid"] = capture.valid
        if adc.valid is not None:
            axes = max(capture.valid.ndim, adc.valid.ndim, 2)
            both = per_pulse(capture.valid, axes) & per_pulse(adc.valid, axes).cpu()
            fields["valid"] = both.expand(capture.radar.sample_shape[:axes])
    if capture.full_scale is not None:
        limit = capture.full_scale.to(samples.real)
        if adc.full_scale is None or adc.full_scale > limit:
            fields["full_scale"] = limit
        # Beyond the limit the true value is lost, so a coarse reading is known only if no larger value would change it.
        parts = torch.view_as_real(capture.samples.detach() + 0j)
        beyond = torch.view_as_complex(torch.where(is_clipped(parts, limit), parts * 1e9, parts))
        is_valid = capture.per_sample(capture.present)[..., 0].to(samples.device)
        unknown = (recorded(adc, beyond, capture.radar) != samples) & is_valid
        if violated(~unknown | per_pulse(adc.high_precision, capture.axes).to(samples.device)):
            raise InputError("the capture clips within the range of the new coarse ADCs, so their readings are unknown")
    kept = {name: getattr(capture, name) for name in ("rx_scales", "range_m", "truth", "noise_std")}
    return Capture(capture.radar, samples, **fields, **kept)


def received_power(echo: Tensor, noise_std: Tensor | float = 0.0, raw: bool = False) -> Tensor:
    """Mean |sample|^2 of each batch element, noise included."""
    power, noise = (abs_squared(echo), noise_std**2) if echo.is_complex() else (echo.square(), noise_std**2 / 2)
    return power.flatten(-2 - raw).mean(-1) + noise


def recorded(adc: MixedQuantizer, analog: Tensor, radar: Radar) -> Tensor:
    readings = adc(analog, radar.is_raw)
    return readings.real if radar.real_sampling else readings


def _edge_width(analog: Tensor, noise_std: Tensor | None, radar: Radar) -> Tensor:
    """(...) half the noise of I or Q, or where none is known a tenth of their RMS.

    An edge's width adds to the noise that the gradient is for: by 12% at half of it. A narrower one only makes the
    gradient noisier, and a far wider one can turn it around.
    """
    rms = (received_power(analog.detach().nan_to_num(0, 0, 0), raw=radar.is_raw) / (1 + analog.is_complex())).sqrt()
    width = torch.where(rms > 0, rms / 10, 1)
    return width if noise_std is None else torch.where(noise_std.to(rms) > 0, noise_std.to(rms) / math.sqrt(8), width)


def broadcast_echo(echo: Tensor, adc: MixedQuantizer, noise_std: ArrayLike, raw: bool = False) -> tuple[Tensor, Tensor]:
    """The echo and the noise level (...) over the batch axes that they share with the ADCs."""
    adc.require_fit(echo.shape, raw)
    axes = 2 + raw
    sigma = cast(as_real("noise_std", noise_std), echo.device, echo.dtype)
    if violated(sigma >= 0):
        raise InputError("noise_std must not be negative")
    try:
        batch = torch.broadcast_shapes(echo.shape[:-axes], adc.batch_shape(axes), sigma.shape)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"noise_std of shape {tuple(sigma.shape)} does not fit the batch axes of the scene") from error
    return echo.expand(*batch, *[-1] * axes), sigma.expand(batch)
