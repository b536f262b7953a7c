"""Choosing which samples are precise, under an exact budget. Placements are (rx,) or (rx, pulse) masks."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Loss = Callable[[Tensor], Tensor]  # placements along a first axis, to (placement,)
MAX_ENUMERATED = 2000
_ROUNDINGS = 16


class LearnablePlacement(nn.Module):
    """Weights between 0 and 1 that sum to the budget, all equal at first, until a mask is committed.

    Args:
        budget: the number of precise ADCs, or for switched ones their (pulse,) numbers.
    """

    budget: Tensor

    def __init__(self, receivers: int, budget: int | Tensor) -> None:
        super().__init__()
        self.register_buffer("budget", torch.as_tensor(budget), persistent=False)
        self.logits = nn.Parameter(torch.zeros(receivers, *self.budget.shape, dtype=torch.float64))
        # It is saved as a buffer would be, but is none, since callbacks that average weights cannot average a mask.
        self._committed = (self.budget == receivers).expand_as(self.logits).clone()

    @property
    def committed(self) -> Tensor:
        """Boolean. As long as it does not meet the budget, the weights are in force."""
        with torch.inference_mode(False):
            self._committed = self._committed.to(self.logits.device)
        return self._committed

    @property
    def is_committed(self) -> bool:
        return torch.equal(self.committed.sum(0), self.budget)

    def forward(self) -> Tensor:
        if self.is_committed:
            return self.committed + 0 * self.logits  # DDP wants every parameter in the graph
        with torch.no_grad():
            low, high = -self.logits.amax(0) - 20, -self.logits.amin(0) + 20
            for _ in range(40):
                shift = (low + high) / 2
                over = torch.sigmoid(self.logits + shift).sum(0) > self.budget
                low, high = torch.where(over, low, shift), torch.where(over, shift, high)
        # A last Newton step gives the shift its gradient.
        weights = torch.sigmoid(self.logits + shift)
        slope = (weights * (1 - weights)).sum(0).detach().clamp_min(1e-12)
        return torch.sigmoid(self.logits + shift - (weights.sum(0) - self.budget) / slope)

    @torch.no_grad()
    def rounded(self, seed: int = 0) -> Tensor:
        """Switched ADCs take the pulses in a random order, and each pulse makes up for the rounding of those before."""
        if self.is_committed:
            return self.committed.clone()
        mask = torch.zeros_like(self.committed)
        if mask.ndim == 1:
            return mask.index_fill(0, self.logits.topk(int(self.budget)).indices, True)
        weights, owed = self(), torch.zeros_like(self.logits[:, 0])
        for pulse in np.random.default_rng(seed).permutation(mask.shape[1]).tolist():
            owed = owed + weights[:, pulse]
            mask[owed.topk(int(self.budget[pulse])).indices, pulse] = True
            owed = owed - mask[:, pulse].to(owed)
        return mask

    def best_mask(self, loss: Loss) -> Tensor:
        if self.committed.ndim == 1:
            return improve_by_swaps(loss, self.rounded())
        options = torch.stack([self.rounded(seed) for seed in range(_ROUNDINGS)])
        return options[loss(options).argmin()]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}committed"] = self.committed

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict({k: x for k, x in state_dict.items() if k != f"{prefix}committed"}, prefix, *args)
        self.committed.copy_(state_dict.get(f"{prefix}committed", self.committed))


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


def best_placement(loss: Loss, receivers: int, budget: int, most: int = MAX_ENUMERATED) -> Tensor:
    """By enumeration where that is affordable, else greedily with swaps."""
    if math.comb(receivers, budget) > most:
        return greedy_with_swaps(loss, receivers, budget)
    options = torch.tensor(
        [[m in chosen for m in range(receivers)] for chosen in combinations(range(receivers), budget)]
    )
    return options[loss(options).argmin()]
