"""Trying targets in the other lobes that the geometry allows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.linalg import solve_lower
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.probit import cost_and_mills
from torchmix.targets.fit import Fit, Fitter, information_factor, join, split

_RULED_OUT_NATS = math.log(1000)  # a lobe this much less likely than the best is not listed
_PLAUSIBLE_NATS = 20.0  # a move that looks worse than this before refitting is ruled out
_PROMISING_NATS = 1.0
_MOST_REFITS = 48
_CHUNK_PARTS = 1 << 16  # real numbers per array of hypotheses, to stay in the cache

# Weak targets in wrong lobes can cover for each other, so moves are also combined, by a beam search.
_COMBINABLE_NATS = 1000.0
_BEAM_MOVES, _BEAM_WIDTH, _BEAM_DEPTH, _BEAM_SAMPLES = 96, 32, 6, 48


class _Moves(NamedTuple):
    """Each takes one target to another lobe, with the amplitude that looks the same to the precise receivers."""

    target: Tensor
    sine: Tensor
    doppler: Tensor
    amplitude: Tensor
    across: Tensor  # (move, rx, 2) @ `along` (move, 2, pulse) is the change of the whitened echo
    along: Tensor


def rivals(fitter: Fitter, fit: Fit, offsets: Tensor, thorough: bool = True) -> list[Fit]:
    """Refits in other lobes, best first: all plausible ones, or just those that promise to beat `fit`.

    `offsets` comes from `alias_offsets`.
    """
    moves = _moves(fitter, fit, offsets)
    if moves is None:
        return []
    judge = _Judge(fitter, fit, moves)
    choices = torch.arange(len(moves.target), device=offsets.device)[:, None]
    loss = judge.loss(choices)
    options = [(choices, loss), *(judge.combinations(loss) if thorough else [])]
    limit = _PLAUSIBLE_NATS if thorough else _PROMISING_NATS
    starts = torch.cat([_apply(fit, moves, chosen[losses < limit]) for chosen, losses in options])
    order = torch.cat([losses[losses < limit] for _, losses in options]).argsort()
    starts = starts[order[: _MOST_REFITS if thorough else 2]]
    if not len(starts):
        return []
    cost = float(fit.cost)
    refits = fitter.refit(starts, 6, 0.1, levels=(cost, cost + _RULED_OUT_NATS) if thorough else (cost,))
    moved = _moved(fitter, refits, fit).any(-1).tolist()
    return [refits.pick(i) for i in refits.cost.argsort().tolist() if moved[i]]


def alias_places(fitter: Fitter, fit: Fit, others: list[Fit]) -> list[list[Tensor]]:
    """For each target, the (sine, Doppler) places that the rivals give it and that the data cannot rule out."""
    places: list[list[Tensor]] = [[] for _ in range(fit.order)]
    for rival in (rival for rival in others if rival.cost < fit.cost + _RULED_OUT_NATS):
        for target in _moved(fitter, rival, fit).nonzero()[:, 0].tolist():
            place = torch.stack(split(rival.parameters)[:2])[:, target, None]
            if all(fitter.cells_apart(place[0], place[1], known[0], known[1]) > 0.5 for known in places[target]):
                places[target].append(place)
    return places


def _moved(fitter: Fitter, rival: Fit, fit: Fit) -> Tensor:
    """(..., target). A refit can slide back to where a target was, or trade its place with another's."""
    return fitter.cells_apart(*split(rival.parameters)[:2], *split(fit.parameters)[:2]).amin(-1) > 0.5


def _moves(fitter: Fitter, fit: Fit, offsets: Tensor) -> _Moves | None:
    sine, doppler, amplitude, eta = split(fit.parameters)
    shifted = sine[:, None] + offsets[:, 0]
    target, offset = (shifted.abs() < 1 + fitter.cell[0] / 2).nonzero().mT
    if not len(target):
        return None
    new_sine, new_doppler = shifted[target, offset].clamp(-1, 1), doppler[target] + offsets[offset, 1]
    old_across, old_along = (factor[target] for factor in fitter.steering.factors(sine, doppler))
    across, along = fitter.steering.factors(new_sine, new_doppler)
    likelihood = fitter.likelihood
    seen = (likelihood.precise if likelihood.precise.any() else likelihood.coarse).to(along)
    match = (((old_across * across.conj()) @ seen) * old_along * along.conj()).sum(-1)
    new_amplitude = amplitude[target] * match / (abs_squared(along) @ seen.real.sum(0)).clamp_min(1e-30)
    change = torch.stack([across * new_amplitude[:, None], -old_across * amplitude[target, None]], -1)
    return _Moves(
        target, new_sine, new_doppler, new_amplitude, change * (math.sqrt(2) * eta), torch.stack([along, old_along], -2)
    )


def _apply(fit: Fit, moves: _Moves, chosen: Tensor) -> Tensor:
    """The parameters after each set (set, move) of moves."""
    sine, doppler, amplitude, eta = split(fit.parameters)
    pairs = ((sine, moves.sine), (doppler, moves.doppler), (amplitude, moves.amplitude))
    sines, dopplers, amplitudes = (
        old.expand(len(chosen), -1).scatter(1, moves.target[chosen], new[chosen]) for old, new in pairs
    )
    return join(sines, dopplers, amplitudes, eta)


class _Judge:
    """Predicts what moves cost without refitting, by testing each sample against what all the others say of it."""

    def __init__(self, fitter: Fitter, fit: Fit, moves: _Moves) -> None:
        self._likelihood, self._moves = fitter.likelihood, moves
        expansion, rows = fitter.linearize(fit.parameters)
        variance = solve_lower(information_factor(fit.information[:-1, :-1]), rows[:-1]).square().sum(0)
        variance = variance / (1 - variance * expansion.curvature).clamp_min(1e-3)
        self._softening = (1 + variance).rsqrt()
        self._gap = (expansion.gap + variance * expansion.slope) * self._softening
        self._eta = split(fit.parameters)[3] * self._softening.square().mean().sqrt()
        self._terms = self._likelihood.expand(self._gap, self._eta)
        self._level = self._terms.misfit

    def loss(self, chosen: Tensor) -> Tensor:
        """For each set (set, move) of moves. A floor under the loss stands in where that is already hopeless."""
        return torch.cat([self._loss(part) for part in chosen.split(max(1, _CHUNK_PARTS // len(self._gap)))])

    def combinations(self, loss: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The best sets of two or more moves with their losses, sought on the samples nearest to their thresholds."""
        readings = self._likelihood.readings
        pool = loss.argsort()[: min(int((loss < _COMBINABLE_NATS).sum()), _BEAM_MOVES)]
        target = self._moves.target[pool]
        depth = min(len(target.unique()), _BEAM_DEPTH)
        if depth < 2 or readings.side is None:
            return []
        margin = torch.where(readings.side != 0, readings.side * self._gap, torch.inf)
        margin, nearest = margin.topk(min(_BEAM_SAMPLES, int(readings.side.count_nonzero())), largest=False)
        change = self._change(pool[:, None])
        precise_loss = (change * (self._terms.slope + self._terms.curvature * change / 2) * (readings.side == 0)).sum(
            -1
        )
        change = (change * readings.side)[:, nearest]
        beam, found = torch.arange(min(len(pool), 2 * _BEAM_WIDTH), device=pool.device)[:, None], []
        for _ in range(depth - 1):
            rows, added = (target[beam][..., None] != target).all(1).nonzero().mT
            beam = torch.cat([beam[rows], added[:, None]], 1).sort(-1).values
            cost = cost_and_mills(margin + change[beam].sum(1))[0].sum(-1) + precise_loss[beam].sum(-1)
            beam = beam[cost.argsort()[: 2 * _BEAM_WIDTH]].unique(dim=0)
            together, alone = self.loss(pool[beam]), loss[pool[beam]]
            news = (
                together < alone.amax(-1).clamp_min(0) - _PROMISING_NATS
            )  # else its moves already speak for themselves
            found.append((pool[beam][news], together[news]))
        return found

    def _loss(self, chosen: Tensor) -> Tensor:
        gap = self._gap + self._change(chosen)
        loss = self._likelihood.least_misfit(gap, self._eta) - self._level
        open_cases = loss < _PLAUSIBLE_NATS
        loss[open_cases] = self._likelihood.misfit(gap[open_cases], self._eta) - self._level
        return loss

    def _change(self, chosen: Tensor) -> Tensor:
        across, along = self._moves.across[chosen].transpose(1, 2).flatten(2), self._moves.along[chosen].flatten(1, 2)
        return real_parts(across @ along) * self._softening
