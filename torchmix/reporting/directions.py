"""What to report of a range-Doppler cell that is not fitted as points: its main directions, at the likeliest speed."""

import math

import torch
from torch import Tensor

from torchmix.detection.cells import Cells, Options
from torchmix.detection.peaks import Maps
from torchmix.detection.waves import Explanations
from torchmix.fitting.settings import DIFFUSE_MARGIN, ERROR_MARGIN, MOST_ERROR, MOST_WAVES, RULED_OUT, SAME_PEAK
from torchmix.model.axes import DIRECTIONS
from torchmix.model.phases import slowest_alias
from torchmix.model.tensors import abs_squared
from torchmix.reporting.detections import Detection
from torchmix.reporting.speeds import deviation, speed_penalty, still_odds

_SAME_GAINS = 0.8  # the share of a cell's energy that another's gains explain
_SPREAD = 0.03  # of its energy, that an extended echo leaves in the next cell. Corner reflectors leave 1 to 3%
_EXTENT = 0.05  # cells of range and Doppler, by which an extended echo is given no one place


def of_cells(cells: Cells, maps: Maps, error: float) -> list[Detection]:
    """From a fit of cells, given the array's error as a share of an echo's energy."""
    fit, noise = cells.fit, maps.of_residual(cells.fit).noise(cells.sites)
    is_echo = _are_echoes(cells, maps, noise)
    if not len(chosen := is_echo.nonzero()[:, 0]):
        return []
    members = chosen[:, None] == torch.arange(fit.order, device=chosen.device)
    # What the reported cells leave shows which of them are extended in range or Doppler.
    rest = fit.local.residual + fit.local.echo_of(~is_echo) * fit.local.weights[..., None]
    beside = maps.of(rest, fit.local.weights).at(cells.sites, is_widened=True)
    least = maps.of_residual(fit).above_noise(cells.thresholds.detection, cells.sites)
    is_spread, noise = beside > least + _SPREAD * fit.strength / maps.window_loss, noise * maps.window_loss
    options = cells.through(maps.window, rest).explained(
        cells.sites[:, chosen], members, _most_waves(cells), noise=noise[chosen]
    )
    cost = _cost(cells, options, error)
    cost = cost + speed_penalty(cells, options, cost, members)
    return _detections(cells, options, cost, error, noise[chosen], is_spread[chosen])


def in_place_of_points(cells: Cells) -> tuple[Tensor, list[Detection]]:
    """For the cells that the data do not bear out as points: a (cell, point) mask, and what stands for them."""
    fit, thresholds = cells.fit, cells.thresholds
    none = fit.coords.new_zeros(0, fit.order, dtype=torch.bool), list[Detection]()
    if not (cells.are_shared or thresholds.is_fast(cells.axes, cells.sites).any()) or cells.space.size < 3:
        return none
    leaders, members = cells.groups()
    sites, nats = cells.sites[:, leaders], fit.strength[leaders]
    # A lone point that leaves only noise is what it seems, unless it may as well stand still.
    looks_still = thresholds.is_fast(cells.axes, sites) & (still_odds(cells, sites, nats) > 0)
    if not (chosen := looks_still | (members.sum(1) > 1)).any():
        return none
    leaders, members = leaders[chosen], members[chosen]
    sites = cells.centres(leaders, members)
    options = cells.explained(sites, members, _most_waves(cells))
    cost = _cost(cells, options, 0)
    # Points that differ in range or Doppler also explain what lies beside their cell's centre.
    as_points = (
        cells.cost_as_points(leaders, members) - (members * cells.apart(sites).square()) @ fit.strength * math.pi**2 / 3
    )
    # Beside a stronger slow point, a fast one is what an error between the transmitters looks like.
    is_fast = thresholds.is_fast(cells.axes, cells.sites)
    as_points = as_points + 2 * RULED_OUT * (members & is_fast & ~is_fast[leaders, None]).sum(1)
    prior = speed_penalty(cells, options, cost, members)
    is_slower = looks_still[chosen] & ~thresholds.is_fast(cells.axes, options.pick(cost + prior)[1].mT)
    # An echo that leaves by one path and returns by another is no plane wave, though enough of them fit it: one
    # at each grating lobe of the sparser side. Fewer can have a low rank by chance.
    paths, radar = _paths(cells, options, 0), fit.likelihood.radar
    is_crossed = (paths > 1) & (members.sum(1) > (paths + 1).clamp_min(min(radar.transmitters, radar.receivers)))
    if not (doubted := (cost.amin(1) + RULED_OUT < as_points) | is_slower | is_crossed).any():
        return none
    unit = torch.ones_like(as_points[doubted])
    return members[doubted], _detections(cells, options.select(doubted), (cost + prior)[doubted], 0, unit, unit < 0)


def slow_aliases(cells: Cells) -> dict[int, list[Tensor]]:
    """For the fast points that share a cell, their coordinates at the slowest speed. Only a lone wave settles that."""
    coords, period = cells.fit.coords.clone(), cells.thresholds.period
    is_unsettled = cells.thresholds.is_fast(cells.axes, cells.sites) & (cells.near.sum(1) > 1)
    if not is_unsettled.any():
        return {}
    coords[cells.fit.axes.directions] = slowest_alias(cells.sites[0], period)
    return {point: [coords[:, point]] for point in is_unsettled.nonzero()[:, 0].tolist()}


def _tolerated(error: float) -> float:
    """The share of a reflector's energy that the array's error may leave."""
    return min(ERROR_MARGIN * error, MOST_ERROR / 2)


def _most_waves(cells: Cells) -> int:
    """They must leave half of the dimensions to show whether they fit."""
    return min(max(cells.space.size // 3, 1), MOST_WAVES // 2) if cells.fit.axes.directions else 1


def _are_echoes(cells: Cells, maps: Maps, noise: Tensor) -> Tensor:
    """(cell,) whether each is an echo of its own.

    No real echo is a pure tone, and further cells fit what it leaves. So a cell beside a stronger one must be a peak
    of the windowed samples, or else have other gains and be too strong for that.
    """
    fit, local, index = cells.fit, cells.fit.local, torch.arange(cells.fit.order, device=noise.device)
    seen, strength = maps.of(local.echo * local.weights[..., None] + local.residual, local.weights), fit.strength
    least = maps.of_residual(fit).above_noise(cells.thresholds.detection / 2)
    gaps = cells.apart(seen.peaks(least).to(strength))
    has_peak = torch.isin(index, (strength * (gaps < 1) - gaps).argmax(1)[gaps.amin(1) < 1.5])
    vectors = cells.space.of_gains(fit.amplitude.view(fit.order, len(local.echo), -1))
    unit = torch.nn.functional.normalize(vectors)
    # What a cell with several scatterers leaves has other gains too.
    diffuse = (cells.space.level_beside_one_wave(vectors) * cells.space.size / 3).clamp(
        strength / 100, MOST_ERROR * strength
    )
    is_alike = abs_squared(unit @ unit.mH) > _SAME_GAINS - (cells.space.size * noise / strength)[:, None]
    # What an echo leaves falls off by the fourth power of the distance along each axis.
    apart = (
        cells.offsets(cells.sites[..., None], cells.sites[:, None]).abs()
        / strength.new_tensor(cells.axes.cell)[:, None, None]
    )
    left = torch.where(is_alike, strength, diffuse) / apart.clamp_min(1).prod(0) ** 4
    is_rest = (left > strength[:, None]) & (strength > strength[:, None])  # (cell, stronger one)
    is_seen = seen.at(cells.sites) > maps.of_residual(fit).above_noise(cells.thresholds.detection / 2, cells.sites)
    return has_peak | (is_seen & ~is_rest.any(1))


def _cost(cells: Cells, options: Options, error: float) -> Tensor:
    """(cell, option). A further wave must be a peak of its own, and stand well above the array's error."""
    found = options.explanations
    is_wave, power = found.amplitude != 0, abs_squared(found.amplitude)
    near = cells.fit.axes.only(DIRECTIONS).apart(found.cosines.mT, found.cosines.mT) < SAME_PEAK
    is_twin = (near & is_wave[..., None] & is_wave[..., None, :]).sum((2, 3)) > found.waves
    is_faint = (is_wave & (power < _tolerated(error) * power.sum(2, keepdim=True))).any(2)
    radar, paths = cells.fit.likelihood.radar, _paths(cells, options, error)[:, None].clamp_min(1)
    is_too_many = (found.waves > paths) & (paths > 1) & (paths < min(radar.transmitters, radar.receivers))
    # Where one wave explains a cell, several at another speed only rebuild it, and its errors with it.
    left = (abs_squared(found.rest).sum(2) / abs_squared(options.vectors).sum(1, keepdim=True)).unflatten(
        1, (cells.thresholds.period, -1)
    )
    is_rebuilt = (left[..., :1] > MOST_ERROR) & (left[..., :1].amin(1, keepdim=True) < _tolerated(1))
    is_rebuilt = is_rebuilt.expand_as(left).flatten(1) & (found.waves > 1)
    cost = torch.minimum(found.cost + DIFFUSE_MARGIN, found.clean_cost)
    return cost.masked_fill(is_twin | is_faint | is_too_many | is_rebuilt, math.inf)


def _paths(cells: Cells, options: Options, error: float) -> Tensor:
    """(cell,) how many the gains show, up to the number of transmitters or receivers."""
    least = cells.space.size + cells.thresholds.detection + error * abs_squared(options.vectors).sum(1)
    return cells.space.rank(options.vectors, least)


def _detections(
    cells: Cells, options: Options, cost: Tensor, error: float, noise: Tensor, is_spread: Tensor
) -> list[Detection]:
    (found, sites), space, axes = options.pick(cost), cells.space, cells.fit.axes
    nats = abs_squared(found.amplitude) * abs_squared(space.waves(found.cosines)[:, 0]).sum(2)
    usual = 1 + error * nats.sum(1) / space.size
    level = torch.where(found.cost + DIFFUSE_MARGIN < found.clean_cost, found.level, 1)
    is_diffuse = (level - 1) * space.size > max(min(ERROR_MARGIN * error, MOST_ERROR), MOST_ERROR / 10) * nats.sum(1)
    extended, found = is_spread | is_diffuse, found._replace(level=torch.maximum(level, usual))
    coords, (across, energy) = cells.coords(found, sites), space.deviations(found)
    along = (deviation(energy).square() + (_EXTENT * extended[:, None]) ** 2).sqrt()
    # A share s of an echo that lies half a cell to its side spreads it by s / 4 squared cells.
    rest = (abs_squared(found.rest).sum(1) / nats.sum(1).clamp_min(1)).clamp_max(1) * is_diffuse
    across = (across.square() + rest[:, None, None] / 4 * across.new_tensor(axes.cell[: axes.directions]) ** 2).sqrt()
    std = torch.cat([across, along[..., None] * sites.new_tensor(cells.axes.cell)], 2)
    std, aliases = torch.nn.functional.pad(std, (0, len(axes) - axes.located)), _aliases(cells, options, cost, found)
    amplitudes, snr, is_extended = (x.tolist() for x in (found.amplitude * noise.sqrt()[:, None], nats, extended))
    return [
        Detection(
            coords[cell, :, wave],
            amplitudes[cell][wave],
            std[cell, wave],
            aliases.get((cell, wave), ()),
            is_extended[cell],
            snr=snr[cell][wave],
        )
        for cell, wave in (nats > cells.thresholds.detection).nonzero().tolist()
    ]


def _aliases(cells: Cells, options: Options, cost: Tensor, found: Explanations) -> dict[tuple[int, int], list[Tensor]]:
    """By cell and wave, the places that the data cannot rule out."""
    aliases: dict[tuple[int, int], list[Tensor]] = {}
    sites, period = options.pick(cost)[1], cells.thresholds.period
    coords, rank = cells.coords(found, sites), found.amplitude.abs().argsort(dim=1, descending=True)
    # Two paths that cross by a wall can be two plane waves at the Doppler alias exactly. So only one wave settles it.
    is_unsettled = cells.thresholds.is_fast(cells.axes, sites.mT) & (found.waves > 1)
    for alias in torch.eye(period, dtype=torch.bool, device=cost.device).repeat_interleave(cost.shape[1] // period, 1):
        others = cost.masked_fill(~alias, torch.finfo(cost.dtype).max)
        rival, rival_sites = options.pick(others)
        is_open = (others.amin(1) < cost.amin(1) + RULED_OUT) | (
            is_unsettled & ~cells.thresholds.is_fast(cells.axes, rival_sites.mT)
        )
        # The waves of its best explanation stand for this one's, strongest for strongest.
        theirs, order = cells.coords(rival, rival_sites), rival.amplitude.abs().argsort(dim=1, descending=True)
        for cell in (is_open & (rival_sites != sites).any(1)).nonzero()[:, 0].tolist():
            for place, wave in enumerate(rank[cell].tolist()):
                other = order[cell, min(place, int(rival.waves[cell]) - 1)]
                aliases.setdefault((cell, wave), []).append(theirs[cell, :, other])
    is_rival, grid = cells.space.rival_directions(found, RULED_OUT)
    for cell, wave, beam in (is_rival & (found.amplitude != 0)[..., None]).nonzero().tolist():
        aliases.setdefault((cell, wave), []).append(torch.cat([grid[:, beam], coords[cell, len(grid) :, wave]]))
    return aliases
