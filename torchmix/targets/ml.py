"""Gridless maximum likelihood: add a target, refit all, drop the needless, try the other lobes."""

import torch
from torch import Tensor

from torchmix.model.steering import wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.aliases import rivals
from torchmix.targets.fit import Fit, Fitter, join, split
from torchmix.targets.order import Thresholds
from torchmix.targets.search import Candidates, Search

_ROUGH = (8, 0.3)  # most steps, and tolerance in nats, while the count still changes
_FINE = (30, 1e-3)
_MOST_ROUNDS = 10
_WORTH_TRYING = 0.7  # share of its threshold that a candidate's predicted gain must reach
# Nats by which a run of additions may fall short, per earlier target. It doubles as they use up the precise samples.
_TRUST_PER_TARGET = 0.5
_CLOSE_CALL = 4.0  # nats short of its threshold, within which an addition earns a longer refit
_SMALL_GAIN = 2.0  # nats; a change of lobes that gains more may lead to others, or free or uncover a target


class Solver:
    """
    Args:
        least, most: bounds on the number of targets.
        offsets: from `alias_offsets`.
    """

    def __init__(self, fitter: Fitter, thresholds: Thresholds, least: int, most: int, offsets: Tensor) -> None:
        self._fitter, self._search, self._offsets = fitter, Search(fitter), offsets
        self._thresholds, self._least, self._most = thresholds, least, most

    def solve(self, start: Tensor | None = None) -> tuple[Fit, list[Fit]]:
        """The best fit that was found, and its rivals in other lobes."""
        fitter = self._fitter
        fit = fitter.refit(fitter.first_eta.log()[None] if start is None else start, *_ROUGH)
        for _ in range(_MOST_ROUNDS):
            pruned = fitter.refit(self._prune(self._grow(fit)).parameters, *_FINE)
            fit, others = self._settle(pruned, thorough=True)
            if fit.cost > pruned.cost - _SMALL_GAIN:
                break
        return fit, others

    def _grow(self, fit: Fit) -> Fit:
        """Add targets while that pays.

        Among many targets the unmodelled ones pass for noise, so a run of additions is taken on trust and judged whole.
        The run owes the margin against false alarms once, and each further member only what noise seldom reaches.
        Its last member must pass on its own, as the last of a set of real targets does by uncovering the noise.
        """
        thresholds, best, shortfall = self._thresholds, fit, 0.0
        precise_parts = self._fitter.values
        while fit.order < self._most:
            candidates = self._search.candidates(fit)
            nearest = self._fitter.cells_apart(candidates.sine, candidates.doppler, *split(fit.parameters)[:2])
            promise, ranking = (candidates.gain / thresholds.at(nearest)).sort(descending=True)
            trust = _TRUST_PER_TARGET * best.order * (1 + min(1, 4 * best.order / max(precise_parts, 1)) ** 2)
            needed = min(_WORTH_TRYING, 1 - (trust - shortfall) / thresholds.isolated) * (fit.order >= self._least)
            if not len(ranking) or promise[0] <= max(needed, 0):
                break
            chosen = ranking[: 1 if promise[0] > 1 else 1 + fit.order // 8]
            following = self._add(fit, Candidates(*(field[chosen] for field in candidates)))
            if -_CLOSE_CALL < self._surplus(fit, following) < 0 and fit is best:
                following = self._fitter.refit(following.parameters, 2 * _ROUGH[0], 0.02)
            # A target in the wrong lobe would attract others to make up for it.
            following = self._settle(following, thorough=False)[0]
            surplus = float(self._surplus(fit, following))
            shortfall -= surplus + (0 if fit is best else thresholds.margin)
            fit = following
            if (shortfall < 0 < surplus) or fit.order <= self._least:
                best, shortfall = fit, 0.0
            if not shortfall <= trust:
                break
        return best

    def _add(self, fit: Fit, candidates: Candidates) -> Fit:
        """The best refit with one of the candidates."""
        sine, doppler, amplitude, eta = split(fit.parameters)
        old, new = (sine, doppler, amplitude), (candidates.sine, candidates.doppler, candidates.amplitude)
        sines, dopplers, amplitudes = (
            torch.cat([a.expand(len(b), -1), b[:, None]], 1) for a, b in zip(old, new, strict=True)
        )
        starts = join(sines, dopplers, amplitudes, eta)
        distance = self._fitter.cells_apart(candidates.sine[:1], candidates.doppler[:1], sine, doppler)[0]
        if fit.order and distance.min() < 1:
            starts = torch.cat([starts, self._halved(starts[0], int(distance.argmin()), distance.min())[None]])
        # A clear detection is no close call, and the next refit will finish what this one leaves.
        tolerance = max(_ROUGH[1], 0.02 * float(candidates.gain[0] - self._thresholds.isolated))
        fits = self._fitter.refit(starts, _ROUGH[0], tolerance)
        return fits.pick(int((fits.cost + self._penalty(fits.parameters)).nan_to_num(torch.inf).argmin()))

    @staticmethod
    def _halved(parameters: Tensor, target: int, distance: Tensor) -> Tensor:
        """Share a target with the last one, on either side of its place: a start from which close pairs are found."""
        sine, doppler, amplitude, eta = split(parameters.clone())
        shifts = (sine[-1] - sine[target], wrap(doppler[-1] - doppler[target]))
        for place, shift in zip((sine, doppler), shifts, strict=True):
            step = 0.2 * shift / distance.clamp_min(1e-3)
            place[-1] = place[target] + step
            place[target] -= step
        amplitude[-1] = amplitude[target] = amplitude[target] / 2
        return join(sine.clamp(-1, 1), doppler, amplitude, eta)

    def _settle(self, fit: Fit, thorough: bool) -> tuple[Fit, list[Fit]]:
        """Move targets between lobes while that lowers the cost. After a small gain the old rivals still serve."""
        others: list[Fit] = []
        for _ in range(2 * fit.order):
            others = rivals(self._fitter, fit, self._offsets, thorough)
            if not others or not others[0].cost < fit.cost:
                break
            before, fit = fit, self._fitter.refit(others[0].parameters, *(_FINE if thorough else _ROUGH))
            others = sorted([before, *others[1:]], key=lambda rival: float(rival.cost))
            if fit.cost > before.cost - _SMALL_GAIN:
                break
        return fit, others

    def _prune(self, fit: Fit) -> Fit:
        """Drop targets one by one while the rest make up for them to within their threshold."""
        while fit.order > self._least:
            # The Wald statistic is cheap but fails for close pairs, so it only names the suspects.
            evidence, ranking = _wald(fit).sort()
            suspects = ranking[: min(int((evidence < 1.5 * self._thresholds.isolated).sum()), 3)]
            if not len(suspects):
                break
            sine, doppler, amplitude, eta = split(fit.parameters)
            others = suspects[:, None] != torch.arange(fit.order, device=sine.device)
            shape = (len(suspects), fit.order - 1)
            sine, doppler, amplitude = (x.expand_as(others)[others].view(shape) for x in (sine, doppler, amplitude))
            reduced = self._fitter.refit(join(sine, doppler, amplitude, eta), *_ROUGH)
            surplus, best = self._surplus(reduced, fit).min(0)
            if not surplus < 0:
                break
            fit = reduced.pick(int(best))
        return fit

    def _surplus(self, smaller: Fit, larger: Fit) -> Tensor:
        """Nats by which the further targets of `larger` pass their thresholds."""
        return self._fitter.gain(smaller, larger) + self._penalty(smaller.parameters) - self._penalty(larger.parameters)

    def _penalty(self, parameters: Tensor) -> Tensor:
        """The sum of the targets' thresholds, each judged by its distance from those before it."""
        sine, doppler = split(parameters)[:2]
        distance = self._fitter.cells_apart(sine, doppler, sine, doppler)
        return self._thresholds.at(distance + torch.full_like(distance, torch.inf).triu()).sum(-1)


def _wald(fit: Fit) -> Tensor:
    """Each target's evidence in nats: its power over the variance of its amplitude, at a fixed noise level."""
    variance = torch.linalg.inv_ex(fit.information[:-1, :-1]).inverse.diagonal()[2 * fit.order :].view(2, -1).sum(0)
    return (abs_squared(split(fit.parameters)[2]) / variance).nan_to_num(0)
