"""Choosing among the compensations for what a fit leaves unexplained."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from scipy.special import chdtri

from torchmix.faults import noise
from torchmix.faults.evidence import at_own_noise, nuisance_cost, score_tests
from torchmix.faults.noise import Remedy
from torchmix.faults.screening import blank_samples, with_saturation
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import Impairment, possible_impairments
from torchmix.fitting.settings import TEST_LEVEL, TEST_MARGIN
from torchmix.receiver.likelihood import Likelihood, Removal


class Compensation:
    """Finds and compensates the faults of one capture. What has been compensated is part of each fit.

    Attributes:
        recorded: the likelihood of the capture as it came.
        screened: that without the faults which show before any fit.
        possible: the impairments that have not been ruled out.
    """

    def __init__(self, recorded: Likelihood) -> None:
        self.recorded, likelihood = recorded, reduce(Likelihood.without, blank_samples(recorded), recorded)
        self.screened = with_saturation(likelihood)
        self.saturated = int(likelihood.values - self.screened.values)
        self.possible = possible_impairments(self.screened)
        self._last: tuple[Fit, list[Remedy], list[tuple[float, Impairment]]] | None = None

    def predicted_gain(self, fit: Fit, unfitted: float = 0.0) -> float:
        """The nats by which the likeliest fault passes its test, among those that can pass for targets.

        A code can null an echo in most pulses, so that the rest look like a burst. Samples are therefore not given up
        for less than the `unfitted` nats that further targets would gain together.
        """
        remedies, impairments = self._tests(fit)
        remedies = [remedy for remedy in remedies if not remedy.removes or remedy.nats > unfitted]
        return max([0, *(remedy.nats for remedy in remedies), *(nats - TEST_MARGIN for nats, _ in impairments)])

    def improved(self, fit: Fit) -> Fit | None:
        """A refit with the best compensation, if any passes its test."""
        remedies, impairments = self._tests(fit)
        remedies = remedies + _passing(fit, noise.for_stuck_comparators, noise.for_unequal_noise)
        if fit.is_cluttered:  # a trial is slow there, and clutter passes many a test
            impairments = [option for option in impairments if option[0] > TEST_MARGIN]
        if not remedies and not impairments:
            return None
        to_beat = at_own_noise(fit, impairments[0][0]) - TEST_MARGIN if impairments else 0
        first = max(remedies, key=lambda remedy: remedy.nats, default=None)
        if first and first.removes and first.nats > to_beat:
            return fit.changed(first.likelihood)
        # Faults of coarse ADCs look alike while they inflate the noise, so the two likeliest are tried out.
        trials = [fit.changed(remedy.likelihood) for remedy in remedies if not remedy.removes]
        trials += [fit.changed(impairments=(*fit.objective.impairments, kind)) for _, kind in impairments[:2]]
        best = min(trials, key=nuisance_cost, default=fit)
        return best if nuisance_cost(best) < nuisance_cost(fit) - 1 else None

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
        cost = self.recorded.by_sample(terms.cost).mean(-1).cpu()
        return [
            removal
            for removal in removals
            if cost[removal.samples].mean() > 1 or (removal.is_certain and not fit.is_noise_free)
        ]

    def _tests(self, fit: Fit) -> tuple[list[Remedy], list[tuple[float, Impairment]]]:
        """The quick remedies that pass their tests, and by Bayes factor the impairments that gain more than noise."""
        if self._last is None or self._last[0] is not fit:
            kinds = [kind for kind in self.possible if kind not in fit.objective.impairments]
            scores = [(*score, kind) for score, kind in zip(score_tests(fit, kinds), kinds, strict=True)]
            likely = [(gain - occam, kind) for gain, occam, kind in scores if 2 * gain > chdtri(kind.size, TEST_LEVEL)]
            tests = (noise.for_dead_receivers, noise.for_interference, noise.for_wrong_bits, noise.for_changing_noise)
            self._last = fit, _passing(fit, *tests), sorted(likely, key=lambda option: -option[0])
        return self._last[1:]


def _passing(fit: Fit, *tests: Callable[[Fit], Remedy | None]) -> list[Remedy]:
    return [remedy for test in tests if (remedy := test(fit)) and remedy.nats > 0]
