"""What to report in place of sources that the data do not bear out as points: the main directions of their lines."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchmix.targets.lines import Explanation
from torchmix.targets.order import RULED_OUT
from torchmix.targets.sources import Sources, is_cluttered
from torchmix.targets.spots import ALONE_CELLS, CROWDED_CELLS, Spot

_MOST_WAVES = 4  # of one line
_REACH_CELLS = 3.0  # sources further from a peak add only sidelobes to it


class Clutter(Sources):
    def diffuse_groups(self) -> Iterator[tuple[list[int], list[Spot]]]:
        """The points of each chain of sources that the data do not bear out, and the spots that stand for it."""
        order, lines = self._fit.order, list(self._lines(self._ranking))
        doubted = [line for line in lines if line.cost > line.diffuse + RULED_OUT]
        # One such line, or a flaw, shows that the scene or the array is not ideal, and then a fast Doppler needs proof.
        is_rough = bool(doubted or self._fit.fitter.flaws) or is_cluttered(self._fit)
        for line in (line for line in lines if self._is_fast[line.members].any()):
            leader, is_alone = line.members[0], len(line.members) == 1
            if not (is_rough or (is_alone and self._seems_static(line.site, line.vector))):
                doubted += [line] * bool(not is_alone and line.cost > line.fewer)
                continue
            # Beside a stronger slow source, it is what an error between the transmitters looks like.
            is_ghost = not self._is_fast[leader] or line.cost + RULED_OUT > line.fewer
            if is_ghost or not self._prior.is_fast(next(self._waves(line.vector, line.site, leader)).place[:, None]):
                doubted.append(line)
        if doubted:
            labels = self._chains()
            for label in sorted({labels[line.members[0]] for line in doubted}):
                members = self._ranking[labels[self._ranking] == label]
                yield members[members < order].tolist(), list(self._spots(members))

    def _chains(self) -> np.ndarray:
        """(source,) labels. Crowds of points cancel against the next crowd, so they are linked from further away."""
        apart = self._cells_from(self._sites[:, None], self._sites)
        labels = connected_components(apart < CROWDED_CELLS, directed=False)[1]
        points = labels[: self._fit.order]
        in_crowd = np.r_[np.bincount(points)[points] > 2, np.zeros(len(self._diffuse), bool)]
        reach = np.where(in_crowd & in_crowd[:, None], ALONE_CELLS, CROWDED_CELLS)
        return connected_components(apart < reach, directed=False)[1]

    @cached_property
    def _is_fast(self) -> np.ndarray:
        return np.r_[self._prior.is_fast(self._fit.point.place).cpu().numpy(), np.zeros(len(self._diffuse), bool)]

    def _seems_static(self, site: np.ndarray, vector: np.ndarray) -> bool:
        return bool(abs(site[0]) < 3 * _noise_cells(np.vdot(vector, vector).real) * self._cell[0])

    def _proof(self, site: np.ndarray, vector: np.ndarray, source: int) -> float:
        """The nats that a fast Doppler must win by. Each diffuse line is one more chance for it to win by luck.

        Far more is asked at the fringe of a stronger slow echo, which is likely a part of the same object, and where
        the slow Doppler is zero: more things stand still than move at just the speed that looks like it.
        """
        near = self._members(site, _REACH_CELLS)
        is_fringe = near[0] != source and not self._is_fast[near[0]]
        return (RULED_OUT + math.log1p(len(self._diffuse))) * (
            3 if is_fringe or self._seems_static(site, vector) else 1
        )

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
                yield from self._waves(vector, site, leader)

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

    def _waves(self, vector: np.ndarray, site: np.ndarray, source: int) -> Iterator[Spot]:
        space, like, proof = self._space, self._fit.point.place, self._proof(site, vector, source)
        nothing = space.peel(vector, vector[None][:0])[0]
        most = int(np.clip(space.size // 3, 1, _MOST_WAVES))
        level = min(space.explain(vector, 1, nothing.level), key=lambda option: option.cost).level
        apart = CROWDED_CELLS * self._fit.fitter.cell[0]
        options = [e for e in space.explain(vector, most, level) if np.diff(np.sort(e.sine)).min(initial=2) > apart]

        def price(explanation: Explanation) -> float:
            place = self._targets(explanation, site)[0]
            unproved = explanation.cost + proof > nothing.cost
            fast = (math.inf if unproved else 1.5 * proof) if self._prior.is_fast(place)[0] else 0
            return explanation.cost + fast + float(self._prior.surcharge(place).sum())

        best = min(options, key=price)
        (place, amplitude), (sine_std, energy) = self._targets(best, site), space.deviations(best)
        for wave, rivals in enumerate(space.rival_places(vector, best, RULED_OUT)):
            aliases = [like.new_tensor([sine, site[0] + alias * self._span[0], *site[1:]]) for alias, sine in rivals]
            aliases = [other for other in aliases if not self._prior.is_outside(other[:, None])]
            # The peak was found to a step of its grid.
            cells = np.hypot(_noise_cells(energy[wave]), np.array([1 / 16, 1 / 4])[: len(site)] / math.sqrt(12))
            std = like.new_tensor([sine_std[wave], *(cells * self._cell)])
            yield Spot(place[:, wave], complex(amplitude[wave]), std, aliases, extended=True)


def _noise_cells(energy: float) -> float:
    """The deviation of a Doppler or a delay, in cells, for an echo of so many nats."""
    return math.sqrt(1.5 / (energy + 1)) / math.pi
