"""The Cramér-Rao bound, named per target."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import alias_warning
from torchmix.bounds.fisher import fisher_information
from torchmix.bounds.inverse import covariance_from
from torchmix.bounds.jacobian import IMAG, REAL, parameter_kinds
from torchmix.derivatives import without_autocast
from torchmix.model.axes import DOPPLER, Axes, U, W
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike
from torchmix.receiver.adcs import pulses_present
from torchmix.receiver.quantizer import MixedQuantizer

_ANGLES = {"angle": U, "elevation": W, "doppler": DOPPLER}  # the parameters in radians, and their axes


@dataclass(frozen=True)
class Bound:
    """The least standard deviations of unbiased estimates. What the data does not determine is infinite.

    Attributes:
        angle_std: (..., target) radians.
        doppler_std: (..., target) radians per pulse.
        real_std, imag_std: (..., target) of the amplitude's two parts, in the units of the samples.
        range_std: (..., target) metres, for raw samples; else None.
        elevation_std: (..., target) radians, for a planar array; else None.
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
    _scene: Scene | None = None
    range_std: Tensor | None = None
    elevation_std: Tensor | None = None

    def __repr__(self) -> str:
        def span(name: str, std: Tensor | None, unit: str) -> list[str]:
            if std is None or not std.numel():
                return []
            least, most = (f"{float(x):.2g}" for x in std.detach().aminmax())
            return [f"{name} {least}{f' to {most}' * (most != least)} {unit}"]

        parts = [f"shape {tuple(self.angle_std.shape)}", *span("angle_std", self.angle_std, "rad")]
        parts += span("elevation_std", self.elevation_std, "rad") + span("doppler_std", self.doppler_std, "rad/pulse")
        parts += span("range_std", self.range_std, "m") + ["singular"] * bool(self.singular.any())
        return f"Bound({', '.join(parts)})"

    @property
    def warnings(self) -> list[str]:
        """Why these numbers may not be reached: a singular problem, or a layout prone to aliases."""
        singular = (
            "the problem is singular or nearly so, and the undetermined parameters have infinite bounds. Usual causes: "
            "targets that coincide or have next to no amplitude, and one-bit data with zero or far-away thresholds"
        )
        masks = self._placement.detach().cpu() > 0.5
        if masks.ndim < 3:
            aliases = alias_warning(self._radar, masks, self._valid, self._scene)
        else:
            each = (alias_warning(self._radar, mask.squeeze(1), self._valid, self._scene) for mask in masks)
            aliases = next(
                (f"placement {k}, and perhaps later ones: {text}" for k, text in enumerate(each) if text), ""
            )
        return [text for text in (singular if self.singular.any() else "", aliases) if text]


@without_autocast()
def crb(
    radar: Radar,
    scene: Scene,
    adc: MixedQuantizer,
    noise_std: ArrayLike,
    known_noise: bool = False,
    *,
    bound: str = "exact",
    propagation: str = PLANE_WAVE,
) -> Bound:
    """The Cramér-Rao bound. It takes the arguments of `fisher_information` and is differentiable in the same.

    A target of no amplitude only fills a batch: its own bounds are infinite, and the others' are as without it.
    """
    information = fisher_information(radar, scene, adc, noise_std, known_noise, bound=bound, propagation=propagation)
    placements = adc.placements(radar.receivers, radar.pulses)
    kinds, count = parameter_kinds(radar), scene.angle.shape[-1]
    own = slice(len(kinds) * count)
    # An axis that the radar cannot measure is taken as known, so that the others keep their bounds. So is a target of
    # no amplitude, which only fills a batch.
    is_padding = (scene.amplitude == 0).to(information.device)
    unmeasured, padding = (
        torch.nn.functional.pad(mask, (0, information.shape[-1] - mask.shape[-1]))
        for mask in (_absent(radar, adc, kinds).repeat_interleave(count).to(is_padding), is_padding.tile(len(kinds)))
    )
    absent = unmeasured | padding
    information = information.masked_fill(absent[..., None] | absent[..., None, :], 0)
    information = information + torch.diag_embed(absent.to(information))
    matrix, undetermined = covariance_from(information)
    variance = matrix.diagonal(dim1=-2, dim2=-1)
    # Targets that coincide can leave finite but meaningless numbers, so one loose parameter voids its whole target.
    # That is judged at a known noise level: an unknown scale alone leaves angles and Dopplers sound.
    is_angle = torch.tensor([kind in _ANGLES for kind in kinds], device=matrix.device).repeat_interleave(count)
    loose = covariance_from(information[..., own, own])[1] | (is_angle & (variance[..., own] > math.pi**2))
    undetermined[..., own] |= loose.unflatten(-1, (len(kinds), count)).any(-2).tile(len(kinds))
    undetermined = undetermined | absent
    std = torch.where(undetermined, math.inf, torch.where(undetermined, 1, variance).sqrt())
    by_kind = dict(zip(kinds, std[..., own].unflatten(-1, (len(kinds), count)).unbind(-2), strict=True))
    return Bound(
        angle_std=by_kind["angle"],
        doppler_std=by_kind["doppler"],
        real_std=by_kind[REAL],
        imag_std=by_kind[IMAG],
        noise_level_std=None if known_noise else std[..., -1],
        matrix=matrix.masked_fill(undetermined[..., None] | undetermined[..., None, :], math.inf),
        singular=(undetermined & (~padding | is_padding.all(-1, keepdim=True))).any(-1),
        range_std=by_kind.get("range"),
        elevation_std=by_kind.get("elevation"),
        _radar=radar,
        _placement=adc.placement if placements is None else placements,
        _valid=adc.valid,
        _scene=scene,
    )


def _absent(radar: Radar, adc: MixedQuantizer, kinds: list[str]) -> Tensor:
    """(kind,) on the CPU: those along whose axis the radar measures nothing."""
    axes = Axes.measured(radar, pulses_present(radar, adc.valid))
    return torch.tensor([kind in _ANGLES and _ANGLES[kind] not in axes for kind in kinds], device="cpu")
