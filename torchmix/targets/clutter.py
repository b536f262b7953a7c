"""What to report of the cells that the data do not bear out as points: their main directions, at the likeliest speed."""

import math

import torch
from torch import Tensor

from torchmix.fitting.settings import MOST_WAVES, RULED_OUT, SAME_PEAK, TEST_LEVEL
from torchmix.model.axes import DIRECTIONS, DOPPLER
from torchmix.model.phases import slowest_alias
from torchmix.targets.cells import Cells, Options
from torchmix.targets.detections import Detection
from torchmix.targets.waves import Explanations


def clutter_detections(cells: Cells) -> tuple[Tensor, list[Detection]]:
    """A (cell, source) mask of the members of such cells, and the detections that stand for them."""
    fit, thresholds = cells.fit, cells.thresholds
    leaders, members = cells.groups()
    is_fast = thresholds.is_fast(cells.axes, cells.sites[:, leaders])
    if not len(leaders) or cells.space.size < 3:  # any echo is one wave in two dimensions
        return members[:0], []
    space, nats = cells.space, cells.energy[leaders]
    present, rest = cells.present_cost(leaders, members), cells.vectors(cells.sites[:, leaders], 1 + 0 * nats)
    residual = space.judge(rest, rest[:, :0].real)
    # A lone point that leaves only noise is what it seems, unless its speed is in question.
    is_rough = residual[0] + RULED_OUT < residual[1]
    is_suspect = is_fast & (_still_odds(cells, cells.sites[:, leaders], nats) > 0)
    is_suspect |= is_fast & (fit.is_cluttered or bool(fit.objective.impairments) or bool(is_rough.any()))
    if not (chosen := is_rough | is_suspect | present.isinf() | (members.sum(1) > 1)).any():
        return members[:0], []
    clear_fast, clear = int((is_fast & ~chosen).sum()), int((~chosen).sum())
    leaders, members, present, is_fast, is_suspect = (
        x[chosen] for x in (leaders, members, present, is_fast, is_suspect)
    )
    sites, most = _centres(cells, leaders, members), min(max(space.size // 3, 1), MOST_WAVES // 2)
    options = cells.explained(sites, members.to(nats) @ cells.energy, members, most, soften=True)
    cost = torch.minimum(options.explanations.cost, options.explanations.clean_cost) + _crowding(cells, options)
    prior = _speed_penalty(cells, options, cost, clear_fast, clear)
    sites = options.pick(cost + prior)[1]
    is_slow = ~thresholds.is_fast(cells.axes, sites.mT)
    doubted = (cost.amin(1) + RULED_OUT < present) | (is_suspect & is_slow)
    if not doubted.any():
        return members[:0], []
    options = Options(Explanations(*(x[doubted] for x in options.explanations)), *(x[doubted] for x in options[1:]))
    return members[doubted], _detections(cells, options, (cost + prior)[doubted])


def _centres(cells: Cells, leaders: Tensor, members: Tensor) -> Tensor:
    """(axis, cell): the members' mean site, by energy, in their leader's alias."""
    gaps, share = cells.sites[:, None] - cells.sites[:, leaders, None], members * cells.energy
    for axis, name in enumerate(cells.axes.names):
        gaps[axis] = slowest_alias(gaps[axis], cells.thresholds.period if name == DOPPLER else 1)
    return cells.sites[:, leaders] + (gaps * share).sum(2) / share.sum(1).clamp_min(1e-30)


def _crowding(cells: Cells, options: Options) -> Tensor:
    """(cell, option): infinite where two waves are one peak, as they then cancel each other."""
    found = options.explanations
    is_wave = found.amplitude != 0
    near = cells.fit.axes.only(DIRECTIONS).apart(found.cosines.mT, found.cosines.mT) < SAME_PEAK
    return torch.where((near & is_wave[..., None] & is_wave[..., None, :]).sum((2, 3)) > found.count, math.inf, 0)


def _still_odds(cells: Cells, sites: Tensor, nats: Tensor) -> Tensor:
    """The log odds that an echo of so many nats stands still, if half of all things do."""
    if DOPPLER not in cells.axes:
        return torch.zeros_like(nats)
    period, std = cells.thresholds.period, _deviation(nats) * cells.axes.cell[0]
    return (math.sqrt(2 * math.pi) / std).log() - (slowest_alias(sites[0], period) / std).square() / 2


def _speed_penalty(cells: Cells, options: Options, cost: Tensor, clear_fast: int, clear: int) -> Tensor:
    """(cell, option) nats against the fast aliases, from the share of the capture's cells that are clearly fast.

    More is asked where the slow alias stands still, or lies beside a stronger slow echo and is likely a part of it.
    """
    thresholds = cells.thresholds
    is_fast = thresholds.is_fast(cells.axes, options.sites.mT)
    if not is_fast.any():
        return torch.zeros_like(cost)
    fast, slow = (cost.masked_fill(mask, math.inf).amin(1) for mask in (~is_fast, is_fast))
    is_clear = fast + 2 * RULED_OUT < slow
    others = clear_fast + is_clear.sum() - is_clear.to(cost)
    odds = (others / (clear + len(cost)) + TEST_LEVEL).log()
    sites, nats = options.sites[:, 0].mT, options.vectors[:, 0].abs().square().sum(1)
    still = _still_odds(cells, sites, nats / options.explanations.level[:, 0]).clamp_min(0)
    stronger = (cells.axes.apart(sites, sites, thresholds.period) < 3) & (nats > nats[:, None])
    beside = stronger.to(cost) @ torch.stack([~is_clear, is_clear], 1).to(cost) > 0
    penalty = torch.where(beside[:, 1], -RULED_OUT * ~beside[:, 0], RULED_OUT * beside[:, 0] - odds) + still
    return penalty[:, None] * is_fast


def _detections(cells: Cells, options: Options, cost: Tensor) -> list[Detection]:
    (found, sites, _), space, axes = options.pick(cost), cells.space, cells.fit.axes
    is_diffuse = found.cost < found.clean_cost
    found = found._replace(level=torch.where(is_diffuse, found.level, 1))
    coords, (across, energy) = cells.coords(found, sites), space.deviations(found)
    # An extended echo has no one range or Doppler: it is given a spread of a twentieth of a cell.
    along = (_deviation(energy).square() + 0.05**2).sqrt()[..., None] * sites.new_tensor(cells.axes.cell)
    std = torch.nn.functional.pad(torch.cat([across, along], 2), (0, len(axes) - axes.located))
    aliases: dict[tuple[int, int], list[Tensor]] = {}
    # At each other Doppler alias, the waves of its best explanation stand for this one's, strongest for strongest.
    period, rank = cells.thresholds.period, found.amplitude.abs().argsort(dim=1, descending=True)
    by_alias = cost.unflatten(1, (period, -1))
    for alias in range(period):
        others = cost.masked_fill(
            torch.arange(cost.shape[1], device=cost.device) // by_alias.shape[2] != alias, math.inf
        )
        rival, rival_sites, _ = options.pick(others)
        is_open = (others.amin(1) < cost.amin(1) + RULED_OUT) & (rival_sites != sites).any(1)
        theirs, order = cells.coords(rival, rival_sites), rival.amplitude.abs().argsort(dim=1, descending=True)
        for cell in is_open.nonzero()[:, 0].tolist():
            for place, wave in enumerate(rank[cell].tolist()):
                aliases.setdefault((cell, wave), []).append(
                    theirs[cell, :, order[cell, min(place, rival.count[cell] - 1)]]
                )
    is_rival, grid = space.rival_directions(found, RULED_OUT)
    for cell, wave, beam in (is_rival & (found.amplitude != 0)[..., None]).nonzero().tolist():
        aliases.setdefault((cell, wave), []).append(torch.cat([grid[:, beam], coords[cell, len(grid) :, wave]]))
    extended, amplitudes = (is_diffuse | (found.count > 1)).tolist(), found.amplitude.tolist()
    return [
        Detection(
            coords[cell, :, wave],
            amplitudes[cell][wave],
            std[cell, wave],
            aliases.get((cell, wave), ()),
            extended[cell],
        )
        for cell, wave in (found.amplitude != 0).nonzero().tolist()
    ]


def _deviation(nats: Tensor) -> Tensor:
    """That of a Doppler or a delay, in cells."""
    return (1.5 / (nats + 1)).sqrt() / math.pi
