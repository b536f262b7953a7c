"""Adding targets to a fit, and dropping them.

In few readings, targets that are not yet modelled pass for noise. So a dense fit takes a *run* of additions on trust,
and judges it whole. The run goes on while its members gain more than noise ordinarily does. It owes the margin against
false alarms once, and its last member must pass on its own, as the last of a set of real targets does by uncovering the
noise.
"""

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from torchmix.detection.aliases import Aliases
from torchmix.detection.cells import Cells
from torchmix.detection.edits import Edit, additions, faded
from torchmix.detection.matching import Candidates
from torchmix.detection.scan import Scan
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.compensation import Compensation
from torchmix.diagnosis.evidence import at_own_noise
from torchmix.diagnosis.floor import stands_out
from torchmix.fitting.distortions import Gain
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import (
    BEAM_WIDTH,
    CLUTTER_STEPS,
    LEAST_GROWTH,
    LONGEST_RUN,
    MOST_WAVES,
    ROUGH,
    SMALL_GAIN,
    Effort,
)
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.phases import slowest_alias, wrap


class Growth:
    """`least` is the fewest targets that a fit may keep."""

    def __init__(self, compensation: Compensation, thresholds: Thresholds, aliases: Aliases, least: int) -> None:
        self.scan, self._compensation = Scan(compensation.screened, thresholds), compensation
        self._thresholds, self._aliases, self._least, self._cost = thresholds, aliases, least, thresholds.model_cost
        self._stalled_on = ""  # the propagation under which a round added next to no clutter
        self._pruned: Fit | None = None

    def step(self, start: Fit, most: int, compensate: bool, points_only: bool = False) -> Fit | None:
        """One batch or run of targets, if that pays, or if `compensate` a compensation where that pays more."""
        thresholds, fit, balance, trust = self._thresholds, start, 0.0, self._trust(start)
        if self._stalled_on == start.objective.steering.propagation and start.objective.clutter.is_deep:
            return None
        for _ in range(LONGEST_RUN):
            if fit.sources >= most or not len((scanned := self.scan.candidates(fit))[1]):
                return None
            found = scanned[0].select(slice(1 if fit.grows_singly else most - fit.sources))
            predicted = float(scanned[1][0])
            is_likely = balance + predicted + thresholds.margin + trust > 0
            if not (
                (is_likely and stands_out(fit, found.coords[:, :1], float(found.gain[0]))) or fit.order < self._least
            ):
                return None
            if compensate and (leaky := self._with_leakage(fit, found)):
                return leaky
            if len(found.gain) <= LEAST_GROWTH * fit.objective.clutter.cells:
                return None
            # Before the first target, any echo looks like a fault.
            fault = 0.0
            is_noise_like = float(found.gain.sum()) < fit.readings / 6  # a third of the residual's half nat a reading
            if fit is start and compensate and fit.sources and not fit.is_cluttered:
                fault = self._compensation.predicted_gain(fit, is_noise_like)
                # A fault's ghost gains what the fault would before its penalties, so such a candidate waits.
                found = found.select(slice(max(1, int((found.gain > 2 * fault).sum()))))
            edit = None if points_only else additions(Cells(fit, thresholds), found)
            extended = cache(partial(self._extended, fit, found, edit))
            is_rival = self._rivals_the_targets(fit, fault, predicted, edit, extended)
            if is_rival and (mended := self._compensation.improved(fit, is_noise_like=is_noise_like)):
                # The costs of different samples do not compare.
                has_same_samples = mended.likelihood.removals == fit.likelihood.removals
                cost = self._cost(mended) + _taken_from_clutter(fit, mended, edit)
                if cost < self._cost(extended()) if has_same_samples else fault > predicted:
                    return self._in_best_lobes(self.prune(mended))
            before, fit = fit, extended()
            if fit.objective.clutter.cells or not before.grows_singly:
                has_settled = before.cost - fit.cost < LEAST_GROWTH * fit.readings / 2
                if has_settled and fit.sources - before.sources < LEAST_GROWTH * before.objective.clutter.cells - 1:
                    self._stalled_on = fit.objective.steering.propagation
                is_new = fit.size > before.size or fit.gain_over(before) > thresholds.detection * len(found.gain)
                return fit if is_new and fit.cost < before.cost else None
            surplus = thresholds.surplus(before, fit)
            balance += surplus + thresholds.margin
            if (surplus > 0 and balance > thresholds.margin) or fit.order <= self._least:
                return fit
            if not balance > -trust:
                break
        return None

    def explore(self, fit: Fit, most: int) -> Fit | None:
        """Follow several runs at once, where the fit is crowded and its targets reach down towards the threshold.

        The last few targets of such a scene each look no better than the peaks of the noise that the others make.
        """
        detection = self._thresholds.detection
        if not fit.grows_singly or 16 * fit.order < fit.readings:
            return None
        beam, to_beat = [fit] * bool((fit.wald < 8 * detection).any()), self._cost(fit)
        while beam and beam[0].order < most and self._cost(beam[0]) < to_beat + 3 * detection:
            options = [option for member in beam for option in self._with_each(member, self._distinct(member))]
            beam = []
            for option in sorted(options, key=lambda option: option.cost):
                if len(beam) < BEAM_WIDTH and not any(_is_same(option, other) for other in beam):
                    beam.append(self._in_best_lobes(option))
            if beam and self._cost(best := min(beam, key=self._cost)) < to_beat - SMALL_GAIN:
                return best
        return None

    def without_clutter(self, fit: Fit, most: int) -> Fit:
        """With points in place of all clutter cells, as many as their antenna pairs can determine."""
        pairs = fit.likelihood.radar.receivers * fit.likelihood.radar.transmitters
        most = min(fit.order + fit.objective.clutter.cells * min(MOST_WAVES, pairs // 2), most)
        is_cell = torch.arange(fit.sources, device=fit.coords.device) >= fit.order
        return self.with_points(Edit(is_cell, fit.coords[:, :0], fit.amplitude[:0]).refit(fit), most)

    def with_points(self, fit: Fit, most: int) -> Fit:
        """Grown by points alone, to at most so many."""
        for _ in range(MOST_WAVES):
            if not (grown := self.step(fit, most, compensate=False, points_only=True)):
                break
            fit = grown
        return self.prune(fit)

    def prune(self, fit: Fit, effort: Effort = ROUGH) -> Fit:
        """Drop targets while the rest make up for them to within their thresholds."""
        thresholds = self._thresholds
        while fit.order > self._least and fit is not self._pruned:
            wald, ranking = (fit.wald - thresholds.penalty(fit.axes, fit.coords)).sort()
            if fit.grows_singly:  # Wald's test fails for close pairs, so it only names those to try without
                count = min(int((wald < 1.5 * thresholds.detection).sum()), 3)
                trials = list(ranking[:count, None])
            else:  # of two neighbours or aliases that both fail it, only the weaker goes at first
                weak = ranking[wald < thresholds.detection - 1]
                near = ((fit.apart < 1.5) | (fit.coherence > 0.5))[weak][:, weak]
                weak = weak[~(near & (fit.strength[weak] < fit.strength[weak, None])).any(1)][: fit.order - self._least]
                trials = [weak] * bool(len(weak))
            if not trials:
                break
            reduced = fit.refits(torch.stack([fit.with_targets(*fit.without(dropped)) for dropped in trials]), effort)
            best = min(reduced, key=lambda option: thresholds.surplus(option, fit))
            if fit.objective.is_dense and not thresholds.surplus(best, fit) < 0:
                break
            fit = best
        self._pruned = fit
        return fit

    def _rivals_the_targets(
        self, fit: Fit, fault: float, predicted: float, edit: Edit | None, extended: Callable[[], Fit]
    ) -> bool:
        """Whether a fault that is predicted to gain so many nats is worth a refit.

        Clutter passes the tests of many faults, and a raw frame's refit is slow. So there a fault must hold most of the
        energy of the clutter cells that would take its place, or gain about as much as they do.
        """
        gain, has_clutter = at_own_noise(fit, fault), bool(edit and edit.clutter)
        if not gain > max(predicted, edit.gain if edit and has_clutter else 0, 0) / 2:
            return False
        if not (edit and has_clutter) or fit.objective.is_dense:
            return True
        return fault > 0.8 * edit.gain or 1.1 * gain > self._cost(fit) - self._cost(extended())

    def _with_leakage(self, fit: Fit, found: Candidates) -> Fit | None:
        """In place of a candidate at the radar itself. Among clutter, leakage is just a few more cells."""
        if not fit.likelihood.radar.is_raw or fit.is_cluttered or not (own := is_at_the_radar(fit, found.coords)).any():
            return None
        leaky = self._compensation.for_the_radar_itself(fit, float(found.gain[own].max()))
        return leaky and self.prune(leaky)

    def _trust(self, fit: Fit) -> float:
        """How far a run may fall short. The more readings a fit has used up, the less one addition shows its worth."""
        if not fit.grows_singly:
            return -self._thresholds.margin
        return 2 * self._thresholds.detection * min(fit.size / fit.readings, 1) ** 2

    def _extended(self, fit: Fit, found: Candidates, edit: Edit | None) -> Fit:
        """With the candidates, or with what is better in place of their cells."""
        if not fit.grows_singly:
            edit = edit or Edit(found.gain.new_zeros(fit.sources, dtype=torch.bool), *found[:2])
            if fit.objective.clutter.cells:
                edit = edit._replace(dropped=edit.dropped | faded(Cells(fit, self._thresholds)))
            effort = self._effort(found.gain.min())
            if (edit.clutter or fit.is_cluttered) and not fit.objective.is_dense:
                effort = effort._replace(steps=CLUTTER_STEPS)
            grown = edit.refit(fit, effort)
            return grown if grown.objective.clutter.is_deep else self.prune(grown, effort)
        whole = edit and edit.refit(fit)
        most_of_a_point = 2 * at_own_noise(fit, float(found.gain))
        if whole and whole.is_cluttered and self._cost(fit) - self._cost(whole) > most_of_a_point:
            return whole
        point = self._in_best_lobes(min(self._with_each(fit, found), key=lambda x: x.cost + self._thresholds.total(x)))
        return min(whole, point, key=self._cost) if whole else point

    def _with_each(self, fit: Fit, found: Candidates) -> list[Fit]:
        """Refits with one more target each."""
        if not (count := len(found.gain)):
            return []
        coords = torch.cat([fit.coords.expand(count, -1, -1), found.coords.mT[..., None]], -1)
        starts = fit.with_targets(coords, torch.cat([fit.amplitude.expand(count, -1), found.amplitude[:, None]], -1))
        distance = fit.axes.apart(found.coords[:, :1], fit.coords)[0]
        if fit.order and distance.min() < 1:
            starts = torch.cat([starts, _halved(fit, int(distance.argmin()), found.coords[:, 0])[None]])
        return fit.refits(starts, self._effort(found.gain[0]))

    def _effort(self, gain: Tensor) -> Effort:
        """A clear detection is no close call, and the next refit will finish what this one leaves."""
        return Effort(ROUGH.steps, max(ROUGH.tolerance, 0.02 * (float(gain) - self._thresholds.detection)))

    def _distinct(self, fit: Fit) -> Candidates:
        """The best candidates away from the known targets."""
        found = self.scan.candidates(fit, 2 * BEAM_WIDTH)[0]
        return found.select((fit.axes.apart(found.coords, fit.coords) > 0.51).all(1)).select(slice(BEAM_WIDTH))

    def _in_best_lobes(self, fit: Fit) -> Fit:
        """A target in the wrong lobe would attract others to make up for it."""
        return self._aliases.settle(fit, thorough=False)[0] if fit.grows_singly else fit


def is_at_the_radar(fit: Fit, coords: Tensor, reach: float = 0.5) -> Tensor:
    """(point,): whether they are still, and within so many cells of range 0. No target is; that is leakage."""
    turns = wrap(fit.axes.get(coords, DELAY)).abs() / fit.axes.cell_of(DELAY)
    doppler = slowest_alias(fit.axes.get(coords, DOPPLER), fit.likelihood.period).abs() / fit.axes.cell_of(DOPPLER)
    return (turns < reach) & (doppler < 0.5) & fit.likelihood.radar.is_raw


def _taken_from_clutter(fit: Fit, mended: Fit, edit: Edit | None) -> float:
    """What a raw frame's new gain must win by where clutter has come into view: it also fits the spread of that."""
    has_gain = any(isinstance(x, Gain) and x not in fit.objective.impairments for x in mended.objective.impairments)
    return LEAST_GROWTH * fit.readings * bool(has_gain and edit and edit.clutter and not fit.objective.is_dense)


def _is_same(fit: Fit, other: Fit) -> bool:
    return bool(fit.axes.apart(fit.coords, other.coords).amin(1).max() < 0.5)


def _halved(fit: Fit, target: int, towards: Tensor) -> Tensor:
    """A target shared between two, on either side of it: a start from which close pairs are found."""
    coords, amplitude = (torch.cat([x, x[..., target, None]], -1) for x in fit.parameters[:2])
    step = wrap(towards - coords[:, target])
    step = 0.2 * step / (step / step.new_tensor(fit.axes.cell)).abs().max().clamp_min(1e-3)
    coords[:, -1] += step
    coords[:, target] -= step
    amplitude[[target, -1]] /= 2
    return fit.with_targets(fit.axes.confined(coords), amplitude)
