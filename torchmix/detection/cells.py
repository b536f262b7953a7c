"""A fit's echo by range-Doppler cells, and how few plane waves and a diffuse rest explain each."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.detection.thresholds import Thresholds
from torchmix.detection.waves import ChannelSpace, Explanations
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import SAME_PEAK
from torchmix.model.axes import DIRECTIONS, DOPPLER, RANGE_DOPPLER
from torchmix.model.phases import slowest_alias, wrap
from torchmix.model.tensors import abs_squared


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
        self.sites = fit.coords[fit.axes.directions : fit.axes.located]  # (axis, source)
        self._gains = clutter.mean
        if clutter.cells:
            sites, self._gains = clutter.at(fit.objective.clutter_errors(fit.parameters))
            self.sites = torch.cat([self.sites, sites], 1)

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
        # Out of focus at a wrong alias, a migrating echo loses energy. That counts against the level of the rest, and
        # of what an extended echo spills beside its site, which changes with the focus too.
        energy = abs_squared(vectors).sum(1).view(count, period)
        sharpest = energy.amax(1, keepdim=True)
        lost, spill = sharpest - energy, (nats[:, None] - sharpest).clamp_min(0) / (9 * space.size)
        plainest = found.level[:, 0].view(count, period).gather(1, found.cost[:, 0].view(count, period).argmin(1, True))
        first_waves = self.coords(found, sites.flatten(1).mT[:, None])[..., :1]
        penalty = self.thresholds.penalty(self.fit.axes, first_waves)[..., 0]
        found = found._replace(
            cost=found.cost + penalty + (lost / (plainest + spill)).view(-1, 1),
            clean_cost=found.clean_cost + penalty + (lost / (1 + spill)).view(-1, 1),
        )
        width = found.cost.shape[1]
        spread = (x[:, None].expand(-1, width, -1) for x in (sites.flatten(1).mT, vectors))
        fields = [x.unflatten(0, (count, period)).flatten(1, 2) for x in (*found, *spread)]
        return Options(Explanations(*fields[:-2]), *fields[-2:])

    def coords(self, found: Explanations, sites: Tensor) -> Tensor:
        """(..., axis, wave) on the fit's axes, for explanations at (..., axis) sites."""
        cosines = found.cosines.mT
        located = torch.cat([cosines, sites[..., None].expand(*cosines.shape[:-2], -1, cosines.shape[-1])], -2)
        located = self.fit.axes.only(DIRECTIONS + RANGE_DOPPLER).confined(located)
        coords = torch.nn.functional.pad(located, (0, 0, 0, len(self.fit.axes) - self.fit.axes.located))
        return self.fit.local.steering.from_plane_wave(coords)

    def present_cost(self, leaders: Tensor, members: Tensor) -> Tensor:
        """(cell,) of the members as the points that they are; infinite with a clutter cell among them."""
        rest = self.vectors(self.sites[:, leaders], torch.ones_like(self.energy[leaders]))
        cost = members.to(self.energy) @ self.space.occam(self.energy) + abs_squared(rest).sum(1)
        return cost.masked_fill(members[:, self.fit.order :].any(1), math.inf)
