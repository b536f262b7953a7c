"""Every I or Q reading as a value or a cell.

A precise sample is a value. A sign, an outermost code and a clipped sample say on which side of an edge the value lay,
an inner code says that it lay within half a step of a centre, and a missing sample says nothing.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmix.receiver.capture import Capture


def is_clipped(parts: Tensor, full_scale: Tensor) -> Tensor:
    return parts.abs() >= (1 - 1e-6) * full_scale.to(parts)  # a file in single precision rounds the limit


@dataclass(frozen=True)
class Readings:
    """Tensors broadcast to (..., rx, pulse, 2), or flattened to (..., part). A kind that cannot occur is None."""

    reference: Tensor  # the value, the one edge or the centre; zero where the sample is missing
    is_value: Tensor | None  # 1 or 0
    side: Tensor | None  # +1 above the edge, -1 below it, and 0 for the other kinds
    half_width: Tensor | None  # of a cell with two edges, and 0 for the other kinds

    @classmethod
    def of(cls, capture: Capture) -> "Readings":
        """In the units of the signal ahead of the receivers' own scales."""
        parts = torch.view_as_real(capture.samples)
        precise, coarse = (mask.to(parts.device)[..., None] for mask in (capture.precise, capture.coarse))
        values = torch.where(precise, parts, 0)
        readings = cls(values, precise.to(parts.dtype) if capture.precise.any() else None, None, None)
        if capture.full_scale is not None and readings.is_value is not None:
            clipped = is_clipped(values, capture.full_scale)
            readings = cls(values, readings.is_value * ~clipped, values.detach().sign() * clipped, None)
        if capture.coarse.any():
            offsets = torch.where(coarse, torch.view_as_real(capture.thresholds), 0)
            readings = readings._with_codes(torch.where(coarse, parts, 0), offsets, capture.bits, capture.step)
        if capture.rx_scales is not None:
            readings = readings.divided(capture.rx_scales.to(parts)[:, None, None])
        return readings

    def divided(self, scale: Tensor) -> "Readings":
        half_width = None if self.half_width is None else self.half_width / scale
        return replace(self, reference=self.reference / scale, half_width=half_width)

    def flattened(self, order: Tensor) -> "Readings":
        """As (..., part), with the receivers in the given order."""
        shape = self.reference.shape[-3:]

        def flat(field: Tensor) -> Tensor:
            return field.expand(*field.shape[:-3], *shape)[..., order, :, :].flatten(-3)

        others = (None if field is None else flat(field) for field in (self.is_value, self.side, self.half_width))
        return Readings(flat(self.reference), *others)

    def _with_codes(self, codes: Tensor, offsets: Tensor, bits: int, step: Tensor | None) -> "Readings":
        side, edges, half_width = codes, offsets, None
        if step is not None:
            half_step, size = step.to(codes)[..., None, None, None] / 2, codes.detach().abs().round()
            # Codes that never leave the middle two cells, about zero, say no more of the scale than signs do.
            only_signs = ((size <= 1) & (offsets == 0)).flatten(-3).all(-1) & (self.is_value is None)
            outermost = (size == 2**bits - 1) | only_signs[..., None, None, None]
            side = codes.detach().sign() * outermost
            edges, half_width = offsets + (codes - side) * half_step, half_step * (~outermost & (size > 0))
        return Readings(
            self.reference + edges, self.is_value, side if self.side is None else side + self.side, half_width
        )
