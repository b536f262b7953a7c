"""From a scene to a capture: echo, noise, quantizer."""

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, abs_squared, as_real, cast, generator_from, violated
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import MixedQuantizer


def simulate(
    radar: Radar, scene: Scene, adc: MixedQuantizer, noise_std: ArrayLike, seed: int | torch.Generator | None = 0
) -> Capture:
    """Record a scene. The batch axes of the scene, the thresholds and `noise_std` broadcast.

    Args:
        noise_std: (...) RMS of the complex noise, so I and Q each have variance `noise_std**2 / 2`.
        seed: None draws from torch's global generator.
    """
    echo, sigma = broadcast_echo(scene.echo(radar), adc, noise_std)
    noise = torch.randn(echo.shape, generator=generator_from(seed), dtype=torch.complex128, device="cpu")
    samples = adc(echo + sigma[..., None, None] * noise.to(echo))
    return Capture(radar, samples, adc.high_precision, adc.thresholds, truth=scene, noise_std=sigma)


def quantize(capture: Capture, adc: MixedQuantizer) -> Capture:
    """What `adc` would have recorded in place of a capture whose receivers are all precise."""
    if not capture.high_precision.all():
        raise InputError("the capture already has one-bit receivers; only a full-precision one can be quantized")
    samples, mask = adc(capture.samples), adc.high_precision
    return Capture(
        capture.radar,
        samples,
        mask,
        adc.thresholds,
        range_m=capture.range_m,
        truth=capture.truth,
        noise_std=capture.noise_std,
    )


def received_power(echo: Tensor, noise_std: Tensor | float = 0.0) -> Tensor:
    """Mean |sample|^2 over (rx, pulse), noise included."""
    return abs_squared(echo).mean((-2, -1)) + noise_std**2


def broadcast_echo(echo: Tensor, adc: MixedQuantizer, noise_std: ArrayLike) -> tuple[Tensor, Tensor]:
    """The echo (..., rx, pulse) and the noise level (...) over the batch axes that they share with the thresholds."""
    adc.require_fit(echo.shape)
    sigma = cast(as_real("noise_std", noise_std), echo.device, echo.dtype)
    if violated(sigma >= 0):
        raise InputError("noise_std must not be negative")
    try:
        batch = torch.broadcast_shapes(echo.shape[:-2], adc.threshold_real.shape[:-2], sigma.shape)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"noise_std of shape {tuple(sigma.shape)} does not fit the batch axes of the scene") from error
    return echo.expand(*batch, -1, -1), sigma.expand(batch)
