"""Trying targets in the other lobes that the geometry allows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import folded_lobes, nearest_lobes
from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import FINE, ROUGH
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.targets.order import RULED_OUT, Prior
from torchmix.targets.pricing import SMALL_GAIN
from torchmix.targets.sources import is_cluttered, leeway

_PLAUSIBLE = 3 * RULED_OUT  # nats; the forecast of a refit is trusted to rule out only what looks this much worse
_WIDTH = 32  # hypotheses that are followed at once, and the most that are refitted
_CHUNK_PARTS = 1 << 16  # real numbers per array of hypotheses, to stay in the cache


class Moves(NamedTuple):
    """Each takes one target to another lobe, with the amplitude that looks the same to the precise samples."""

    target: Tensor
    place: Tensor
    amplitude: Tensor
    across: Tensor  # (move, rx, 2) @ `along` (move, 2, pulse) is the change of the echo
    along: Tensor


def settle(fit: Fit, prior: Prior, offsets: Tensor, thorough: bool) -> tuple[Fit, list[Fit]]:
    """Move targets between lobes while that pays. Also gives the rivals, of which a small gain outdates none."""
    others: list[Fit] = []
    for _ in range(min(1, fit.order) if is_cluttered(fit) else 2 * fit.order):
        others = rivals(fit, prior, offsets, thorough)
        if not others or not standing(others[0], prior) < standing(fit, prior):
            break
        steps, tolerance = FINE if thorough else ROUGH
        before, fit = fit, fit.fitter.refit(others[0].parameters, steps, max(tolerance, leeway(fit)))
        others = sorted([before, *others[1:]], key=lambda rival: float(rival.cost))
        if abs(fit.cost - before.cost) < SMALL_GAIN:
            break
    return fit, others


def rivals(fit: Fit, prior: Prior, offsets: Tensor, thorough: bool = True, among: list[int] | None = None) -> list[Fit]:
    """Refits in other lobes, best first: all plausible ones, or just those that promise to beat `fit`.

    `offsets` comes from `alias_offsets`, and `among` names the targets that may move, if not all.
    """
    moves = None if among == [] else lobe_moves(fit, offsets, prior.period, polish=thorough)
    if moves is not None and among is not None:
        kept = torch.isin(moves.target, moves.target.new_tensor(among))
        moves = Moves(moves.target[kept], moves.place[:, kept], *(field[kept] for field in moves[2:]))
    if moves is None or not len(moves.target):
        return []
    forecast = _Forecast(fit, moves)
    surcharge = prior.surcharge(moves.place) - prior.surcharge(fit.point.place)[moves.target]
    chosen = torch.eye(len(moves.target), dtype=torch.bool, device=offsets.device)  # (hypothesis, move)
    loss = forecast.single_losses()
    if thorough:
        together, joint_loss = forecast.decode()
        chosen, loss = torch.cat([chosen, together]), torch.cat([loss, joint_loss])
    loss, order = (loss + chosen.to(loss) @ surcharge).sort()
    chosen = chosen[order[loss < (_PLAUSIBLE if thorough else 0)]]
    # Only the best hypothesis with each move is of interest.
    chosen = chosen[(chosen & (chosen.cumsum(0) == 1)).any(1)][: _WIDTH if thorough else 2]
    if not len(chosen):
        return []
    place, amplitude = (x.expand(len(chosen), *x.shape).clone() for x in fit.point[:2])
    rows, picked = chosen.nonzero().mT
    place[rows, :, moves.target[picked]], amplitude[rows, moves.target[picked]] = (
        moves.place.mT[picked],
        moves.amplitude[picked],
    )
    cost = float(fit.cost)
    levels = (cost, cost + RULED_OUT, cost + 2 * RULED_OUT) if thorough else (cost,)
    refits = fit.fitter.refit(fit.with_targets(place, amplitude), 1 if is_cluttered(fit) else 6, 0.1, levels=levels)
    moved = _moved(refits, fit).any(-1).tolist()
    return [refits.pick(i) for i in standing(refits, prior).argsort().tolist() if moved[i]]


def standing(fit: Fit, prior: Prior) -> Tensor:
    """What ranks fits with equally many targets."""
    return fit.cost + prior.surcharge(fit.point.place).sum(-1)


def alias_places(fit: Fit, prior: Prior, others: list[Fit]) -> list[list[Tensor]]:
    """For each target, the (axis,) places that the rivals give it and that cannot be ruled out."""
    places: list[list[Tensor]] = [[] for _ in range(fit.order)]
    for rival in (rival for rival in others if standing(rival, prior) < standing(fit, prior) + RULED_OUT):
        for target in _moved(rival, fit).nonzero()[:, 0].tolist():
            place = rival.point.place[:, target]
            if all(fit.fitter.cells_apart(place[:, None], known[:, None]) > 0.5 for known in places[target]):
                places[target].append(place)
    return places


def lobe_moves(fit: Fit, offsets: Tensor, period: int, polish: bool) -> Moves | None:
    likelihood, steering, (place, amplitude) = fit.fitter.likelihood, fit.fitter.steering_at(fit.point), fit.point[:2]
    target, offset = ((place[0, :, None] + offsets[:, 0]).abs() < 1 + fit.fitter.cell[0] / 2).nonzero().mT
    old, new = place[:2, target], place[:, target]
    new[:2] += offsets[offset, :2].mT
    seen = (likelihood.precise if likelihood.precise.any() else likelihood.coarse).to(place.device)
    if polish and (inexact := offsets[offset, 2] < 1 - 1e-6).any():
        new[:2, inexact] = nearest_lobes(steering, seen, old[:, inexact], new[:2, inexact], 3).place
    if polish and period > 1 and (steering.code != 0).sum(0).max() > 1:
        more, places = folded_lobes(steering, seen, place, period, fit.fitter.cell[0])
        kept = ~((fit.fitter.cells_apart(places, new) < 0.25) & (more[:, None] == target)).any(0)
        target, new = torch.cat([target[kept], more]), torch.cat([new[:, kept], places], 1)
        old = place[:2, target]
    if not len(target):
        return None
    new[0].clamp_(-1, 1)
    (old_across, old_along), (across, along) = steering.factors(*old), steering.factors(*new[:2])
    match = (((old_across * across.conj()) @ seen.to(along)) * old_along * along.conj()).sum(-1)
    energy = ((abs_squared(across) @ seen.to(place)) * abs_squared(along)).sum(-1)
    new_amplitude = amplitude[target] * match / energy.clamp_min(1e-30)
    change = torch.stack([across * new_amplitude[:, None], -old_across * amplitude[target, None]], -1)
    return Moves(target, new, new_amplitude, change, torch.stack([along, old_along], -2))


def _moved(rival: Fit, fit: Fit) -> Tensor:
    """(..., target). A refit can slide back to where a target was, or trade its place with another's."""
    return fit.fitter.cells_apart(rival.point.place, fit.point.place).amin(-1) > 0.5


class _Forecast:
    """What moves cost without refitting, from testing each reading against what all the others say of it."""

    def __init__(self, fit: Fit, moves: Moves) -> None:
        local, self._readings, self._moves = fit.local, fit.fitter.likelihood.readings, moves
        self._strength = fit.point.amplitude.abs()
        variance = local.spread[:-1].square().sum(0)
        variance = variance / (1 - variance * local.terms.curvature).clamp_min(1e-3)
        softening = (1 + variance).rsqrt()
        self._gap, self._whitening = (
            (local.terms.gap + variance * local.terms.slope) * softening,
            local.whitening * softening,
        )
        self._level = self._readings.expand(self._gap, self._whitening, curved=False).misfit

    def single_losses(self) -> Tensor:
        """For each move. A floor under the loss stands in where that is already hopeless."""
        moves = torch.arange(len(self._moves.target), device=self._gap.device)
        losses, readings = [], self._readings
        for part in moves.split(max(1, _CHUNK_PARTS // len(self._gap))):
            gap = self._gap + self._change(part)
            loss = (
                readings.floored(readings.margin(gap, self._whitening).clamp_max(0).square() / 2).sum(-1) - self._level
            )
            open_cases = loss < _PLAUSIBLE
            loss[open_cases] = readings.expand(gap[open_cases], self._whitening, curved=False).misfit - self._level
            losses.append(loss)
        return torch.cat(losses)

    def decode(self) -> tuple[Tensor, Tensor]:
        """The best sets (set, move) of moves, and their losses.

        Weak targets in wrong lobes cover for each other, so no single move helps. As in sphere decoding the targets
        are decided from the strongest down, with those not yet decided taken as noise on the coarse readings.
        """
        readings, target = self._readings, self._moves.target
        chosen = target.new_zeros(1, len(target), dtype=torch.bool)
        if readings.side is None or len(target.unique()) < 2:
            return chosen[:0], self._gap[:0]
        change = self._change(torch.arange(len(target), device=target.device))
        possible = (change * (self._gap + change / 2)) @ readings.values < _PLAUSIBLE
        order = [k for k in self._strength.argsort(descending=True).tolist() if (possible & (target == k)).any()]
        options = [(possible & (target == k)).nonzero()[:, 0] for k in order]
        changes = [torch.cat([0 * change[:1], change[moves]]) for moves in options]
        moments = [torch.stack([c.mean(0), c.var(0, correction=0), c.abs().amax(0)]) for c in changes]
        undecided, gaps, whitening = sum(moments, 0 * self._gap.expand(3, -1)), self._gap[None], self._whitening
        parts, loss = torch.arange(len(whitening), device=target.device), self._level[None]
        for moves, steps, own in zip(options, changes, moments, strict=True):
            # A reading that stays far inside its cell whatever is still to come costs nothing.
            near = readings.margin(gaps, whitening).amin(0) < undecided[2, parts] + 6
            readings, gaps, whitening, parts = readings.select(near), gaps[:, near], whitening[near], parts[near]
            undecided = undecided - own
            mean, softening = undecided[0, parts], (1 + undecided[1, parts].clamp_min(0)).rsqrt()
            gaps = (gaps[:, None] + steps[:, parts]).flatten(0, 1)
            loss, best = readings.expand((gaps + mean) * softening, whitening * softening, curved=False).misfit.sort()
            loss, best = (x[loss < loss[0] + _PLAUSIBLE][:_WIDTH] for x in (loss, best))
            gaps, chosen, step = gaps[best], chosen[best // len(steps)], best % len(steps)
            chosen[step > 0, moves[step[step > 0] - 1]] = True
        return chosen, loss - self._level

    def _change(self, moves: Tensor) -> Tensor:
        return real_parts(self._moves.across[moves] @ self._moves.along[moves]) * self._whitening
