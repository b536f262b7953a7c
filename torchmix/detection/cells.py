"""A fit's echo by range-Doppler cells, and how few plane waves and a diffuse rest explain each."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.detection.thresholds import Thresholds
from torchmix.detection.waves import ChannelSpace, Explanations
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import CELL_ERROR, MOST_USED, MOST_WAVES, SAME_PEAK, SMALL_GAIN
from torchmix.model.axes import DIRECTIONS, DOPPLER, RANGE_DOPPLER
from torchmix.model.phases import slowest_alias, wrap
from torchmix.model.tensors import abs_squared, real_parts


class Options(NamedTuple):
    """The explanations (cell, option) of some cells, at each Doppler alias."""

    explanations: Explanations
    sites: Tensor  # (cell, option, axis)
    vectors: Tensor  # (cell, dimension) at the first alias

    def pick(self, cost: Tensor) -> tuple[Explanations, Tensor]:
        """For each cell, the option with the least of a (cell, option) cost."""
        best = cost.argmin(1)
        return self.explanations.pick(best), self.sites[torch.arange(len(best), device=best.device), best]

    def select(self, cells: Tensor) -> "Options":
        return Options(
            Explanations(*(field[cells] for field in self.explanations)), self.sites[cells], self.vectors[cells]
        )


def most_waves(fit: Fit) -> int:
    """How many plane waves in one cell leave enough of its dimensions to show whether they fit."""
    pairs = fit.likelihood.radar.receivers * fit.likelihood.radar.transmitters
    return max(1, min(int(MOST_USED * pairs / (1 + fit.axes.directions / 2)), MOST_WAVES))


class Cells:
    """A *site* is a source's range and Doppler. Sites whose Dopplers are aliases of each other are one cell."""

    def __init__(self, fit: Fit, thresholds: Thresholds) -> None:
        self.fit, self.thresholds, self.axes = fit, thresholds, fit.axes.only(RANGE_DOPPLER)
        self.sites = fit.coords[fit.axes.directions : fit.axes.located]  # (axis, source)
        self._local = fit.local

    @cached_property
    def space(self) -> ChannelSpace:
        return ChannelSpace(self.fit.local.steering, self.fit.local.weights, self.thresholds.period)

    @cached_property
    def near(self) -> Tensor:
        """(source, source): whether they are in one cell."""
        return self.apart(self.sites) < SAME_PEAK

    @property
    def are_shared(self) -> bool:
        return int(self.near.sum()) > len(self.near)

    def through(self, window: Tensor, residual: Tensor) -> "Cells":
        """With a `Local.residual` under a (pulse, fast) window of mean 1, which keeps distant echoes out of a cell."""
        other, local = copy.copy(self), self._local
        slope = real_parts(residual * window, 3).to(local.slope) * (-2 / local.whitening)
        other.space, other._local = self.space, replace(local, slope=slope)
        return other

    def apart(self, sites: Tensor) -> Tensor:
        """(site, source) in cells."""
        return self.axes.apart(sites, self.sites, self.thresholds.period)

    def offsets(self, sites: Tensor, origins: Tensor) -> Tensor:
        """(axis, ...) the shortest, with Doppler aliases taken as one."""
        periods = (self.thresholds.period if name == DOPPLER else 1 for name in self.axes.names)
        return torch.stack([*map(slowest_alias, sites - origins, periods)]) if self.axes.names else sites - origins

    def vectors(self, sites: Tensor, nats: Tensor, members: Tensor | None = None) -> Tensor:
        """(site, dimension): the residual at (axis, site) sites, with the echo of their (site, source) members."""
        local = self._local
        return self.space.of_correlations(local.steering.by_pair(local.demodulated(sites, nats, members)))

    def groups(self) -> tuple[Tensor, Tensor]:
        """The strongest source of each cell, and a (cell, source) mask of its members."""
        rank = self.fit.strength.argsort(stable=True).argsort()
        near = self.near
        leaders = (~(near & (rank > rank[:, None])).any(1)).nonzero()[:, 0]
        claims = near[leaders] * (1 + rank[leaders, None])
        return leaders, (claims == claims.amax(0)) & (claims > 0)

    def centres(self, leaders: Tensor, members: Tensor) -> Tensor:
        """(axis, cell): the members' mean site, by energy, in their leader's alias."""
        gaps, share = self.offsets(self.sites[:, None], self.sites[:, leaders, None]), members * self.fit.strength
        return self.sites[:, leaders] + (gaps * share).sum(2) / share.sum(1).clamp_min(1e-30)

    def aliases(self, sites: Tensor) -> Tensor:
        """(axis, site, alias), each site itself first."""
        period = self.thresholds.period
        sites = sites[..., None].repeat(1, 1, period)
        if period > 1:
            sites[0] = wrap(sites[0] + torch.arange(period).to(sites) * (2 * math.pi / period))
        return sites

    def explained(
        self, sites: Tensor, members: Tensor, most: int, starts: int = 1, noise: Tensor | None = None
    ) -> Options:
        """The echo of each site's members by up to `most` waves. `noise` (site,) is the level there, if not 1."""
        period, count, sites = self.thresholds.period, sites.shape[1], self.aliases(sites).flatten(1)
        members = members.repeat_interleave(period, 0)
        vectors = self.vectors(sites, (members.to(sites) @ self.fit.strength).clamp_max(CELL_ERROR**-2), members)
        unit = (
            torch.ones_like(vectors[:, :1].real) if noise is None else noise.sqrt().repeat_interleave(period)[:, None]
        )
        # Out of focus at a wrong alias, a migrating echo loses energy, which no wave there explains.
        energy = abs_squared(vectors / unit).sum(1).view(count, period)
        found = self.space.explain(vectors / unit, most, starts, (energy.amax(1, keepdim=True) - energy).flatten())
        penalty = self.thresholds.penalty(self.fit.axes, self.coords(found, sites.mT[:, None])[..., :1])[..., 0]
        found = found._replace(cost=found.cost + penalty, clean_cost=found.clean_cost + penalty)
        fields = (*found, sites.mT[:, None].expand(-1, found.cost.shape[1], -1))
        *explanations, each = (x.unflatten(0, (count, period)).flatten(1, 2) for x in fields)
        return Options(Explanations(*explanations), each, (vectors / unit)[::period])

    def coords(self, found: Explanations, sites: Tensor) -> Tensor:
        """(..., axis, wave) on the fit's axes, for explanations at (..., axis) sites."""
        cosines = found.cosines.mT
        located = torch.cat([cosines, sites[..., None].expand(*cosines.shape[:-2], -1, cosines.shape[-1])], -2)
        located = self.fit.axes.only(DIRECTIONS + RANGE_DOPPLER).confined(located)
        coords = torch.nn.functional.pad(located, (0, 0, 0, len(self.fit.axes) - self.fit.axes.located))
        return self.fit.local.steering.from_plane_wave(coords)

    def cost_as_points(self, leaders: Tensor, members: Tensor) -> Tensor:
        """(cell,) of the members as the points that they are, to compare with that of an explanation."""
        strength = self.fit.strength
        rest = self.vectors(self.sites[:, leaders], torch.ones_like(strength[leaders]))
        return members.to(strength) @ self.space.occam(strength) + abs_squared(rest).sum(1)

    def better_points(self) -> list[tuple[Tensor, Tensor]]:
        """Coordinates and amplitudes with fewer or better points in one cell, for each where that should pay.

        Targets that share a cell can start in a wrong alias together, from which no single move leads out.
        """
        if not self.are_shared or self.space.size < 3:  # any echo is one wave in two dimensions
            return []
        leaders, members = self.groups()
        leaders, members = (x[members.sum(1) > 1] for x in (leaders, members))
        options = self.explained(
            self.sites[:, leaders], members, min(int(members.sum(1).max()), self.space.size // 2), 3
        )
        found, sites = options.pick(options.explanations.clean_cost)
        pays = found.clean_cost < self.cost_as_points(leaders, members) - SMALL_GAIN
        coords, fit = self.coords(found, sites), self.fit
        return [
            (
                torch.cat([fit.coords[:, ~members[cell]], coords[cell, :, : found.waves[cell]]], 1),
                torch.cat([fit.amplitude[~members[cell]], found.amplitude[cell, : found.waves[cell]]]),
            )
            for cell in pays.nonzero()[:, 0].tolist()
        ]
