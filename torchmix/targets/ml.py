"""Gridless maximum likelihood. `Solver.solve` and `Solver.converge` are the outline of the search."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchmix.faults.evidence import MARGIN, flaw_gain, flaw_price
from torchmix.faults.screening import CONTRARY
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import FINE, ROUGH, Fitter
from torchmix.fitting.flaws import COARSE_FLAWS, DC_OFFSETS, DiffuseLine, Flaw
from torchmix.receiver.likelihood import Removal
from torchmix.targets.audit import Audit
from torchmix.targets.growth import Growth
from torchmix.targets.lobes import alias_places, rivals, settle
from torchmix.targets.order import Prior
from torchmix.targets.pricing import SMALL_GAIN, price
from torchmix.targets.sources import diffuse_lines, is_cluttered, is_on_a_line, leeway

_MOST_ROUNDS = 16
_CONVERGED_NATS = 0.1  # with less than this to gain, every parameter is within half a standard deviation

Rivals = Callable[[list[int]], list[Fit]]  # refits with at least the given targets in other lobes


class Solution(NamedTuple):
    fit: Fit
    # For each target, the (axis,) places that cannot be ruled out. They may be sought only for the given ones.
    aliases: Callable[[list[int]], list[list[Tensor]]]
    mimics: list[tuple[Flaw, Fit]]  # fits that explain a flaw by more points, less well
    converged: bool

    @classmethod
    def of(cls, fit: Fit, prior: Prior, others: Rivals, mimics: list[tuple[Flaw, Fit]]) -> "Solution":
        tolerance = _CONVERGED_NATS + 5 * leeway(fit)
        return cls(fit, lambda among: alias_places(fit, prior, others(among)), mimics, bool(fit.remaining < tolerance))


class Solver:
    """
    Args:
        least, most: bounds on the number of targets.
        offsets: from `alias_offsets`.
    """

    def __init__(self, treatment: Treatment, prior: Prior, least: int, most: int, offsets: Tensor) -> None:
        self._treatment, self._growth, self._offsets = treatment, Growth(treatment, prior, least, offsets), offsets
        self._prior, self._least, self._most, self._price = prior, least, most, partial(price, prior=prior)

    def solve(self, fitter: Fitter, start: Tensor | None = None) -> Solution:
        """Search, undo the remedies that turn out needless, and make sure that the coarse samples did no harm."""
        fit, others = self.converge(fitter.refit(fitter.start() if start is None else start, *ROUGH), self._most)
        reviewed, mimics = self._contest_flaws(self._treatment.relieved(fit))
        if reviewed is not fit:
            fit, others = self.converge(reviewed, self._most)
        return self._by_precise_alone(fit) or Solution.of(fit, self._prior, others, mimics)

    def converge(self, fit: Fit, most: int, mend: bool = True) -> tuple[Fit, Rivals]:
        """The best fit that was found with up to `most` targets, and its rivals in other lobes."""
        growth, realigned = self._growth, set[int]()
        for _ in range(_MOST_ROUNDS):
            grown = growth.prune(growth.grow(fit, most, mend))
            grown = grown.fitter.refit(grown.parameters, FINE[0], max(FINE[1], leeway(grown)))
            fit, others = settle(grown, self._prior, self._offsets, thorough=not is_cluttered(grown))
            if fit.cost < grown.cost - SMALL_GAIN and not is_cluttered(fit):  # that may free or uncover a target
                continue
            better = self._realign(fit, realigned) or (mend and self._treatment.treat(fit)) or growth.explore(fit, most)
            if not better:
                break
            fit, others = growth.prune(better), []
        if is_cluttered(fit) or is_cluttered(grown):  # most of its points will be no targets, and need no aliases
            return fit, partial(rivals, fit, self._prior, self._offsets, True)
        return fit, lambda among: others

    def _realign(self, fit: Fit, tried: set[int]) -> Fit | None:
        """Targets that share a Doppler can start in a wrong alias together, from which no single move leads out.

        Growth can undo this, so it is tried once for each size of fit, and not amid much clutter.
        """
        if len(fit.parameters) in tried or len(diffuse_lines(fit)) > 2:
            return None
        tried.add(len(fit.parameters))
        for edit in Audit(fit, self._prior).replacements(settled=self._growth.settled_lines):
            other = edit.refit(fit)
            if self._least <= other.order <= self._most and self._price(other) < self._price(fit) - SMALL_GAIN:
                return other
        return None

    def _contest_flaws(self, fit: Fit) -> tuple[Fit, list[tuple[Flaw, Fit]]]:
        """Keep each flaw only if it beats the targets that can mimic it. Also gives the mimics that lost."""
        beaten = []
        for flaw in [flaw for flaw in fit.fitter.flaws[::-1] if not isinstance(flaw, DiffuseLine)]:
            mimic = self._mimic(fit, flaw)
            discount = max(mimic.order - fit.order - 1, 0) * self._prior.margin  # as for a run of additions
            if self._hides_a_target(fit, flaw) or self._price(mimic) - discount < self._price(fit):
                fit = mimic
                self._treatment.rule_out(flaw)
            else:
                beaten.append((flaw, mimic))
        return fit, beaten

    def _mimic(self, fit: Fit, flaw: Flaw) -> Fit:
        """The best fit without a flaw, but with as many more targets as the flaw's price would buy."""
        bare = fit.fitter.changed(fit, flaws=[other for other in fit.fitter.flaws if other is not flaw])
        spare, gains = (
            math.ceil(flaw_price(fit, flaw) / self._prior.isolated),
            self._growth.search.candidates(bare).gain,
        )
        # The best target comes first, so if it explains far less than its share, the others cannot make that up.
        if is_cluttered(bare) or not len(gains) or spare * gains.max() < flaw_gain(bare, flaw)[0] / 2:
            return bare
        return self.converge(bare, min(bare.order + spare, self._most), mend=False)[0]

    def _hides_a_target(self, fit: Fit, flaw: Flaw) -> bool:
        """Where a DC offset is a static echo to the array, it is believed only if it is all that is static."""
        repeats = self._prior.period > 1 or fit.fitter.likelihood.radar.transmitters == 1
        return flaw.name == DC_OFFSETS and repeats and is_on_a_line(fit, self._prior, fit.parameters.new_zeros(2))

    def _by_precise_alone(self, fit: Fit) -> Solution | None:
        """What the precise samples say by themselves, if faulty coarse ones have led the fit away from that."""
        likelihood = fit.fitter.likelihood
        was_mended = likelihood.readings.floor is not None or likelihood.quietness is not None or fit.fitter.flaws
        if not was_mended or is_cluttered(fit) or not (likelihood.precise.any() and likelihood.coarse.any()):
            return None
        plain = likelihood.changed(quietness=None, readings=replace(likelihood.readings, floor=None))
        precise = plain.without(Removal(CONTRARY, likelihood.coarse, is_certain=True))
        joint = fit.fitter.changed(fit, precise, [flaw for flaw in fit.fitter.flaws if flaw.name not in COARSE_FLAWS])
        empty = joint.fitter.changed(joint, targets=(fit.point.place[:, :0], fit.point.amplitude[:0]))
        own, others = self.converge(empty, min(fit.order + 1, self._most), mend=False)
        if not self._price(own) < self._price(self._growth.prune(joint)) - MARGIN:
            return None
        return Solution.of(own, self._prior, others, [])
