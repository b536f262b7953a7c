"""Choosing among the compensations for what a fit leaves unexplained."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from torchmix.diagnosis import noise
from torchmix.diagnosis.breaks import breaks
from torchmix.diagnosis.evidence import Score, at_own_noise, nuisance_cost, score_tests
from torchmix.diagnosis.noise import Remedy
from torchmix.diagnosis.screening import blank_samples, removed_mean_period, with_saturation
from torchmix.fitting.distortions import Additive, Distortion, Gain, Leakage
from torchmix.fitting.fit import Fit
from torchmix.fitting.hardware import possible_impairments
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.settings import LEAST_GROWTH, ROUGH, TEST_MARGIN, TRIAL
from torchmix.receiver.likelihood import Likelihood, Removal

Test = Callable[[Fit], Remedy | None]


class Compensation:
    """Finds and compensates the faults of one capture. What has been compensated is part of each fit.

    Attributes:
        recorded: the likelihood of the capture as it came.
        screened: that without the faults which show before any fit.
        possible: the impairments that have not been ruled out.
    """

    def __init__(self, recorded: Likelihood) -> None:
        self.recorded, likelihood = recorded, reduce(Likelihood.without, blank_samples(recorded), recorded)
        likelihood = reduce(Likelihood.without, breaks(likelihood), likelihood).remeasured()
        self.screened = with_saturation(likelihood).changed(mean_period=removed_mean_period(likelihood))
        self.saturated = int(likelihood.values - self.screened.values)
        self.possible = possible_impairments(self.screened)
        self._last: tuple[tuple[Fit, bool], list[Remedy], list[Score]] | None = None

    def predicted_gain(self, fit: Fit, is_noise_like: bool) -> float:
        """The nats by which the likeliest fault passes its test, among those that can pass for targets.

        Bursts and jitter are sought only in a residual that `is_noise_like`. One unfitted echo would pass for them: a
        code can null it in most pulses, and it can be the sideband of an extended object.
        """
        remedies, impairments = self._tests(fit, is_noise_like)
        return max([0, *(remedy.nats for remedy in remedies), *(score.nats - TEST_MARGIN for score in impairments)])

    def improved(self, fit: Fit, is_last: bool = False, is_noise_like: bool = True) -> Fit | None:
        """A refit with the best compensation, if any passes its test. `is_last` once no more targets are found."""
        remedies, impairments = self._tests(fit, is_noise_like)
        remedies = remedies + _passing(fit, *[noise.for_noise_within_pulses] * (is_last and not fit.is_cluttered))
        remedies = remedies + _passing(fit, noise.for_stuck_comparators, noise.for_unequal_noise)
        if fit.is_cluttered:  # a trial is slow there, and clutter passes many a test
            impairments = [score for score in impairments if score.nats > TEST_MARGIN + _of_clutter(fit, score)]
        if not remedies and not impairments:
            return None
        to_beat = at_own_noise(fit, impairments[0].nats) - TEST_MARGIN if impairments else 0
        first = max(remedies, key=lambda remedy: remedy.nats, default=None)
        if first and first.removes and first.nats > to_beat:
            return fit.changed(first.likelihood)
        # Faults of coarse ADCs look alike while they inflate the noise, so the two likeliest are tried out.
        trials = [fit.changed(remedy.likelihood) for remedy in remedies if not remedy.removes]
        least = (
            -math.inf
            if fit.objective.is_dense or not impairments
            else min(impairments[0].nats / 2, impairments[0].nats)
        )
        trials += [_with(fit, score) for score in impairments[:2] if score.nats >= least]
        best = min(trials, key=nuisance_cost, default=fit)
        return best if nuisance_cost(best) < nuisance_cost(fit) - 1 else None

    def for_the_radar_itself(self, fit: Fit, gain: float) -> Fit | None:
        """A refit with offsets or leakage, in place of a still echo from range 0 that would gain so many nats."""
        scores = score_tests(fit, [kind for kind in self._lacking(fit) if kind.is_at_the_radar])
        best = max(scores, key=lambda score: score.nats, default=None)
        return _with(fit, best) if best and best.gain > gain / 2 and best.nats > 0 else None

    def relieved(self, fit: Fit) -> Fit:
        """Without the remedies for noise that the final targets and impairments make needless."""
        if fit.likelihood.noise_weight is not None:
            fit = min(fit, fit.changed(fit.likelihood.changed(noise_weight=None)), key=nuisance_cost)
        if (readings := fit.likelihood.readings).floor is not None:
            plain = fit.likelihood.changed(readings=replace(readings, floor=None))
            fit = min(fit, fit.changed(plain), key=nuisance_cost)
        return fit

    def faulty_removals(self, fit: Fit) -> list[Removal]:
        """Those worth naming. Noise-free data has true zeros, and what once stood out may agree with the final fit."""
        if not (removals := fit.likelihood.removals):
            return []
        terms = self.recorded.expand(fit.local.signal, fit.parameters.eta, curved=False)
        cost = self.recorded.by_sample(terms.cost).unflatten(-1, (-1, 2)).mean(-1).cpu()
        return [
            removal
            for removal in removals
            if cost[removal.samples.expand_as(cost)].mean() > 1 or (removal.is_certain and not fit.is_noise_free)
        ]

    def _tests(self, fit: Fit, is_noise_like: bool) -> tuple[list[Remedy], list[Score]]:
        """The quick remedies that pass their tests, and by Bayes factor the impairments that gain more than noise."""
        if self._last is None or self._last[0] != (fit, is_noise_like):
            # Leakage from further out than the radar itself is taken up by clutter cells, which are solved together.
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
        if not fit.sources:  # the others act on an echo
            return [kind for kind in kinds if isinstance(kind, Additive)]
        # An extended or accelerating object changes over the pulses by itself, and shows no gain of the radar's.
        is_extended = fit.objective.is_dense and fit.order and int((fit.apart[fit.strength.argmax()] < 1).sum()) > 1
        return [kind for kind in kinds if not (is_extended and isinstance(kind, Gain))]


def _of_clutter(fit: Fit, score: Score) -> float:
    """What a distortion can gain from the spread of extended objects: a round of clutter's worth."""
    is_flexible = isinstance(score.impairment, Distortion) and (
        not fit.objective.is_dense or score.impairment.field.gauge is not None
    )
    return LEAST_GROWTH * fit.readings * is_flexible


def _with(fit: Fit, score: Score) -> Fit:
    holds_offsets = isinstance(score.impairment, Leakage)
    impairments = (
        *(x for x in fit.objective.impairments if not (holds_offsets and x.is_at_the_radar)),
        score.impairment,
    )
    return fit.changed(impairments=impairments, effort=TRIAL if fit.objective.is_dense else ROUGH)


def _passing(fit: Fit, *tests: Test) -> list[Remedy]:
    return [remedy for test in tests if (remedy := test(fit)) and remedy.nats > 0]
