"""Choosing which receivers are precise, under an exact budget. Placements are (rx,) masks."""

import math
from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor, nn

Loss = Callable[[Tensor], Tensor]  # (placement, rx) to (placement,)
MAX_ENUMERATED = 2000


class LearnablePlacement(nn.Module):
    """Weights between 0 and 1 that sum to the budget, all equal at first, until a mask is committed."""

    committed: Tensor  # (rx,) boolean; as long as it does not hold `budget` receivers, the weights are in force

    def __init__(self, receivers: int, budget: int) -> None:
        super().__init__()
        self.budget = budget
        self.logits = nn.Parameter(torch.zeros(receivers, dtype=torch.float64))
        self.register_buffer("committed", torch.full((receivers,), budget == receivers))

    @property
    def is_committed(self) -> bool:
        return int(self.committed.sum()) == self.budget

    def forward(self) -> Tensor:
        if self.is_committed:
            return self.committed + 0 * self.logits  # DDP wants every parameter in the graph
        with torch.no_grad():
            low, high = -self.logits.max() - 20, -self.logits.min() + 20
            for _ in range(40):
                shift = (low + high) / 2
                over = torch.sigmoid(self.logits + shift).sum() > self.budget
                low, high = torch.where(over, low, shift), torch.where(over, shift, high)
        # A last Newton step gives the shift its gradient.
        weights = torch.sigmoid(self.logits + shift)
        slope = (weights * (1 - weights)).sum().detach().clamp_min(1e-12)
        return torch.sigmoid(self.logits + shift - (weights.sum() - self.budget) / slope)

    def rounded(self) -> Tensor:
        if self.is_committed:
            return self.committed.clone()
        return torch.zeros_like(self.committed).index_fill(0, self.logits.topk(self.budget).indices, True)


def improve_by_swaps(loss: Loss, mask: Tensor) -> Tensor:
    """Trade one precise receiver for one other, the best trade first, until none helps."""
    single = torch.eye(len(mask), dtype=torch.bool, device=mask.device)
    while True:
        options = torch.cat([mask[None], (mask ^ single[mask][:, None] ^ single[~mask]).flatten(0, 1)])
        losses = loss(options)
        if not losses.min() < losses[0] - 1e-9:
            return mask
        mask = options[losses.argmin()]


def greedy_with_swaps(loss: Loss, receivers: int, budget: int) -> Tensor:
    mask, single = torch.zeros(receivers, dtype=torch.bool), torch.eye(receivers, dtype=torch.bool)
    for _ in range(budget):
        options = mask | single[~mask]
        mask = options[loss(options).argmin()]
    return improve_by_swaps(loss, mask)


def best_placement(loss: Loss, receivers: int, budget: int) -> Tensor:
    """By enumeration where that is affordable, else greedily with swaps."""
    if math.comb(receivers, budget) > MAX_ENUMERATED:
        return greedy_with_swaps(loss, receivers, budget)
    options = torch.tensor(
        [[m in chosen for m in range(receivers)] for chosen in combinations(range(receivers), budget)]
    )
    return options[loss(options).argmin()]
