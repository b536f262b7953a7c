"""Two ways to add points to a fit and to drop them: one at a time where they couple, and in batches where not."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchmix.detection.aliases import Aliases, Listing
from torchmix.detection.matching import Candidates
from torchmix.detection.scan import Scan
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.floor import stands_out
from torchmix.fitting.settings import BEAM_WIDTH, LONGEST_RUN, ROUGH, SMALL_GAIN, Effort


class Proposal(NamedTuple):
    """Points that are likely to pay, best first."""

    candidates: Candidates
    surplus: float  # the nats by which the first is predicted to pass its threshold


class Growth(Protocol):
    def propose(self, fit: Fit, most: int) -> Proposal | None: ...

    def extend(self, fit: Fit, found: Candidates, most: int) -> Fit | None:
        """A refit with these candidates, if that pays."""

    def prune(self, fit: Fit) -> Fit:
        """Without the points that the others make needless."""

    def settle(self, fit: Fit, thorough: bool) -> tuple[Fit, Listing]:
        """With each point in its best alias."""

    def explore(self, fit: Fit, most: int) -> Fit | None:
        """A better fit that no single addition leads to."""


@dataclass(frozen=True)
class _Policy:
    scan: Scan
    thresholds: Thresholds
    aliases: Aliases
    least: int  # points that a fit must keep

    def _if_likely(self, fit: Fit, found: Candidates, surplus: Tensor, allowance: float) -> Proposal | None:
        """`allowance` is how far short of its threshold the best may be predicted to fall."""
        if not len(found.gain):
            return None
        is_likely = surplus[0] + allowance > 0 and stands_out(fit, found.coords[:, :1], float(found.gain[0]))
        return Proposal(found, float(surplus[0])) if is_likely or fit.order < self.least else None

    def _effort(self, gain: Tensor) -> Effort:
        """A clear detection is no close call, and the next refit will finish what this one leaves."""
        return Effort(ROUGH.steps, max(ROUGH.tolerance, 0.02 * (float(gain) - self.thresholds.detection)))

    def _weakest_first(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The points' Wald statistics, less any penalty for their places, and their numbers."""
        return (fit.wald - self.thresholds.penalty(fit.axes, fit.coords)).sort()


class Batches(_Policy):
    """For large frames, and for crowds in which the search for the best points would never end."""

    def propose(self, fit: Fit, most: int) -> Proposal | None:
        found, surplus = self.scan.batch(fit)
        return self._if_likely(fit, found.select(slice(most - fit.order)), surplus, 0)

    def extend(self, fit: Fit, found: Candidates, most: int) -> Fit | None:
        effort = self._effort(found.gain.min())
        targets = torch.cat([fit.coords, found.coords], 1), torch.cat([fit.amplitude, found.amplitude])
        grown = self.prune(fit.refits(fit.with_targets(*targets), effort)[0], effort)
        is_new = grown.order > fit.order or grown.gain_over(fit) > self.thresholds.detection * len(found.gain)
        return grown if is_new and grown.cost < fit.cost else None

    def prune(self, fit: Fit, effort: Effort = ROUGH) -> Fit:
        while fit.order > self.least:
            wald, ranking = self._weakest_first(fit)
            weak = ranking[wald < self.thresholds.detection - 1]
            # Of two neighbours or aliases that both fail, only the weaker goes at first.
            near = ((fit.apart < 1.5) | (fit.coherence > 0.5))[weak][:, weak]
            weak = weak[~(near & (fit.strength[weak] < fit.strength[weak, None])).any(1)][: fit.order - self.least]
            if not len(weak):
                break
            fit = fit.refits(fit.with_targets(*fit.without(weak)), effort)[0]
        return fit

    def settle(self, fit: Fit, thorough: bool) -> tuple[Fit, Listing]:
        return self.aliases.settle_each(fit)

    def explore(self, fit: Fit, most: int) -> Fit | None:
        return None


class Singly(_Policy):
    """For range bins. In few readings, targets that are not yet fitted pass for noise.

    So a *run* of additions is taken on trust, and judged whole. It goes on while its members gain more than noise
    ordinarily does. It owes the margin against false alarms once, and its last member must pass on its own, as the
    last of a set of real targets does by uncovering the noise.
    """

    def propose(self, fit: Fit, most: int, balance: float = 0.0) -> Proposal | None:
        found, surplus = self.scan.rivals(fit)
        allowance = balance + self.thresholds.margin + self._trust(fit)
        return self._if_likely(fit, found.select(slice(min(1, most - fit.order))), surplus, allowance)

    def extend(self, fit: Fit, found: Candidates, most: int) -> Fit | None:
        thresholds, balance, trust = self.thresholds, 0.0, self._trust(fit)
        for _ in range(LONGEST_RUN):
            before, fit = fit, min(self._with_each(fit, found), key=lambda x: x.cost + thresholds.total(x))
            fit = self.settle(fit, thorough=False)[0]  # in a wrong lobe it would attract others to make up for it
            surplus = thresholds.surplus(before, fit)
            balance += surplus + thresholds.margin
            if (surplus > 0 and balance > thresholds.margin) or fit.order <= self.least:
                return fit
            if not (balance > -trust and (proposal := self.propose(fit, most, balance))):
                break
            found = proposal.candidates
        return None

    def prune(self, fit: Fit) -> Fit:
        thresholds = self.thresholds
        while fit.order > self.least:
            wald, ranking = self._weakest_first(fit)
            # Wald's test fails for close pairs, so it only names those to try without.
            if not len(weak := ranking[wald < 1.5 * thresholds.detection][:3, None]):
                break
            reduced = fit.refits(torch.stack([fit.with_targets(*fit.without(dropped)) for dropped in weak]))
            best = min(reduced, key=lambda option: thresholds.surplus(option, fit))
            if not thresholds.surplus(best, fit) < 0:
                break
            fit = best
        return fit

    def settle(self, fit: Fit, thorough: bool) -> tuple[Fit, Listing]:
        return self.aliases.settle(fit, thorough)

    def explore(self, fit: Fit, most: int) -> Fit | None:
        """Follow several runs at once, where the fit is crowded and its targets reach down towards the threshold.

        The last few targets of such a scene each look no better than the peaks of the noise that the others make.
        """
        detection, cost = self.thresholds.detection, self.thresholds.model_cost
        if 16 * fit.order < fit.readings:
            return None
        beam, to_beat = [fit] * bool((fit.wald < 8 * detection).any()), cost(fit)
        while beam and beam[0].order < most and cost(beam[0]) < to_beat + 3 * detection:
            options = [option for member in beam for option in self._with_each(member, self._distinct(member))]
            beam = []
            for option in sorted(options, key=lambda option: option.cost):
                if len(beam) < BEAM_WIDTH and not any(_is_same(option, other) for other in beam):
                    beam.append(self.settle(option, thorough=False)[0])
            if beam and cost(best := min(beam, key=cost)) < to_beat - SMALL_GAIN:
                return best
        return None

    def _trust(self, fit: Fit) -> float:
        """How far a run may fall short. The more readings a fit has used up, the less one addition shows its worth."""
        return 2 * self.thresholds.detection * min(fit.size / fit.readings, 1) ** 2

    def _with_each(self, fit: Fit, found: Candidates) -> list[Fit]:
        """Refits with one more target each."""
        if not (count := len(found.gain)):
            return []
        coords = torch.cat([fit.coords.expand(count, -1, -1), found.coords.mT[..., None]], -1)
        starts = fit.with_targets(coords, torch.cat([fit.amplitude.expand(count, -1), found.amplitude[:, None]], -1))
        return fit.refits(starts, self._effort(found.gain[0]))

    def _distinct(self, fit: Fit) -> Candidates:
        """The best candidates away from the known targets."""
        found = self.scan.rivals(fit, 2 * BEAM_WIDTH)[0]
        return found.select((fit.axes.apart(found.coords, fit.coords) > 0.51).all(1)).select(slice(BEAM_WIDTH))


def _is_same(fit: Fit, other: Fit) -> bool:
    return bool(fit.axes.apart(fit.coords, other.coords).amin(1).max() < 0.5)
