"""The nearest maximum-likelihood fit, with derivatives by implicit differentiation.

At the fit the cost's gradient g(parameters, data) is zero. A Newton step with the Hessian held constant therefore moves
nothing, yet its derivative by the data is that of the fit. A second step makes the second derivatives exact too.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.derivatives import is_traced, up_to_second_order, without_autocast
from torchmix.errors import MAX_RAW_MEMORY_GB, InputError, require_memory
from torchmix.fitting.fit import descend, objective_for
from torchmix.fitting.objective import Parameters
from torchmix.fitting.settings import FINE, ROUGH
from torchmix.fitting.smooth_cost import SmoothCost
from torchmix.imaging.image import status_array
from torchmix.model.axes import DELAY, DOPPLER, U, W, refuse_slanted_line
from torchmix.model.paths import PLANE_WAVE, checked_propagation
from torchmix.model.scene import Scene, scene_of
from torchmix.model.status import Status
from torchmix.model.tensors import cast
from torchmix.receiver.capture import Capture, standalone
from torchmix.receiver.likelihood import Likelihood


class FittedScene(Scene):
    """Its `status` is a `Status`, or for a batch a NumPy array of them."""

    __slots__ = ("status",)  # `vars` of a scene are its targets' fields
    status: Status | np.ndarray


@without_autocast()
def refine(
    capture: Capture,
    scene: Scene | Sequence[Any],
    *,
    propagation: str = PLANE_WAVE,
    max_memory_gb: float = MAX_RAW_MEMORY_GB,
) -> FittedScene:
    """The maximum-likelihood fit nearest to `scene`, with an unknown noise level. It adds no target and mends no fault.

    Its fields are twice differentiable in the samples, the ADCs and the radar; one that the radar cannot measure stays
    as given. A batch element whose `status` is not `converged` has zero derivatives, and a warning says so.

    Args:
        scene: (..., target), broadcasting to the capture's batch axes. Each target should be within about a third of a
            resolution cell of its fit. Its amplitude may be anything, and Dopplers are not wrapped. It may also be the
            `targets` of a result.
        propagation: as for `simulate`.
        max_memory_gb: refuse a batch that would need more.
    """
    scene = scene if isinstance(scene, Scene) else scene_of(scene)
    radar, count, dtype = capture.radar, scene.angle.shape[-1], capture.samples.dtype
    fields = {key: capture.per_element("the scene", x.detach(), (count,)) for key, x in vars(scene).items()}
    checked_propagation(propagation, radar)
    refuse_slanted_line(radar)
    if radar.is_planar:
        fields.setdefault("elevation", torch.zeros_like(fields["angle"]))
    if count > (most := int(capture.present.sum()) * math.prod(radar.sample_shape[2:]) // 4):
        raise InputError(f"these samples cannot determine {count} targets; the limit is {most}")
    size = 16 * capture.samples.numel() * (100 + 12 * count // math.prod(radar.sample_shape[2:]))
    require_memory("refine", size, max_memory_gb, "use a smaller batch, or raise max_memory_gb")
    capture, is_usable = _with_stand_ins(capture.to(dtype=torch.float64))
    cost = SmoothCost(Likelihood(capture), propagation)
    with torch.inference_mode(False), torch.no_grad():  # torch.func computes no gradients in inference mode
        constant = standalone(capture)
        starts = [
            Scene(**{key: x[index].clone() for key, x in fields.items()}) for index in np.ndindex(capture.batch_shape)
        ]
        rough = torch.stack(
            [_descend(element, start, propagation) for element, start in zip(constant.elements(), starts, strict=True)]
        )
        rough = rough.view(*capture.batch_shape, -1)
        parameters, inverse, converged = _polish(SmoothCost(Likelihood(constant), propagation), rough)
    converged = converged & is_usable.to(converged.device)
    if count and is_traced(cost(parameters)):
        for _ in range(2):
            gradient = torch.where(converged[..., None], cost.gradient(parameters), 0)
            parameters = parameters - (inverse @ (gradient - gradient.detach())[..., None])[..., 0]
    values = {
        key: cast(up_to_second_order(torch.where(converged[..., None], x, x.detach()), "refine"), None, dtype)
        for key, x in _in_users_units(cost, parameters, fields).items()
    }
    usable = is_usable.to(converged.device)[..., None]
    fitted = FittedScene(**{key: torch.where(usable, x, fields[key].to(x)) for key, x in values.items()})
    statuses = [
        Status.CONVERGED if is_done else Status.MAX_ITERATIONS if is_sound else Status.INVALID_INPUT
        for is_done, is_sound in zip(converged.flatten().tolist(), is_usable.flatten().tolist(), strict=True)
    ]
    fitted.status = status_array(statuses, capture.batch_shape)
    if failures := len(statuses) - statuses.count(Status.CONVERGED):
        warnings.warn(
            f"refine found no strict maximum in {failures} of {len(statuses)} batch elements, which get no gradient; "
            "see the result's status. Usual causes are targets that coincide or are absent, and unusable samples",
            stacklevel=3,
        )
    return fitted


def _with_stand_ins(capture: Capture) -> tuple[Capture, Tensor]:
    """Unusable elements take a usable one's values, since a NaN would reach the gradients that the batch shares."""
    is_usable = capture.usable().flatten().cpu()
    if not is_usable.any():
        capture.require_usable()
    if not is_usable.all():
        keys = torch.where(is_usable, torch.arange(len(is_usable), device="cpu"), is_usable.byte().argmax())
        capture = capture[torch.unravel_index(keys.view(capture.batch_shape), capture.batch_shape)]
    return capture, is_usable.view(capture.batch_shape)


def _descend(capture: Capture, scene: Scene, propagation: str) -> Tensor:
    """The parameters of one element, to a small part of their deviations."""
    likelihood = Likelihood(capture)
    objective = objective_for(likelihood, likelihood.steering_on(likelihood.axes, propagation).centred())
    start = coords = scene.coordinates(objective.steering)
    amplitude, eta = 0j * scene.angle.to(start), objective.first_eta
    for _ in range(1 + len(amplitude).bit_length()):
        vector = Parameters(coords, amplitude, start.new_zeros(0), eta).vector()
        fit = descend(objective, vector, ROUGH, fixed=coords.numel())[0]
        fit = descend(objective, fit.at.vector, FINE)[0]
        # The first errors of a strong target can drag a weak one away, which then starts again.
        strayed = fit.axes.apart(fit.coords, start).diagonal() > 0.5
        if not strayed.any() or strayed.all():
            break
        coords, amplitude, eta = torch.where(strayed, start, fit.coords), fit.amplitude * ~strayed, fit.parameters.eta
    return fit.at.vector


def _polish(cost: SmoothCost, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method: the fit, the inverse Hessian over the parameters that are free, and where it converged."""
    likelihood, axes, count = cost.likelihood, cost.steering.axes, cost.targets(parameters)[1].shape[-1]
    cosines = slice(axes.directions * count)
    if not count:
        return parameters, parameters[..., None], torch.ones_like(likelihood.has_scale)
    for _ in range(8):
        hessian = cost.hessian(parameters)
        is_free = hessian.diagonal(dim1=-2, dim2=-1).abs() > 0
        is_free[..., cosines] &= parameters[..., cosines].abs() < 1
        is_free[..., -1] = likelihood.has_scale
        inverse, is_strict = _inverse(hessian, is_free)
        # Every parameter is then within 1e-7 deviations, unless a hundred roundings of each reading hide that.
        tolerance = 1e-14 + math.prod(likelihood.shape) * (1e-13 * parameters[..., -1].exp()).square()
        for step in range(4):  # a Hessian costs as much as several steps
            gradient = cost.gradient(parameters)
            direction = (inverse @ gradient[..., None])[..., 0]
            remaining = (direction * gradient).sum(-1) / 2
            converged = is_strict & (remaining < tolerance)
            # No step is longer than a deviation, within which the quadratic model holds.
            parameters = parameters - (direction * remaining.clamp_min(1).rsqrt()[..., None]).nan_to_num(0, 0, 0)
            parameters[..., cosines] = parameters[..., cosines].clamp(-1, 1)
            if (converged | ~is_strict).all():
                if not step:
                    return parameters, inverse, converged
                break
    return parameters, inverse, converged


def _inverse(hessian: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """Zero where the free part is not positive definite by more than rounding, and a mask (...) of the others."""
    unit = torch.where(is_free, hessian.diagonal(dim1=-2, dim2=-1).abs().rsqrt(), 0)
    outer = unit[..., None] * unit[..., None, :]
    values, vectors = torch.linalg.eigh((hessian * outer).nan_to_num(0, 0, 0) + torch.diag_embed(~is_free))
    is_strict = values[..., 0] > 1e-11
    inverse = (vectors / values[..., None, :]) @ vectors.mT * outer
    return torch.where(is_strict[..., None, None], inverse, 0), is_strict


def _in_users_units(cost: SmoothCost, parameters: Tensor, given: dict[str, Tensor]) -> dict[str, Tensor]:
    (coords, amplitude), steering, axes = cost.targets(parameters), cost.uncentred, cost.steering.axes
    fields = {key: x.to(coords) for key, x in given.items() if key != "amplitude"}
    fields["amplitude"] = amplitude * cost.likelihood.scale[..., None] / steering.centre_phasor(coords)
    if W in axes:
        fields["elevation"] = _asin(axes.get(coords, W))
    if U in axes:
        fields["angle"] = _asin(axes.get(coords, U) / (fields["elevation"].cos() if "elevation" in fields else 1))
    if DOPPLER in axes:
        fields["doppler"] = axes.get(coords, DOPPLER)
    if (fast := steering.fast) is not None:
        fields["range_m"] = (axes.get(coords, DELAY) - fast.coupling * fields["doppler"]) * fast.metres
    return fields


def _asin(sine: Tensor) -> Tensor:
    """With no gradient at the ends of the field of view."""
    is_inside = sine.abs() < 1
    return torch.where(is_inside, (sine * is_inside).asin(), sine.detach().sign() * (math.pi / 2))
