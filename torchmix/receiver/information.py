"""The Fisher information of one I or Q reading, as the expected product of its scores.

The scores are by the whitened mean m = sqrt(2) echo / noise_std and by ln(noise_std). A value has weights 1, 0 and 2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.receiver.adcs import per_element
from torchmix.receiver.probit import cell_terms, cost_and_mills
from torchmix.receiver.quantizer import MixedQuantizer

_REACH = 8.0  # standard deviations; cells further from the mean than this add less than 1e-13


class Information(NamedTuple):
    signal: Tensor  # by m, twice
    cross: Tensor  # by m and by ln(noise_std)
    noise: Tensor  # by ln(noise_std), twice

    def plus(self, other: "Information") -> "Information":
        return Information(*(a + b for a, b in zip(self, other, strict=True)))

    def times(self, weight: Tensor) -> "Information":
        return Information(*(field * weight for field in self))

    def matrix(self, rows: Tensor, noise_std: Tensor) -> Tensor:
        """Of (..., part) readings, on the parameters of the means' derivatives (..., parameter, part) and noise_std."""
        wide = rows.double()  # which autocast leaves alone, in the backward pass too
        information = ((wide * self.signal[..., None, :]) @ wide.mT).to(rows.dtype)
        column = (wide @ self.cross[..., None].double()).to(rows.dtype) / noise_std[..., None, None]
        corner = (self.noise.sum(-1) / noise_std**2)[..., None, None]
        return torch.cat([torch.cat([information, column], -1), torch.cat([column.mT, corner], -1)], -2)


def of_readings(
    adc: MixedQuantizer, mean: Tensor, margin: Tensor, whitening: Tensor, axes: int, keeps: Callable[[Tensor], Tensor]
) -> tuple[Information, Information]:
    """If a reading is precise, and if it is coarse, from the whitened echo and its distance above the threshold.

    `axes` counts those that follow the batch axes.
    """
    precise = of_value(mean, None if adc.full_scale is None else adc.full_scale.to(mean) * whitening)
    if adc.step is None:
        return precise, _of_edge(margin, keeps(margin))
    return precise, of_code(margin, per_element(adc.step.to(mean), axes) * whitening, adc.bits)


def sign_keeps(margin: Tensor) -> Tensor:
    """The share of a value's information on the echo that its sign keeps; 2/pi on the threshold."""
    return cost_and_mills(margin)[1] * cost_and_mills(-margin)[1]


def of_value(mean: Tensor, full_scale: Tensor | None) -> Information:
    """For an ADC that clips at plus and minus the whitened `full_scale`, or never."""
    if full_scale is None:
        return Information(torch.ones_like(mean), torch.zeros_like(mean), torch.full_like(mean, 2))
    # The integrals of z^2, z^3 - z and (z^2 - 1)^2 over the bell between the limits, and a cell beyond each.
    inside = torch.exp(-cell_terms(mean, full_scale.expand_as(mean)).cost)
    total = Information(inside, torch.zeros_like(mean), 2 * inside)
    for side in (-1, 1):
        z = side * full_scale - mean
        moments = Information(z, z.square() + 1, z * (z.square() + 1))
        total = total.plus(moments.times(-side * _bell(z))).plus(_of_outermost(-z, side))
    return total


def of_code(margin: Tensor, step: Tensor, bits: int) -> Information:
    """For cell edges at whole multiples of the whitened `step` from the threshold."""
    last = 2 ** (bits - 1) - 1  # the outermost edges are this many steps out
    total = _of_outermost(margin - last * step, 1).plus(_of_outermost(margin + last * step, -1))
    reach = last if step.is_meta or not step.numel() else math.ceil(_REACH / float(step.detach().min()))
    count = min(2 * reach + 1, 2 * last)
    first = ((margin / step).detach().floor() - reach).clamp(-last, last - count)
    for cell in range(count):
        gap = margin - (first + cell + 0.5) * step
        terms = cell_terms(gap, step / 2)
        by_mean, by_noise = -terms.slope, gap * terms.slope - terms.resolved
        products = Information(by_mean.square(), by_mean * by_noise, by_noise.square())
        total = total.plus(products.times(torch.exp(-terms.cost)))
    return total


def _of_outermost(margin: Tensor, side: int) -> Information:
    """The term of the cell on one side of an edge that the echo lies `margin` above."""
    return _of_edge(margin, _bell(margin) * cost_and_mills(side * margin)[1])


def _of_edge(margin: Tensor, kept: Tensor) -> Information:
    return Information(kept, -margin * kept, margin.square() * kept)


def _bell(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
