"""Every I or Q reading as a value or a cell.

A precise sample is a value. A sign, an outermost code and a clipped sample say on which side of an edge the value lay,
an inner code says that it lay within half a step of a centre, and a missing sample says nothing.

A reading's whitened gap is x = sqrt(2) (echo - reference) / noise_std. Its misfit is x^2 / 2 for a value,
`-ln Phi(side x)` for a cell with one edge, and `-ln(Phi(h - x) - Phi(-h - x))` for one with two, whose half-width h is
whitened likewise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.derivatives import is_traced
from torchmix.model.tensors import as_parts
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.capture import Capture
from torchmix.receiver.probit import cell_terms, cost_and_mills, curvature


class Expansion(NamedTuple):
    """The misfit of each (..., part) and its derivatives by the gap. `CellTerms` explains the last three."""

    gap: Tensor
    cost: Tensor
    slope: Tensor
    curvature: Tensor
    lever: Tensor  # the gap, moved by a cell's shift: the derivative by ln(eta) that the curvature acts on
    resolved: Tensor
    stiffness: Tensor

    @property
    def misfit(self) -> Tensor:
        return self.cost.sum(-1)

    def by_log_eta(self) -> tuple[Tensor, Tensor]:
        """The slope and the curvature of each reading's negative log-likelihood in ln(eta)."""
        slope = (self.gap * self.slope).sub_(self.resolved)
        return slope, self.lever.square().mul_(self.curvature).add_(self.stiffness)


def is_clipped(parts: Tensor, full_scale: Tensor) -> Tensor:
    return parts.abs() >= (1 - 1e-6) * full_scale.to(parts)  # a file in single precision rounds the limit


class Flips(NamedTuple):
    """What a gradient by the codes needs. The fields are shaped as those of `Readings`."""

    nudge: Tensor  # zero, with the derivatives of the code
    code: Tensor
    half_step: Tensor  # zero for one bit


@dataclass(frozen=True)
class Readings:
    """Tensors broadcast to the samples' (..., 2), or flattened to (..., part). A kind that cannot occur is None."""

    reference: Tensor  # the value, the one edge or the centre; zero where the sample is missing
    is_value: Tensor | None  # 1 or 0
    side: Tensor | None  # +1 above the edge, -1 below it, and 0 for the other kinds
    half_width: Tensor | None  # of a cell with two edges, and 0 for the other kinds
    floor: Tensor | None = None  # the chance of this reading whatever the signal, where bits can be wrong
    codes: int = 2  # that a coarse ADC can give, each of which has that floor
    flips: Flips | None = None  # if the codes have derivatives

    @classmethod
    def of(cls, capture: Capture) -> "Readings":
        """In the units of the signal ahead of the receivers' own scales."""
        parts = capture.parts
        precise, coarse = (capture.per_sample(mask).to(parts.device) for mask in (capture.precise, capture.coarse))
        values = torch.where(precise, parts, 0)
        readings = cls(values, precise.to(parts.dtype) if capture.precise.any() else None, None, None)
        if capture.full_scale is not None and readings.is_value is not None:
            clipped = is_clipped(values, capture.full_scale)
            readings = cls(values, readings.is_value * ~clipped, values.detach().sign() * clipped, None)
        if capture.coarse.any():
            offsets = torch.where(coarse, as_parts(capture.thresholds), 0)
            readings = readings._with_codes(torch.where(coarse, parts, 0), offsets, capture)
        readings = replace(readings, codes=2**capture.bits)
        if capture.rx_scales is not None:
            readings = readings.divided(per_pulse(capture.rx_scales.to(parts), capture.axes + 1))
        if parts.shape[-1] == 1:  # with real sampling, every Q reading is missing
            readings = readings.mapped(lambda field: torch.nn.functional.pad(field, (0, 1)))
        return readings

    def divided(self, scale: Tensor) -> "Readings":
        half_width = None if self.half_width is None else self.half_width / scale
        flips = self.flips and Flips(self.flips.nudge, self.flips.code, self.flips.half_step / scale)
        return replace(self, reference=self.reference / scale, half_width=half_width, flips=flips)

    def flattened(self, order: Tensor, axes: int) -> "Readings":
        """As (..., part), with the receivers in the given order."""
        shape = self.reference.shape[-axes - 1 :]

        def flat(field: Tensor) -> Tensor:
            return field.expand(*field.shape[: -axes - 1], *shape).index_select(-axes - 1, order).flatten(-axes - 1)

        return self.mapped(flat)

    def select(self, parts: Tensor | slice) -> "Readings":
        return self.mapped(lambda field: field[..., parts])

    def pruned(self) -> "Readings":
        """With None for the kinds that do not occur."""
        others = (self.is_value, self.side, self.half_width, self.floor)
        is_value, side, half_width, floor = (x if x is not None and x.any() else None for x in others)
        return Readings(self.reference, is_value, side, half_width, floor, self.codes)

    def blocks(self, size: int, dtype: torch.dtype) -> list[tuple[slice, "Readings"]]:
        """Runs of so many parts, `pruned` and in the given precision."""
        if (size, dtype) not in self._blocks:
            runs = [slice(first, first + size) for first in range(0, self.reference.shape[-1], size)]
            self._blocks[size, dtype] = [(run, self.select(run).pruned().mapped(lambda x: x.to(dtype))) for run in runs]
        return self._blocks[size, dtype]

    def without(self, parts: Tensor) -> "Readings":
        """With the masked parts missing."""
        return self.mapped(lambda field: field * ~parts)

    @property
    def values(self) -> Tensor:
        """`is_value`, also where there is none."""
        return torch.zeros_like(self.reference) if self.is_value is None else self.is_value

    @cached_property
    def counts(self) -> tuple[int, int]:
        """How many readings are values, and how many are cells."""
        cells = (int(field.count_nonzero()) for field in (self.side, self.half_width) if field is not None)
        return int(self.values.count_nonzero()), sum(cells)

    def expand(self, gap: Tensor, whitening: Tensor, curved: bool = True) -> Expansion:
        """Differentiable. `whitening` is the factor in `gap`. If not `curved`, one edge's curvature is left out."""
        is_value = self.values
        if self.is_value is None and self.side is not None:
            cost, slope, bend = self._of_edges(self.side * gap, curved)
        else:
            slope = is_value * gap
            cost, bend = slope * gap / 2, is_value.expand_as(gap)
            if self.side is not None:
                edges = self._of_edges(self.side * gap, curved)
                cost, slope, bend = cost + edges[0], slope + edges[1], bend + edges[2] if curved else bend
        terms = Expansion(gap, cost, slope, bend, gap, is_value, is_value)
        if self.half_width is not None:
            inner = self.half_width > 0
            cell = cell_terms(gap, torch.where(inner, self.half_width * whitening, 1))
            within = (cell.cost, cell.slope, cell.curvature, gap + cell.shift, cell.resolved, cell.stiffness)
            terms = Expansion(gap, *(torch.where(inner, a, b) for a, b in zip(within, terms[1:], strict=True)))
        if self.flips is not None:
            terms = self._with_flips(terms, self.flips, whitening, curved)
        if self.floor is None:
            return terms
        # The curvature is that of the usual bound for a mixture, which unlike the true one is never negative.
        cost = self.floored(terms.cost)
        trust = torch.exp(cost - terms.cost) * (1 - self.codes * self.floor)
        slope, bend = terms.slope * trust, (terms.curvature * trust).clamp_min(1e-20)
        return Expansion(gap, cost, slope, bend, terms.lever, terms.resolved * trust, terms.stiffness * trust)

    def floored(self, cost: Tensor) -> Tensor:
        if self.floor is None:
            return cost
        return -torch.logaddexp(torch.log1p(-self.codes * self.floor) - cost, self.floor.log())

    def margin(self, gap: Tensor, whitening: Tensor) -> Tensor:
        """How far inside its cell the echo lies. A value is a cell of no width, and a missing part has no edge."""
        margin = torch.where(self.values > 0, -gap.abs(), torch.inf)
        if self.side is not None:
            margin = torch.where(self.side != 0, self.side * gap, margin)
        if self.half_width is not None:
            margin = torch.where(self.half_width > 0, self.half_width * whitening - gap.abs(), margin)
        return margin

    def _with_flips(self, terms: Expansion, flips: Flips, whitening: Tensor, curved: bool) -> Expansion:
        """The same values, whose derivative by a code is their difference to the neighbouring cell's.

        An inner cell has two neighbours, which count by the density of the model's sample at their edges.
        """
        assert self.side is not None
        side, top, gap, changed = self.side * (flips.code != 0), self.codes - 1, terms.gap, list(terms[1:4])
        neighbours = [(-side, torch.ones_like(side))]
        if self.half_width is not None:
            upward = torch.sigmoid(2 * self.half_width * whitening * gap).detach()
            upward, up = torch.where(side == 0, upward, (1 - side) / 2), torch.ones_like(side)
            neighbours = [(up, upward), (-up, 1 - upward)]
        for direction, share in neighbours:
            code = (flips.code + 2 * direction).clamp(-top, top)
            new_side = code.sign() * (code.abs() == top)
            half_width = None if self.half_width is None else flips.half_step * (new_side == 0)
            shift = ((code - new_side) - (flips.code - side)) * flips.half_step
            other = Readings(self.reference, None, new_side, half_width).expand(
                gap - shift * whitening, whitening, curved
            )
            weight = flips.nudge * share * direction / 2
            changed = [x + weight * (new - old) for x, new, old in zip(changed, other[1:4], terms[1:4], strict=True)]
        return Expansion(gap, changed[0], changed[1], changed[2], *terms[4:])

    def _of_edges(self, margin: Tensor, curved: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The cost, slope and curvature of the cells with one edge, and zero for the other parts."""
        assert self.side is not None
        (cost, mills), has_edge = cost_and_mills(margin), self.side.abs()
        bend = curvature(margin, mills).clamp_min(1e-20) * has_edge if curved else self.values  # no denormals
        return cost * has_edge, (self.side * mills).neg_(), bend.expand_as(margin)

    @cached_property
    def _blocks(self) -> dict[tuple[int, torch.dtype], list[tuple[slice, "Readings"]]]:
        return {}

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Readings":
        others = (self.is_value, self.side, self.half_width, self.floor)
        is_value, side, half_width, floor = (None if field is None else change(field) for field in others)
        flips = self.flips and Flips(*map(change, self.flips))
        return Readings(change(self.reference), is_value, side, half_width, floor, self.codes, flips)

    def _with_codes(self, codes: Tensor, offsets: Tensor, capture: Capture) -> "Readings":
        given, codes = codes, codes.detach().round()
        side, edges, half_width, half_step = codes, offsets, None, torch.zeros_like(codes)
        if capture.step is not None:
            axes = capture.axes + 1
            half_step, size = per_element(capture.step.to(codes), axes) / 2, codes.abs()
            # Codes that never leave the middle two cells, about zero, say no more of the scale than signs do.
            only_signs = ((size <= 1) & (offsets == 0)).flatten(-axes).all(-1) & (self.is_value is None)
            outermost = (size == 2**capture.bits - 1) | per_element(only_signs, axes)
            side = codes.sign() * outermost
            edges, half_width = offsets + (codes - side) * half_step, half_step * (~outermost & (size > 0))
        flips = Flips(given - codes, codes, half_step) if is_traced(given) else None
        side = side if self.side is None else side + self.side
        return Readings(self.reference + edges, self.is_value, side, half_width, flips=flips)
