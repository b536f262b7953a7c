"""Atoms and their derivatives in factored form, and the products that follow from it.

An atom, the echo of a unit target, is a short sum of outer products: `sum over terms of slow[rx, pulse] fast[fast]`. A
term is a node of the band and a waveform. A plane wave has one node, and a range bin has no fast factor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.parallel import map_blocks


class Factors(NamedTuple):
    slow: Tensor  # (..., target, node, waveform, rx, pulse)
    slopes: tuple[Tensor | None, ...]  # of `slow` along each axis; None where it has none
    fast: Tensor | None  # (1 or 2, ..., target, node, waveform, fast): the factor, and its slope by the delay
    delay_axis: int | None
    receive: Tensor  # (..., target, node, rx, 1 or pulse)
    transmit: Tensor  # (..., target, node, tx, 1 or pulse), without the code
    rotation: Tensor  # (..., target, 1, 1, pulse), by the Doppler

    def echo(self, amplitude: Tensor, rows: slice = slice(None)) -> Tensor:
        """(..., row, fast), where a row is a receiver and a pulse. A range bin has one fast sample."""
        if self.fast is None:
            return (amplitude[..., None, :] @ self.slow.flatten(-4)[..., rows]).mT
        slow = self.slow.flatten(-2)[..., rows] * amplitude[..., None, None, None]
        return slow.flatten(-4, -2).mT @ self.fast[0].flatten(-4, -2)

    def jacobian(self, amplitude: Tensor, rows: slice = slice(None)) -> list[Tensor]:
        """The echo's derivatives by each axis, and by the amplitudes' two parts, each (..., target, row, fast)."""

        def summed(slow: Tensor, kind: int = 0) -> Tensor:
            slow = slow.flatten(-2)[..., rows].flatten(-3, -2).mT
            return slow if self.fast is None else slow @ self.fast[kind].flatten(-3, -2)

        atoms, size, by_axis = summed(self.slow), amplitude[..., None, None], []
        for axis, slope in enumerate(self.slopes):
            parts = [] if slope is None else [summed(slope)]
            parts += [summed(self.slow, 1)] if axis == self.delay_axis else []
            by_axis.append(sum(parts[1:], parts[0]) * size)
        return [*by_axis, atoms, atoms * 1j]

    def inner(self, seen: Tensor) -> Tensor:
        """(1 + axis, target): the inner products of the atoms, and then of their derivatives, with some samples.

        `seen` (1 or 2, target, node, waveform, rx, pulse) holds those samples' correlations with `fast`.
        """

        def product(slow: Tensor | None, kind: int = 0) -> Tensor | int:
            return 0 if slow is None else torch.linalg.vecdot(slow.flatten(-4), seen[kind].flatten(-4))

        by_axis = (
            product(slope) + (product(self.slow, 1) if axis == self.delay_axis else 0)
            for axis, slope in enumerate(self.slopes)
        )
        return torch.stack([product(self.slow), *by_axis])  # type: ignore[list-item]

    def seen_of_itself(self, weights: Tensor, profile: Tensor | None = None) -> Tensor:
        """Each atom under (rx, pulse) weights times any (fast,) profile, as `inner` takes samples."""
        slow = self.slow * weights.to(self.slow.real)
        if self.fast is None:
            return slow[None]
        own = self.fast[0] if profile is None else self.fast[0] * profile.to(self.fast.real)
        overlap = self.fast.flatten(2, 3).conj() @ own.flatten(1, 2).mT
        return (overlap @ slow.flatten(1, 2).flatten(2)).view(len(overlap), *slow.shape)

    def by_pair(self, seen: Tensor, code: Tensor) -> Tensor:
        """(target, rx, tx): each antenna pair's share of the inner products with the atoms, from `seen[0]`."""
        sent = (self.transmit * self.rotation * code).conj().to(seen)
        seen = seen * self.receive.conj().to(seen)[:, :, None]
        if seen.shape[2] > 1:  # a waveform for each transmitter
            return (seen * sent[:, :, :, None]).sum((1, 4)).mT
        return (seen[:, :, 0] @ sent.mT).sum(1)

    def transmitter_echoes(self, amplitude: Tensor, code: Tensor) -> Tensor:
        """(..., tx, rx, pulse): each transmitter's share of the echo of plane waves in a range bin."""
        pairs = (self.transmit[..., 0, :, 0] * amplitude[..., None]).mT[..., None, :]
        pairs = pairs * self.receive[..., 0, :, 0].mT[..., None, :, :]
        return pairs @ self.rotation[..., None, :, 0, 0, :] * code[:, None]

    def information(self, weights: Tensor, amplitude: Tensor, profile: Tensor | None = None) -> Tensor:
        """(..., parameter, parameter) of the targets, by each axis and then by the amplitudes' two parts.

        With (rx, pulse) weights, times any (fast,) profile, it is a Hadamard product of a slow and a fast Gram matrix.
        The derivative by the delay is taken to lie in the fast factor alone.
        """
        terms = self.slow.shape[-4] * self.slow.shape[-3]
        slopes = [slope for axis, slope in enumerate(self.slopes) if axis != self.delay_axis and slope is not None]
        slow = torch.stack([self.slow, *slopes], -6).mul_(weights.sqrt().to(self.slow.real))
        is_delay = [axis == self.delay_axis for axis in range(len(self.slopes))]
        kinds = [0 if own else 1 + axis - sum(is_delay[:axis]) for axis, own in enumerate(is_delay)]
        gram = _gram(slow.flatten(-2).flatten(-4, -2), [*kinds, 0, 0])
        if self.fast is not None:
            fast = self.fast if profile is None else self.fast * profile.sqrt().to(self.fast.real)
            gram.mul_(_gram(fast.movedim(0, -5).flatten(-4, -2), [*map(int, is_delay), 0, 0]))
        if terms > 1:
            gram = gram.unflatten(-1, (-1, terms)).sum(-1).unflatten(-2, (-1, terms)).sum(-2)
        ones = torch.ones_like(amplitude)
        size = torch.cat([*[amplitude] * len(kinds), ones, 1j * ones], -1).to(gram)
        return gram.mul_(size.conj()[..., None, :]).mul_(2 * size[..., None]).real.to(weights)


def _gram(rows: Tensor, kinds: list[int]) -> Tensor:
    """Of (..., kind, row, entry) rows, with the kinds in the given order."""
    flat, index = rows.flatten(-3, -2), torch.tensor(kinds, device=rows.device)
    parts = flat.split(max(256, -(-flat.shape[-2] // 2)), -2)
    gram = torch.cat(map_blocks(lambda part: part @ flat.mH, parts), -2).unflatten(-1, rows.shape[-3:-1])
    gram = gram.index_select(-2, index).flatten(-2).unflatten(-2, rows.shape[-3:-1])
    return gram.index_select(-3, index).flatten(-3, -2)
