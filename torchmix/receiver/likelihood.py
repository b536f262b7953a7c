"""The likelihood of a mixed capture, in the form that every estimator here works on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.model.steering import Steering
from torchmix.model.tensors import from_real_parts, real_parts
from torchmix.receiver.capture import Capture
from torchmix.receiver.probit import cost_and_mills, curvature


class Expansion(NamedTuple):
    """The misfit (...), and its first two derivatives by each (..., real part) of the whitened gap."""

    misfit: Tensor
    gap: Tensor
    slope: Tensor
    curvature: Tensor


class Likelihood:
    """A capture with its precise receivers first and its RMS divided out, so that nothing depends on the units.

    With eta = 1 / noise_std, the negative log-likelihood is `misfit - precise_parts ln(eta)` plus a constant. The
    misfit is a sum over the I and Q parts of the whitened gap `sqrt(2) eta (echo - reference)`: half its square where
    the reference is a precise sample, and `-ln Phi(sign * gap)` where it is a threshold.
    """

    def __init__(self, capture: Capture) -> None:
        samples, mask = capture.samples, capture.high_precision
        self.radar = capture.radar
        self.order = torch.argsort(~mask, stable=True)
        self.precise_rows = int(mask.sum())
        self.one_bit_rows = len(mask) - self.precise_rows
        self.precise_parts = 2 * self.precise_rows * self.radar.pulses
        order = self.order.to(samples.device)
        self.steering = Steering.of(self.radar, samples.device, samples.dtype.to_real()).select(order)
        precise = samples[..., order[: self.precise_rows], :]
        thresholds = capture.thresholds.expand_as(samples)[..., order[self.precise_rows :], :]
        self.signs = real_parts(samples[..., order[self.precise_rows :], :])
        rms = _rms(real_parts(precise)) if self.precise_rows else _rms_from_signs(self.signs, real_parts(thresholds))
        self.scale = torch.where(rms > 0, rms, 1)
        self.has_scale = (rms > 0) | bool(self.precise_rows)  # signs against zero thresholds have none
        self.reference = torch.cat([precise, thresholds], -2) / self.scale[..., None, None]

    def gap(self, echo: Tensor, eta: Tensor) -> Tensor:
        """(..., real part), from an echo (..., rx, pulse) and eta (...)."""
        return real_parts(echo - self.reference) * (math.sqrt(2) * eta[..., None])

    def misfit(self, gap: Tensor) -> Tensor:
        return gap[..., : self.precise_parts].square().sum(-1) / 2 + self.one_bit_terms(gap)[0]

    def negative_log(self, echo: Tensor, eta: Tensor) -> Tensor:
        return self.misfit(self.gap(echo, eta)) - self.precise_parts * eta.log()

    def one_bit_terms(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        """The one-bit rows' share of the misfit (...), and minus its slope by each of their parts."""
        cost, mills = cost_and_mills(self.signs * gap[..., self.precise_parts :])
        return cost.sum(-1), self.signs * mills

    def expand(self, gap: Tensor) -> Expansion:
        precise, one_bit = gap[..., : self.precise_parts], gap[..., self.precise_parts :]
        cost, pull = self.one_bit_terms(gap)
        bend = curvature(self.signs * one_bit, self.signs * pull).clamp_min(1e-20)  # denormals would be slow
        return Expansion(
            misfit=precise.square().sum(-1) / 2 + cost,
            gap=gap,
            slope=torch.cat([precise, -pull], -1),
            curvature=torch.cat([torch.ones_like(precise), bend], -1),
        )

    def expected_samples(self) -> Tensor:
        """(..., rx, pulse): the precise samples, and the others' means given their signs, for a white signal."""
        pull = self.one_bit_terms(-math.sqrt(2) * real_parts(self.reference))[1]
        one_bit = from_real_parts(pull / math.sqrt(2), self.radar.pulses)
        return torch.cat([self.reference[..., : self.precise_rows, :], one_bit], -2)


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
