"""A fit's echo by range-Doppler cells: which of them are points, which are clutter, and what to report of those."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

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
    TEST_LEVEL,
    TEST_MARGIN,
    Effort,
)
from torchmix.model.axes import DELAY, DIRECTIONS, DOPPLER, RANGE_DOPPLER
from torchmix.model.phases import slowest_alias, wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.matching import Candidates
from torchmix.targets.thresholds import Thresholds
from torchmix.targets.waves import ChannelSpace, Explanations, least_squares


def deviation(nats: Tensor) -> Tensor:
    """That of a Doppler or a delay, in cells."""
    return (1.5 / (nats + 1)).sqrt() / math.pi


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
        clutter, self.sites = (
            fit.objective.clutter,
            fit.coords[fit.axes.directions : fit.axes.located],
        )  # (axis, source)
        self._gains = clutter.mean
        if clutter.cells:
            sites, self._gains = clutter.at(fit.objective.clutter_errors(fit.parameters))
            self.sites = torch.cat([self.sites, sites], 1)
        # The more clutter has been seen, the less proof the next cell needs.
        self._margin = max(TEST_MARGIN - 2 * math.log1p(clutter.cells), 0)

    @cached_property
    def space(self) -> ChannelSpace:
        return ChannelSpace(self.fit.local.steering, self.fit.local.weights, self.thresholds.period)

    @cached_property
    def energy(self) -> Tensor:
        """(source,) nats."""
        if not len(self._gains):
            return self.fit.strength
        return torch.cat([self.fit.strength, abs_squared(self.space.of_gains(self._gains)).sum(1)])

    @cached_property
    def near(self) -> Tensor:
        """(source, source): whether they are in one cell."""
        return self.apart(self.sites) < SAME_PEAK

    @property
    def are_shared(self) -> bool:
        return int(self.near.sum()) > len(self.near)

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
        near = self.near
        leaders = (~(near & (rank > rank[:, None])).any(1)).nonzero()[:, 0]
        claims = near[leaders] * (1 + rank[leaders, None])
        return leaders, (claims == claims.amax(0)) & (claims > 0)

    def centres(self, leaders: Tensor, members: Tensor) -> Tensor:
        """(axis, cell): the members' mean site, by energy, in their leader's alias."""
        gaps, share = self.sites[:, None] - self.sites[:, leaders, None], members * self.energy
        for axis, name in enumerate(self.axes.names):
            gaps[axis] = slowest_alias(gaps[axis], self.thresholds.period if name == DOPPLER else 1)
        return self.sites[:, leaders] + (gaps * share).sum(2) / share.sum(1).clamp_min(1e-30)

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
            level = space.level_beside_one_wave(vectors).view(count, period).amin(1).repeat_interleave(period)
        found = space.explain(vectors, most, 1 if soften or self.fit.is_cluttered else 3, level)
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
        return torch.nn.functional.pad(
            self.fit.axes.only(DIRECTIONS + RANGE_DOPPLER).confined(located),
            (0, 0, 0, len(self.fit.axes) - self.fit.axes.located),
        )

    def additions(self, candidates: Candidates) -> Edit | None:
        """The candidates, with those replaced whose cell is better taken as a whole. None if there are none such."""
        fit, sites = self.fit, candidates.coords[self.fit.axes.directions : self.fit.axes.located]
        is_second = (self.apart(sites) < SAME_PEAK).any(1)
        if not fit.sources or (fit.grows_singly and not is_second.any()):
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
        doubted = ~is_first & (one[1] > torch.minimum(one[0], none[0]) + self._margin)
        # Deep in clutter a weak echo is quicker to fit as a cell, and the report still finds its wave.
        is_weak = (candidates.gain < BATCH_SPAN * self.thresholds.detection) & fit.objective.clutter.is_deep
        doubted = (doubted | is_weak | (self.thresholds.is_fast(self.axes, sites) & fit.is_cluttered)).nonzero()[:, 0]
        if not len(doubted):
            return None
        sites, unit = sites[:, doubted], unit[doubted]
        members = (self.apart(sites) < 1 / 4) & (torch.arange(fit.sources, device=unit.device) < fit.order)
        members &= members.cumsum(0) == 1
        nats = candidates.gain[doubted] + members.to(unit) @ self.energy
        options = self.explained(
            sites, nats, members, min(2 if fit.is_cluttered else MOST_WAVES // 2, space.size // 2), unit
        )
        # A dense fit is cheap to try both ways, and pays the margin then.
        prior = self.speed_penalty(options, nats, members)
        cost, clean_cost = options.explanations.cost + prior, options.explanations.clean_cost + prior
        is_clutter = (cost.amin(1) + self._margin * (not fit.objective.is_dense) < clean_cost.amin(1)) | is_weak[
            doubted
        ]
        found, sites, _ = options.pick(torch.where(is_clutter[:, None], cost, clean_cost))
        found = found._replace(amplitude=found.amplitude * unit[:, None], rest=found.rest * unit[:, None])
        found = found._replace(level=1 + (found.level - 1) * unit**2)
        plain = candidates.select(~torch.isin(torch.arange(len(is_first), device=unit.device), doubted))
        coords, amplitude = self._points(found, sites, ~is_clutter)
        coords, amplitude = torch.cat([plain.coords, coords], 1), torch.cat([plain.amplitude, amplitude])
        clutter = self._clutter(found, sites, is_clutter) if is_clutter.any() else None
        return Edit(members.any(0), coords, amplitude, clutter, float(abs_squared(rest[doubted]).sum()))

    def revisions(self) -> Iterator[Edit]:
        """Fewer or better points in place of the sources of a cell, where that is predicted to pay.

        Targets that share a cell can start in a wrong alias together, from which no single move leads out.
        """
        fit = self.fit
        if not (self.are_shared or fit.objective.clutter.cells):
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
        prior = self.speed_penalty(options, self.energy[leaders], members) * fit.is_cluttered
        found, sites, _ = options.pick(costs.clean_cost + prior)
        pays = found.clean_cost < torch.minimum(
            present - (SMALL_GAIN if fit.objective.is_dense else RULED_OUT), costs.cost.amin(1) + RULED_OUT
        )
        # Cells couple in a dense fit, so there each is tried by itself.
        for some in torch.diag(pays)[pays] if fit.objective.is_dense else pays[None][pays.any()[None]]:
            yield Edit(members[some].any(0), *self._points(found, sites, some))

    def speed_penalty(self, options: Options, nats: Tensor, members: Tensor) -> Tensor:
        """(cell, option): the log odds against a fast alias, from the other sources.

        They follow the share of the energy at other ranges that is fast. A cell beside a stronger slow one is likely a
        part of that object, and more things stand still than move at just the speed that looks like it.
        """
        is_fast = self.thresholds.is_fast(self.axes, options.sites.mT)
        if self.thresholds.period == 1:
            return torch.zeros_like(options.explanations.cost)
        sites, others = options.sites[:, 0].mT, self.energy * ~members
        are_fast, is_near = self.thresholds.is_fast(self.axes, self.sites), self.apart(sites) < 3
        ranges = self.axes.only([DELAY])
        afar = others * (ranges.apart(ranges.taken(sites, self.axes), ranges.taken(self.sites, self.axes)) > 3)
        odds = (afar @ are_fast.to(afar) / afar.sum(1).clamp_min(1e-30)).square() + TEST_LEVEL / 100
        strongest, neighbour = (others * is_near).max(1)
        beside = 3 * RULED_OUT * ((strongest > nats) & ~are_fast[neighbour])
        still = self.still_odds(sites, nats / options.explanations.level.amin(1)).clamp_min(0)
        return (beside - odds.log() + still)[:, None] * is_fast

    def still_odds(self, sites: Tensor, nats: Tensor) -> Tensor:
        """The log odds that echoes of so many nats stand still, if half of all things do."""
        std = deviation(nats) * self.axes.cell_of(DOPPLER)
        slow = slowest_alias(self.axes.get(sites, DOPPLER), self.thresholds.period)
        return (math.sqrt(2 * math.pi) / std).log() - (slow / std).square() / 2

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
