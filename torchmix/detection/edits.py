"""Changes to a fit that treat a range-Doppler cell as a whole: as other points, or as clutter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.detection.cells import Cells
from torchmix.detection.matching import Candidates
from torchmix.detection.speeds import speed_penalty
from torchmix.detection.waves import Explanations, least_squares
from torchmix.fitting.clutter import Clutter
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import (
    BATCH_SPAN,
    MOST_PAIRS,
    MOST_WAVES,
    ROUGH,
    RULED_OUT,
    SAME_PEAK,
    SMALL_GAIN,
    TEST_MARGIN,
    Effort,
)
from torchmix.model.axes import DOPPLER
from torchmix.model.tensors import abs_squared


class Edit(NamedTuple):
    """Sources to take out of a fit, and others to put in."""

    dropped: Tensor  # (source,) mask
    coords: Tensor
    amplitude: Tensor
    clutter: tuple[Clutter, Tensor] | None = None  # with its errors
    gain: float = 0.0  # the energy of the residual in the cells that it takes as a whole

    def refit(self, fit: Fit, effort: Effort = ROUGH) -> Fit:
        kept, old = ~self.dropped, fit.objective.clutter
        coords, amplitude = (x[..., kept[: fit.order]] for x in fit.parameters[:2])
        cells, errors = old.select(kept[fit.order :]), old.by_cell(fit.objective.clutter_errors(fit.parameters))
        errors = errors[kept[fit.order :]].flatten()
        if self.clutter:
            cells, errors = cells.plus(self.clutter[0]), torch.cat([errors, self.clutter[1]])
        targets = torch.cat([coords, self.coords], 1), torch.cat([amplitude, self.amplitude])
        return fit.changed(targets=targets, clutter=(cells, errors), effort=effort)


def additions(cells: Cells, candidates: Candidates) -> Edit | None:
    """The candidates, with those replaced whose cell is better taken as a whole. None if there are none such."""
    fit, sites = cells.fit, candidates.coords[cells.fit.axes.directions : cells.fit.axes.located]
    is_second = (cells.apart(sites) < SAME_PEAK).any(1)
    if not fit.sources or (fit.grows_singly and not is_second.any()):
        return None
    space, local = cells.space, fit.local
    # The more clutter has been seen, the less proof the next cell needs.
    margin = max(TEST_MARGIN - 2 * math.log1p(fit.objective.clutter.cells), 0)
    if not 2 < space.size <= MOST_PAIRS or 2 * (fit.size + 2 * space.size) > fit.readings:
        return None
    seen = local.demodulated(sites, candidates.gain)
    rest = space.of_correlations(local.steering.by_pair(seen))
    unit = _noise_beside(cells, seen, rest).sqrt()
    rest, wave = rest / unit[:, None], space.of_gains(local.steering.pairs(candidates.coords))[:, None]
    own = least_squares(wave, rest) * wave[:, 0]
    none, one = space.judge(rest, rest[:, :0].real), space.judge(rest - own, abs_squared(own).sum(1, keepdim=True))
    # Errors of the channels must not pass for clutter, so at first sight a point does unless that is absurd.
    is_first = ~is_second & (one[2] < none[2] / 4) & (margin > 0)
    doubted = ~is_first & (one[1] > torch.minimum(one[0], none[0]) + margin)
    # Deep in clutter a weak echo is quicker to fit as a cell, and the report still finds its wave.
    is_weak = (candidates.gain < BATCH_SPAN * cells.thresholds.detection) & fit.objective.clutter.is_deep
    doubted = (doubted | is_weak | (cells.thresholds.is_fast(cells.axes, sites) & fit.is_cluttered)).nonzero()[:, 0]
    if not len(doubted):
        return None
    sites, unit = sites[:, doubted], unit[doubted]
    members = (cells.apart(sites) < 1 / 4) & (torch.arange(fit.sources, device=unit.device) < fit.order)
    members &= members.cumsum(0) == 1
    nats = candidates.gain[doubted] + members.to(unit) @ cells.energy
    options = cells.explained(
        sites, nats, members, min(2 if fit.is_cluttered else MOST_WAVES // 2, space.size // 2), unit
    )
    # A dense fit is cheap to try both ways, and pays the margin then.
    prior = speed_penalty(cells, options, nats, members)
    cost, clean_cost = options.explanations.cost + prior, options.explanations.clean_cost + prior
    is_clutter = (cost.amin(1) + margin * (not fit.objective.is_dense) < clean_cost.amin(1)) | is_weak[doubted]
    found, sites, _ = options.pick(torch.where(is_clutter[:, None], cost, clean_cost))
    found = found._replace(amplitude=found.amplitude * unit[:, None], rest=found.rest * unit[:, None])
    found = found._replace(level=1 + (found.level - 1) * unit**2)
    plain = candidates.select(~torch.isin(torch.arange(len(is_first), device=unit.device), doubted))
    coords, amplitude = _points(cells, found, sites, ~is_clutter)
    coords, amplitude = torch.cat([plain.coords, coords], 1), torch.cat([plain.amplitude, amplitude])
    clutter = _clutter(cells, found, sites, is_clutter) if is_clutter.any() else None
    return Edit(members.any(0), coords, amplitude, clutter, float(abs_squared(rest[doubted]).sum()))


def revisions(cells: Cells) -> Iterator[Edit]:
    """Fewer or better points in place of the sources of a cell, where that is predicted to pay.

    Targets that share a cell can start in a wrong alias together, from which no single move leads out.
    """
    fit = cells.fit
    if not (cells.are_shared or fit.objective.clutter.cells):
        return
    leaders, members = cells.groups()
    points = members[:, : fit.order]
    has_clutter, is_shared = members[:, fit.order :].any(1), points.sum(1) > 1
    if not (chosen := has_clutter | is_shared).any() or cells.space.size < 3:  # any echo is one wave in two
        return
    leaders, members, points, has_clutter = (x[chosen] for x in (leaders, members, points, has_clutter))
    if fit.likelihood.readings.floor is not None:  # such points may explain wrong bits
        for leader, group in zip(leaders[points.sum(1) > 2], members[points.sum(1) > 2], strict=True):
            yield Edit(group.index_fill(0, leader, False), fit.coords[:, :0], fit.amplitude[:0])
    most = min(MOST_WAVES if has_clutter.any() else int(points.sum(1).max()), cells.space.size // 2)
    options = cells.explained(cells.sites[:, leaders], cells.energy[leaders], members, most)
    costs, present = options.explanations, cells.present_cost(leaders, members)
    prior = speed_penalty(cells, options, cells.energy[leaders], members) * fit.is_cluttered
    found, sites, _ = options.pick(costs.clean_cost + prior)
    pays = found.clean_cost < torch.minimum(
        present - (SMALL_GAIN if fit.objective.is_dense else RULED_OUT), costs.cost.amin(1) + RULED_OUT
    )
    # Cells couple in a dense fit, so there each is tried by itself.
    for some in torch.diag(pays)[pays] if fit.objective.is_dense else pays[None][pays.any()[None]]:
        yield Edit(members[some].any(0), *_points(cells, found, sites, some))


def faded(cells: Cells) -> Tensor:
    """(source,): the clutter cells that others have left with less than a target needs."""
    is_clutter = torch.arange(cells.fit.sources, device=cells.energy.device) >= cells.fit.order
    return is_clutter & (cells.energy < cells.thresholds.median)


def _noise_beside(cells: Cells, seen: Tensor, vectors: Tensor) -> Tensor:
    """(site,): the most that white noise can put into a cell, judged by what else is at its range."""
    weights, waveforms = cells.fit.local.weights * cells.fit.local.steering.pulse_energy, seen.shape[1]
    total = int((weights > 0).sum()) * waveforms
    count, energy = max(total - cells.space.size, 1), (abs_squared(seen) / weights.clamp_min(1e-300)).sum((1, 2, 3))
    excess = energy - abs_squared(vectors).sum(1) - count + 2 * math.sqrt(count)
    return 1 + excess.clamp_min(0) * (weights.max() / (weights.sum() * waveforms * count / total))


def _points(cells: Cells, found: Explanations, sites: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    is_wave = (found.amplitude != 0) & chosen[:, None]
    return cells.coords(found, sites).transpose(0, 1)[:, is_wave], found.amplitude[is_wave]


def _clutter(cells: Cells, found: Explanations, sites: Tensor, chosen: Tensor) -> tuple[Clutter, Tensor]:
    """Cells whose gains are expected to be those of their waves."""
    found, sites, space = Explanations(*(x[chosen] for x in found)), sites[chosen], cells.space
    waves = (found.amplitude[:, None] @ space.waves(found.cosines)[:, 0])[:, 0]
    step, spread = sites.new_tensor(cells.axes.cell).expand_as(sites), space.spread(found.level)
    clutter = Clutter(
        sites, step, space.gains(waves), spread, found.occam + cells.thresholds.median * (DOPPLER in cells.axes)
    )
    rest = space.gains(found.rest * (1 - space.softening(found.level).square()))
    return clutter, clutter.joined(rest / spread[:, None, None], 0 * sites)
