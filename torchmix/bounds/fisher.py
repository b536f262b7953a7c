"""Fisher information of precise, one-bit and mixed receivers.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, noise_std.
"""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, cast, violated
from torchmix.receiver.probit import information_kept
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.simulation import broadcast_echo

# The share of a sample's information that its sign keeps, by the kind of CRB that it gives.
_KEPT = {
    "exact": information_kept,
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
        steering, sine, doppler, amplitude = scene.seen_by(radar)
        echo, jacobian = steering.echo_and_jacobian(sine, doppler, amplitude)
        echo, sigma = broadcast_echo(echo, adc, noise_std)
        if violated(sigma > 0):
            raise InputError("noise_std must be positive for a bound")
        gain = math.sqrt(2) / sigma[..., None, None]
        margin = torch.view_as_real(echo - cast(adc.thresholds, echo.device, echo.dtype)).flatten(-2) * gain
        cosine = scene.angle.to(sine).cos()
        by_angle = torch.cat([cosine, *[torch.ones_like(cosine)] * 3], -1)
        rows = torch.view_as_real(jacobian).flatten(-2) * (by_angle[..., None] * gain)[..., None]
        self._rows = rows.transpose(-3, -2)  # (..., rx, parameter, real part)
        self._noise_row = None if known_noise else -margin / sigma[..., None, None]
        self._noise_information = 4 * radar.pulses / sigma**2
        self._kept = _KEPT[bound](margin)

    def precise(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is precise."""
        information = self._rows @ self._rows.mT
        if self._noise_row is None:
            return information
        information = torch.nn.functional.pad(information, (0, 1, 0, 1))
        information[..., -1, -1] = self._noise_information[..., None]
        return information

    def one_bit(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is one-bit."""
        rows = self._rows if self._noise_row is None else torch.cat([self._rows, self._noise_row[..., None, :]], -2)
        return (rows * self._kept[..., None, :]) @ rows.mT


def mix(placement: Tensor, precise: Tensor, one_bit: Tensor) -> Tensor:
    """The information of a placement (..., rx), whose entries are 1 for precise, 0 for one-bit, or weights between."""
    weights = placement.to(precise)
    return torch.einsum("...m,...mij->...ij", weights, precise) + torch.einsum(
        "...m,...mij->...ij", 1 - weights, one_bit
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
    """The Fisher matrix (..., parameter, parameter), differentiable in the thresholds, placement, code and scene.

    Args:
        known_noise: leave noise_std, the last parameter, out.
        bound: "lower" or "upper" gives the matrix whose inverse is the paper's lower or upper bound on the CRB.
    """
    sensitivity = Sensitivity(radar, scene, adc, noise_std, known_noise, bound)
    return mix(adc.placement, sensitivity.precise(), sensitivity.one_bit())
