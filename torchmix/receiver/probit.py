"""The cost `-ln P` of a Gaussian lying beyond an edge or within a cell, and its derivatives, accurate in the tails.

Everything is built on erfc and erfcx: torch's `ndtr` is zero at -9, and the float32 gradient of `log_ndtr` drifts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.derivatives import is_traced


class CellTerms(NamedTuple):
    """The cost c(x, h) of a unit Gaussian of mean x lying within +-h, and its derivatives.

    Less noise stretches x and h alike. The last three fields say what the stretching of h adds; as the cell narrows to
    a value, whose cost is x^2 / 2 - ln h, they tend to 1, 0 and 1.
    """

    cost: Tensor
    slope: Tensor  # c_x
    curvature: Tensor  # c_xx
    resolved: Tensor  # -h c_h
    shift: Tensor  # h c_xh / c_xx
    stiffness: Tensor  # h^2 (c_hh - c_xh^2 / c_xx)


def cost_and_mills(margin: Tensor) -> tuple[Tensor, Tensor]:
    """`-ln Phi(x)` and the inverse Mills ratio `phi(x) / Phi(x)`, which is minus its slope. Both are differentiable."""
    if not is_traced(margin):
        return _quickly(margin) if _is_readable(margin) else _evaluate(margin, margin.abs())
    # The slope of `abs` is wrong at zero, and that of erfcx cancels far in the tail.
    is_far = margin < _series_start(margin)
    near, far = margin.masked_fill(is_far, 0), -margin.masked_fill(~is_far, -1)
    cost, mills = _evaluate(near, torch.where(near < 0, -near, near))
    inverse = far.pow(-2)
    series = far * (1 + inverse * (1 - inverse * (2 - inverse * (10 - 74 * inverse))))
    far_cost = far.square() / 2 + (series.clamp_min(1) * math.sqrt(2 * math.pi)).log()
    return torch.where(is_far, far_cost, cost), torch.where(is_far, series, mills)


def curvature(margin: Tensor, mills: Tensor) -> Tensor:
    """The second derivative of `-ln Phi(x)`, between 0 and 1."""
    switch = _series_start(margin)
    if _is_readable(margin) and not is_traced(margin) and margin.min() >= switch:
        return (margin + mills).mul_(mills)
    inverse = margin.clamp_max(switch).pow(-2)
    return torch.where(margin < switch, 1 - inverse * (1 - inverse * (6 - 50 * inverse)), mills * (margin + mills))


def cell_terms(mean: Tensor, half_width: Tensor) -> CellTerms:
    """Always computed in double precision, because the two edges of a narrow cell nearly cancel."""
    x, h = mean.double(), half_width.double()
    inward = torch.ones_like(x).masked_fill(x > 0, -1)
    near, far = h + inward * x, h - inward * x  # P = Phi(near) - Phi(-far)
    (near_cost, near_mills), (far_cost, far_mills) = cost_and_mills(near), cost_and_mills(-far)
    log_ratio = near_cost - far_cost
    kept = -torch.expm1(log_ratio)  # P / Phi(near)
    excess = log_ratio.exp() / kept
    near_pull, far_pull = near_mills / kept, far_mills * excess
    near_bend = (curvature(near, near_mills) + near_mills.square() * excess) / kept
    far_bend, coupling = far_pull * (far + far_pull), near_pull * far_pull
    bend = (near_bend + far_bend - 2 * coupling).clamp(1e-20, 1)
    terms = (
        near_cost - kept.log(),
        inward * (far_pull - near_pull),
        bend,
        h * (near_pull + far_pull),
        h * inward * (near_bend - far_bend) / bend,
        (h.square() * 4 * (near_bend * far_bend - coupling.square()) / bend).clamp_min(0),
    )
    return CellTerms(*(term.to(mean.dtype) for term in terms))


def _is_readable(margin: Tensor) -> bool:
    """Whether a branch on its values stalls no device and breaks no graph."""
    return margin.is_cpu and margin.numel() > 0 and not torch.compiler.is_compiling()


def _series_start(margin: Tensor) -> float:
    """Below this, x + mills cancels to less accuracy than the asymptotic series has."""
    return -((518 / torch.finfo(margin.dtype).eps) ** 0.1)


def _quickly(margin: Tensor) -> tuple[Tensor, Tensor]:
    """By erfc, which is three times as fast as erfcx, for all but the few margins at which it would underflow."""
    reach = 25.0 if margin.dtype == torch.float64 else 8.0
    distance = margin.clamp(-reach, reach).mul_(-math.sqrt(0.5))
    chance = torch.erfc(distance).mul_(0.5)
    mills = distance.square_().neg_().exp_().div_(chance).mul_((2 * math.pi) ** -0.5)
    cost, mills = chance.log_().neg_(), torch.threshold_(mills, math.exp(-(reach**2) / 2), 0)
    if not margin.min() > -reach:
        far = (margin <= -reach).nonzero(as_tuple=True) if margin.ndim else ()
        cost[far], mills[far] = _evaluate(margin[far], margin[far].abs())
    return cost, mills


def _evaluate(margin: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    distance = size * math.sqrt(0.5)
    scaled_tail = torch.special.erfcx(distance) * 0.5
    exponent = distance.square()
    bell = torch.exp(-exponent)
    minus_tail = -scaled_tail * bell
    wrong_side = margin < 0
    cost = torch.where(wrong_side, exponent - scaled_tail.log(), -torch.log1p(minus_tail))
    mills = torch.where(wrong_side, scaled_tail.reciprocal(), bell / (1 + minus_tail))
    return cost, mills * (2 * math.pi) ** -0.5
