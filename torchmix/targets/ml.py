"""Gridless maximum likelihood. `Solver.converge` is the outline of the search."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.faults.evidence import MARGIN, flaw_gain, flaw_price, nuisance_price
from torchmix.faults.residual import stands_out
from torchmix.faults.screening import CONTRARY
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import FINE, ROUGH, Fitter
from torchmix.fitting.flaws import COARSE_FLAWS, DC_OFFSETS, DiffuseLine, Flaw
from torchmix.model.steering import wrap
from torchmix.receiver.likelihood import Removal
from torchmix.targets.audit import Audit
from torchmix.targets.lobes import alias_places, rivals, standing
from torchmix.targets.order import Prior
from torchmix.targets.search import Candidates, Search
from torchmix.targets.sources import diffuse_lines, is_cluttered, is_on_a_line

_MOST_ROUNDS = 16
_CONVERGED_NATS = 0.1  # with less than this to gain, every parameter is within half a standard deviation
_LONGEST_RUN = 16  # of additions on trust; noise that is not white would lead one on without end
_SMALL_GAIN = 2.0  # nats; a change of lobes that gains more may lead to others, or free or uncover a target
_RUNS = 5  # that are explored at once, each with as many candidates


class Solution(NamedTuple):
    fit: Fit
    aliases: list[list[Tensor]]  # for each target, the (axis,) places that cannot be ruled out
    mimics: list[tuple[Flaw, Fit]]  # fits that explain a flaw by more points, less well
    converged: bool

    @classmethod
    def of(cls, fit: Fit, prior: Prior, others: list[Fit], mimics: list[tuple[Flaw, Fit]]) -> "Solution":
        """From its rivals in other lobes."""
        return cls(
            fit,
            alias_places(fit, prior, others),
            mimics,
            bool(fit.remaining < _CONVERGED_NATS + 5 * fit.fitter.slack * len(fit.parameters)),
        )


class Solver:
    """
    Args:
        least, most: bounds on the number of targets.
        offsets: from `alias_offsets`.
    """

    def __init__(self, treatment: Treatment, prior: Prior, least: int, most: int, offsets: Tensor) -> None:
        self._treatment, self._search, self._offsets = treatment, Search(treatment.screened), offsets
        self._prior, self._least, self._most = prior, least, most

    def solve(self, fitter: Fitter, start: Tensor | None = None) -> Solution:
        fit, others = self.converge(fitter.refit(fitter.start() if start is None else start, *ROUGH), self._most)
        mimics, settled = [], self._treatment.relieved(fit)
        for flaw in [flaw for flaw in settled.fitter.flaws[::-1] if not isinstance(flaw, DiffuseLine)]:
            mimic = self._mimic(settled, flaw)
            # As in a run of additions, the margin against false alarms is owed once.
            discount = max(mimic.order - settled.order - 1, 0) * (self._prior.isolated - self._prior.ordinary)
            if self._hides_a_target(settled, flaw) or self._price(mimic) - discount < self._price(settled):
                settled = mimic
                self._treatment.rule_out(flaw)
            else:
                mimics.append((flaw, mimic))
        if settled is not fit:
            fit, others = self.converge(settled, self._most)
        return self._by_precise_alone(fit) or Solution.of(fit, self._prior, others, mimics)

    def _by_precise_alone(self, fit: Fit) -> Solution | None:
        """What the precise samples say by themselves, if faulty coarse ones have led the fit away from that."""
        likelihood = fit.fitter.likelihood
        is_sound = (
            likelihood.readings.floor is None
            and likelihood.quietness is None
            and all(isinstance(flaw, DiffuseLine) for flaw in fit.fitter.flaws)
        )
        if is_sound or is_cluttered(fit) or not likelihood.precise.any() or not likelihood.coarse.any():
            return None
        plain = likelihood.changed(quietness=None, readings=replace(likelihood.readings, floor=None))
        precise = plain.without(Removal(CONTRARY, likelihood.coarse, is_certain=True))
        joint = fit.fitter.changed(fit, precise, [flaw for flaw in fit.fitter.flaws if flaw.name not in COARSE_FLAWS])
        start = joint.fitter.changed(
            joint,
            targets=(fit.point.place[:, :0], fit.point.amplitude[:0]),
            flaws=[f for f in joint.fitter.flaws if not isinstance(f, DiffuseLine)],
        )
        own, others = self.converge(start, min(fit.order + 1, self._most), mend=False)
        return (
            Solution.of(own, self._prior, others, [])
            if self._price(own) < self._price(self._prune(joint)) - MARGIN
            else None
        )

    def converge(self, fit: Fit, most: int, mend: bool = True) -> tuple[Fit, list[Fit]]:
        """The best fit that was found with up to `most` targets, and its rivals in other lobes."""
        record = math.inf
        for _ in range(_MOST_ROUNDS):
            pruned = self._prune(self._grow(fit, most, mend))
            pruned = pruned.fitter.refit(pruned.parameters, *FINE)
            fit, others = self._settle(pruned, thorough=True)
            if fit.cost < pruned.cost - _SMALL_GAIN and not is_cluttered(fit):
                continue
            # Growth can undo a realignment, so that is tried only on a new best fit, and not amid much clutter.
            price = self._price(fit)
            better = price < record - _SMALL_GAIN and len(diffuse_lines(fit)) < 3 and self._realign(fit)
            if not (better := better or (mend and self._treatment.treat(fit)) or self._explore(fit, most)):
                break
            record = min(record, price) if better.fitter.likelihood is fit.fitter.likelihood else math.inf
            fit, others = self._prune(better), []
        return fit, others

    def _grow(self, fit: Fit, most: int, mend: bool) -> Fit:
        """Add targets while that pays, or mend a fault where that pays more.

        Targets that are not yet modelled pass for noise, so a run of additions is taken on trust and judged whole. It
        goes on while its members gain more than noise ordinarily does. It owes the margin against false alarms once,
        and its last member must pass on its own, as the last of a set of real targets does by uncovering the noise.
        """
        prior, best, balance = self._prior, fit, 0.0
        margin = prior.isolated - prior.ordinary
        while fit.order < min(most, best.order + _LONGEST_RUN):
            candidates = self._search.candidates(fit)
            distance = fit.fitter.cells_apart(candidates.place, fit.point.place)
            promise, ranking = (candidates.gain - prior.threshold(candidates.place, distance)).sort(descending=True)
            if not len(ranking):
                break
            first = candidates.select(ranking[0])
            # The more of the readings the fit has used up, the less a single addition shows of its worth.
            trust = (
                -margin if is_cluttered(fit) else 2 * prior.isolated * min(len(best.parameters) / best.readings, 1) ** 2
            )
            likely = balance + promise[0] + margin + trust > 0 and stands_out(fit, first.place, first.gain)
            if not (likely or fit.order < self._least):
                break
            following = self._add(fit, candidates.select(ranking[:1]))
            if not is_cluttered(fit):  # a target in the wrong lobe would attract others to make up for it
                following = self._settle(following, thorough=False)[0]
            if fit is best and (mended := self._mend_instead(fit, following, first.place, float(promise[0]), mend)):
                fit = best = self._settle(self._prune(mended), thorough=False)[0]
                continue
            surplus = float(self._surplus(fit, following))
            fit, balance = following, balance + surplus + margin
            if (surplus > 0 and balance > margin) or fit.order <= self._least:
                best, balance = fit, 0.0
            elif not balance > -trust:
                break
        return best

    def _explore(self, fit: Fit, most: int) -> Fit | None:
        """Follow several runs at once, where the fit is crowded and its targets reach down to the threshold.

        The last few targets of such a scene each look no better than the peaks of the noise that the others make.
        """
        prior, beam = self._prior, [fit]
        if is_cluttered(fit) or 4 * fit.order < fit.readings / 4 or not (fit.evidence < 8 * prior.isolated).any():
            return None
        price = self._price(fit)
        while beam and beam[0].order < most and self._price(beam[0]) < price + 3 * prior.isolated:
            options = []
            for member in beam:
                fits = self._extended(member, self._search.distinct_candidates(member, self._offsets, _RUNS))
                options += [fits.pick(k) for k in range(len(fits.cost))]
            beam = []
            for option in sorted(options, key=lambda option: float(option.cost.nan_to_num(math.inf))):
                if len(beam) < _RUNS and not any(
                    option.fitter.cells_apart(option.point.place, other.point.place).amin(1).max() < 0.5
                    for other in beam
                ):
                    beam.append(self._settle(option, thorough=False)[0])
            if self._price(best := min(beam, key=self._price)) < price - _SMALL_GAIN:
                return best
        return None

    def _mend_instead(self, fit: Fit, following: Fit, candidate: Tensor, promise: float, mend: bool) -> Fit | None:
        """The fit with a fault mended, or the candidate's line fitted whole, if that is better than `following`."""
        options, least = [following], max(promise / 2, 0)
        if is_on_a_line(fit, self._prior, candidate):
            evidence, edit = Audit(fit, self._prior).filling(candidate)
            if evidence > max(promise, 0) and evidence > self._treatment.promise(fit) - MARGIN:
                filled, least = edit().refit(fit), evidence - MARGIN
                options += [
                    filled,
                    *(edit.refit(filled) for edit in Audit(filled, self._prior).replacements(only_last=True)),
                ]
        mend = mend and len(fit.parameters) > 1 and not is_cluttered(fit)
        if mend and self._treatment.promise(fit) > least and (mended := self._treatment.treat(fit)):
            if mended.fitter.likelihood.removals == fit.fitter.likelihood.removals:
                options.append(mended)
            elif self._treatment.promise(fit) > promise:  # prices of other data do not compare
                return mended
        best = min(options, key=self._price) if options[1:] else following
        return None if best is following or not self._price(best) < self._price(fit) else best

    def _add(self, fit: Fit, candidates: Candidates) -> Fit:
        """The best refit with one of the candidates."""
        fits = self._extended(fit, candidates)
        return fits.pick(int((fits.cost + self._penalty(fits)).nan_to_num(torch.inf).argmin()))

    def _extended(self, fit: Fit, candidates: Candidates) -> Fit:
        """A batch of refits, each with one more target."""
        place, amplitude = fit.point[:2]
        count = len(candidates.gain)
        places = torch.cat([place.expand(count, -1, -1), candidates.place.mT[..., None]], -1)
        starts = fit.with_targets(places, torch.cat([amplitude.expand(count, -1), candidates.amplitude[:, None]], -1))
        distance = fit.fitter.cells_apart(candidates.place[:, :1], place)[0]
        if fit.order and distance.min() < 1:
            starts = torch.cat([starts, _halved(fit, int(distance.argmin()), candidates.place[:, 0])[None]])
        # A clear detection is no close call, and the next refit will finish what this one leaves.
        tolerance = max(ROUGH[1], 0.02 * float(candidates.gain[0] - self._prior.isolated))
        return fit.fitter.refit(starts, ROUGH[0], tolerance)

    def _settle(self, fit: Fit, thorough: bool) -> tuple[Fit, list[Fit]]:
        """Move targets between lobes while that lowers the cost. After a small gain the old rivals still serve."""
        others: list[Fit] = []
        for _ in range(min(1, fit.order) if is_cluttered(fit) else 2 * fit.order):
            others = rivals(fit, self._prior, self._offsets, thorough)
            if not others or not standing(others[0], self._prior) < standing(fit, self._prior):
                break
            before, fit = fit, fit.fitter.refit(others[0].parameters, *(FINE if thorough else ROUGH))
            others = sorted([before, *others[1:]], key=lambda rival: float(rival.cost))
            if abs(fit.cost - before.cost) < _SMALL_GAIN:
                break
        return fit, others

    def _prune(self, fit: Fit) -> Fit:
        """Drop targets one by one while the rest make up for them to within their threshold."""
        while fit.order > self._least:
            # The Wald statistic is cheap but fails for close pairs, so it only names the suspects.
            evidence, ranking = (fit.evidence - self._prior.surcharge(fit.point.place)).sort()
            suspects = ranking[: min(int((evidence < 1.5 * self._prior.isolated).sum()), 3)]
            if not len(suspects):
                break
            kept = (
                (suspects[:, None] != torch.arange(fit.order, device=suspects.device))
                .nonzero()[:, 1]
                .view(len(suspects), -1)
            )
            reduced = fit.fitter.refit(
                fit.with_targets(fit.point.place[:, kept].transpose(0, 1), fit.point.amplitude[kept]), *ROUGH
            )
            surplus, best = self._surplus(reduced, fit).min(0)
            if not surplus < 0:
                break
            fit = reduced.pick(int(best))
        return fit

    def _realign(self, fit: Fit) -> Fit | None:
        """Targets that share a Doppler can start in a wrong alias together, from which no single move leads out."""
        for edit in Audit(fit, self._prior).replacements():
            other = edit.refit(fit)
            if self._least <= other.order <= self._most and self._price(other) < self._price(fit) - _SMALL_GAIN:
                return other
        return None

    def _mimic(self, fit: Fit, flaw: Flaw) -> Fit:
        """The best fit without a flaw, but with as many more targets as the flaw's price would buy."""
        bare = fit.fitter.changed(fit, flaws=[other for other in fit.fitter.flaws if other is not flaw])
        spare = math.ceil(flaw_price(fit, flaw) / self._prior.isolated)
        # The best target comes first, so if it explains less than its share of the flaw, the others cannot make it up.
        if is_cluttered(bare) or spare * self._search.candidates(bare).gain.max() < flaw_gain(bare, flaw)[0] / 2:
            return bare
        return self.converge(bare, min(bare.order + spare, self._most), mend=False)[0]

    def _hides_a_target(self, fit: Fit, flaw: Flaw) -> bool:
        """Where a DC offset is a static echo to the array, it is believed only if it is all that is static."""
        static = fit.point.place.new_zeros(len(fit.fitter.cell))
        repeats = self._prior.period > 1 or fit.fitter.likelihood.radar.transmitters == 1
        return flaw.name == DC_OFFSETS and repeats and is_on_a_line(fit, self._prior, static)

    def _surplus(self, smaller: Fit, larger: Fit) -> Tensor:
        """Nats by which the further targets of `larger` pass their thresholds."""
        return larger.fitter.gain(smaller, larger) + self._penalty(smaller) - self._penalty(larger)

    def _penalty(self, fit: Fit) -> Tensor:
        """The sum of the targets' thresholds, each judged by its distance from those before it."""
        place = fit.point.place
        distance = fit.fitter.cells_apart(place, place)
        return self._prior.threshold(place, distance + torch.full_like(distance, torch.inf).triu()).sum(-1)

    def _price(self, fit: Fit) -> float:
        """Minus the logarithm of a fit's evidence, by which fits with other targets and flaws are compared."""
        sharpness = (fit.strength / self._prior.isolated).clamp_min(1).log().sum() * (len(fit.fitter.cell) + 2) / 2
        return nuisance_price(fit) + float(self._penalty(fit) + sharpness)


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
