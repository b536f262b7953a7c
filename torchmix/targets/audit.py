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
from torchmix.fitting.flaws import DiffuseLine, Flaw
from torchmix.model.steering import wrap
from torchmix.targets.lines import Explanation, LineSpace
from torchmix.targets.order import RULED_OUT, Prior
from torchmix.targets.spots import CROWDED_CELLS, Spot

_MOST_WAVES, _MOST_POINTS = 4, 8  # that are reported for a diffuse line, and that are tried in its place
_REACH_CELLS = 3.0  # sources further from a peak add only sidelobes to it
_MOST_CHANNELS = 256  # of a line that is fitted as a whole; a larger one is left to points


class Edit(NamedTuple):
    """Sources to take out of a fit, and others to put in."""

    points: list[int]
    lines: list[DiffuseLine]
    place: Tensor
    amplitude: Tensor
    new_lines: list[DiffuseLine]

    @classmethod
    def of(cls, fit: Fit, **changes: Any) -> "Edit":
        return cls([], [], fit.point.place[:, :0], fit.point.amplitude[:0], [])._replace(**changes)

    @staticmethod
    def applied(fit: Fit, edits: Iterable["Edit"]) -> tuple[list[Flaw], tuple[Tensor, Tensor]]:
        """The flaws and the targets after them all. One that touches what an earlier one took out is passed over."""
        gone: set[int | Flaw] = set()
        done = []
        for edit in edits:
            if not gone & {*edit.points, *edit.lines}:
                gone.update(edit.points, edit.lines)
                done.append(edit)
        kept = [k for k in range(fit.order) if k not in gone]
        flaws = [flaw for flaw in fit.fitter.flaws if flaw not in gone] + [
            line for edit in done for line in edit.new_lines
        ]
        place = torch.cat([fit.point.place[:, kept], *(edit.place for edit in done)], 1)
        return flaws, (place, torch.cat([fit.point.amplitude[kept], *(edit.amplitude for edit in done)]))

    def refit(self, fit: Fit) -> Fit:
        flaws, targets = self.applied(fit, [self])
        return fit.fitter.changed(fit, flaws=flaws, targets=targets)


class Line(NamedTuple):
    members: np.ndarray  # sources, strongest first
    site: np.ndarray
    vector: np.ndarray
    cost: float  # of the members as points
    diffuse: float  # of some of them and a diffuse rest
    fewer: float  # likewise, but not of all


class Audit:
    """The *sources* of a fit are its points and then its diffuse lines.

    A *site* is a place without its sine: the slowest alias of the Doppler and, in a raw frame, the delay.
    """

    def __init__(self, fit: Fit, prior: Prior) -> None:
        local, (place, amplitude) = fit.local, fit.point[:2]
        self._fit, self._prior, self._fast = fit, prior, fit.fitter.steering.fast
        weights = local.weights * (1 if self._fast is None else self._fast.energy)
        self._space = LineSpace(local.echo.steering, weights, prior.period, fit.fitter.cell[0])
        self._cell = np.array(fit.fitter.cell[1:])
        self._span = 2 * math.pi / np.array([prior.period, 1])[: len(self._cell)]
        self._diffuse, places = diffuse_lines(fit), source_places(fit)
        echoes = [local.echo.steering.atoms(*place[:2]) * amplitude[:, None, None]]
        echoes += [line.offset(errors)[None] for line, errors in self._diffuse.items()]
        self._echoes = (torch.cat(echoes) * weights).numpy(force=True)
        self._factors = None if self._fast is None else self._fast.factor(*places[1:]).numpy(force=True)
        self._sites = self._folded(places[1:].mT.numpy(force=True).astype(float))
        self._ranking = np.argsort(-(abs(self._echoes) ** 2).sum((1, 2)))

    def filling(self, place: Tensor) -> tuple[float, Callable[[], Edit]]:
        """The evidence for a diffuse rest on the line through an (axis,) place, and how to fit it."""
        fit, space, site = self._fit, self._space, self._site_of(place)
        rest = space.project(self._samples(self._ranking[:0], site), site[0])
        nothing = space.peel(rest, rest[None][:0])[0]
        fits = 2 < space.size <= _MOST_CHANNELS and 2 * (len(fit.parameters) + 2 * space.size) < fit.readings
        return nothing.cost_without_rest - nothing.cost - MARGIN if fits else 0, lambda: self._filled(
            site, nothing.level
        )

    def additions(self, places: Tensor, amplitudes: Tensor) -> list[Edit]:
        """For each of many candidates: itself, or its whole line if no few plane waves explain that."""
        return [
            self._line_in_place_of(place) or Edit.of(self._fit, place=place[:, None], amplitude=amplitude[None])
            for place, amplitude in zip(places.mT, amplitudes, strict=True)
        ]

    def replacements(self, only_last: bool = False, margin: float = 0.0) -> Iterator[Edit]:
        """Fewer or better points in place of a line's sources. They must promise to be `margin` nats better."""
        fit = self._fit
        for line in self._lines([len(self._sites) - 1] if only_last else self._ranking, least=2):
            points = line.members[line.members < fit.order].tolist()
            lines = [flaw for k, flaw in enumerate(self._diffuse, fit.order) if k in line.members]
            if len(points) > 2 and fit.fitter.likelihood.readings.floor is not None:  # they may explain wrong bits
                yield Edit.of(fit, points=points[1:])
            most = min(_MOST_POINTS if lines else len(points), self._space.size // 2)
            options = list(self._space.explain(line.vector, most, thorough=bool(lines) or len(points) > 2))
            best = min(options, key=lambda option: option.cost_without_rest)
            diffuse = min(line.diffuse, *(option.cost for option in options))
            if best.cost_without_rest + margin < min(line.cost - 1, diffuse + RULED_OUT):
                yield Edit(points, lines, *self._targets(best, line.site), [])

    def diffuse_groups(self) -> Iterator[tuple[list[int], list[Spot]]]:
        """The points of each chain of sources that the data do not bear out, and the spots that stand for it."""
        order, lines = self._fit.order, list(self._lines(self._ranking))
        fast = np.r_[self._prior.is_fast(self._fit.point.place).cpu().numpy(), np.zeros(len(self._diffuse), bool)]
        doubted = [line for line in lines if line.cost > line.diffuse + RULED_OUT]
        # One such line shows that the scene or the array is not ideal, and then a fast Doppler needs proof.
        needed = RULED_OUT if doubted or is_cluttered(self._fit) else 0
        for line in (line for line in lines if fast[line.members].any() and (needed or len(line.members) > 1)):
            # Beside a stronger slow source, it is what an error between the transmitters looks like.
            if line.cost > line.fewer - needed or (needed and not fast[line.members[0]]):
                doubted.append(line)
        if doubted:
            labels = connected_components(
                self._cells_from(self._sites[:, None], self._sites) < CROWDED_CELLS, directed=False
            )[1]
            for label in sorted({labels[line.members[0]] for line in doubted}):
                members = self._ranking[labels[self._ranking] == label]
                yield members[members < order].tolist(), list(self._spots(members))

    def _samples(self, members: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Weighted (rx, pulse): what the fit leaves at a site's delay, and the echo of some sources there."""
        return self._residual(site) + self._echoes_at(members, site).sum(0)

    def _residual(self, site: np.ndarray) -> np.ndarray:
        residual = self._fit.local.residual
        return (residual if self._fast is None else residual @ self._factor(site).conj()).numpy(force=True)

    def _echoes_at(self, members: np.ndarray, site: np.ndarray) -> np.ndarray:
        if self._fast is None or self._factors is None:
            return self._echoes[members]
        overlap = self._factors[members] @ self._factor(site).numpy(force=True).conj() / self._fast.energy
        return self._echoes[members] * overlap[:, None, None]

    def _factor(self, site: np.ndarray) -> Tensor:
        assert self._fast is not None
        return self._fast.factor(*self._fit.parameters.new_tensor(site[:, None]))[0]

    def _members(self, site: np.ndarray, cells: float = CROWDED_CELLS) -> np.ndarray:
        return self._ranking[self._cells_from(site, self._sites[self._ranking]) < cells]

    def _lines(self, leaders: Iterable[int], least: int = 1) -> Iterator[Line]:
        """Those with a diffuse source, or with at least so many points."""
        done = np.full(len(self._ranking), self._space.size < 3)  # any echo is one wave in two dimensions
        for leader in leaders:
            if done[leader]:
                continue
            site = self._sites[leader]
            members = self._members(site)
            done[members], are_points = True, members.max() < self._fit.order
            if len(members) >= least or not are_points:
                waves = self._space.project(self._echoes_at(members, site), site[0])
                vector = waves.sum(0) + self._space.project(self._residual(site), site[0])
                peeled = self._space.peel(vector, waves[: math.ceil(self._space.size / 1.5) * are_points])
                cost = min(explanation.cost_without_rest for explanation in peeled) if are_points else math.inf
                diffuse = [explanation.cost for explanation in peeled]
                yield Line(members, site, vector, cost, min(diffuse), min(diffuse[: len(members)]))

    def _line_in_place_of(self, place: Tensor) -> Edit | None:
        space, site = self._space, self._site_of(place)
        if not 2 < space.size <= _MOST_CHANNELS:
            return None
        own, residual = self._own_points(site), self._residual(site)
        rest = space.project(residual, site[0])
        # Other targets at this range are not yet fitted, and count as noise.
        unit, margin = space.noise_beside(residual, rest) ** 0.5, max(RULED_OUT - 2 * math.log1p(len(self._diffuse)), 0)
        vector = (rest + space.project(self._echoes_at(own, site).sum(0), site[0])) / unit
        wave = space.project(
            self._fit.local.echo.steering.atoms(*place[:2, None]).numpy(force=True) * space.weights, site[0]
        )
        nothing, one = space.peel(rest / unit, wave)
        # Errors of the channels must not pass for clutter, so at first sight a point does unless that is absurd.
        is_first = not len(own) and margin > 0 and one.level < nothing.level / 4
        if is_first or one.cost_without_rest < min(one.cost, nothing.cost) + margin:
            return None
        options = [
            *space.explain(vector, min(_MOST_WAVES, space.size // 2), thorough=margin > 0),
            space.peel(vector, wave[:0])[0],
        ]
        best = min(options, key=lambda option: option.cost_without_rest)
        if best.cost_without_rest < min(option.cost for option in options) + margin:
            new, amplitude = self._targets(best, site)
            return Edit(own.tolist(), [], new, amplitude * unit, []) if len(own) else None
        return self._filled(site, 1 + (nothing.level - 1) * unit**2, rest)

    def _own_points(self, site: np.ndarray) -> np.ndarray:
        members = self._members(site, 1 / 4)
        return members[members < self._fit.order]

    def _filled(self, site: np.ndarray, level: float, rest: np.ndarray | int = 0) -> Edit:
        """Points at nearly the same site become part of the line, whose gains are expected to be theirs."""
        fit, space, own = self._fit, self._space, self._own_points(site)
        vector = space.project(self._echoes_at(own, site).sum(0), site[0]) + rest
        if len(own) and not np.ndim(rest):
            site = self._sites[own[0]]
            vector = space.project(self._echoes_at(own, site).sum(0), site[0])
        price = self._prior.isolated + 1.5 * (fit.strength[own] / self._prior.isolated).clamp_min(1).log()
        place, cell = (fit.parameters.new_tensor(x) for x in (np.r_[0, site], fit.fitter.cell))
        channels = fit.point.amplitude.new_tensor(space.channels(vector))
        line = DiffuseLine(fit.fitter.steering, place, cell, channels, space.spread(level), float(price.sum()))
        return Edit.of(fit, points=own.tolist(), new_lines=[line])

    def _spots(self, members: np.ndarray) -> Iterator[Spot]:
        """A chain's echo is taken apart line by line, from the peak nearest to its strongest source down."""
        space = self._space
        taken: list[int] = []
        found: list[np.ndarray] = []
        for leader in members:
            if any(self._cells_from(self._sites[leader], site) < 1 for site in found):
                continue
            near = np.r_[members, taken].astype(int)
            near = near[self._cells_from(self._sites[leader], self._sites[near]) < _REACH_CELLS]
            site, vector = self._peak(near, self._sites[leader])
            is_new = all(self._cells_from(site, other) > CROWDED_CELLS for other in found)
            if not found or (is_new and np.vdot(vector, vector).real > space.size + self._prior.isolated):
                found.append(site)
                taken.append(self._add_source(-space.restore(vector, site[0]), site))
                yield from self._waves(vector, site)

    def _peak(self, members: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The site within half a cell at which some sources' line has the most energy, and that line."""
        space, steps = self._space, np.linspace(-0.5, 0.5, 17)
        if self._fast is not None:
            shifts = [site + [0, step] * self._cell for step in steps[::4]]
            energy = [np.linalg.norm(space.project(self._echoes_at(members, x).sum(0), x[0])) for x in shifts]
            site = shifts[int(np.argmax(energy))]
        dopplers = site[0] + steps * self._cell[0]
        vectors = space.project(self._samples(members, site), dopplers)
        best = np.linalg.norm(vectors, axis=1).argmax()
        return np.r_[dopplers[best], site[1:]], vectors[best]

    def _add_source(self, echo: np.ndarray, site: np.ndarray) -> int:
        self._echoes, self._sites = np.r_[self._echoes, echo[None]], np.r_[self._sites, site[None]]
        if self._factors is not None:
            self._factors = np.r_[self._factors, self._factor(site).numpy(force=True)[None]]
        return len(self._sites) - 1

    def _waves(self, vector: np.ndarray, site: np.ndarray) -> Iterator[Spot]:
        space, like = self._space, self._fit.point.place
        nothing = space.peel(vector, vector[None][:0])[0]
        most = int(np.clip(space.size // 3, 1, _MOST_WAVES))
        level = min(space.explain(vector, 1, nothing.level), key=lambda option: option.cost).level
        apart = CROWDED_CELLS * self._fit.fitter.cell[0]
        options = [e for e in space.explain(vector, most, level) if np.diff(np.sort(e.sine)).min(initial=2) > apart]

        def price(explanation: Explanation) -> float:
            place = self._targets(explanation, site)[0]
            unproved = explanation.cost + RULED_OUT > nothing.cost
            fast = (math.inf if unproved else RULED_OUT) if self._prior.is_fast(place)[0] else 0
            return explanation.cost + fast + float(self._prior.surcharge(place).sum())

        best = min(options, key=price)
        (place, amplitude), (sine_std, energy) = self._targets(best, site), space.deviations(best)
        for wave, rivals in enumerate(space.rival_places(vector, best, RULED_OUT)):
            aliases = [like.new_tensor([sine, site[0] + alias * self._span[0], *site[1:]]) for alias, sine in rivals]
            aliases = [other for other in aliases if not self._prior.is_outside(other[:, None])]
            # A whole cell is 2 pi / sqrt(12) radians RMS, and the peak was found to a step of its grid.
            cells = np.hypot(
                math.sqrt(1.5 / (energy[wave] + 1)) / math.pi, np.array([1 / 16, 1 / 4])[: len(site)] / math.sqrt(12)
            )
            std = like.new_tensor([sine_std[wave], *(cells * self._cell)])
            yield Spot(place[:, wave], complex(amplitude[wave]), std, aliases, extended=True)

    def _targets(self, explanation: Explanation, site: np.ndarray) -> tuple[Tensor, Tensor]:
        """Its places, with Dopplers within +-pi, and its amplitudes."""
        doppler = site[0] + explanation.alias * self._span[0]
        turns = 2 * math.pi * np.round(doppler / (2 * math.pi))
        place = np.stack([explanation.sine, doppler - turns, *(delay + 0 * doppler for delay in site[1:])])
        amplitude = explanation.amplitude * np.exp(1j * turns * self._space.pulse[0])
        return self._fit.point.place.new_tensor(place), self._fit.point.amplitude.new_tensor(amplitude)

    def _site_of(self, place: Tensor) -> np.ndarray:
        return self._folded(place[1:].numpy(force=True).astype(float))

    def _folded(self, sites: np.ndarray) -> np.ndarray:
        """With the Doppler at its slowest alias. The delay stays, since half a turn of it may change a sign."""
        half = self._span[0] / 2
        return np.concatenate([(sites[..., :1] + half) % self._span[0] - half, sites[..., 1:]], -1)

    def _cells_from(self, site: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (abs((site - others + self._span / 2) % self._span - self._span / 2) / self._cell).max(-1)


def diffuse_lines(fit: Fit) -> dict[DiffuseLine, Tensor]:
    return {flaw: errors for flaw, errors in fit.fitter.errors_of(fit.point).items() if isinstance(flaw, DiffuseLine)}


def is_cluttered(fit: Fit) -> bool:
    """Whether the scene is known not to be points. Long searches for the best points are then wasted."""
    if any(isinstance(flaw, DiffuseLine) for flaw in fit.fitter.flaws):
        return True
    return fit.order > 3 and bool(
        (fit.fitter.cells_apart(fit.point.place, fit.point.place) < CROWDED_CELLS).sum(1).max() > 3
    )


def source_places(fit: Fit) -> Tensor:
    """(axis, source), with a sine of zero for diffuse lines."""
    lines = [
        torch.nn.functional.pad(line.place(errors), (1, 0))[:, None] for line, errors in diffuse_lines(fit).items()
    ]
    return torch.cat([fit.point.place, *lines], 1)


def is_on_a_line(fit: Fit, prior: Prior, place: Tensor) -> bool:
    apart = wrap((source_places(fit)[1] - place[1]) * prior.period).abs() / prior.period
    return bool((apart < CROWDED_CELLS * fit.fitter.cell[1]).any())
