"""Adding targets to the fit of a range bin, and dropping them.

Targets that are not yet modelled pass for noise, so a *run* of additions is taken on trust and judged whole. It goes on
while its members gain more than noise ordinarily does. It owes the margin against false alarms once, and its last
member must pass on its own, as the last of a set of real targets does by uncovering the noise.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from torchmix.faults.evidence import MARGIN, at_own_noise
from torchmix.faults.residual import stands_out
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import ROUGH
from torchmix.fitting.flaws import Flaw
from torchmix.model.steering import wrap
from torchmix.targets.audit import Audit
from torchmix.targets.lobes import settle
from torchmix.targets.order import Prior
from torchmix.targets.pricing import SMALL_GAIN, penalty, price, surplus
from torchmix.targets.search import Candidates, Search
from torchmix.targets.sources import is_cluttered, is_on_a_line, leeway

_LONGEST_RUN = 16  # noise that is not white would lead one on without end
_RUNS = 5  # that are explored at once, each with as many candidates


class Growth:
    """`least` is the fewest targets that a fit may keep, and `offsets` come from `alias_offsets`."""

    def __init__(self, treatment: Treatment, prior: Prior, least: int, offsets: Tensor) -> None:
        self.search, self._treatment = Search(treatment.screened), treatment
        self._prior, self._least, self._offsets, self._price = prior, least, offsets, partial(price, prior=prior)
        self.settled_lines: set[Flaw] = set()  # for which no points came into question

    def grow(self, fit: Fit, most: int, mend: bool) -> Fit:
        """Add targets while that pays, or if `mend` mend a fault where that pays more."""
        prior, best, balance = self._prior, fit, 0.0
        for _ in range(2 * most + _LONGEST_RUN):
            if fit.order >= min(most, best.order + _LONGEST_RUN) or not (found := self._best_candidate(fit)):
                break
            (candidate, promise), trust = found, self._trust(best)
            is_likely = balance + promise + prior.margin + trust > 0 and stands_out(
                fit, candidate.place[:, 0], candidate.gain[0]
            )
            if not (is_likely or fit.order < self._least):
                break
            extended = cache(partial(self._next, fit, candidate))
            if fit is best and (mended := self._instead_of(extended, fit, candidate.place[:, 0], promise, mend)):
                fit = best = self._in_best_lobes(self.prune(mended))
                continue
            following = extended()
            gain = float(surplus(fit, following, prior))
            fit, balance = following, balance + gain + prior.margin
            if (gain > 0 and balance > prior.margin) or fit.order <= self._least:
                best, balance = fit, 0.0
            elif not balance > -trust:
                break
        return best

    def explore(self, fit: Fit, most: int) -> Fit | None:
        """Follow several runs at once, where the fit is crowded and its targets reach down towards the threshold.

        The last few targets of such a scene each look no better than the peaks of the noise that the others make.
        """
        if is_cluttered(fit) or 16 * fit.order < fit.readings or not (fit.evidence < 8 * self._prior.isolated).any():
            return None
        beam, to_beat = [fit], self._price(fit)
        while beam and beam[0].order < most and self._price(beam[0]) < to_beat + 3 * self._prior.isolated:
            options = [
                option
                for member in beam
                for option in self._extended(member, self.search.distinct_candidates(member, self._offsets, _RUNS))
            ]
            beam = []
            for option in sorted(options, key=lambda option: float(option.cost.nan_to_num(math.inf))):
                if len(beam) < _RUNS and not any(_is_same(option, other) for other in beam):
                    beam.append(self._in_best_lobes(option))
            if beam and self._price(best := min(beam, key=self._price)) < to_beat - SMALL_GAIN:
                return best
        return None

    def prune(self, fit: Fit) -> Fit:
        """Drop targets one by one while the rest make up for them to within their threshold."""
        while fit.order > self._least:
            # The Wald statistic is cheap but fails for close pairs, so it only names the likely ones.
            evidence, ranking = (fit.evidence - self._prior.surcharge(fit.point.place)).sort()
            weakest = ranking[: min(int((evidence < 1.5 * self._prior.isolated).sum()), 1 if is_cluttered(fit) else 3)]
            if not len(weakest):
                break
            others = weakest[:, None] != torch.arange(fit.order, device=weakest.device)
            kept = others.nonzero()[:, 1].view(len(weakest), -1)
            starts = fit.with_targets(fit.point.place[:, kept].transpose(0, 1), fit.point.amplitude[kept])
            reduced = fit.fitter.refit(starts, ROUGH[0], max(ROUGH[1], leeway(fit)))
            loss, best = surplus(reduced, fit, self._prior).min(0)
            if not loss < 0:
                break
            fit = reduced.pick(int(best))
        return fit

    def _best_candidate(self, fit: Fit) -> tuple[Candidates, float] | None:
        """With the nats by which it promises to pass its threshold."""
        candidates = self.search.candidates(fit)
        threshold = self._prior.threshold(candidates.place, fit.fitter.cells_apart(candidates.place, fit.point.place))
        promise, best = (candidates.gain - threshold).topk(min(1, len(threshold)))
        return (candidates.select(best), float(promise)) if len(best) else None

    def _trust(self, fit: Fit) -> float:
        """How far a run may fall short. The more readings a fit has used up, the less one addition shows its worth."""
        if is_cluttered(fit):
            return -self._prior.margin
        return 2 * self._prior.isolated * min(len(fit.parameters) / fit.readings, 1) ** 2

    def _next(self, fit: Fit, candidate: Candidates) -> Fit:
        options = self._extended(fit, candidate)
        best = min(options, key=lambda option: float((option.cost + penalty(option, self._prior)).nan_to_num(math.inf)))
        return self._in_best_lobes(best)

    def _extended(self, fit: Fit, candidates: Candidates) -> list[Fit]:
        """Refits with one more target each."""
        if not (count := len(candidates.gain)):
            return []
        place, amplitude = fit.point[:2]
        places = torch.cat([place.expand(count, -1, -1), candidates.place.mT[..., None]], -1)
        starts = fit.with_targets(places, torch.cat([amplitude.expand(count, -1), candidates.amplitude[:, None]], -1))
        distance = fit.fitter.cells_apart(candidates.place[:, :1], place)[0]
        if fit.order and distance.min() < 1 and not is_cluttered(fit):
            starts = torch.cat([starts, _halved(fit, int(distance.argmin()), candidates.place[:, 0])[None]])
        # A clear detection is no close call, and the next refit will finish what this one leaves.
        fits = fit.fitter.refit(
            starts, ROUGH[0], max(ROUGH[1], leeway(fit), 0.02 * float(candidates.gain[0] - self._prior.isolated))
        )
        return [fits.pick(k) for k in range(len(starts))]

    def _in_best_lobes(self, fit: Fit) -> Fit:
        """A target in the wrong lobe would attract others to make up for it."""
        return fit if is_cluttered(fit) else settle(fit, self._prior, self._offsets, thorough=False)[0]

    def _instead_of(
        self, extended: Callable[[], Fit], fit: Fit, place: Tensor, promise: float, mend: bool
    ) -> Fit | None:
        """The fit with a fault mended, or with the line through `place` fitted whole, if that is a better step."""
        options, to_beat, treatment = [], max(promise / 2, 0), self._treatment
        if is_on_a_line(fit, self._prior, place):
            evidence, edit = Audit(fit, self._prior).filling(place)
            if evidence > max(promise, 0) and evidence > treatment.promise(fit) - MARGIN:
                filled, to_beat = edit().refit(fit), evidence - MARGIN
                options = [filled, *(e.refit(filled) for e in Audit(filled, self._prior).replacements(only_last=True))]
                self.settled_lines |= {filled.fitter.flaws[-1]} if len(options) == 1 else set()
        # Before the first target, any echo looks like a flaw.
        mend = mend and len(fit.parameters) > 1 and not is_cluttered(fit)
        if mend and treatment.promise(fit) > to_beat and (mended := treatment.treat(fit)):
            if mended.fitter.likelihood.removals == fit.fitter.likelihood.removals:
                options.append(mended)
            elif treatment.promise(fit) > promise:  # prices of other data do not compare
                return mended
        best = min(options, key=self._price, default=None)
        if best is None or not (saved := self._price(fit) - self._price(best)) > 0:
            return None
        if is_cluttered(best) and saved > 2 * at_own_noise(fit, max(promise, 0) + self._prior.isolated):
            return best  # no point gains twice what it promises
        return best if self._price(best) < self._price(extended()) else None


def _is_same(fit: Fit, other: Fit) -> bool:
    return bool(fit.fitter.cells_apart(fit.point.place, other.point.place).amin(1).max() < 0.5)


def _halved(fit: Fit, target: int, towards: Tensor) -> Tensor:
    """A target shared between two, on either side of its place: a start from which close pairs are found."""
    place, amplitude = (torch.cat([x, x[..., target, None]], -1) for x in fit.point[:2])
    step = wrap(towards - place[:, target])
    step = 0.2 * step / (step / step.new_tensor(fit.fitter.cell)).abs().max().clamp_min(1e-3)
    place[:, -1] += step
    place[:, target] -= step
    amplitude[[target, -1]] /= 2
    place[0].clamp_(-1, 1)
    return fit.with_targets(place, amplitude)
