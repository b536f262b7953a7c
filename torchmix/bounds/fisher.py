"""Fisher information of any bank of ADCs.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, noise_std.
"""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, cast, violated
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.information import Information, of_code, of_sign, of_value, sign_keeps
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.simulation import broadcast_echo

# The share of a sample's information that its sign keeps, by the kind of CRB that it gives.
_KEPT = {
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
        if bound not in _KEPT:
            raise InputError(f"bound must be one of {', '.join(_KEPT)}, not {bound!r}")
        if bound != "exact" and (adc.bits > 1 or adc.full_scale is not None):
            raise InputError(f"the paper's {bound} bound is for one-bit ADCs and precise ones that do not clip")
        steering, sine, doppler, amplitude = scene.seen_by(radar)
        echo, jacobian = steering.echo_and_jacobian(sine, doppler, amplitude)
        echo, sigma = broadcast_echo(echo, adc, noise_std)
        if violated(sigma > 0):
            raise InputError("noise_std must be positive for a bound")
        self._sigma, gain = None if known_noise else sigma[..., None], math.sqrt(2) / sigma[..., None, None]
        cosine = scene.angle.to(sine).cos()
        by_angle = torch.cat([cosine, *[torch.ones_like(cosine)] * 3], -1)
        rows = _parts(jacobian) * (by_angle[..., None] * gain)[..., None]
        self._rows = rows.transpose(-3, -2)  # (..., rx, parameter, real part)
        margin = _parts(echo - cast(adc.thresholds, echo.device, echo.dtype)) * gain
        self._precise = of_value(
            _parts(echo) * gain, None if adc.full_scale is None else adc.full_scale.to(gain) * gain
        )
        if adc.step is None:
            self._coarse = of_sign(margin, _KEPT[bound])
        else:
            self._coarse = of_code(margin, adc.step.to(gain)[..., None, None] * gain, adc.bits)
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
        signal, cross, noise = weights.times(self._present)
        information = (self._rows * signal[..., None, :]) @ self._rows.mT
        if self._sigma is None:
            return information
        column = (self._rows @ cross[..., None]) / self._sigma[..., None, None]
        corner = (noise.sum(-1) / self._sigma**2)[..., None, None]
        return torch.cat([torch.cat([information, column], -1), torch.cat([column.mT, corner], -1)], -2)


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
    return Sensitivity(radar, scene, adc, noise_std, known_noise, bound).placed(adc.placement)
