"""What moves between lobes cost a dense fit without refitting, from testing each reading against the others."""

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import ALIAS_BEAM, BLOCK_ENTRIES, PLAUSIBLE
from torchmix.model.tensors import real_parts


class Decoder:
    """Each move changes the echo of its (move,) target by `across` (move, rx, 2) @ `along` (move, 2, pulse)."""

    def __init__(self, fit: Fit, target: Tensor, across: Tensor, along: Tensor) -> None:
        local, self._readings, self._strength = fit.local, fit.likelihood.readings, fit.amplitude.abs()
        self._target, self._across, self._along, terms = target, across, along, local.expansion
        variance = local.spread[:-1].square().sum(0)
        variance = variance / (1 - variance * terms.curvature).clamp_min(1e-3)
        softening = (1 + variance).rsqrt()
        self._gap, self._whitening = (terms.gap + variance * terms.slope) * softening, local.whitening * softening
        self._level = self._readings.expand(self._gap, self._whitening, curved=False).misfit

    def singles(self) -> tuple[Tensor, Tensor]:
        """Each move as a set (set, move) of its own, and its loss. A floor stands in where that is already hopeless."""
        losses, readings, count = [], self._readings, len(self._target)
        for part in torch.arange(count, device=self._gap.device).split(max(1, BLOCK_ENTRIES // len(self._gap))):
            gap = self._gap + self._change(part)
            loss = readings.floored(readings.margin(gap, self._whitening).clamp_max(0).square() / 2).sum(-1)
            is_open = loss < self._level + PLAUSIBLE
            loss[is_open] = readings.expand(gap[is_open], self._whitening, curved=False).misfit
            losses.append(loss - self._level)
        return torch.eye(count, dtype=torch.bool, device=self._gap.device), torch.cat(losses)

    def sets(self) -> tuple[Tensor, Tensor]:
        """`singles`, and the best sets of several moves.

        Weak targets in wrong lobes cover for each other, so no single move helps. As in sphere decoding the targets
        are decided from the strongest down, with those not yet decided taken as noise on the coarse readings.
        """
        readings, target, (singles, single_losses) = self._readings, self._target, self.singles()
        if readings.side is None or len(target.unique()) < 2:
            return singles, single_losses
        chosen, change = singles[:1] & False, self._change(torch.arange(len(target), device=target.device))
        possible = (change * (self._gap + change / 2)) @ readings.values < PLAUSIBLE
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
            loss, best = (x[loss < loss[0] + PLAUSIBLE][:ALIAS_BEAM] for x in (loss, best))
            gaps, chosen, step = gaps[best], chosen[best // len(steps)], best % len(steps)
            chosen[step > 0, moves[step[step > 0] - 1]] = True
        return torch.cat([singles, chosen]), torch.cat([single_losses, loss - self._level])

    def _change(self, moves: Tensor) -> Tensor:
        return real_parts(self._across[moves] @ self._along[moves]) * self._whitening
