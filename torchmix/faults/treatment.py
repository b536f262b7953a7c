"""Choosing among the remedies for what a fit leaves unexplained."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from scipy.special import chdtri

from torchmix.faults import noise
from torchmix.faults.evidence import CHANCE, MARGIN, at_own_noise, flaw_gain, nuisance_price
from torchmix.faults.noise import Remedy
from torchmix.faults.screening import blank_samples, with_saturation
from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import Flaw, possible_flaws
from torchmix.receiver.likelihood import Likelihood, Removal

_FLAWS_TRIED = 2


class Treatment:
    """Finds and mends the faults of one capture. What has been mended is part of each fit.

    Attributes:
        recorded: the likelihood of the capture as it came.
        screened: that without the faults which show before any fit.
        possible: the flaws that have not been ruled out.
    """

    def __init__(self, recorded: Likelihood) -> None:
        self.recorded, likelihood = recorded, reduce(Likelihood.without, blank_samples(recorded), recorded)
        self.screened = with_saturation(likelihood)
        self.saturated = int(likelihood.values - self.screened.values)
        self.possible = possible_flaws(self.screened)
        self._last: tuple[Fit, list[Remedy], list[tuple[float, Flaw]]] | None = None

    def rule_out(self, flaw: Flaw) -> None:
        self.possible.remove(flaw)

    def promise(self, fit: Fit, unfitted: float = 0.0) -> float:
        """The nats by which the likeliest fault passes its test, among those that can pass for targets.

        A code can null an echo in most pulses, so that the rest look like a burst. Samples are therefore not given up
        for less than the `unfitted` nats that further targets promise together.
        """
        remedies, flaws = self._screen(fit)
        remedies = [remedy for remedy in remedies if not remedy.removes or remedy.nats > unfitted]
        return max([0, *(remedy.nats for remedy in remedies), *(evidence - MARGIN for evidence, _ in flaws)])

    def treat(self, fit: Fit) -> Fit | None:
        """A refit with the best remedy, if any passes its test."""
        fitter, (remedies, flaws) = fit.fitter, self._screen(fit)
        remedies = remedies + _passing(fit, noise.for_stuck_comparators, noise.for_unequal_noise)
        if not remedies and not flaws:
            return None
        removed = at_own_noise(fit, flaws[0][0]) - MARGIN if flaws else 0
        if (
            (first := max(remedies, key=lambda remedy: remedy.nats, default=None))
            and first.removes
            and first.nats > removed
        ):
            return fitter.changed(fit, first.likelihood)
        # Faults of coarse ADCs look alike while they inflate the noise, so the likely ones are tried out.
        trials = [fitter.changed(fit, remedy.likelihood) for remedy in remedies if not remedy.removes]
        trials += [fitter.changed(fit, flaws=(*fitter.flaws, flaw)) for _, flaw in flaws[:_FLAWS_TRIED]]
        best = min(trials, key=nuisance_price, default=fit)
        return best if nuisance_price(best) < nuisance_price(fit) - 1 else None

    def relieved(self, fit: Fit) -> Fit:
        """Without the remedies for noise that the final targets and flaws make needless."""
        if (likelihood := fit.fitter.likelihood).quietness is not None:
            fit = min(fit, fit.fitter.changed(fit, likelihood.changed(quietness=None)), key=nuisance_price)
        if (likelihood := fit.fitter.likelihood).readings.floor is not None:
            plain = likelihood.changed(readings=replace(likelihood.readings, floor=None))
            fit = min(fit, fit.fitter.changed(fit, plain), key=nuisance_price)
        return fit

    def faulty_removals(self, fit: Fit) -> list[Removal]:
        """Those worth naming. Noise-free data has true zeros, and what once stood out may agree with the final fit."""
        if not (removals := fit.fitter.likelihood.removals):
            return []
        terms = self.recorded.expand(fit.local.signal, fit.point.eta, curved=False)
        cost = self.recorded.by_sample(terms.cost).mean(-1).cpu()
        return [
            removal
            for removal in removals
            if cost[removal.samples].mean() > 1 or (removal.is_certain and not fit.is_noise_free)
        ]

    def _screen(self, fit: Fit) -> tuple[list[Remedy], list[tuple[float, Flaw]]]:
        """The quick remedies that pass their tests, and by evidence the flaws that gain more than noise."""
        if self._last is None or self._last[0] is not fit:
            gains = [(*flaw_gain(fit, flaw), flaw) for flaw in self.possible if flaw not in fit.fitter.flaws]
            likely = [(gain - occam, flaw) for gain, occam, flaw in gains if 2 * gain > chdtri(flaw.size, CHANCE)]
            likely.sort(key=lambda option: -option[0])
            proposers = (
                noise.for_dead_receivers,
                noise.for_interference,
                noise.for_wrong_bits,
                noise.for_changing_noise,
            )
            self._last = fit, _passing(fit, *proposers), likely
        return self._last[1:]


def _passing(fit: Fit, *proposers: Callable[[Fit], Remedy | None]) -> list[Remedy]:
    return [remedy for propose in proposers if (remedy := propose(fit)) and remedy.nats > 0]
