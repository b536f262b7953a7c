"""Choosing among the compensations for what a fit leaves unexplained."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce

from torch import Tensor

from torchmix.compensation import noise
from torchmix.compensation.breaks import breaks
from torchmix.compensation.evidence import Score, score_tests
from torchmix.compensation.noise import Remedy
from torchmix.compensation.priors import possible_impairments
from torchmix.compensation.screening import blank_samples, removed_mean_period, with_saturation
from torchmix.fitting.distortions import Additive, DcOffsets, Gain, Leakage
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.places import is_at_the_radar
from torchmix.fitting.settings import GLANCE, ROUGH, SAME_PEAK, TEST_MARGIN, TRIAL
from torchmix.model.finding import Fault
from torchmix.receiver.likelihood import Likelihood, Removal

Test = Callable[[Fit], Remedy | None]


class Compensation:
    """Finds and compensates the faults of one capture. What has been compensated is part of each fit.

    Attributes:
        recorded: the likelihood of the capture as it came.
        screened: that without the faults which show before any fit.
        is_sought: whether a fit of points is tested for further faults.
    """

    def __init__(self, recorded: Likelihood) -> None:
        self.recorded, likelihood = recorded, reduce(Likelihood.without, blank_samples(recorded), recorded)
        likelihood = reduce(Likelihood.without, breaks(likelihood), likelihood).remeasured()
        self.screened = with_saturation(likelihood).changed(mean_period=removed_mean_period(likelihood))
        self.saturated, self.is_sought = int(likelihood.values - self.screened.values), True
        self._last: tuple[tuple[Fit, bool], list[Remedy], list[Score]] | None = None

    @cached_property
    def possible(self) -> list[Impairment]:
        """The impairments that have not been ruled out."""
        return possible_impairments(self.screened)

    def in_place_of(self, fit: Fit, coords: Tensor, gain: Tensor, surplus: float) -> tuple[Fit | None, float]:
        """A refit with a fault that may have made some peaks, and the nats that the likeliest fault would gain.

        Those are infinite where the peaks can be no targets.

        Args:
            coords, gain: (axis, peak) and (peak,) nats, best first.
            surplus: by how much the best passes its threshold.
        """
        if not self.is_sought:
            return None, 0.0
        if (is_own := is_at_the_radar(fit, coords)).any():
            scores = score_tests(fit, [kind for kind in self._lacking(fit) if kind.is_at_the_radar])
            best = max(scores, key=lambda score: score.nats, default=None)
            if best and best.gain > gain[is_own].max() / 2 and best.nats > 0:
                return _with(fit, best), math.inf
        if not fit.order:  # before the first target, any echo looks like a fault
            return None, 0.0
        is_noise_like = float(gain.sum()) < fit.readings / 6  # a third of the residual's half nat a reading
        remedies, impairments = self._tests(fit, is_noise_like)
        nats = max([0, *(remedy.nats for remedy in remedies), *(score.nats - TEST_MARGIN for score in impairments)])
        mended = (
            self.improved(fit, is_noise_like=is_noise_like) if fit.at_own_noise(nats) > max(surplus, 0) / 2 else None
        )
        # The costs of different samples do not compare, so a removal must be predicted to beat the peak.
        is_removal = mended and mended.likelihood.removals != fit.likelihood.removals
        return None if is_removal and nats <= surplus else mended, nats

    def improved(self, fit: Fit, is_last: bool = False, is_noise_like: bool = True) -> Fit | None:
        """A refit with the best compensation, if any passes its test. `is_last` once no more targets are found."""
        if not self.is_sought:
            return None
        remedies, impairments = self._tests(fit, is_noise_like)
        remedies = remedies + _passing(fit, *[noise.for_noise_within_pulses] * is_last)
        remedies = remedies + _passing(fit, noise.for_stuck_comparators, noise.for_unequal_noise)
        to_beat = fit.at_own_noise(impairments[0].nats) - TEST_MARGIN if impairments else 0
        first = max(remedies, key=lambda remedy: remedy.nats, default=None)
        if first and first.removes and first.nats > to_beat:
            return fit.changed(first.likelihood)
        # Faults of coarse ADCs look alike while they inflate the noise, so the two likeliest are tried out.
        trials = [fit.changed(remedy.likelihood) for remedy in remedies if not remedy.removes]
        close = [x for x in impairments[:2] if fit.objective.is_dense or x.nats >= impairments[0].nats / 2]
        trials += [_with(fit, score) for score in close or impairments[:1]]
        best = min(trials, key=lambda trial: trial.nuisance_cost, default=fit)
        return best if best.nuisance_cost < fit.nuisance_cost - 1 else None

    def without_outliers(self, fit: Fit) -> Fit | None:
        """A refit without samples that no echo explains. A fit of cells needs no other compensation."""
        remedies = _passing(fit, noise.for_stuck_comparators, noise.for_interference)
        return fit.changed(remedies[0].likelihood, effort=GLANCE) if remedies else None

    def reviewed(
        self, fit: Fit, cost: Callable[[Fit], float], by_points: Callable[[Fit, float, float], Fit]
    ) -> tuple[Fit, dict[Impairment, Fit]]:
        """With only the compensations that beat their absence, and for each impairment that stays the fit that lost.

        Args:
            by_points: from a fit without an impairment, its penalty and its gain, the best with points in its place.
        """
        fit, beaten = _relieved(fit), {}
        for impairment in fit.objective.impairments[::-1]:
            if not _can_be_mimicked(fit, impairment):
                continue
            others = [x for x in fit.objective.impairments if x is not impairment]
            bare = fit.changed(impairments=others, effort=TRIAL if fit.objective.is_dense else GLANCE)
            (score,) = score_tests(bare, [impairment])
            mimic = by_points(bare, score.occam + TEST_MARGIN, score.gain)
            # A smooth gain can turn one echo into any row of echoes. Unless a second shares it, those cost nothing.
            is_row = isinstance(impairment, Gain) and not impairment.is_jitter and fit.order < 2
            is_beaten = mimic.nuisance_cost < fit.nuisance_cost if is_row else cost(mimic) < cost(fit)
            if is_beaten or _hides_a_target(fit, impairment):
                fit = mimic
                self.possible.remove(impairment.unscaled)
            else:
                beaten[impairment] = mimic
        return fit, beaten

    def without_coarse(self, fit: Fit) -> Fit | None:
        """A refit on the precise samples alone, if there are both kinds and something has had to be compensated."""
        likelihood, impairments = fit.likelihood, fit.objective.impairments
        was_mended = likelihood.readings.floor is not None or likelihood.noise_weight is not None or impairments
        if not (was_mended and likelihood.precise.any() and likelihood.coarse.any()):
            return None
        plain = likelihood.changed(noise_weight=None, readings=replace(likelihood.readings, floor=None))
        precise = plain.without(Removal(Fault.CONTRARY_READINGS, likelihood.coarse[..., None], is_certain=True))
        return fit.changed(precise, [kind for kind in impairments if not kind.of_coarse_adcs])

    def _tests(self, fit: Fit, is_noise_like: bool) -> tuple[list[Remedy], list[Score]]:
        """The quick remedies that pass their tests, and by Bayes factor the impairments that gain more than noise.

        Bursts and jitter are sought only in a residual that `is_noise_like`. One unfitted echo would pass for them: a
        code can null it in most pulses, and it can be the sideband of an extended object.
        """
        if self._last is None or self._last[0] != (fit, is_noise_like):
            has_offsets = any(kind.is_at_the_radar for kind in fit.objective.impairments)
            kinds = [kind for kind in self._lacking(fit) if has_offsets or not isinstance(kind, Leakage)]
            kinds = [kind for kind in kinds if is_noise_like or not (isinstance(kind, Gain) and kind.is_jitter)]
            likely = [x for x in score_tests(fit, kinds) if x.is_significant]
            tests: tuple[Test, ...] = (noise.for_dead_receivers, noise.for_wrong_bits, noise.for_changing_noise)
            tests += (noise.for_interference,) * is_noise_like
            # Echoes that are not yet fitted beat over fast time, so there uneven noise is believed only with a gain.
            gain = fit.local.gain
            tests += (noise.for_noise_within_pulses,) * (gain is not None and gain.shape[-1] > 1)
            self._last = (fit, is_noise_like), _passing(fit, *tests), sorted(likely, key=lambda score: -score.nats)
        return self._last[1:]

    def _lacking(self, fit: Fit) -> list[Impairment]:
        fitted = [kind.unscaled for kind in fit.objective.impairments]
        has_leakage = any(isinstance(kind, Leakage) for kind in fitted)
        kinds = [kind for kind in self.possible if kind not in fitted and not (has_leakage and kind.is_at_the_radar)]
        if not fit.order:  # the others act on an echo
            return [kind for kind in kinds if isinstance(kind, Additive)]
        # An extended or accelerating object changes over the pulses by itself, and shows no gain of the radar's.
        is_extended = fit.objective.is_dense and int((fit.apart[fit.strength.argmax()] < 1).sum()) > 1
        return [kind for kind in kinds if not (is_extended and isinstance(kind, Gain))]


def _relieved(fit: Fit) -> Fit:
    """Without the remedies for noise that the final targets and impairments make needless."""
    if fit.likelihood.noise_weight is not None:
        fit = min(fit, fit.changed(fit.likelihood.changed(noise_weight=None)), key=lambda x: x.nuisance_cost)
    if (readings := fit.likelihood.readings).floor is not None:
        plain = fit.likelihood.changed(readings=replace(readings, floor=None))
        fit = min(fit, fit.changed(plain), key=lambda x: x.nuisance_cost)
    return fit


def _can_be_mimicked(fit: Fit, impairment: Impairment) -> bool:
    """In a raw frame no target is at the radar itself, and none shapes the noise as a window does."""
    is_window = isinstance(impairment, Gain) and fit.likelihood.noise_weight is not None
    return not (fit.likelihood.radar.is_raw and (impairment.is_at_the_radar or is_window))


def _hides_a_target(fit: Fit, impairment: Impairment) -> bool:
    """Where DC offsets are a still echo to the array, they are believed only if nothing else stands still."""
    period, origin = fit.likelihood.period, fit.coords.new_zeros(len(fit.axes), 1)
    if type(impairment) is not DcOffsets or (period == 1 and fit.likelihood.radar.transmitters > 1):
        return False
    return bool((fit.axes.apart(origin, fit.coords, period) < SAME_PEAK).any())


def _with(fit: Fit, score: Score) -> Fit:
    holds_offsets = isinstance(score.impairment, Leakage)
    impairments = (
        *(x for x in fit.objective.impairments if not (holds_offsets and x.is_at_the_radar)),
        score.impairment,
    )
    return fit.changed(impairments=impairments, effort=TRIAL if fit.objective.is_dense else ROUGH)


def _passing(fit: Fit, *tests: Test) -> list[Remedy]:
    return [remedy for test in tests if (remedy := test(fit)) and remedy.nats > 0]
