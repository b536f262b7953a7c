"""Fisher information of any bank of ADCs.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, for raw samples ranges, and noise_std.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.bounds.raw_fisher import echo_at, raw_information, raw_jacobian
from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, cast, real_parts, violated
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.information import Information, of_readings, of_value, sign_keeps
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.simulation import broadcast_echo

# The share of a sample's information that its sign keeps, by the kind of CRB that it gives.
_KEPT: dict[str, Callable[[Tensor], Tensor]] = {
    "exact": sign_keeps,
    "lower": lambda margin: torch.full_like(margin, 2 / math.pi),
    "upper": lambda margin: 2 / math.pi * torch.exp(-margin.square()),
}
BOUND_KINDS = tuple(_KEPT)


class Sensitivity:
    """How each sample responds to the parameters, from which the information of any placement follows.

    Args:
        known: echoes that reach the ADCs but have no parameters.
        samples: for a raw frame, the indices of the fast-time samples that stand for all.
    """

    def __init__(
        self,
        radar: Radar,
        scene: Scene,
        adc: MixedQuantizer,
        noise_std: ArrayLike,
        known_noise: bool = False,
        bound: str = "exact",
        known: Scene | None = None,
        samples: Tensor | slice = slice(None),
    ) -> None:
        keeps = _checked_bound(bound, adc)
        if radar.is_raw:
            raw, units = raw_jacobian(radar, scene, samples)
            echo, jacobian = (x.unflatten(-2, radar.sample_shape[:2]) for x in (raw.echo(), raw.derivatives()))
        else:
            steering, sine, doppler, amplitude = scene.seen_by(radar)
            echo, jacobian = steering.echo_and_jacobian(sine, doppler, amplitude)
            units = torch.cat([scene.angle.to(sine).cos(), *[torch.ones_like(sine)] * 3], -1)
        if known is not None:
            echo = echo + echo_at(radar, known, samples)
        echo, sigma = _checked_noise(echo, adc, noise_std, radar.is_raw)
        self._sigma, self._known_noise, gain = sigma[..., None], known_noise, math.sqrt(2) / sigma[..., None, None]
        self._size, axes = (radar.receivers, radar.pulses), 1 + radar.is_raw
        rows = real_parts(jacobian, axes) * (units[..., None] * gain)[..., None]
        self._rows = rows.transpose(-3, -2)  # (..., rx, parameter, real part)
        margin = real_parts(echo - cast(adc.thresholds, echo.device, echo.dtype), axes) * gain
        self._precise, self._coarse = of_readings(adc, real_parts(echo, axes) * gain, margin, gain, 2, keeps)
        self._weight = gain.new_ones(()) * (radar.sample_shape[2] / echo.shape[-1] if radar.is_raw else 1)
        if adc.valid is not None:
            self._weight = self._weight * self._per_part(adc.valid)

    def ideal(self) -> Tensor:
        """(..., parameter, parameter) if every ADC is precise and none clips."""
        return self._by_receiver(of_value(self._precise.signal, None)).sum(-3)

    def shares(self, placement: Tensor) -> Tensor:
        """(..., rx, pulse): how much of a value's information on the echo the readings keep, on average."""
        kept = torch.lerp(self._coarse.signal, self._precise.signal, self._per_part(placement)) * (self._weight > 0)
        return kept.unflatten(-1, (self._size[1], -1)).mean(-1)

    def precise(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is precise."""
        return self._by_receiver(self._precise)

    def coarse(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is coarse."""
        return self._by_receiver(self._coarse)

    def placed(self, placement: Tensor) -> Tensor:
        """(..., parameter, parameter), for (rx,) or (rx, pulse) weights: 1 for precise, 0 for coarse, or between."""
        weight = self._per_part(placement)
        return self._by_receiver(self._precise.times(weight).plus(self._coarse.times(1 - weight))).sum(-3)

    def _per_part(self, mask: Tensor) -> Tensor:
        mask = per_pulse(mask).to(self._rows)
        return mask if mask.shape[1] == 1 else mask.repeat_interleave(self._rows.shape[-1] // self._size[1], -1)

    def _by_receiver(self, weights: Information) -> Tensor:
        information = weights.times(self._weight).matrix(self._rows, self._sigma)
        return information[..., :-1, :-1] if self._known_noise else information


def _checked_bound(bound: str, adc: MixedQuantizer) -> Callable[[Tensor], Tensor]:
    if bound not in _KEPT:
        raise InputError(f"bound must be one of {', '.join(_KEPT)}, not {bound!r}")
    if bound != "exact" and (adc.bits > 1 or adc.full_scale is not None):
        raise InputError(f"the paper's {bound} bound is for one-bit ADCs and precise ones that do not clip")
    return _KEPT[bound]


def _checked_noise(echo: Tensor, adc: MixedQuantizer, noise_std: ArrayLike, raw: bool = False) -> tuple[Tensor, Tensor]:
    echo, sigma = broadcast_echo(echo, adc, noise_std, raw)
    if violated(sigma > 0):
        raise InputError("noise_std must be positive for a bound")
    return echo, sigma


def mix(placement: Tensor, precise: Tensor, coarse: Tensor) -> Tensor:
    """The information of a placement (..., rx), from that of each receiver. It is cheap for many placements."""
    weights = placement.to(precise)
    return torch.einsum("...m,...mij->...ij", weights, precise) + torch.einsum(
        "...m,...mij->...ij", 1 - weights, coarse
    )


def fisher_information(
    radar: Radar,
    scene: Scene,
    adc: MixedQuantizer,
    noise_std: ArrayLike,
    known_noise: bool = False,
    *,
    bound: str = "exact",
) -> Tensor:
    """The Fisher matrix (..., parameter, parameter), differentiable in the ADCs, the radar and the scene.

    Args:
        known_noise: leave noise_std, the last parameter, out.
        bound: "lower" or "upper" gives the matrix whose inverse is the paper's lower or upper bound on the CRB.
    """
    if not radar.is_raw:
        return Sensitivity(radar, scene, adc, noise_std, known_noise, bound).placed(adc.placement)
    outline = scene.seen_by(radar)[3].new_zeros(()).expand(*scene.angle.shape[:-1], *radar.sample_shape)
    sigma = _checked_noise(outline, adc, noise_std, raw=True)[1]
    information = raw_information(radar, scene, adc, sigma, _checked_bound(bound, adc))
    return information[..., :-1, :-1] if known_noise else information
