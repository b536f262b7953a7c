"""The one-bit cost `-ln Phi(x)` and its derivatives, accurate far into both tails.

Everything is built on erfcx: torch's `ndtr` is zero at -9, and the float32 gradient of `log_ndtr` drifts.
"""

import math
from typing import Any

import torch
from torch import Tensor


def cost_and_mills(margin: Tensor) -> tuple[Tensor, Tensor]:
    """`-ln Phi(x)` and the inverse Mills ratio `phi(x) / Phi(x)`, which is minus its slope. Both are differentiable."""
    return _CostAndMills.apply(margin) if margin.requires_grad else _evaluate(margin)


def curvature(margin: Tensor, mills: Tensor) -> Tensor:
    """The second derivative of `-ln Phi(x)`, between 0 and 1."""
    # Beyond this point x + mills cancels to less accuracy than the asymptotic series has.
    switch = -((518 / torch.finfo(margin.dtype).eps) ** 0.1)
    inverse = margin.clamp_max(switch).pow(-2)
    return torch.where(margin < switch, 1 - inverse * (1 - inverse * (6 - 50 * inverse)), mills * (margin + mills))


def information_kept(margin: Tensor) -> Tensor:
    """The share of a sample's Fisher information that its sign keeps; 2/pi on the threshold."""
    return cost_and_mills(margin)[1] * cost_and_mills(-margin)[1]


def _evaluate(margin: Tensor) -> tuple[Tensor, Tensor]:
    distance = margin.abs() * math.sqrt(0.5)
    scaled_tail = torch.special.erfcx(distance) * 0.5
    exponent = distance.square()
    bell = torch.exp(-exponent)
    minus_tail = -scaled_tail * bell
    wrong_side = margin < 0
    cost = torch.where(wrong_side, exponent - scaled_tail.log(), -torch.log1p(minus_tail))
    mills = torch.where(wrong_side, scaled_tail.reciprocal(), bell / (1 + minus_tail))
    return cost, mills * (2 * math.pi) ** -0.5


class _CostAndMills(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, margin: Tensor) -> tuple[Tensor, Tensor]:
        cost, mills = _evaluate(margin)
        ctx.save_for_backward(margin, mills)
        return cost, mills

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        margin, mills = ctx.saved_tensors
        return -gradients[0] * mills - gradients[1] * curvature(margin, mills)
