"""The likelihood of a capture, in the form that every estimator here works on.

With eta = 1 / noise_std, each I and Q part has a whitened gap x = sqrt(2) eta (echo - reference). Its misfit is x^2 / 2
for a value, `-ln Phi(side x)` for a cell with one edge, and `-ln(Phi(h - x) - Phi(-h - x))` for one with two, whose
half-width h is whitened likewise. The negative log-likelihood is `misfit - values ln(eta)` plus a constant.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.model.steering import Steering
from torchmix.model.tensors import from_real_parts, real_parts
from torchmix.receiver.capture import Capture
from torchmix.receiver.probit import cell_terms, cost_and_mills, curvature
from torchmix.receiver.readings import Readings


class Expansion(NamedTuple):
    """The misfit of each (..., part) and its derivatives. `CellTerms` explains the last three."""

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


class Likelihood:
    """A capture with its wholly precise receivers first and its RMS divided out, so that units do not matter.

    Attributes:
        order: (rx,) the capture's number of each receiver.
        precise, coarse: (rx, pulse) masks of the valid samples, on the CPU.
        readings: flat (..., part), with I and Q interleaved.
        reference: the readings' references as complex (..., rx, pulse).
        values: (...) how many readings are values.
    """

    def __init__(self, capture: Capture) -> None:
        device, dtype = capture.samples.device, capture.samples.dtype.to_real()
        self.radar = capture.radar
        self.order = torch.argsort(~capture.precise.all(1), stable=True)
        self.precise, self.coarse = capture.precise[self.order], capture.coarse[self.order]
        self.precise_rows = int(self.precise.all(1).sum())
        self.may_clip = capture.full_scale is not None and bool(self.precise.any())
        self.steering = Steering.of(self.radar, device, dtype).select(self.order.to(device))
        readings = Readings.of(capture).flattened(self.order.to(device))
        rms = self._signal_rms(readings)
        self.scale = torch.where(rms > 0, rms, 1)
        self.has_scale = (rms > 0) | bool(self.precise.any())  # signs against zero thresholds have none
        self.readings = readings = readings.divided(self.scale[..., None])
        self.reference = from_real_parts(readings.reference, self.radar.pulses)
        self._is_value = torch.zeros_like(readings.reference) if readings.is_value is None else readings.is_value
        self.values = self._is_value.sum(-1)
        self._has_edge = None if readings.side is None else readings.side.detach().abs().round()

    def gap(self, echo: Tensor, eta: Tensor) -> Tensor:
        """(..., part), from an echo (..., rx, pulse) and eta (...)."""
        return real_parts(echo - self.reference) * (math.sqrt(2) * eta[..., None])

    def negative_log(self, echo: Tensor, eta: Tensor) -> Tensor:
        return self.misfit(self.gap(echo, eta), eta) - self.values * eta.log()

    def misfit(self, gap: Tensor, eta: Tensor) -> Tensor:
        return self.expand(gap, eta, curved=False).misfit

    def least_misfit(self, gap: Tensor, eta: Tensor) -> Tensor:
        """A cheap floor under `misfit`: a reading costs at least half the squared distance from its cell."""
        readings, outside = self.readings, gap * self._is_value
        if readings.side is not None:
            outside = outside + (readings.side * gap).clamp_max(0)
        if readings.half_width is not None:
            beyond = (gap.abs() - readings.half_width * (math.sqrt(2) * eta[..., None])).clamp_min(0)
            outside = outside + beyond * (readings.half_width > 0)
        return outside.square().sum(-1) / 2

    def expand(self, gap: Tensor, eta: Tensor, curved: bool = True) -> Expansion:
        """Differentiable. If not `curved`, the curvature of cells with one edge is left out."""
        readings, is_value = self.readings, self._is_value
        slope = is_value * gap
        cost, bend = slope * gap / 2, is_value.expand_as(gap)
        if readings.side is not None and self._has_edge is not None:
            margin = readings.side * gap
            edge_cost, mills = cost_and_mills(margin)
            cost, slope = torch.addcmul(cost, self._has_edge, edge_cost), slope - readings.side * mills
            if curved:
                bend = torch.addcmul(bend, self._has_edge, curvature(margin, mills).clamp_min(1e-20))  # no denormals
        if readings.half_width is None:
            return Expansion(gap, cost, slope, bend, gap, is_value, is_value)
        inner = readings.half_width > 0
        half_width = torch.where(inner, readings.half_width * (math.sqrt(2) * eta[..., None]), 1)
        others = (cost, slope, bend, is_value, 0 * is_value, is_value)
        terms = (torch.where(inner, a, b) for a, b in zip(cell_terms(gap, half_width), others, strict=True))
        cost, slope, bend, resolved, shift, stiffness = terms
        return Expansion(gap, cost, slope, bend, gap + shift, resolved, stiffness)

    def expected_samples(self) -> Tensor:
        """(..., rx, pulse): the mean of each sample given its readings, for a white signal."""
        slope = self.expand(-math.sqrt(2) * self.readings.reference, torch.ones_like(self.scale), curved=False).slope
        return from_real_parts(slope / -math.sqrt(2), self.radar.pulses)

    def _signal_rms(self, readings: Readings) -> Tensor:
        """From the precise samples, else from the few-bit cells, else from the signs."""
        parts = (self.precise if self.precise.any() else self.coarse).flatten().repeat_interleave(2).nonzero()[:, 0]
        reference = readings.reference[..., parts.to(readings.reference.device)]
        if self.precise.any() or readings.side is None or readings.half_width is not None:
            return _rms(reference)
        return _rms_from_signs(readings.side[..., parts.to(reference.device)], reference)


def _rms(parts: Tensor) -> Tensor:
    peak = parts.detach().abs().amax(-1, keepdim=True).clamp_min(torch.finfo(parts.dtype).tiny)  # squares may overflow
    return torch.linalg.vector_norm(parts / peak, dim=-1) * peak[..., 0] * math.sqrt(2 / parts.shape[-1])


def _rms_from_signs(signs: Tensor, thresholds: Tensor) -> Tensor:
    """The RMS of the white signal that best explains the signs, within 1 to 32 times that of the thresholds."""
    unit = _rms(thresholds)
    factors = torch.logspace(0, 5, 21, base=2, dtype=unit.dtype, device=unit.device)
    margin = (-math.sqrt(2) * signs * thresholds / torch.where(unit > 0, unit, 1)[..., None]).detach()
    cost = cost_and_mills(margin[..., None, :] / factors[:, None])[0].sum(-1)
    return unit * factors[cost.argmin(-1, keepdim=True)][..., 0]
