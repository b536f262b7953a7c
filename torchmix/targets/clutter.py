"""What to report in place of sources that the data do not bear out as points: the main directions of their lines."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchmix.targets.lines import Explanation
from torchmix.targets.order import RULED_OUT
from torchmix.targets.sources import Sources, is_cluttered
from torchmix.targets.spots import CROWDED_CELLS, Spot

_MOST_WAVES = 4  # of one line
_REACH_CELLS = 3.0  # sources further from a peak add only sidelobes to it


class Clutter(Sources):
    def diffuse_groups(self) -> Iterator[tuple[list[int], list[Spot]]]:
        """The points of each chain of sources that the data do not bear out, and the spots that stand for it."""
        order, lines = self._fit.order, list(self._lines(self._ranking))
        fast = np.r_[self._prior.is_fast(self._fit.point.place).cpu().numpy(), np.zeros(len(self._diffuse), bool)]
        doubted = [line for line in lines if line.cost > line.diffuse + RULED_OUT]
        # One such line shows that the scene or the array is not ideal, and then a fast Doppler needs proof.
        needed = self._proof if doubted or is_cluttered(self._fit) else 0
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

    def _waves(self, vector: np.ndarray, site: np.ndarray) -> Iterator[Spot]:
        space, like = self._space, self._fit.point.place
        nothing = space.peel(vector, vector[None][:0])[0]
        most = int(np.clip(space.size // 3, 1, _MOST_WAVES))
        level = min(space.explain(vector, 1, nothing.level), key=lambda option: option.cost).level
        apart = CROWDED_CELLS * self._fit.fitter.cell[0]
        options = [e for e in space.explain(vector, most, level) if np.diff(np.sort(e.sine)).min(initial=2) > apart]

        def price(explanation: Explanation) -> float:
            place = self._targets(explanation, site)[0]
            unproved = explanation.cost + self._proof > nothing.cost
            fast = (math.inf if unproved else self._proof) if self._prior.is_fast(place)[0] else 0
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
