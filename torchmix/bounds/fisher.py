"""Fisher information of any bank of ADCs.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, for raw samples ranges, and noise_std.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.bounds.raw_fisher import raw_information
from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, cast, violated
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.information import Information, of_readings, sign_keeps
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
    """How each sample responds to the parameters, from which the information of any placement follows."""

    def __init__(
        self,
        radar: Radar,
        scene: Scene,
        adc: MixedQuantizer,
        noise_std: ArrayLike,
        known_noise: bool = False,
        bound: str = "exact",
    ) -> None:
        keeps = _checked_bound(bound, adc)
        steering, sine, doppler, amplitude = scene.seen_by(radar)
        echo, jacobian = steering.echo_and_jacobian(sine, doppler, amplitude)
        echo, sigma = _checked_noise(echo, adc, noise_std)
        self._sigma, self._known_noise, gain = sigma[..., None], known_noise, math.sqrt(2) / sigma[..., None, None]
        cosine = scene.angle.to(sine).cos()
        by_angle = torch.cat([cosine, *[torch.ones_like(cosine)] * 3], -1)
        rows = _parts(jacobian) * (by_angle[..., None] * gain)[..., None]
        self._rows = rows.transpose(-3, -2)  # (..., rx, parameter, real part)
        margin = _parts(echo - cast(adc.thresholds, echo.device, echo.dtype)) * gain
        self._precise, self._coarse = of_readings(adc, _parts(echo) * gain, margin, gain, 2, keeps)
        self._present = gain.new_ones(()) if adc.valid is None else self._per_part(adc.valid)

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
        return per_pulse(mask).to(self._rows).repeat_interleave(mask.ndim, -1)

    def _by_receiver(self, weights: Information) -> Tensor:
        information = weights.times(self._present).matrix(self._rows, self._sigma)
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


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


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
