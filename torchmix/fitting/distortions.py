"""Impairments that act on the sum of all echoes: each adds some carriers, which follow from it, times a `Field`.

Four kinds cover most faults: a gain, a term that does not depend on the echo, a curve of I and Q, and a mirror image.
They act in that order. Sizes are in the units of `Likelihood`, the signal's RMS.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchmix.fitting.field import Field, cosines
from torchmix.fitting.impairments import NEPER_DB, Impairment
from torchmix.model.axes import DELAY, DOPPLER, Axes
from torchmix.model.finding import Fault, Finding
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood


class Distortion(Impairment):
    """Its methods act sample by sample. `patterns` has a tensor for each carrier, which broadcasts to the input."""

    stage: int

    def __init__(self, field: Field) -> None:
        self.field, self.size = field, field.size

    def scaled(self, factor: float) -> Self:
        """With a prior that much wider."""
        other = copy.copy(self)
        vars(other).pop("_patterns", None)
        other.field, other._unscaled = self.field.scaled(factor), self.unscaled
        return other

    def carriers(self, x: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def applied(self, x: Tensor, patterns: Sequence[Tensor]) -> Tensor:
        for carrier, pattern in zip(self.carriers(x), patterns, strict=True):
            x = torch.addcmul(x, carrier, pattern)
        return x

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        """What a change of the input does to the output, or with `adjoint` a gradient by the output to the input's."""
        raise NotImplementedError

    def sums(self, x: Tensor, gradient: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """(carrier, ...) each: the gradient by the pattern and its weights, from those by the output."""
        carriers = self.carriers(x)
        each = carriers[0][None] if len(carriers) == 1 else torch.stack(carriers)
        return each.conj() * gradient, abs_squared(each) * weights

    def bin_patterns(self, errors: Tensor) -> Sequence[Tensor]:
        """(..., rx, pulse) each, in a range bin."""
        patterns = errors.to(self._patterns) @ self._patterns.flatten(1)
        return patterns.unflatten(-1, self._patterns.shape[1:]).unbind(-3)

    def rows(self, x: Tensor) -> Tensor:
        """The output's derivatives (..., size, rx, pulse) in a range bin."""
        first, *rest = (c[..., None, :, :] * p for c, p in zip(self.carriers(x), self._patterns.unbind(1), strict=True))
        return sum(rest, first)

    @cached_property
    def _patterns(self) -> Tensor:
        return self.field.pattern(torch.diag(self.field.spread.real.new_ones(self.size)))[..., 0]


class Gain(Distortion):
    """A complex gain for each pulse, or for each fast sample of all receivers or of each. Its shape names its cause."""

    stage = 0

    @property
    def is_jitter(self) -> bool:
        """Whether each pulse has a gain that is independent of its neighbours'."""
        return self.field.over_pulses is None and not self.field.varies_in_fast_time

    def carriers(self, x: Tensor) -> list[Tensor]:
        return [x]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        return change * (1 + (patterns[0].conj() if adjoint else patterns[0]))

    def unseen_variance(self, errors: Tensor, axes: Axes) -> Tensor:
        """The slope of phase is taken to be twice the size of the next two cosines."""
        phase = self.field.pattern(errors)[0].flatten(1).mean(0).imag
        variance = 4 * (cosines(4, len(phase), phase)[2:] @ phase / len(phase)).square().mean() * 12 / len(phase) ** 2
        return axes.stack({DELAY if self.field.varies_in_fast_time else DOPPLER: variance[None]}, variance[None])[:, 0]

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        each = 1 + self.field.pattern(errors)[0].flatten(1)
        if not self.field.varies_in_fast_time:
            each = each[:, (likelihood.present.any(0) & (likelihood.radar.code != 0).any(0).cpu()).to(each.device)]
        gain, is_within = each.mean(0), self.field.varies_in_fast_time
        level, phase = float(gain.abs().std()), float((gain.angle() * gain.abs()).std())
        evidence = {"is_within_pulses": is_within, "degrees": math.degrees(phase)}
        if (apart := float(abs_squared(each - gain).mean().sqrt())) > math.hypot(level, phase):
            return Finding(Fault.CHANNEL_FILTERS, math.degrees(apart), evidence)
        ends, lopsided = float(gain[[0, -1]].abs().mean() / gain[len(gain) // 2].abs()), (gain - gain.flip(0)).abs()
        if ends < 0.9 and max(phase, float(lopsided.mean())) < level / 3:
            return Finding(Fault.WINDOW, ends, evidence)
        if not is_within:
            return Finding(Fault.PHASE_NOISE if phase > level else Fault.CHANGING_GAIN, level, evidence)
        return Finding(Fault.UNEVEN_SWEEP if likelihood.radar.waveform is None else Fault.UNEVEN_PULSE, level, evidence)


class Additive(Distortion):
    stage = 1
    fault: Fault

    def carriers(self, x: Tensor) -> list[Tensor]:
        return [x.new_ones(()).expand_as(x)]

    def applied(self, x: Tensor, patterns: Sequence[Tensor]) -> Tensor:
        return x + patterns[0]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        return change

    def sums(self, x: Tensor, gradient: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return gradient[None], weights[None]

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        size = self.field.pattern(errors)[0].abs().flatten(1).amax(1) * likelihood.scale
        return Finding(self.fault, float(size.max()), {"receiver": [int(likelihood.order[int(size.argmax())])]})


class DcOffsets(Additive):
    fault, is_at_the_radar = Fault.DC_OFFSETS, True


class ComparatorOffsets(DcOffsets):
    fault, of_coarse_adcs = Fault.COMPARATOR_OFFSETS, True


class Leakage(Additive):
    """The same in every pulse of a transmitter, and from the shortest ranges."""

    fault, is_at_the_radar = Fault.LEAKAGE, True


class Transient(Additive):
    """The same in every pulse of a transmitter, and in its first samples."""

    fault = Fault.TRANSIENT


class ThresholdScale(Additive):
    of_coarse_adcs = True

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(Fault.THRESHOLD_SCALE, 1 + float(errors * self.field.spread.real))


class Curve(Distortion):
    """Odd polynomials of I and of Q. `powers` (carrier, term) has their coefficients, from the first power up."""

    stage = 2

    def __init__(self, field: Field, powers: list[list[float]]) -> None:
        super().__init__(field)
        self._powers = powers

    def carriers(self, x: Tensor) -> list[Tensor]:
        parts = torch.view_as_real(x)
        square = parts.square()
        return [torch.view_as_complex(_polynomial(square, row) * parts) for row in self._powers]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        square, slopes = (
            torch.view_as_real(x).square(),
            ([(2 * k + 1) * c for k, c in enumerate(row)] for row in self._powers),
        )
        slope = 1 + sum(_polynomial(square, row) * p.real[..., None] for row, p in zip(slopes, patterns, strict=True))
        return torch.view_as_complex(torch.view_as_real(change) * slope)

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        size = float(abs_squared(self.field.pattern(errors)).sum() * 2)
        return Finding(Fault.COMPRESSION, -10 * math.log10(size))


class Imbalance(Distortion):
    """Unequal I and Q paths add a share of the conjugate."""

    stage = 3

    def carriers(self, x: Tensor) -> list[Tensor]:
        return [x.conj()]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        return self.applied(change, patterns)

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(Fault.IMBALANCE, -NEPER_DB * math.log(self.field.pattern(errors).abs().max()))


def _polynomial(x: Tensor, coefficients: list[float]) -> Tensor:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
