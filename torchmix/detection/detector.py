"""Gridless maximum likelihood, for range bins and raw frames. `Detector.converge` is the outline of the search."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchmix.detection.aliases import Aliases, Listing
from torchmix.detection.cells import Cells
from torchmix.detection.edits import revisions
from torchmix.detection.growth import Growth
from torchmix.detection.propagation import ModelChoice
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.compensation import Compensation
from torchmix.diagnosis.evidence import nuisance_cost, score_tests
from torchmix.diagnosis.screening import CONTRARY
from torchmix.fitting.distortions import DcOffsets, Gain
from torchmix.fitting.fit import Fit, descend, objective_for
from torchmix.fitting.impairments import ChannelErrors, Impairment
from torchmix.fitting.settings import (
    CLUTTER_TOLERANCE,
    GLANCE,
    LEAST_GROWTH,
    MOST_WAVES,
    ROUGH,
    SAME_PEAK,
    SMALL_GAIN,
    TEST_MARGIN,
)
from torchmix.model.paths import PLANE_WAVE, has_paths
from torchmix.progress import show_step
from torchmix.receiver.likelihood import Removal

AUTO = "auto"


class Solution(NamedTuple):
    fit: Fit
    aliases: Listing
    mimics: tuple[tuple[str, Fit], ...] = ()  # by its name, fits that explain an impairment by more points, less well
    is_finished: bool = True

    @property
    def converged(self) -> bool:
        return self.is_finished and _is_near_minimum(self.fit)


def _is_near_minimum(fit: Fit) -> bool:
    """With so little left to gain, the parameters are within half a standard deviation."""
    return bool(
        fit.remaining < 0.1 + 5 * CLUTTER_TOLERANCE * fit.size * (fit.is_cluttered or not fit.objective.is_dense)
    )


def _is_smooth_gain(fit: Fit, impairment: Impairment) -> bool:
    """One that all receivers of a raw frame share."""
    is_shared = isinstance(impairment, Gain) and not impairment.is_jitter and impairment.field.spread.shape[1] == 1
    return is_shared and not fit.objective.is_dense


class Detector:
    """
    Args:
        least, most: bounds on the number of targets. A clutter cell counts as one.
        offsets: from `alias_offsets`.
        propagation: a model, or "auto".
    """

    def __init__(
        self,
        compensation: Compensation,
        thresholds: Thresholds,
        least: int,
        most: int,
        offsets: Tensor,
        propagation: str = AUTO,
    ) -> None:
        self._compensation, self._thresholds, self._cost = compensation, thresholds, thresholds.model_cost
        self._aliases, self._least, self._most = Aliases(thresholds, offsets), least, most
        self._growth = Growth(compensation, thresholds, self._aliases, least)
        self._first_model = PLANE_WAVE if propagation == AUTO else propagation
        is_open = propagation == AUTO and has_paths(compensation.screened.radar)
        self._model = ModelChoice(compensation.screened, thresholds) if is_open else None

    def start(self, noise_std: float | None = None, vector: Tensor | None = None, propagation: str = "") -> Fit:
        """From no target, or from a vector of parameters under some propagation."""
        likelihood = self._compensation.screened
        objective = objective_for(likelihood, likelihood.fitted_steering(propagation or self._first_model), noise_std)
        return descend(objective, objective.start() if vector is None else vector, ROUGH)[0]

    def first_round(self, start: Fit) -> Fit | None:
        """The strongest echoes alone."""
        return self._growth.step(start, self._most, compensate=False)

    def solve(self, start: Fit) -> Solution:
        """Search, undo the compensations that turn out needless, and make sure that the coarse samples did no harm."""
        solution = self.converge(start, self._most)
        reviewed, mimics = self._contest_impairments(self._compensation.relieved(solution.fit))
        if reviewed is not solution.fit:
            solution = self.converge(reviewed, self._most)
        fit, aliases = self._aliases.with_channel_errors(*solution[:2])
        return self._by_precise_alone(fit) or solution._replace(fit=fit, aliases=aliases, mimics=mimics)

    def converge(self, fit: Fit, most: int, compensate: bool = True) -> Solution:
        """The best fit that is found with up to `most` targets."""
        growth, revised = self._growth, set[int]()
        for _ in range(16):
            # Scan, add a batch or compensate an impairment, and refit, for as long as that pays.
            for _ in range(2 * most + 16):
                if not (grown := growth.step(fit, most, compensate)):
                    break
                fit = self._in_other_model(grown) or grown
                show_step(f"points {fit.order}, clutter cells {fit.objective.clutter.cells}")
            # Prune, and resolve aliases. A better lobe may free or uncover a target.
            pruned = fit if fit.objective.clutter.is_deep and _is_near_minimum(fit) else growth.prune(fit).polished()
            pruned = pruned if fit.objective.is_dense or fit.is_cluttered else growth.prune(pruned).polished()
            if pruned.objective.clutter.is_deep and fit.cost - pruned.cost > LEAST_GROWTH * fit.readings / 2:
                fit = pruned  # the search had stopped for want of descent, not of echoes
                continue
            fit, aliases = self._aliases.settle(pruned, thorough=True)
            if fit.cost < pruned.cost - SMALL_GAIN and not fit.is_cluttered:
                continue
            # Try the changes that no single target leads to.
            is_searchable = not fit.objective.clutter.is_deep
            better = self._in_other_model(fit, is_last=True) or (is_searchable and self._revised(fit, revised))
            better = better or (is_searchable and compensate and self._compensation.improved(fit, is_last=True))
            if not (better := better or growth.explore(fit, most)):
                return Solution(fit, aliases)
            fit = growth.prune(better)
            fit = self._in_other_model(fit) or fit
        return Solution(*self._aliases.settle(fit.polished(), thorough=False), is_finished=False)

    def _in_other_model(self, fit: Fit, is_last: bool = False) -> Fit | None:
        other = self._model.other(fit, is_last) if self._model else None
        if not other and is_last and self._model and (trial := self._model.last_trial(fit)):
            trial = self._growth.prune(trial)
            return trial if self._cost(trial) < self._cost(fit) else None
        # Migration tells apart aliases that were alike as plane waves.
        return other and self._aliases.settle(self._growth.prune(other), thorough=False)[0]

    def _revised(self, fit: Fit, tried: set[int]) -> Fit | None:
        """With other points in a range-Doppler cell. Growth can undo this, so it is tried once for each size of fit."""
        if fit.size in tried or (fit.objective.is_dense and fit.objective.clutter.cells > 2):
            return None
        tried.add(fit.size)
        for other in self._revisions(fit):
            if self._least <= other.order <= self._most and self._cost(other) < self._cost(fit) - SMALL_GAIN:
                return other
        return None

    def _revisions(self, fit: Fit) -> Iterator[Fit]:
        yield from (edit.refit(fit) for edit in revisions(Cells(fit, self._thresholds)))
        # Many points in one cell can pass for clutter, and so can near ones, which are no plane waves.
        if 0 < fit.objective.clutter.cells <= MOST_WAVES:
            yield self._growth.without_clutter(fit, self._most)
            if self._model and not fit.objective.steering.paths and fit.axes.directions:
                single = self._growth.without_clutter(fit, min(fit.sources, self._most))
                yield self._growth.prune(self._model.refocused(single)) if single.order else single

    def _contest_impairments(self, fit: Fit) -> tuple[Fit, tuple[tuple[str, Fit], ...]]:
        """Keep each impairment only if it beats the targets that can mimic it. Also gives the mimics that lost."""
        beaten = []
        for impairment in () if fit.objective.clutter.is_deep else fit.objective.impairments[::-1]:
            # No target is at the radar itself, and none shapes the noise as a window does.
            is_window = isinstance(impairment, Gain) and fit.likelihood.noise_weight is not None
            if (impairment.is_at_the_radar or is_window) and fit.likelihood.radar.is_raw:
                continue
            mimic = self._mimic(fit, impairment)
            discount = max(mimic.order - fit.order - 1, 0) * self._thresholds.margin  # as for a run of additions
            is_beaten = self._cost(mimic) - discount < self._cost(fit)
            # A smooth gain can turn one echo into any row of echoes, so a few targets that fit as well are preferred.
            is_beaten |= _is_smooth_gain(fit, impairment) and nuisance_cost(mimic) < nuisance_cost(fit)
            if is_beaten or self._hides_a_target(fit, impairment):
                fit = mimic
                self._compensation.possible.remove(impairment.unscaled)
            else:
                errors = fit.objective.errors_of(fit.parameters)[impairment]
                beaten.append((impairment.finding(errors, fit.likelihood).kind, mimic))
        return fit, tuple(beaten)

    def _mimic(self, fit: Fit, impairment: Impairment) -> Fit:
        """The best fit without an impairment, but with as many more targets as its penalty would buy."""
        others, is_dense = [x for x in fit.objective.impairments if x is not impairment], fit.objective.is_dense
        bare = fit.changed(impairments=others) if is_dense else fit.changed(impairments=others, effort=GLANCE)
        if bare.is_cluttered:
            return bare
        if isinstance(impairment, ChannelErrors):  # which make wrong aliases fit
            bare = self._aliases.settle(bare, thorough=False)[0]
        score, gains = score_tests(bare, [impairment])[0], self._growth.scan.candidates(bare)[0].gain
        spare = min(math.ceil((score.occam + TEST_MARGIN) / self._thresholds.detection), MOST_WAVES)
        # The best target comes first, so if it explains far less than its share, the others cannot make that up.
        if not len(gains) or spare * gains.max() < score.gain / 2:
            return bare
        most = min(bare.order + spare, self._most)
        if is_dense:
            return self.converge(bare, most, compensate=False).fit
        if not _is_smooth_gain(fit, impairment):
            return self._growth.step(bare, most, compensate=False, points_only=True) or bare  # one batch
        return self._growth.with_points(bare, min(most, bare.order + MOST_WAVES // 2)).polished()

    def _hides_a_target(self, fit: Fit, impairment: Impairment) -> bool:
        """Where a DC offset is a still echo to the array, it is believed only if it is all that is in that cell."""
        repeats = self._thresholds.period > 1 or fit.likelihood.radar.transmitters == 1
        if type(impairment) is not DcOffsets or not repeats:
            return False
        cells = Cells(fit, self._thresholds)
        return bool((cells.apart(cells.sites.new_zeros(len(cells.sites), 1)) < SAME_PEAK).any())

    def _by_precise_alone(self, fit: Fit) -> Solution | None:
        """What the precise samples say by themselves, if faulty coarse ones have led the fit away from that."""
        likelihood, impairments = fit.likelihood, fit.objective.impairments
        was_mended = likelihood.readings.floor is not None or likelihood.noise_weight is not None or impairments
        if not was_mended or fit.is_cluttered or not (likelihood.precise.any() and likelihood.coarse.any()):
            return None
        plain = likelihood.changed(noise_weight=None, readings=replace(likelihood.readings, floor=None))
        precise = plain.without(Removal(CONTRARY, likelihood.coarse[..., None], is_certain=True))
        joint = fit.changed(precise, [kind for kind in impairments if not kind.of_coarse_adcs])
        empty = joint.changed(targets=(fit.coords[:, :0], fit.amplitude[:0]))
        own = self.converge(empty, min(fit.order + 1, self._most), compensate=False)
        return own if self._cost(own.fit) < self._cost(self._growth.prune(joint)) - TEST_MARGIN else None
