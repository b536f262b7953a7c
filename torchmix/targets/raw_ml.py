"""Gridless maximum likelihood on a raw frame. Targets far apart hardly couple, so each round changes many at once."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchmix.faults.evidence import at_own_noise, nuisance_price
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import ROUGH, Fitter
from torchmix.fitting.flaws import DiffuseLine, Imbalance
from torchmix.model.steering import phasor, wrap
from torchmix.model.tensors import abs_squared
from torchmix.targets.audit import Audit, Edit
from torchmix.targets.lobes import lobe_moves
from torchmix.targets.ml import Solution
from torchmix.targets.order import RULED_OUT, Prior
from torchmix.targets.pricing import price
from torchmix.targets.raw_search import RawSearch, views
from torchmix.targets.search import Candidates
from torchmix.targets.sources import diffuse_lines

_MOST_ROUNDS = 40
_FINAL_NATS = 0.02
_LEAST_GROWTH = 0.05


class RawSolver:
    """Takes the arguments of `Solver`. A diffuse line counts as one target."""

    def __init__(self, treatment: Treatment, prior: Prior, least: int, most: int, offsets: Tensor) -> None:
        self._treatment, self._search, self._offsets = treatment, RawSearch(treatment.screened, prior), offsets
        self._prior, self._least, self._most = prior, least, most

    def solve(self, fitter: Fitter) -> Solution:
        fit, is_finished = fitter.refit(fitter.start(), *ROUGH), False
        for _ in range(_MOST_ROUNDS):
            room = self._most - fit.order - len(diffuse_lines(fit))
            candidates = self._search.candidates(fit, 1 if fit.order >= self._least else 0).select(slice(max(room, 0)))
            if not (better := self._advance(fit, candidates)):
                fit = fit.fitter.refit(fit.parameters, 2 * ROUGH[0], self._tolerance(fit, _FINAL_NATS))
                # Among hundreds of diffuse lines the fit is never exact enough to compare accounts.
                better = self._improved(fit) if fit.remaining < 1 else None
            if better is None:
                is_finished = True
                break
            fit = self._prune(better)
        if fit.remaining < 1 and (relieved := self._relieved(fit)) is not fit:
            fit = relieved.fitter.refit(relieved.parameters, 2 * ROUGH[0], self._tolerance(fit, _FINAL_NATS))
        # With this much left, the typical parameter is within half a standard deviation.
        return Solution(
            fit, lambda among: self._aliases(fit), [], is_finished and bool(fit.remaining < len(fit.parameters) / 8)
        )

    def _improved(self, fit: Fit) -> Fit | None:
        return self._realign(fit) or self._unmirrored(fit) or self._treatment.treat(fit)

    def _unmirrored(self, fit: Fit) -> Fit | None:
        """I/Q imbalance in place of mirror images, which can be added in the same round as their targets."""
        fitter, place, fast = fit.fitter, fit.point.place, fit.fitter.steering.fast
        mirrored = place * place.new_tensor([-1, -1, -1 if fast and fast.spectrum is None else 1])[:, None]
        is_image = (fitter.cells_apart(place, mirrored) < 0.25) & (fit.strength[:, None] < fit.strength / 10)
        images = is_image.any(1).nonzero()[:, 0]
        if not len(images) or fit.order - len(images) < self._least:
            return None
        trials = [
            fitter.changed(fit, flaws=(*fitter.flaws, flaw), targets=fit.without(images))
            for flaw in self._treatment.possible
            if isinstance(flaw, Imbalance) and flaw not in fitter.flaws
        ]
        best = min([fit, *trials], key=lambda option: price(option, self._prior))
        return None if best is fit else best

    def _relieved(self, fit: Fit) -> Fit:
        """Without the remedies and flaws that the final targets make needless."""
        fit = self._treatment.relieved(fit)
        for flaw in [flaw for flaw in fit.fitter.flaws if not isinstance(flaw, DiffuseLine)]:
            others = [other for other in fit.fitter.flaws if other is not flaw]
            fit = min(fit, fit.fitter.changed(fit, flaws=others), key=nuisance_price)
        return fit

    def _advance(self, fit: Fit, candidates: Candidates) -> Fit | None:
        """Candidates that promise less than a fault does may be its ghosts, so they wait until it has been tried."""
        if fit.order and len(candidates.gain) and not _is_deep_in_clutter(fit):
            promise = self._treatment.promise(fit, at_own_noise(fit, float(candidates.gain.sum())))
            stronger = candidates.select(candidates.gain > promise)
            if len(stronger.gain) < len(candidates.gain) and (
                better := self._grow(fit, stronger) or self._treatment.treat(fit)
            ):
                return better
        return self._grow(fit, candidates)

    def _grow(self, fit: Fit, candidates: Candidates) -> Fit | None:
        """Clutter has no end, so a round must add a share of it to be worth the refit."""
        if len(candidates.gain) <= _LEAST_GROWTH * len(diffuse_lines(fit)) * _is_deep_in_clutter(fit):
            return None
        edits = Audit(fit, self._prior).additions(candidates.place, candidates.amplitude)
        grown = self._prune(self._edited(fit, edits, 0.01 * float(candidates.gain.min())))
        # A round whose additions were all dropped again has only polished the fit.
        is_new = len(grown.parameters) > len(fit.parameters) or fit.fitter.gain(
            fit, grown
        ) > self._prior.isolated * len(edits)
        return grown if is_new else None

    def _realign(self, fit: Fit) -> Fit | None:
        """Move points to better lobes, and replace the sources of lines that have a clearly better account."""
        edits = [edit for edit, gain in self._lobe_edits(fit) if gain > 1]
        edits = edits or list(Audit(fit, self._prior).replacements(margin=RULED_OUT))
        if not edits:
            return None
        other = self._edited(fit, edits)
        saved = self._prior.isolated * (fit.order - other.order)
        return other if nuisance_price(other) < nuisance_price(fit) + saved - 1 else None

    def _prune(self, fit: Fit) -> Fit:
        """By the Wald statistic. Of two neighbours or aliases that both fail it, only the weaker goes at first."""
        while fit.order > self._least:
            weak = fit.evidence < self._prior.isolated - 1
            near = (fit.fitter.cells_apart(fit.point.place, fit.point.place) < 1.5) | (fit.coherence > 0.5)
            rank = fit.strength.argsort().argsort()
            drop = (weak & ~(near & weak & (rank < rank[:, None])).any(1)).nonzero()[:, 0]
            drop = drop[fit.evidence[drop].argsort()][: fit.order - self._least]
            if not len(drop):
                break
            effort = (ROUGH[0], self._tolerance(fit, 1))
            fit = fit.fitter.changed(fit, targets=fit.without(drop), effort=effort)
        return fit

    def _edited(self, fit: Fit, edits: Iterable[Edit], tolerance: float = 0.0) -> Fit:
        flaws, targets = Edit.applied(fit, edits)
        return fit.fitter.changed(
            fit, flaws=flaws, targets=targets, effort=(ROUGH[0], max(tolerance, self._tolerance(fit, 1)))
        )

    @staticmethod
    def _tolerance(fit: Fit, nats: float) -> float:
        """What is left to gain is shared among the parameters, and so is the error that it leaves."""
        return nats * max(1, len(fit.parameters) / 100)

    def _lobe_edits(self, fit: Fit) -> Iterable[tuple[Edit, float]]:
        """Each point's best other lobe, with the nats that it gains."""
        best: dict[int, tuple[Edit, float]] = {}
        for target, place, amplitude, gain in self._rival_lobes(fit):
            best.setdefault(target, (Edit([target], [], place[:, None], amplitude[None], []), gain))
        return best.values()

    def _aliases(self, fit: Fit) -> list[list[Tensor]]:
        places: list[list[Tensor]] = [[] for _ in range(fit.order)]
        for target, place, _, _ in self._rival_lobes(fit):
            places[target].append(place)
        return places

    def _rival_lobes(self, fit: Fit) -> Iterable[tuple[int, Tensor, Tensor, float]]:
        """Those that cannot be ruled out, best first. Over a pulse, a weak target changes the misfit quadratically."""
        moves, steering = lobe_moves(fit, self._offsets, self._prior.period, polish=True), fit.local.echo.steering
        if moves is None or steering.fast is None:
            return
        weights, (place, amplitude) = fit.local.weights * steering.fast.energy, fit.point[:2]
        own = steering.atoms(*place[:2])
        seen = views(fit, place) + own * amplitude[:, None, None] * weights
        present = abs_squared((own.conj() * seen).sum((1, 2))) / (abs_squared(own) * weights).sum((1, 2))
        across, along = steering.factors(*moves.place[:2])
        match = torch.cat(
            [
                ((a.conj()[:, None] @ seen[k])[:, 0] * b.conj()).sum(1)
                for a, b, k in zip(across.split(256), along.split(256), moves.target.split(256), strict=True)
            ]
        )
        energy = ((abs_squared(across) @ weights) * abs_squared(along)).sum(1).clamp_min(1e-30)
        gain = (
            abs_squared(match) / energy
            - self._prior.surcharge(moves.place)
            - (present - self._prior.surcharge(place))[moves.target]
        )
        is_elsewhere = (
            fit.fitter.cells_apart(moves.place.mT[..., None], place.mT[moves.target, :, None]).flatten() > 0.5
        )
        for move in gain.argsort(descending=True).tolist():
            if not gain[move] > -RULED_OUT:
                return
            if is_elsewhere[move]:
                new = moves.place[:, move].clone()
                new[1] = wrap(new[1])  # the turn within a pulse is that of the true Doppler
                yield (
                    int(moves.target[move]),
                    new,
                    (match / energy)[move] * phasor((moves.place[1, move] - new[1]) * steering.pulse[0]),
                    float(gain[move]),
                )


def _is_deep_in_clutter(fit: Fit) -> bool:
    """Its fit is then too inexact for the trial of a fault, and more lines could be added without end."""
    return len(diffuse_lines(fit)) > 1 / _LEAST_GROWTH
