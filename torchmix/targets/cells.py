"""A fit's echo by range-Doppler cells: which of them are points, which are clutter, and what to report of those."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.clutter import Clutter
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import MOST_PAIRS, MOST_WAVES, ROUGH, RULED_OUT, SAME_PEAK, TEST_MARGIN, Effort
from torchmix.model.axes import DOPPLER, RANGE_DOPPLER
from torchmix.model.phases import wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.matching import Candidates
from torchmix.targets.thresholds import Thresholds
from torchmix.targets.waves import ChannelSpace, Explanations, least_squares


class Edit(NamedTuple):
    """Sources to take out of a fit, and others to put in."""

    dropped: Tensor  # (source,) mask
    coords: Tensor
    amplitude: Tensor
    clutter: tuple[Clutter, Tensor] | None = None  # with its errors

    def refit(self, fit: Fit, effort: Effort = ROUGH) -> Fit:
        kept, old = ~self.dropped, fit.objective.clutter
        coords, amplitude = (x[..., kept[: fit.order]] for x in fit.parameters[:2])
        cells, errors = old.select(kept[fit.order :]), old.by_cell(fit.objective.clutter_errors(fit.parameters))
        errors = errors[kept[fit.order :]].flatten()
        if self.clutter:
            cells, errors = cells.plus(self.clutter[0]), torch.cat([errors, self.clutter[1]])
        targets = torch.cat([coords, self.coords], 1), torch.cat([amplitude, self.amplitude])
        return fit.changed(targets=targets, clutter=(cells, errors), effort=effort)


class Options(NamedTuple):
    """The explanations (cell, option) of some cells, at each Doppler alias."""

    explanations: Explanations
    sites: Tensor  # (cell, option, axis)
    vectors: Tensor  # (cell, option, dimension)

    def pick(self, cost: Tensor) -> tuple[Explanations, Tensor, Tensor]:
        best = cost.argmin(1)
        rows = torch.arange(len(best), device=best.device)
        return self.explanations.pick(best), self.sites[rows, best], self.vectors[rows, best]


class Cells:
    """A *site* is a source's range and Doppler. Sites whose Dopplers are aliases of each other are one cell."""

    def __init__(self, fit: Fit, thresholds: Thresholds) -> None:
        self.fit, self.thresholds, self.axes = fit, thresholds, fit.axes.only(RANGE_DOPPLER)
        clutter = fit.objective.clutter
        self._cell_sites, self._gains = clutter.at(fit.objective.clutter_errors(fit.parameters))
        self.sites = torch.cat([self.axes.taken(fit.coords, fit.axes), self._cell_sites], 1)  # (axis, source)
        # The more clutter has been seen, the less proof the next cell needs.
        self._margin = max(TEST_MARGIN - 2 * math.log1p(clutter.cells), 0)

    @cached_property
    def space(self) -> ChannelSpace:
        return ChannelSpace(self.fit.local.steering, self.fit.local.weights, self.thresholds.period)

    @cached_property
    def energy(self) -> Tensor:
        """(source,) nats."""
        return torch.cat([self.fit.strength, abs_squared(self.space.of_gains(self._gains)).sum(1)])

    def apart(self, sites: Tensor) -> Tensor:
        """(site, source) in cells."""
        return self.axes.apart(sites, self.sites, self.thresholds.period)

    def vectors(self, sites: Tensor, nats: Tensor, members: Tensor | None = None) -> Tensor:
        """(site, dimension): the residual at (axis, site) sites, with the echo of their (site, source) members."""
        local = self.fit.local
        return self.space.of_correlations(local.steering.by_pair(local.demodulated(sites, nats, members)))

    def groups(self) -> tuple[Tensor, Tensor]:
        """The strongest source of each cell, and a (cell, source) mask of its members."""
        rank = self.energy.argsort(stable=True).argsort()
        near = self.apart(self.sites) < SAME_PEAK
        leaders = (~(near & (rank > rank[:, None])).any(1)).nonzero()[:, 0]
        claims = near[leaders] * (1 + rank[leaders, None])
        return leaders, (claims == claims.amax(0)) & (claims > 0)

    def explained(
        self, sites: Tensor, nats: Tensor, members: Tensor, most: int, unit: Tensor | None = None, soften: bool = False
    ) -> Options:
        """`unit` (site,) is the noise's deviation there. If `soften`, the waves are fitted with the rest as noise."""
        period, count, space = self.thresholds.period, sites.shape[1], self.space
        sites = sites[..., None].repeat(1, 1, period)
        if period > 1:
            sites[0] = wrap(sites[0] + torch.arange(period).to(sites) * (2 * math.pi / period))
        vectors = self.vectors(sites.flatten(1), *(x.repeat_interleave(period, 0) for x in (nats, members)))
        vectors = vectors if unit is None else vectors / unit.repeat_interleave(period)[:, None]
        level = None
        if soften:
            first = space.explain(vectors, 1, level=space.judge(vectors, vectors[:, :0].real)[2])
            best = first.cost.view(count, period).argmin(1, keepdim=True)
            level = first.level.view(count, period).gather(1, best).repeat_interleave(period)
        found = space.explain(vectors, most, 3 if self._margin and not soften else 1, level)
        # Out of focus at a wrong alias, a migrating echo loses energy. That counts against the level of the rest.
        energy = abs_squared(vectors).sum(1).view(count, period)
        lost = (energy.amax(1, keepdim=True) - energy).view(-1, 1)
        plainest = found.level[:, 0].view(count, period).gather(1, found.cost[:, 0].view(count, period).argmin(1, True))
        penalty = self.thresholds.penalty(self.fit.axes, self.coords(found, sites.flatten(1).mT[:, None])[..., :1])[
            ..., 0
        ]
        found = found._replace(
            cost=found.cost + penalty + lost / plainest.repeat_interleave(period, 0),
            clean_cost=found.clean_cost + penalty + lost,
        )
        width = found.cost.shape[1]
        spread = (x[:, None].expand(-1, width, -1) for x in (sites.flatten(1).mT, vectors))
        fields = [x.unflatten(0, (count, period)).flatten(1, 2) for x in (*found, *spread)]
        return Options(Explanations(*fields[:-2]), *fields[-2:])

    def coords(self, found: Explanations, sites: Tensor) -> Tensor:
        """(..., axis, wave) on the fit's axes, for explanations at (..., axis) sites."""
        cosines = found.cosines.mT
        located = torch.cat([cosines, sites[..., None].expand(*cosines.shape[:-2], -1, cosines.shape[-1])], -2)
        return torch.nn.functional.pad(located, (0, 0, 0, len(self.fit.axes) - self.fit.axes.located))

    def additions(self, candidates: Candidates) -> Edit | None:
        """The candidates as they are, but for those whose cell is better taken as a whole. None if there are none such."""
        fit, sites = self.fit, self.axes.taken(candidates.coords, self.fit.axes)
        is_second = (self.apart(sites) < SAME_PEAK).any(1)
        if not fit.sources or not (is_second.any() or fit.objective.clutter.cells or not fit.objective.is_dense):
            return None
        space, local = self.space, fit.local
        if not 2 < space.size <= MOST_PAIRS or 2 * (fit.size + 2 * space.size) > fit.readings:
            return None
        seen = local.demodulated(sites, candidates.gain)
        rest = space.of_correlations(local.steering.by_pair(seen))
        unit = self._noise_beside(seen, rest).sqrt()
        rest, wave = rest / unit[:, None], space.of_gains(local.steering.pairs(candidates.coords))[:, None]
        own = least_squares(wave, rest) * wave[:, 0]
        none, one = space.judge(rest, rest[:, :0].real), space.judge(rest - own, abs_squared(own).sum(1, keepdim=True))
        # Errors of the channels must not pass for clutter, so at first sight a point does unless that is absurd.
        is_first = ~is_second & (one[2] < none[2] / 4) & (self._margin > 0)
        doubted = (~is_first & (one[1] > torch.minimum(one[0], none[0]) + self._margin)).nonzero()[:, 0]
        if not len(doubted):
            return None
        sites, unit = sites[:, doubted], unit[doubted]
        members = (self.apart(sites) < 1 / 4) & (torch.arange(fit.sources, device=unit.device) < fit.order)
        members &= members.cumsum(0) == 1
        nats = candidates.gain[doubted] + members.to(unit) @ self.energy
        options = self.explained(sites, nats, members, min(MOST_WAVES, space.size) // 2, unit)
        costs = options.explanations
        is_clutter = costs.cost.amin(1) + self._margin < costs.clean_cost.amin(1)
        found, sites, _ = options.pick(torch.where(is_clutter[:, None], costs.cost, costs.clean_cost))
        found = found._replace(amplitude=found.amplitude * unit[:, None], rest=found.rest * unit[:, None])
        found = found._replace(level=1 + (found.level - 1) * unit**2)
        plain = candidates.select(~torch.isin(torch.arange(len(is_first), device=unit.device), doubted))
        coords, amplitude = self._points(found, sites, ~is_clutter)
        coords, amplitude = torch.cat([plain.coords, coords], 1), torch.cat([plain.amplitude, amplitude])
        return Edit(members.any(0), coords, amplitude, self._clutter(found, sites, is_clutter))

    def revisions(self) -> Iterator[Edit]:
        """Fewer or better points in place of the sources of a cell, where that is predicted to pay.

        Targets that share a cell can start in a wrong alias together, from which no single move leads out.
        """
        fit = self.fit
        if fit.sources < 2 and not fit.objective.clutter.cells:
            return
        leaders, members = self.groups()
        points = members[:, : fit.order]
        has_clutter, is_shared = members[:, fit.order :].any(1), points.sum(1) > 1
        if not (chosen := has_clutter | is_shared).any() or self.space.size < 3:  # any echo is one wave in two
            return
        leaders, members, points, has_clutter = (x[chosen] for x in (leaders, members, points, has_clutter))
        if fit.likelihood.readings.floor is not None:  # such points may explain wrong bits
            for leader, group in zip(leaders[points.sum(1) > 2], members[points.sum(1) > 2], strict=True):
                yield Edit(group.index_fill(0, leader, False), fit.coords[:, :0], fit.amplitude[:0])
        most = min(MOST_WAVES if has_clutter.any() else int(points.sum(1).max()), self.space.size // 2)
        options = self.explained(self.sites[:, leaders], self.energy[leaders], members, most)
        costs, present = options.explanations, self.present_cost(leaders, members)
        found, sites, _ = options.pick(costs.clean_cost)
        pays = found.clean_cost < torch.minimum(present - 1, costs.cost.amin(1) + RULED_OUT)
        # Cells couple in a dense fit, so there each is tried by itself.
        for some in torch.diag(pays)[pays] if fit.objective.is_dense else pays[None][pays.any()[None]]:
            yield Edit(members[some].any(0), *self._points(found, sites, some))

    def present_cost(self, leaders: Tensor, members: Tensor) -> Tensor:
        """(cell,) of the members as the points that they are; infinite with a clutter cell among them."""
        rest = self.vectors(self.sites[:, leaders], torch.ones_like(self.energy[leaders]))
        cost = members.to(self.energy) @ self.space.occam(self.energy) + abs_squared(rest).sum(1)
        return cost.masked_fill(members[:, self.fit.order :].any(1), math.inf)

    def faded(self) -> Tensor:
        """(source,): the clutter cells that others have left with less than a target needs."""
        is_clutter = torch.arange(self.fit.sources, device=self.energy.device) >= self.fit.order
        return is_clutter & (self.energy < self.thresholds.median)

    def _noise_beside(self, seen: Tensor, vectors: Tensor) -> Tensor:
        """(site,): the most that white noise can put into a cell, judged by what else is at its range."""
        weights, waveforms = self.fit.local.weights * self.fit.local.steering.pulse_energy, seen.shape[1]
        total = int((weights > 0).sum()) * waveforms
        count, energy = max(total - self.space.size, 1), (abs_squared(seen) / weights.clamp_min(1e-300)).sum((1, 2, 3))
        excess = energy - abs_squared(vectors).sum(1) - count + 2 * math.sqrt(count)
        return 1 + excess.clamp_min(0) * (weights.max() / (weights.sum() * waveforms * count / total))

    def _points(self, found: Explanations, sites: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        is_wave = (found.amplitude != 0) & chosen[:, None]
        return self.coords(found, sites).transpose(0, 1)[:, is_wave], found.amplitude[is_wave]

    def _clutter(self, found: Explanations, sites: Tensor, chosen: Tensor) -> tuple[Clutter, Tensor]:
        """Cells whose gains are expected to be those of their waves."""
        found, sites, space = Explanations(*(x[chosen] for x in found)), sites[chosen], self.space
        waves = (found.amplitude[:, None] @ space.waves(found.cosines)[:, 0])[:, 0]
        step, spread = sites.new_tensor(self.axes.cell).expand_as(sites), space.spread(found.level)
        clutter = Clutter(
            sites, step, space.gains(waves), spread, found.occam + self.thresholds.median * (DOPPLER in self.axes)
        )
        rest = space.gains(found.rest * (1 - space.softening(found.level).square()))
        return clutter, clutter.joined(rest / spread[:, None, None], 0 * sites)
