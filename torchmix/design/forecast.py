"""Following thresholds as a design sees them: with no fit, and differentiable."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmix.bounds.fisher import Sensitivity
from torchmix.bounds.jacobian import parameter_kinds
from torchmix.linalg import solve_upper
from torchmix.methods.following import Following
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import generator_from
from torchmix.receiver.adcs import per_element
from torchmix.receiver.quantizer import ADC_FIELDS, MixedQuantizer
from torchmix.scenes.prior import Draw


def followed(
    radar: Radar,
    draw: Draw,
    adc: MixedQuantizer,
    noise_std: Tensor,
    following: Following,
    spread: Tensor | float,
    samples: Tensor | slice,
    seed: int,
) -> MixedQuantizer:
    """The ADCs with each scene's own thresholds.

    A prediction is the echo of the true scene plus an error drawn from the CRB of the readings that the update sees. So
    it has no wrong lobes and no missed targets. `samples` are those of `Sensitivity`.
    """
    fields = {name: getattr(adc, name) for name in ADC_FIELDS[2:]}
    thresholds, generator = following.as_output(adc.thresholds), generator_from(seed)
    offsets = spread * per_element(noise_std, 2 + radar.is_raw) * following.pattern(radar).to(thresholds)
    for seen, is_set in following.steps(radar, adc.valid):
        known: dict[str, Any] = fields | {"valid": seen}
        so_far = MixedQuantizer(adc.placement, thresholds, **known)
        information = Sensitivity(radar, draw.targets, so_far, noise_std, draw.reflectors, samples).placed(
            adc.placement
        )
        # No error is much larger than a radian, a metre or a unit of amplitude, however little the readings say.
        prior = 1 + information.diagonal(dim1=-2, dim2=-1) * torch.finfo(information.dtype).eps ** 0.75
        normal = torch.randn(*prior.shape, 1, generator=generator, dtype=torch.float64, device="cpu").to(prior)
        error = solve_upper(torch.linalg.cholesky_ex(information + torch.diag_embed(prior)).L, normal)[..., :-1, 0]
        guess = Draw(_moved(draw.targets, error, radar), draw.reflectors, noise_std).everything
        thresholds = torch.where(is_set.to(error.device), following.as_output(guess.echo(radar) + offsets), thresholds)
    return MixedQuantizer(adc.placement, thresholds, **fields)


def _moved(scene: Scene, error: Tensor, radar: Radar) -> Scene:
    """By (..., parameter) errors in the order of the Fisher matrix."""
    kinds = parameter_kinds(radar)
    step = dict(zip(kinds, error.unflatten(-1, (len(kinds), -1)).unbind(-2), strict=True))
    step |= {"amplitude": torch.complex(step["real"], step["imag"]), "range_m": step.get("range", 0 * step["real"])}
    moved = {name: values + step.get(name, 0) for name, values in vars(scene).items()}
    return Scene(
        **{
            name: x.clamp(-math.pi / 2, math.pi / 2) if name in ("angle", "elevation") else x
            for name, x in moved.items()
        }
    )
