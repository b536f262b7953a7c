"""A learned design beside the simple rules, on fresh scenes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.bounds.jacobian import SceneJacobian
from torchmix.bounds.lobes import has_lobes_loss
from torchmix.design.dataset import SceneDataset, from_batch
from torchmix.design.objective import CrbTrace, fast_samples, mean_loss
from torchmix.design.placement import MAX_ENUMERATED, Loss, best_placement
from torchmix.methods.following import Following
from torchmix.model.radar import Radar
from torchmix.model.tensors import abs_squared
from torchmix.receiver.adcs import switching_schedule
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.scenario import AdcLayout, Scenario
from torchmix.scenes.simulation import received_power
from torchmix.studies.monte_carlo import monte_carlo

_BATCHES = 16
_MAX_ENUMERATED_BY_LOBES = 50  # each placement needs a search of its own


@dataclass(frozen=True)
class Contender:
    """The losses are the objectives "weighted" and "lobes", and `estimator` the summary of the estimator's trials."""

    name: str
    precise_receivers: list[int]
    loss_db: float
    estimator: dict[str, float]
    lobes_loss_db: float | None
    switched: bool


def scenes_at_once(radar: Radar) -> int:
    return 4 if radar.is_raw else 32


class FreshScenes:
    """Scenes that no training run has seen: training draws with the scenario's seed, and these with the next ones."""

    def __init__(self, scenario: Scenario, offset: int) -> None:
        self._radar, self._noise_std, size = scenario.radar, scenario.prior.noise_std, scenes_at_once(scenario.radar)
        scenes = SceneDataset(scenario.prior, self._radar, _BATCHES * size, scenario.seed + offset).batch
        self._draws = [
            from_batch({key: x[start : start + size] for key, x in scenes.items()}, self._radar)
            for start in range(0, _BATCHES * size, size)
        ]

    def power(self) -> float:
        radar = self._radar
        jacobians = (
            SceneJacobian(radar, x.everything, samples=fast_samples(radar, k)) for k, x in enumerate(self._draws)
        )
        echoes = (jacobian.echo().real if radar.real_sampling else jacobian.echo() for jacobian in jacobians)
        return float(np.mean([received_power(echo, self._noise_std).mean() for echo in echoes]))

    def loss(
        self,
        adc: MixedQuantizer | Tensor,
        objective: str = "weighted",
        recoded: Radar | None = None,
        following: Any = None,
    ) -> Loss:
        return mean_loss(list(self._traces(adc, objective, recoded, following)))

    def own_loss(
        self, adc: MixedQuantizer, objective: str, recoded: Radar | None = None, following: Any = None
    ) -> float:
        """For the ADCs' own placement, with one batch in memory at a time."""
        return float(
            np.mean([float(trace(adc.placement[None])) for trace in self._traces(adc, objective, recoded, following)])
        )

    def _traces(
        self, adc: MixedQuantizer | Tensor, objective: str, recoded: Radar | None, following: Any
    ) -> Iterator[CrbTrace]:
        radar, reference = (self._radar, None) if recoded is None else (recoded, self._radar)
        return (
            CrbTrace(radar, draw, adc, objective, 1, turn, reference, following)
            for turn, draw in enumerate(self._draws)
        )


@torch.no_grad()
def compare_designs(
    scenario: Scenario,
    learned: MixedQuantizer,
    trials: int,
    progress: bool = False,
    objective: str = "weighted",
    recoded: Radar | None = None,
    following: Following | None = None,
) -> list[Contender]:
    """The rules choose their placements on the very scenes that judge them, which can only favour them.

    They keep the scenario's code and step. `recoded` is the learned design's radar, if it has a code of its own. If the
    thresholds follow the echo, the rules open the frame with the scenario's spread. `following` has the learned one.
    """
    scenes, contenders, judged = FreshScenes(scenario, 1), [], dict[tuple[Any, ...], Contender]()
    power = torch.tensor(scenes.power(), dtype=torch.float64)
    paper = replace(scenario.adc, thresholds=None, per="pulse", levels=8).quantizer(
        scenario.radar, power, scenario.seed
    )

    def loop_of(adc: MixedQuantizer) -> Any:
        return following if adc is learned else scenario.adc.following

    def enter(name: str, adc: MixedQuantizer, mask: Tensor) -> None:
        radar, placed = recoded if adc is learned else None, _changed(adc, high_precision=mask)
        levels = adc.thresholds.expand(*mask.shape[:1], scenario.radar.pulses, *adc.thresholds.shape[2:]) + 0.0
        key = (radar, loop_of(adc), adc.step and float(adc.step), mask.numpy().tobytes(), levels.numpy().tobytes())
        if key in judged:  # rules often coincide
            contenders.append(replace(judged[key], name=name))
            return
        layout = AdcLayout(**placed.description(), following=loop_of(adc))
        trial = replace(scenario, radar=radar or scenario.radar, adc=layout, seed=scenario.seed + 2)
        summary = monte_carlo(trial, trials, progress=progress).summary()
        crb = scenes.own_loss(placed, "weighted", radar, loop_of(adc))
        lobes = scenes.own_loss(placed, "lobes", radar, loop_of(adc)) if has_lobes_loss(scenario.radar) else None
        served = mask.view(len(mask), -1).any(1).nonzero()[:, 0].tolist()
        contenders.append(Contender(name, served, crb, summary, lobes, mask.ndim == 2))
        judged[key] = contenders[-1]

    mask, kind = learned.high_precision, "lobes" if objective == "lobes" else "weighted"
    receivers, budget = len(mask), int(mask.sum(0).max())
    most = _MAX_ENUMERATED_BY_LOBES if kind == "lobes" else MAX_ENUMERATED
    rules = {name: _changed(paper, thresholds=levels) for name, levels in _simple_thresholds(scenario)}
    enter("learned", learned, mask)
    for name, adc in ({"learned thresholds": learned} | rules).items():
        if mask.ndim == 1:
            loss = scenes.loss(adc, kind, recoded if adc is learned else None, loop_of(adc))
            search = "best" if math.comb(receivers, budget) <= most else "greedy"
            enter(f"{name}, {search} placement", adc, best_placement(loss, receivers, budget, most))
        elif budget:
            enter(f"{name}, even switching", adc, switching_schedule(receivers, mask.shape[1], budget))
    if mask.ndim == 2 and 0 < 2 * budget < receivers:
        enter("zero, switching between the edges", rules["zero"], _edge_schedule(scenario.radar, budget))
    enter("paper", paper, torch.arange(receivers) < budget)
    return contenders


def _changed(adc: MixedQuantizer, **changes: Any) -> MixedQuantizer:
    return MixedQuantizer(**adc.description() | changes)


def _simple_thresholds(scenario: Scenario) -> Iterator[tuple[str, Tensor]]:
    """A raw echo swings about its mean within each pulse, so a rule there is to sit on one typical sample of it."""
    echo = scenario.prior.mean_echo(scenario.radar) + 0j
    yield "mean echo", echo.mean(-1, keepdim=True) if scenario.radar.is_raw else echo
    if scenario.radar.is_raw:
        order = abs_squared(echo).sum((0, 1)).argsort(stable=True)
        yield "one sample of the echo", echo[..., order[(len(order) - 1) // 2], None]
    yield "zero", echo.new_zeros([1] * echo.ndim)


def _edge_schedule(radar: Radar, budget: int) -> Tensor:
    """Among the outermost receivers at either end, as the CRB alone would have it."""
    order, mask = radar.antennas[1][0].argsort(), torch.zeros(radar.receivers, radar.pulses, dtype=torch.bool)
    mask[torch.cat([order[:budget], order[-budget:]])] = switching_schedule(2 * budget, radar.pulses, budget)
    return mask
