"""Points by gridless maximum likelihood, in range bins and raw frames. `Detector.converge` is the search's outline."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.detection.aliases import Aliases, Listing
from torchmix.detection.array_error import ArrayError
from torchmix.detection.cells import Cells, most_waves
from torchmix.detection.growth import Batches, Growth, Singly
from torchmix.detection.propagation import ModelChoice
from torchmix.detection.scan import Scan
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit, descend, objective_for
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.settings import MOST_ROUNDS, MOST_WAVES, ROUGH, SAME_PEAK, SMALL_GAIN, TEST_MARGIN
from torchmix.model.paths import AUTO, PLANE_WAVE, has_paths
from torchmix.progress import show_step


class Solution(NamedTuple):
    fit: Fit
    aliases: Listing
    mimics: Mapping[Impairment, Fit] = {}  # for a hardware term, the worse fit that has points in its place
    is_finished: bool = True
    error: ArrayError | None = None  # if the fit is one of cells

    @property
    def converged(self) -> bool:
        """With so little left to gain, the parameters are within half a standard deviation."""
        fit = self.fit
        valleys = fit.objective.tolerance(0, fit.size) + 0.1 * fit.size * (
            not fit.objective.is_dense or is_crowded(fit)
        )
        return self.is_finished and bool(fit.remaining < 0.1 + valleys)


def is_crowded(fit: Fit) -> bool:
    """Whether the points stand for something that is no points: four in one peak, or a third of them in close pairs."""
    near = (fit.apart < SAME_PEAK).sum(1)
    return fit.order > 3 and bool(near.max() > 3 or (near > 1).sum() > max(4, fit.order / 3))


class Detector:
    """
    Args:
        least, most: bounds on the number of points.
        offsets: from `alias_offsets`.
        propagation: a model, or "auto".
        gives_up: whether to end the search at a fit, since the caller has a better model than points.
    """

    def __init__(
        self,
        compensation: Compensation,
        thresholds: Thresholds,
        least: int,
        most: int,
        offsets: Tensor,
        propagation: str = AUTO,
        gives_up: Callable[[Fit], bool] = lambda fit: False,
    ) -> None:
        likelihood = compensation.screened
        self._compensation, self._thresholds, self._cost = compensation, thresholds, thresholds.model_cost
        self._aliases, self._least, self._most = Aliases(thresholds, offsets), least, most
        self._batches = Batches(scan := Scan(likelihood, thresholds), thresholds, self._aliases, least)
        self._usual = self._batches if likelihood.radar.is_raw else Singly(scan, thresholds, self._aliases, least)
        self._first_model, self._gives_up = PLANE_WAVE if propagation == AUTO else propagation, gives_up
        is_open = propagation == AUTO and has_paths(likelihood.radar)
        self._model = ModelChoice(likelihood, thresholds) if is_open else None

    def start(self, noise_std: float | None = None, vector: Tensor | None = None, propagation: str = "") -> Fit:
        """From no target, or from a vector of parameters under some propagation."""
        likelihood = self._compensation.screened
        objective = objective_for(likelihood, likelihood.fitted_steering(propagation or self._first_model), noise_std)
        return descend(objective, objective.start() if vector is None else vector, ROUGH)[0]

    def first_round(self, start: Fit) -> Fit | None:
        """The strongest echoes alone."""
        return self._grown(start, self._most, compensate=False)

    def solve(self, start: Fit) -> Solution:
        """Search, and keep only the compensations that the final points need."""
        solution = self.converge(start, self._most)
        if is_crowded(solution.fit) or self._gives_up(solution.fit):
            return solution
        reviewed, mimics = self._compensation.reviewed(solution.fit, self._cost, self._by_points)
        if reviewed is not solution.fit:
            solution = self.converge(reviewed, self._most)
        fit, aliases = self._aliases.with_channel_errors(*solution[:2], self._growth(solution.fit).settle)
        solution = solution._replace(fit=fit, aliases=aliases, mimics=mimics)
        return self._unaided(start, fit) or self._by_precise_alone(fit) or solution

    def converge(self, fit: Fit, most: int, compensate: bool = True) -> Solution:
        """The best fit that is found with up to `most` points. Only if `compensate` may the model change too."""
        revised = set[int]()
        for _ in range(MOST_ROUNDS):
            fit = self._fully_grown(fit, most, compensate)
            if compensate and self._gives_up(fit):
                return Solution(fit, lambda among: [], is_finished=False)
            growth = self._growth(fit)
            pruned = growth.prune(growth.prune(fit).polished()).polished()
            fit, aliases = growth.settle(pruned, thorough=True)
            if fit.cost < pruned.cost - SMALL_GAIN and not is_crowded(fit):
                continue  # a better alias may free or uncover another point
            if not (better := self._rearranged(fit, most, compensate, revised) or growth.explore(fit, most)):
                return Solution(fit, aliases)
            fit = self._growth(better).prune(better)
        return Solution(*self._growth(fit).settle(fit.polished(), thorough=False), is_finished=False)

    def _fully_grown(self, fit: Fit, most: int, compensate: bool) -> Fit:
        """Propose points or a compensation, refit and prune, for as long as the cost falls."""
        for _ in range(2 * most + MOST_ROUNDS):
            if (compensate and self._gives_up(fit)) or not (grown := self._grown(fit, most, compensate)):
                break
            fit = (compensate and self._in_other_model(grown)) or grown
            show_step(f"points {fit.order}")
        return fit

    def _rearranged(self, fit: Fit, most: int, compensate: bool, revised: set[int]) -> Fit | None:
        """A better fit by a change that no single point leads to."""
        if not compensate:
            return self._revised(fit, most, revised)
        better = self._in_other_model(fit, is_last=True) or self._revised(fit, most, revised)
        return better or (None if is_crowded(fit) else self._compensation.improved(fit, is_last=True))

    def _growth(self, fit: Fit) -> Growth:
        return self._batches if is_crowded(fit) else self._usual

    def _grown(self, fit: Fit, most: int, compensate: bool) -> Fit | None:
        """With further points, or with a compensation that explains the same peaks at less cost."""
        growth = self._growth(fit)
        if fit.order >= most or not (proposal := growth.propose(fit, most)):
            return None
        found, surplus = proposal
        if not compensate or is_crowded(fit):
            return growth.extend(fit, found, most)
        mended, nats = self._compensation.in_place_of(fit, found.coords, found.gain, surplus)
        # Skip a peak for now if the compensation may explain as much.
        found = found.select(slice(max(1, int((found.gain > 2 * nats).sum()))))
        if mended and (nats == math.inf or mended.likelihood.removals != fit.likelihood.removals):
            return self._tidied(mended)
        options = [x for x in (growth.extend(fit, found, most), mended) if x]
        best = min(options, key=self._cost, default=None)
        return self._tidied(best) if best and best is mended else best

    def _tidied(self, fit: Fit) -> Fit:
        growth = self._growth(fit)
        return growth.settle(growth.prune(fit), thorough=False)[0]

    def _in_other_model(self, fit: Fit, is_last: bool = False) -> Fit | None:
        """Migration tells apart aliases that were alike as plane waves."""
        other = self._model and self._model.other(fit, is_last, self._growth(fit).prune)
        return self._tidied(other) if other else None

    def _revised(self, fit: Fit, most: int, tried: set[int]) -> Fit | None:
        """With other points in one range-Doppler cell. Growth can undo this, so it is tried once for each size."""
        if fit.size in tried:
            return None
        tried.add(fit.size)
        for targets in Cells(fit, self._thresholds).better_points():
            other = fit.changed(targets=targets, effort=ROUGH)
            if self._least <= other.order <= most and self._cost(other) < self._cost(fit) - SMALL_GAIN:
                return other
        return None

    def _by_points(self, bare: Fit, nats: float, gain: float) -> Fit:
        """With as many more points as a penalty of so many `nats` would buy, if they might make up a `gain`."""
        spare = min(math.ceil(nats / self._thresholds.detection), MOST_WAVES)
        bare = self._growth(bare).settle(bare, thorough=False)[0]
        proposal = self._growth(bare).propose(bare, self._most)
        # The best point comes first, so if it explains far less than its share, the others cannot make that up.
        if not proposal or spare * proposal.candidates.gain.max() < gain / 2:
            return bare
        return self.converge(bare, min(bare.order + spare, self._most), compensate=False).fit

    def _unaided(self, start: Fit, fit: Fit) -> Solution | None:
        """A few points alone, if they leave as little as one cell's echo does with its compensations.

        Faults of the channels can make any echo of one cell, and there is no second echo to bear them out.
        """
        is_aided = fit.objective.impairments or fit.likelihood is not start.likelihood
        if not (is_aided and Cells(fit, self._thresholds).near.all()):
            return None
        empty = start.changed(targets=(start.coords[:, :0], start.amplitude[:0]))
        own = self.converge(empty, min(max(most_waves(fit), self._least), self._most), compensate=False)
        spread = math.sqrt(TEST_MARGIN / fit.readings)  # of the noise level, as a share
        is_one_cell = own.fit.order > 1 and bool(Cells(own.fit, self._thresholds).near.all())
        return own if is_one_cell and own.fit.parameters.eta > (1 - 2 * spread) * fit.parameters.eta else None

    def _by_precise_alone(self, fit: Fit) -> Solution | None:
        """What the precise samples say by themselves, if faulty coarse ones have led the fit away from that."""
        if not (joint := self._compensation.without_coarse(fit)):
            return None
        empty = joint.changed(targets=(fit.coords[:, :0], fit.amplitude[:0]))
        own = self.converge(empty, min(fit.order + 1, self._most), compensate=False)
        return own if self._cost(own.fit) < self._cost(self._growth(joint).prune(joint)) - TEST_MARGIN else None
