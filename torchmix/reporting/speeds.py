"""What the other cells say of a cell's speed, where a periodic code leaves it aliases."""

import math

import torch
from torch import Tensor

from torchmix.detection.cells import Cells, Options
from torchmix.fitting.settings import RULED_OUT
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.phases import slowest_alias


def deviation(nats: Tensor) -> Tensor:
    """That of a Doppler or a delay, in cells."""
    return (1.5 / (nats + 1)).sqrt() / math.pi


def speed_penalty(cells: Cells, options: Options, cost: Tensor, members: Tensor) -> Tensor:
    """(cell, option): the log odds against a fast alias, given the (cell, option) cost of each cell by itself.

    They follow the share of the energy at other ranges that is fast. A cell beside a stronger slow one is likely a
    part of that object, and more things stand still than move at just the speed that looks like it.
    """
    if cells.thresholds.period == 1:
        return torch.zeros_like(cost)
    (found, likeliest), is_fast, strength = options.pick(cost), cells.thresholds.is_fast, cells.fit.strength
    sites, others, nats = likeliest.mT, strength * ~members, members.to(strength) @ strength
    are_fast = (members & is_fast(cells.axes, sites)[:, None]).any(0) | (
        is_fast(cells.axes, cells.sites) & ~members.any(0)
    )
    ranges = cells.axes.only([DELAY])
    afar = others * (ranges.apart(ranges.taken(sites, cells.axes), ranges.taken(cells.sites, cells.axes)) > 3)
    odds = (afar @ are_fast.to(afar) / afar.sum(1).clamp_min(1e-30)).square() + math.exp(-RULED_OUT)
    strongest, neighbour = (others * (cells.apart(sites) < 3)).max(1)
    beside = 3 * RULED_OUT * ((strongest > nats) & ~are_fast[neighbour])
    still = still_odds(cells, sites, nats / found.level).clamp_min(0)
    return (beside - odds.log() + still)[:, None] * is_fast(cells.axes, options.sites.mT)


def still_odds(cells: Cells, sites: Tensor, nats: Tensor) -> Tensor:
    """The log odds that echoes of so many nats stand still, if half of all things do."""
    std = deviation(nats) * cells.axes.cell_of(DOPPLER)
    slow = slowest_alias(cells.axes.get(sites, DOPPLER), cells.thresholds.period)
    return (math.sqrt(2 * math.pi) / std).log() - (slow / std).square() / 2
