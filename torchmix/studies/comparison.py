"""A learned design beside the simple rules, on fresh scenes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchmix.design.dataset import SceneDataset, from_batch
from torchmix.design.objective import CrbTrace, mean_loss
from torchmix.design.placement import MAX_ENUMERATED, Loss, best_placement
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.thresholds import level_thresholds
from torchmix.scenes.scenario import AdcLayout, Scenario
from torchmix.scenes.simulation import received_power
from torchmix.studies.monte_carlo import monte_carlo

_SCENES, _SCENES_AT_ONCE = 512, 32


@dataclass(frozen=True)
class Contender:
    """`loss_db` is the weighted CRB trace, and `estimator` the summary of the default estimator's trials."""

    name: str
    precise_receivers: list[int]
    loss_db: float
    estimator: dict[str, float]


class FreshScenes:
    """Scenes that no training run has seen: training draws with the scenario's seed, and these with the next ones."""

    def __init__(self, scenario: Scenario, offset: int) -> None:
        self._radar = scenario.radar
        batch = SceneDataset(scenario.prior, scenario.radar, _SCENES, scenario.seed + offset).batch
        starts = range(0, _SCENES, _SCENES_AT_ONCE)
        self._draws = [
            from_batch({key: x[start : start + _SCENES_AT_ONCE] for key, x in batch.items()}) for start in starts
        ]
        self._noise_std = scenario.prior.noise_std

    def power(self) -> float:
        return float(
            np.mean([received_power(d.everything.echo(self._radar), self._noise_std).mean() for d in self._draws])
        )

    def loss(self, thresholds: torch.Tensor) -> Loss:
        return mean_loss([CrbTrace(self._radar, draw, thresholds) for draw in self._draws])


@torch.no_grad()
def compare_designs(
    scenario: Scenario, learned: MixedQuantizer, trials: int, progress: bool = False
) -> list[Contender]:
    """The rules choose their placements on the very scenes that judge them, which can only favour them."""
    radar, scenes = scenario.radar, FreshScenes(scenario, 1)
    budget = int(learned.high_precision.sum())
    search = "best" if math.comb(radar.receivers, budget) <= MAX_ENUMERATED else "greedy"
    paper = level_thresholds(radar, scenes.power(), seed=scenario.seed)
    designs = {
        "learned": (learned.thresholds, learned.high_precision),
        f"learned thresholds, {search} placement": (learned.thresholds, None),
        f"mean echo, {search} placement": (scenario.prior.mean_echo(radar), None),
        f"zero, {search} placement": (torch.zeros(1, 1, dtype=torch.complex128), None),
        "paper": (paper, torch.arange(radar.receivers) < budget),
    }
    contenders = []
    for name, (thresholds, mask) in designs.items():
        loss = scenes.loss(thresholds)
        mask = best_placement(loss, radar.receivers, budget) if mask is None else mask
        trial_scenario = replace(scenario, adc=AdcLayout(mask, thresholds), seed=scenario.seed + 2)
        summary = monte_carlo(trial_scenario, trials, progress=progress).summary()
        contenders.append(Contender(name, mask.nonzero()[:, 0].tolist(), float(loss(mask[None])), summary))
    return contenders
