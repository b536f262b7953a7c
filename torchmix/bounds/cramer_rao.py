"""The Cramér-Rao bound, named per target."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import alias_warning
from torchmix.bounds.fisher import fisher_information
from torchmix.bounds.inverse import covariance_from
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike
from torchmix.receiver.quantizer import MixedQuantizer


@dataclass(frozen=True)
class Bound:
    """The least standard deviations of unbiased estimates. What the data does not determine is infinite.

    Attributes:
        angle_std: (..., target) radians.
        doppler_std: (..., target) radians per pulse.
        real_std, imag_std: (..., target) of the amplitude's two parts, in the units of the samples.
        range_std: (..., target) metres, for raw samples; else None.
        noise_level_std: (...) of the estimate of noise_std; None if the noise is known.
        matrix: (..., parameter, parameter) covariance, in the order of `fisher_information`.
        singular: boolean (...), true where any parameter is undetermined or nearly so.
    """

    angle_std: Tensor
    doppler_std: Tensor
    real_std: Tensor
    imag_std: Tensor
    noise_level_std: Tensor | None
    matrix: Tensor
    singular: Tensor
    _radar: Radar
    _placement: Tensor
    _valid: Tensor | None = None
    _angle: Tensor | None = None
    range_std: Tensor | None = None

    @property
    def warnings(self) -> list[str]:
        """Why these numbers may not be reached: a singular problem, or a layout prone to aliases."""
        singular = (
            "the problem is singular or nearly so, and the undetermined parameters have infinite bounds. Usual causes: "
            "targets that coincide or have no amplitude, and one-bit data with zero or far-away thresholds"
        )
        sine = None if self._angle is None else self._angle.sin()
        aliases = alias_warning(self._radar, self._placement.detach().cpu() > 0.5, self._valid, sine)
        return [text for text in (singular if self.singular.any() else "", aliases) if text]


def crb(
    radar: Radar,
    scene: Scene,
    adc: MixedQuantizer,
    noise_std: ArrayLike,
    known_noise: bool = False,
    *,
    bound: str = "exact",
) -> Bound:
    """The Cramér-Rao bound. It takes the arguments of `fisher_information` and is differentiable in the same."""
    information = fisher_information(radar, scene, adc, noise_std, known_noise, bound=bound)
    matrix, undetermined = covariance_from(information)
    kinds = 4 + radar.is_raw
    variance, count = matrix.diagonal(dim1=-2, dim2=-1), scene.angle.shape[-1]
    # Targets that coincide can leave finite but meaningless numbers, so one loose parameter voids its whole target.
    # That is judged at a known noise level: an unknown scale alone leaves angles and Dopplers sound.
    loose = covariance_from(information[..., : kinds * count, : kinds * count])[1]
    loose[..., : 2 * count] |= variance[..., : 2 * count] > math.pi**2  # less certain than its whole range
    undetermined[..., : kinds * count] |= loose.unflatten(-1, (kinds, count)).any(-2).tile(kinds)
    std = torch.where(undetermined, math.inf, torch.where(undetermined, 1, variance).sqrt())
    angle, doppler, real, imag, *distance = std[..., : kinds * count].unflatten(-1, (kinds, count)).unbind(-2)
    return Bound(
        angle_std=angle,
        doppler_std=doppler,
        real_std=real,
        imag_std=imag,
        noise_level_std=None if known_noise else std[..., -1],
        matrix=matrix.masked_fill(undetermined[..., None] | undetermined[..., None, :], math.inf),
        singular=undetermined.any(-1),
        range_std=distance[0] if distance else None,
        _radar=radar,
        _placement=adc.placement,
        _valid=adc.valid,
        _angle=scene.angle,
    )
