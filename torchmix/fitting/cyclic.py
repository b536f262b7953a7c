"""RELAX: refining one target at a time with `torch.optim`, while the others stay as they are."""

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.objective import Objective

_MOST_CYCLES = 50
_TOLERANCE = 1e-6  # of the cost, which a cycle must gain for another to follow
_LEAST_GAIN = 1e-3  # nats


def refine_cyclically(fit: Fit, reach: Tensor) -> tuple[Tensor, bool]:
    """The parameters of a fit of points alone, and whether they converged. The noise is refined with the first target.

    Args:
        reach: (axis,) how far a target may move from its start.
    """
    objective, vector, cost, count = fit.objective, fit.at.vector.clone(), fit.cost, fit.order
    std, tolerance = fit.information.diagonal().rsqrt(), max(_TOLERANCE, 10 * torch.finfo(vector.dtype).eps)
    std[-1] *= not objective.noise_is_fixed
    for _ in range(_MOST_CYCLES if count else 0):
        echo, before = _echo(objective, vector), cost
        for target in range(count):
            own = vector.new_tensor([*range(target, len(vector) - 1, count), len(vector) - 1], dtype=torch.long)
            unit = std[own]
            unit[-1] *= target == 0
            others = echo - _echo(objective, vector[own])
            bounds = torch.stack([fit.coords[:, target], reach])
            vector, cost = _refine_one(objective, others, vector, own, unit, bounds)
            echo = others + _echo(objective, vector[own])
        if before - cost <= max(tolerance * abs(cost), _LEAST_GAIN):
            return vector, True
    return vector, not count


def _echo(objective: Objective, vector: Tensor) -> Tensor:
    return objective.steering.echo(*objective.split(vector)[:2])


def _refine_one(
    objective: Objective, others: Tensor, vector: Tensor, own: Tensor, unit: Tensor, bounds: Tensor
) -> tuple[Tensor, float]:
    """L-BFGS over the parameters `own`, each in its `unit`. A sine keeps the coordinates within their `bounds`."""
    start, (middle, half), axes = vector[own], bounds, len(objective.axes)
    phase = ((start[:axes] - middle) / half).clamp(-1 + 1e-6, 1 - 1e-6).asin()
    phase_unit = (unit[:axes] / half).clamp_max(0.5)
    shift = torch.zeros_like(start, requires_grad=True)

    def moved() -> tuple[Tensor, Tensor]:
        coords = middle + half * (phase + phase_unit * shift[:axes]).sin()
        values = torch.cat([coords, start[axes:] + unit[axes:] * shift[axes:]])
        whole = vector.index_copy(0, own, values)
        terms = objective.likelihood.expand(others + _echo(objective, values), values[-1].exp(), curved=False)
        return whole, terms.misfit + objective.prior_cost(whole)

    def closure() -> Tensor:
        shift.grad = None
        cost = moved()[1]
        cost.backward()
        return cost.detach()

    torch.optim.LBFGS([shift], max_iter=6, tolerance_grad=3e-3, line_search_fn="strong_wolfe").step(closure)
    with torch.no_grad():
        whole, cost = moved()
    return objective.confined(whole), float(cost)
