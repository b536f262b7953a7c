"""What to report of cells that the data do not bear out as points: their main directions, at the likeliest speed."""

import math

import torch
from torch import Tensor

from torchmix.detection.cells import Cells, Options
from torchmix.detection.detections import Detection
from torchmix.detection.speeds import deviation, speed_penalty, still_odds
from torchmix.detection.waves import Explanations
from torchmix.diagnosis.messages import CLUTTER
from torchmix.fitting.settings import MOST_WAVES, RULED_OUT, SAME_PEAK
from torchmix.model.axes import DIRECTIONS


def clutter_detections(cells: Cells) -> tuple[Tensor, list[Detection]]:
    """A (cell, source) mask of the members of such cells, and the detections that stand for them."""
    fit, thresholds = cells.fit, cells.thresholds
    if not (cells.are_shared or fit.objective.clutter.cells or thresholds.is_fast(cells.axes, cells.sites).any()):
        return fit.coords.new_zeros(0, fit.sources, dtype=torch.bool), []
    leaders, members = cells.groups()
    is_fast = thresholds.is_fast(cells.axes, cells.sites[:, leaders])
    if not len(leaders) or cells.space.size < 3:  # any echo is one wave in two dimensions
        return members[:0], []
    space, nats = cells.space, cells.energy[leaders]
    present, rest = cells.present_cost(leaders, members), cells.vectors(cells.sites[:, leaders], 1 + 0 * nats)
    residual = space.judge(rest, rest[:, :0].real)
    # A lone point that leaves only noise is what it seems, unless its speed is in question.
    is_rough = residual[0] + RULED_OUT < residual[1]
    is_untidy = fit.is_cluttered or bool(fit.objective.impairments) or bool(is_rough.any())
    is_suspect = is_fast & ((still_odds(cells, cells.sites[:, leaders], nats) > 0) | is_untidy)
    if not (chosen := is_rough | is_suspect | present.isinf() | (members.sum(1) > 1)).any():
        return members[:0], []
    leaders, members, present, is_fast, is_suspect, is_rough = (
        x[chosen] for x in (leaders, members, present, is_fast, is_suspect, is_rough)
    )
    sites, most = cells.centres(leaders, members), min(max(space.size // 3, 1), MOST_WAVES // 2)
    nats = members.to(nats) @ cells.energy
    if not fit.objective.clutter.cells:
        # Points that differ in range or Doppler also explain what lies beside their cell's centre.
        beside = (members * cells.apart(sites).square()) @ cells.energy * math.pi**2 / 3
        present = present - beside * ~is_rough
    options = cells.explained(sites, nats, members, most, soften=True)
    cost = torch.minimum(options.explanations.cost, options.explanations.clean_cost) + _crowding(cells, options)
    prior = speed_penalty(cells, options, nats, members)
    sites = options.pick(cost + prior)[1]
    # Beside a stronger slow source, a fast one is what an error between the transmitters looks like.
    has_ghost = ~is_fast & (members & thresholds.is_fast(cells.axes, cells.sites)).any(1)
    margin = RULED_OUT - has_ghost * RULED_OUT * (4 if is_untidy else 1)
    doubted = (cost.amin(1) + margin < present) | (is_suspect & ~thresholds.is_fast(cells.axes, sites.mT))
    if not doubted.any():
        return members[:0], []
    options = Options(Explanations(*(x[doubted] for x in options.explanations)), *(x[doubted] for x in options[1:]))
    return members[doubted], _detections(cells, options, (cost + prior)[doubted])


def _crowding(cells: Cells, options: Options) -> Tensor:
    """(cell, option): infinite where two waves are one peak, as they then cancel each other."""
    found = options.explanations
    is_wave = found.amplitude != 0
    near = cells.fit.axes.only(DIRECTIONS).apart(found.cosines.mT, found.cosines.mT) < SAME_PEAK
    return torch.where((near & is_wave[..., None] & is_wave[..., None, :]).sum((2, 3)) > found.waves, math.inf, 0)


def _detections(cells: Cells, options: Options, cost: Tensor) -> list[Detection]:
    (found, sites, _), space, axes = options.pick(cost), cells.space, cells.fit.axes
    is_diffuse = found.cost < found.clean_cost
    found = found._replace(level=torch.where(is_diffuse, found.level, 1))
    coords, (across, energy) = cells.coords(found, sites), space.deviations(found)
    # An extended echo has no one range or Doppler: it is given a spread of a twentieth of a cell.
    along = (deviation(energy).square() + 0.05**2).sqrt()[..., None] * sites.new_tensor(cells.axes.cell)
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
                    theirs[cell, :, order[cell, min(place, int(rival.waves[cell]) - 1)]]
                )
    is_rival, grid = space.rival_directions(found, RULED_OUT)
    for cell, wave, beam in (is_rival & (found.amplitude != 0)[..., None]).nonzero().tolist():
        aliases.setdefault((cell, wave), []).append(torch.cat([grid[:, beam], coords[cell, len(grid) :, wave]]))
    # A wave that the fit has pushed to the edge of the visible directions stands for none that can arrive.
    is_grazing = (coords[:, : axes.directions].square().sum(1) > 1 - 1e-6).tolist()
    extended, amplitudes = (is_diffuse | (found.waves > 1)).tolist(), found.amplitude.tolist()
    return [
        Detection(
            coords[cell, :, wave],
            amplitudes[cell][wave],
            std[cell, wave],
            aliases.get((cell, wave), ()),
            extended[cell],
            CLUTTER * is_grazing[cell][wave],
        )
        for cell, wave in (found.amplitude != 0).nonzero().tolist()
    ]
