"""Trying targets in the other lobes that the geometry allows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import folded_lobes, nearest_lobes, slow_time
from torchmix.detection.decoding import Decoder
from torchmix.detection.matching import Candidates, matched
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import ALIAS_BEAM, FINE, NEAR_ALIAS, PLAUSIBLE, ROUGH, RULED_OUT, SMALL_GAIN, Effort
from torchmix.model.axes import DOPPLER
from torchmix.model.phases import wrap
from torchmix.model.tensors import abs_squared

Listing = Callable[[list[int]], list[list[Tensor]]]  # each target's (axis,) aliases, sought at least for those named


class Moves(NamedTuple):
    """Each takes one target to another lobe, with the amplitude that looks the same to the precise samples."""

    target: Tensor
    coords: Tensor  # (axis, move)
    amplitude: Tensor
    across: Tensor  # (2, move, rx) and `along` (2, move, waveform, pulse): the new echo's vectors, and minus the old's
    along: Tensor


class Aliases:
    """`offsets` come from `alias_offsets`."""

    def __init__(self, thresholds: Thresholds, offsets: Tensor) -> None:
        self._thresholds, self._offsets = thresholds, offsets

    def settle(self, fit: Fit, thorough: bool) -> tuple[Fit, Listing]:
        """Move targets between lobes while that pays. If `thorough`, several may move together."""
        rivals: list[Fit] = []
        for _ in range(2 * fit.order):
            rivals = self.rivals(fit, thorough)
            if not rivals or not self._standing(rivals[0]) < self._standing(fit):
                break
            before, fit = fit, rivals[0].polished(FINE if thorough else ROUGH)
            rivals = sorted([before, *rivals[1:]], key=lambda rival: rival.cost)
            if abs(fit.cost - before.cost) < SMALL_GAIN:  # which outdates none of the rivals
                break
        return fit, lambda among: self.listed(fit, rivals if thorough else self.rivals(fit, True, among))

    def rivals(self, fit: Fit, thorough: bool = True, among: list[int] | None = None) -> list[Fit]:
        """Refits of a dense fit in other lobes, best first: all plausible ones, or just those predicted to beat it."""
        if (moves := self.moves(fit, thorough, among)) is None:
            return []
        decoder = Decoder(fit, moves.target, moves.across.permute(1, 2, 0), moves.along[:, :, 0].transpose(0, 1))
        chosen, loss = decoder.sets() if thorough else decoder.singles()
        loss, order = (loss + chosen.to(loss) @ self._penalty(fit, moves)).sort()
        chosen = chosen[order[loss < (PLAUSIBLE if thorough else 0)]]
        # Only the best set with each move is of interest.
        chosen = chosen[(chosen & (chosen.cumsum(0) == 1)).any(1)][: ALIAS_BEAM if thorough else 2]
        if not len(chosen):
            return []
        coords, amplitude = (x.expand(len(chosen), *x.shape).clone() for x in fit.parameters[:2])
        rows, picked = chosen.nonzero().mT
        coords[rows, :, moves.target[picked]] = moves.coords.mT[picked]
        amplitude[rows, moves.target[picked]] = moves.amplitude[picked]
        levels = tuple(fit.cost + k * RULED_OUT for k in range(3 if thorough else 1))
        refits = fit.refits(fit.with_targets(coords, amplitude), Effort(6, 0.1), levels)
        return sorted((rival for rival in refits if _moved(rival, fit).any()), key=self._standing)

    def with_channel_errors(
        self, fit: Fit, listing: Listing, settle: Callable[[Fit, bool], tuple[Fit, Listing]]
    ) -> tuple[Fit, Listing]:
        """All targets moved at once, which an error of the transmitters' phases can make up for.

        The channels must not settle an alias, so among fits that are about as good the slowest is taken.
        """
        axes, offsets = slow_time(fit.local.steering).axes, self._offsets.to(fit.coords)
        has_errors = any(kind.is_of_the_array for kind in fit.objective.impairments)
        if not (has_errors and fit.order and self._thresholds.period > 1):
            return fit, listing
        is_near = (offsets[:, : axes.directions].abs() < offsets.new_tensor(axes.cell[: axes.directions])).all(1)
        fits, steering = [fit], slow_time(fit.local.steering)
        for shift in offsets[is_near & (offsets[:, -1] > NEAR_ALIAS), :-1]:
            coords = fit.axes.confined(
                fit.coords + torch.nn.functional.pad(shift, (0, len(fit.axes) - len(axes)))[:, None]
            )
            coords[axes.directions] = wrap(coords[axes.directions])
            new, old = (steering.factors(x[: len(axes)]).slow.flatten(1) for x in (coords, fit.coords))
            amplitude = fit.amplitude * torch.linalg.vecdot(new, old) / abs_squared(new).sum(1)
            fits.append(fit.changed(targets=(coords, amplitude)).polished())
        close = [x for x in fits if self._standing(x) < min(map(self._standing, fits)) + RULED_OUT]
        best = min(close, key=lambda x: float(wrap(x.axes.get(x.coords, DOPPLER)).abs().sum()))
        best, own = (fit, listing) if best is fit else settle(best, False)
        common = self.listed(best, [x for x in close if x.order == best.order])
        return best, lambda among: _distinct(
            best, [(k, x) for each in (own(among), common) for k, xs in enumerate(each) for x in xs]
        )

    def listed(self, fit: Fit, rivals: list[Fit]) -> list[list[Tensor]]:
        """For each target, the coordinates that the rivals give it and that cannot be ruled out."""
        close = (rival for rival in rivals if self._standing(rival) < self._standing(fit) + RULED_OUT)
        return _distinct(
            fit, [(k, rival.coords[:, k]) for rival in close for k in _moved(rival, fit).nonzero()[:, 0].tolist()]
        )

    def moves(self, fit: Fit, polish: bool, among: list[int] | None = None) -> Moves | None:
        if not fit.order or among == []:
            return None
        likelihood, steering, offsets = fit.likelihood, slow_time(fit.local.steering), self._offsets.to(fit.coords)
        axes, period = steering.axes, self._thresholds.period
        own, directions = fit.coords[: len(axes)], axes.directions
        moved = own[..., None] + offsets[:, :-1].mT[:, None]
        reach = 1 + max(axes.cell[:directions], default=0) / 2
        target, offset = (moved[:directions].square().sum(0) < reach**2).nonzero().mT
        new, seen = moved[:, target, offset], (likelihood.precise if likelihood.precise.any() else likelihood.coarse)
        seen = seen.to(own.device)
        if polish and steering.waveforms == 1 and (steering.code != 0).sum(0).max() > 1:  # lobes depend on the angle
            if (inexact := offsets[offset, -1] < 1 - 1e-6).any():
                new[:, inexact] = nearest_lobes(steering, seen, own[:, target[inexact]], new[:, inexact], 3).coords
            if period > 1 and directions:
                more, folded = folded_lobes(steering, seen, own, period)
                kept = ~((axes.apart(folded, new) < 0.25) & (more[:, None] == target)).any(0)
                target, new = torch.cat([target[kept], more]), torch.cat([new[:, kept], folded], 1)
        if among is not None:
            kept = torch.isin(target, target.new_tensor(among))
            target, new = target[kept], new[:, kept]
        if not len(target):
            return None
        new[directions:] = wrap(new[directions:])
        across, along = steering.vectors(torch.stack([new := axes.confined(new), own[:, target]]))
        match = ((across[1] * across[0].conj()) @ seen.to(along) * (along[1] * along[0].conj()).sum(1)).sum(-1)
        energy = (abs_squared(across[0]) @ seen.to(own) * abs_squared(along[0]).sum(1)).sum(-1)
        amplitude = fit.amplitude[target] * match / energy.clamp_min(1e-30)
        across = across * torch.stack([amplitude, -fit.amplitude[target]])[..., None]
        return Moves(target, torch.cat([new, fit.coords[len(axes) :, target]]), amplitude, across, along)

    def settle_each(self, fit: Fit) -> tuple[Fit, Listing]:
        """Where targets hardly couple, all take their best lobes at once."""
        target, found = self._matched_rivals(fit, None, 0)
        if len(target) and (best := (found.gain > 1) & ~(target == target[:, None]).tril(-1).any(1)).any():
            coords, amplitude = fit.coords.clone(), fit.amplitude.clone()
            coords[:, target[best]], amplitude[target[best]] = found.coords[:, best], found.amplitude[best]
            fit = min(fit, fit.refits(fit.with_targets(coords, amplitude))[0], key=self._standing)

        def listing(among: list[int]) -> list[list[Tensor]]:
            target, found = self._matched_rivals(fit, among, RULED_OUT)
            return _distinct(fit, list(zip(target.tolist(), found.coords.mT, strict=True)))

        return fit, listing

    def _matched_rivals(self, fit: Fit, among: list[int] | None, nats: float) -> tuple[Tensor, Candidates]:
        """The moves that lose fewer nats than that, best first, with what they gain."""
        none = fit.coords.new_zeros(0, dtype=torch.long), Candidates(fit.coords[:, :0], fit.amplitude[:0], fit.wald[:0])
        if (moves := self.moves(fit, True, among)) is None:
            return none
        # A forecast by plane waves at each target's own range spares most of the matching.
        local, steering, strength = fit.local, fit.local.steering, fit.strength[moves.target]
        seen = local.seen(steering.factors(fit.coords, nodes=1))[0, :, 0]
        weights = local.weights * steering.pulse_energy
        (new, old), (sent, was_sent), weights = moves.across, moves.along, weights.to(seen)
        blocks = zip(*(x.split(256) for x in (moves.across.transpose(0, 1).conj(), moves.target)), strict=True)
        beams = torch.cat([across[:, None] @ seen[target] for across, target in blocks])  # (move, waveform, 2, pulse)
        match, own = (beams.permute(2, 0, 1, 3) * moves.along.conj()).sum((2, 3))
        match = match - ((new.conj() * old) @ weights * (sent.conj() * was_sent).sum(1)).sum(1)
        energy, present = (abs_squared(moves.across) @ weights.real * abs_squared(moves.along).sum(2)).sum(2)
        gain = abs_squared(match) / energy.clamp_min(1e-30) - abs_squared(own - present) / present
        shift = (fit.axes.get(moves.coords, DOPPLER) - fit.axes.get(fit.coords, DOPPLER)[moves.target]).abs()
        doubt = (shift * steering.defocus()).square() + 0.05 * (steering.paths is not None)
        is_open = gain - self._penalty(fit, moves) + doubt * strength > -nats - SMALL_GAIN
        if not is_open.any():
            return none
        target, penalty = moves.target[is_open], self._penalty(fit, moves)[is_open]
        owners, which = target.unique(return_inverse=True)
        every = torch.cat([target, owners])
        members = every[:, None] == torch.arange(fit.order, device=every.device)
        found = matched(
            fit, torch.cat([moves.coords[:, is_open], fit.coords[:, owners]], 1), fit.strength[every], 2, members
        )
        found = found.select(slice(len(target)))._replace(
            gain=found.gain[: len(target)] - found.gain[len(target) :][which] - penalty
        )
        is_elsewhere = fit.axes.apart(found.coords.mT[..., None], fit.coords.mT[target, :, None]).flatten() > 0.5
        order = found.gain.masked_fill(~is_elsewhere, -math.inf).sort(descending=True, stable=True)
        kept = order.indices[order.values > -nats]
        return target[kept], found.select(kept)

    def _penalty(self, fit: Fit, moves: Moves) -> Tensor:
        penalty = self._thresholds.penalty
        return penalty(fit.axes, moves.coords) - penalty(fit.axes, fit.coords)[moves.target]

    def _standing(self, fit: Fit) -> float:
        """What ranks fits with equally many targets."""
        return fit.cost + float(self._thresholds.penalty(fit.axes, fit.coords).sum())


def _moved(rival: Fit, fit: Fit) -> Tensor:
    """(target,). A refit can slide back to where a target was, or trade its place with another's."""
    return fit.axes.apart(rival.coords, fit.coords).amin(-1) > 0.5


def _distinct(fit: Fit, found: list[tuple[int, Tensor]]) -> list[list[Tensor]]:
    aliases: list[list[Tensor]] = [[] for _ in range(fit.order)]
    for target, coords in found:
        if not aliases[target] or fit.axes.apart(coords[:, None], torch.stack(aliases[target], 1)).min() > 0.5:
            aliases[target].append(coords)
    return aliases
