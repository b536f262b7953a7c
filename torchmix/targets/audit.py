"""A fit's points, line by line: which to believe, what to try in their place, and what to report if they are not."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchmix.faults.evidence import MARGIN
from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import DiffuseLine
from torchmix.model.steering import wrap
from torchmix.targets.lines import Explanation, LineSpace
from torchmix.targets.order import RULED_OUT, Prior
from torchmix.targets.spots import CROWDED_CELLS, Spot

_MOST_WAVES, _MOST_POINTS = 4, 8  # that are reported for a diffuse line, and that are tried in its place
_MOST_CHANNELS = 256  # of a line that is fitted as a whole; a larger one is left to points


class Line(NamedTuple):
    members: np.ndarray  # sources, strongest first
    doppler: float  # the slowest alias
    vector: np.ndarray
    cost: float  # of the members as points
    diffuse: float  # of some of them and a diffuse rest
    fewer: float  # likewise, but not of all


class Audit:
    """The *sources* of a fit are its points and then its diffuse lines."""

    def __init__(self, fit: Fit, prior: Prior) -> None:
        local, likelihood, (place, amplitude) = fit.local, fit.fitter.likelihood, fit.point[:2]
        self._fit, self._prior, self._span = fit, prior, 2 * math.pi / prior.period
        weights = likelihood.by_sample(local.terms.curvature * local.whitening**2).mean(-1) / 2
        self._space = LineSpace(local.echo.steering, weights, prior.period, fit.fitter.cell[0])
        self._residual = (
            -torch.view_as_complex(likelihood.by_sample(local.slope * local.whitening)).numpy(force=True) / 2
        )
        self._diffuse = diffuse_lines(fit)
        echoes = [local.echo.steering.atoms(*place) * amplitude[:, None, None]]
        echoes += [line.offset(errors)[None] for line, errors in self._diffuse.items()]
        self._echoes = (torch.cat(echoes) * weights).numpy(force=True)
        self._doppler = self._slowest(source_places(fit)[1].numpy(force=True).astype(float))
        self._near = abs(self._slowest(self._doppler[:, None] - self._doppler)) < CROWDED_CELLS * fit.fitter.cell[1]
        self._ranking = np.argsort(-(abs(self._echoes) ** 2).sum((1, 2)))

    def filling(self, place: Tensor) -> tuple[float, Callable[[], Fit]]:
        """The evidence for a diffuse rest on the line through an (axis,) place, and how to fit it."""
        fit, space, doppler = self._fit, self._space, self._slowest(float(place[1]))
        rest = space.project(self._residual, doppler)
        nothing = space.peel(rest, rest[None][:0])[0]

        def fill() -> Fit:
            # Points at nearly its Doppler become part of the line, whose gains are expected to be theirs.
            own = abs(self._slowest(self._doppler[: fit.order] - doppler)) < fit.fitter.cell[1] / 4
            members, kept = np.flatnonzero(own), np.flatnonzero(~own)
            where = place.clone()
            where[1] = self._doppler[self._ranking[np.isin(self._ranking, members)][0]] if own.any() else doppler
            channels = space.channels(space.project(self._echoes[members].sum(0), float(where[1])))
            price = float(
                (self._prior.isolated + 1.5 * (fit.strength[members] / self._prior.isolated).clamp_min(1).log()).sum()
            )
            line = DiffuseLine(
                fit.fitter.steering,
                where,
                place.new_tensor(fit.fitter.cell),
                fit.point.amplitude.new_tensor(channels),
                space.spread(nothing.level),
                price,
            )
            targets = fit.point.place[:, kept], fit.point.amplitude[kept]
            return fit.fitter.changed(fit, flaws=(*fit.fitter.flaws, line), targets=targets)

        fits = 2 < space.size <= _MOST_CHANNELS and 2 * (len(fit.parameters) + 2 * space.size) < fit.readings
        return nothing.cost_without_rest - nothing.cost - MARGIN if fits else 0, fill

    def refits(self, only_last: bool = False) -> Iterator[Fit]:
        """Fits in which fewer or better points take the place of a line's sources."""
        fit, (place, amplitude) = self._fit, self._fit.point[:2]
        for line in self._lines([len(self._doppler) - 1] if only_last else self._ranking):
            points = line.members[line.members < fit.order]
            lines = [flaw for k, flaw in enumerate(self._diffuse, fit.order) if k in line.members]
            if len(points) < 2 and not lines:
                continue
            if len(points) > 2 and fit.fitter.likelihood.readings.floor is not None:  # they may explain wrong bits
                kept = np.setdiff1d(np.arange(fit.order), points[1:])
                yield fit.fitter.changed(fit, targets=(place[:, kept], amplitude[kept]))
            most = min(_MOST_POINTS if lines else len(points), self._space.size // 2)
            options = list(self._space.explain(line.vector, most, thorough=bool(lines) or len(points) > 2))
            best = min(options, key=lambda option: option.cost_without_rest)
            diffuse = min(line.diffuse, *(option.cost for option in options))
            if best.cost_without_rest < min(line.cost - 1, diffuse + RULED_OUT):
                kept = np.setdiff1d(np.arange(fit.order), points)
                new = place.new_tensor(np.stack([best.sine, self._alias(line.doppler, best.alias)]))
                targets = (
                    torch.cat([place[:, kept], new], 1),
                    torch.cat([amplitude[kept], amplitude.new_tensor(best.amplitude)]),
                )
                yield fit.fitter.changed(fit, flaws=[f for f in fit.fitter.flaws if f not in lines], targets=targets)

    def diffuse_groups(self) -> Iterator[tuple[list[int], list[Spot]]]:
        """The points of each chain of sources that the data do not bear out, and the spots that stand for it."""
        order, lines = self._fit.order, list(self._lines(self._ranking))
        fast = np.r_[self._prior.is_fast(self._fit.point.place).cpu().numpy(), np.zeros(len(self._diffuse), bool)]
        doubted = [line for line in lines if line.cost > line.diffuse + RULED_OUT]
        # One such line shows that the scene or the array is not ideal, and then a fast Doppler needs proof.
        needed = RULED_OUT if doubted else 0
        doubted += [
            line
            for line in lines
            if fast[line.members].any() and line.cost > line.fewer - needed and (needed or len(line.members) > 1)
        ]
        labels = connected_components(self._near, directed=False)[1] if doubted else np.zeros(0)
        for label in sorted({labels[line.members[0]] for line in doubted}):
            members = np.flatnonzero(labels == label)
            yield members[members < order].tolist(), list(self._spots(members))

    def _lines(self, leaders: Iterable[int]) -> Iterator[Line]:
        done = np.full(len(self._ranking), self._space.size < 3)  # any echo is one wave in two dimensions
        for leader in leaders:
            if not done[leader]:
                members, doppler = self._ranking[self._near[leader, self._ranking]], self._doppler[leader]
                done[members] = True
                waves = self._space.project(self._echoes[members], doppler)
                vector = waves.sum(0) + self._space.project(self._residual, doppler)
                are_points = members.max() < self._fit.order
                peeled = self._space.peel(vector, waves[: math.ceil(self._space.size / 1.5) * are_points])
                cost = min(explanation.cost_without_rest for explanation in peeled) if are_points else math.inf
                diffuse = [explanation.cost for explanation in peeled]
                yield Line(members, doppler, vector, cost, min(diffuse), min(diffuse[: len(members)]))

    def _spots(self, members: np.ndarray) -> Iterator[Spot]:
        """The chain's echo is taken apart line by line, from its highest peak in Doppler down."""
        space, cell = self._space, self._fit.fitter.cell[1]
        echo = self._echoes[members].sum(0) + self._residual
        grid = np.unique((self._doppler[members, None] / cell * 8).round() + np.arange(-4, 5)) * cell / 8
        for count in range(len(members)):
            energy = (abs(space.project(echo, grid)) ** 2).sum(-1)
            if not len(grid) or (count and energy.max() < space.size + self._prior.isolated):
                break
            fine = grid[energy.argmax()] + np.linspace(-1, 1, 17) * cell / 16
            doppler = float(fine[(abs(space.project(echo, fine)) ** 2).sum(-1).argmax()])
            vector = space.project(echo, doppler)
            yield from self._waves(vector, doppler)
            echo = echo - space.restore(vector, doppler)
            grid = grid[abs(self._slowest(grid - doppler)) >= cell]

    def _waves(self, vector: np.ndarray, doppler: float) -> Iterator[Spot]:
        space, like = self._space, self._fit.point.place
        nothing = space.peel(vector, vector[None][:0])[0]
        most = int(np.clip(space.size // 3, 1, _MOST_WAVES))
        level = min(space.explain(vector, 1, nothing.level), key=lambda e: e.cost).level
        options = [
            e
            for e in space.explain(vector, most, level)
            if np.diff(np.sort(e.sine)).min(initial=2) > CROWDED_CELLS * self._fit.fitter.cell[0]
        ]

        def places(explanation: Explanation) -> Tensor:
            return like.new_tensor(np.stack([explanation.sine, self._alias(doppler, explanation.alias)]))

        def price(explanation: Explanation) -> float:
            place = places(explanation)
            unproved = explanation.cost + RULED_OUT > nothing.cost
            fast = bool(self._prior.is_fast(place)[0]) * (math.inf if unproved else RULED_OUT)
            return explanation.cost + fast + float(self._prior.surcharge(place).sum())

        best = min(options, key=price)
        sine_std, energy = space.deviations(best)
        spread = np.sqrt(2 * energy * space.pulse.var() + 0.1) ** -1
        for wave, rivals in enumerate(space.rival_places(vector, best, RULED_OUT)):
            aliases = [like.new_tensor([sine, self._alias(doppler, alias)]) for alias, sine in rivals]
            aliases = [place for place in aliases if not self._prior.is_outside(place[:, None])]
            std = like.new_tensor([sine_std[wave], spread[wave]])
            yield Spot(places(best)[:, wave], complex(best.amplitude[wave]), std, aliases, extended=True)

    def _alias(self, doppler: float, alias: Any) -> Any:
        return doppler + 2 * math.pi * alias / self._prior.period

    def _slowest(self, doppler: Any) -> Any:
        return (doppler + self._span / 2) % self._span - self._span / 2


def diffuse_lines(fit: Fit) -> dict[DiffuseLine, Tensor]:
    return {flaw: errors for flaw, errors in fit.fitter.errors_of(fit.point).items() if isinstance(flaw, DiffuseLine)}


def is_cluttered(fit: Fit) -> bool:
    """Whether the scene is known not to be points. Long searches for the best points are then wasted."""
    return any(isinstance(flaw, DiffuseLine) for flaw in fit.fitter.flaws)


def source_places(fit: Fit) -> Tensor:
    """(axis, source), with a sine of zero for diffuse lines."""
    lines = [
        torch.nn.functional.pad(line.place(errors), (1, 0))[:, None] for line, errors in diffuse_lines(fit).items()
    ]
    return torch.cat([fit.point.place, *lines], 1)


def is_on_a_line(fit: Fit, prior: Prior, place: Tensor) -> bool:
    apart = wrap((source_places(fit)[1] - place[1]) * prior.period).abs() / prior.period
    return bool((apart < CROWDED_CELLS * fit.fitter.cell[1]).any())
