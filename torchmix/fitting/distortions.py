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
from torchmix.model.finding import Finding
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood

WINDOW, LEAKAGE = "a window", "leakage"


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
        gain, span = each.mean(0), "within each pulse" if self.field.varies_in_fast_time else "over the pulses"
        level, phase = float(gain.abs().std()), float((gain.angle() * gain.abs()).std())
        if (apart := float(abs_squared(each - gain).mean().sqrt())) > math.hypot(level, phase):
            return Finding(
                "channel filters",
                f"the receivers' gains drift apart {span} by {math.degrees(apart):.2g} degrees RMS or "
                "its equal in level, as unequal delays or filters make them. That was fitted. Check the lines' lengths",
            )
        ends, lopsided = float(gain[[0, -1]].abs().mean() / gain[len(gain) // 2].abs()), (gain - gain.flip(0)).abs()
        if ends < 0.9 and max(phase, float(lopsided.mean())) < level / 3:
            return Finding(
                WINDOW,
                f"the echoes' strength changes {span}, to {ends:.2f} of its middle value at the ends. That "
                "was fitted. Give samples without a window, which torchmix does not need",
            )
        seen = f"changes {span} by {level:.2%} in level and {math.degrees(phase):.2g} degrees RMS. That was fitted"
        if not self.field.varies_in_fast_time:
            name = "phase noise" if phase > level else "a changing gain"
            return Finding(
                name, f"the gain of all echoes {seen}. Check the oscillator, the supply and the radar's mounting"
            )
        name = "an uneven sweep" if likelihood.radar.waveform is None else "an uneven pulse"
        return Finding(
            name, f"the gain of all echoes {seen}. Check the sweep, and that sampling starts and ends within it"
        )


class Additive(Distortion):
    stage = 1

    def carriers(self, x: Tensor) -> list[Tensor]:
        return [x.new_ones(()).expand_as(x)]

    def applied(self, x: Tensor, patterns: Sequence[Tensor]) -> Tensor:
        return x + patterns[0]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        return change

    def sums(self, x: Tensor, gradient: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return gradient[None], weights[None]

    def _largest(self, errors: Tensor, likelihood: Likelihood) -> str:
        size = self.field.pattern(errors)[0].abs().flatten(1).amax(1) * likelihood.scale
        return f"{float(size.max()):.2g}, in receiver {int(likelihood.order[int(size.argmax())])}"


class DcOffsets(Additive):
    name, cure, is_at_the_radar = "DC offsets", "Measure them with no signal, and subtract them", True

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(
            self.name, f"constant offsets reach {self._largest(errors, likelihood)}. They were fitted. {self.cure}"
        )


class ComparatorOffsets(DcOffsets):
    name, cure, of_coarse_adcs = "comparator offsets", "Subtract them, or add them to the thresholds", True


class Leakage(Additive):
    """The same in every pulse of a transmitter, and from the shortest ranges."""

    is_at_the_radar = True

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(
            LEAKAGE,
            f"a still signal from the radar itself reaches {self._largest(errors, likelihood)}. It was "
            "fitted, and hides still targets in the first two range cells. This is usual, and needs no cure",
        )


class Transient(Additive):
    """The same in every pulse of a transmitter, and in its first samples."""

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(
            "a transient",
            f"every pulse starts with the same disturbance, which reaches "
            f"{self._largest(errors, likelihood)}. It was fitted. Start sampling later in the pulse",
        )


class ThresholdScale(Additive):
    of_coarse_adcs = True

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        return Finding(
            "a wrong threshold scale",
            f"the thresholds act as {1 + float(errors * self.field.spread.real):.3f} times "
            "the stated ones. That was fitted. Correct the thresholds, or the gain of their DAC",
        )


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
        return Finding(
            "compression",
            f"the receivers are not linear, and add products {-10 * math.log10(size):.0f} dB below the "
            "signal. Their curve was fitted. Lower the gain",
        )


class Imbalance(Distortion):
    """Unequal I and Q paths add a share of the conjugate."""

    stage = 3

    def carriers(self, x: Tensor) -> list[Tensor]:
        return [x.conj()]

    def derivative(self, x: Tensor, patterns: Sequence[Tensor], change: Tensor, adjoint: bool = False) -> Tensor:
        return self.applied(change, patterns)

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        below = -NEPER_DB * math.log(self.field.pattern(errors).abs().max())
        return Finding(
            "I/Q imbalance",
            f"each echo has a mirror image {below:.0f} "
            "dB below it. That was fitted. Balance the gains and phases of I and Q",
        )


def _polynomial(x: Tensor, coefficients: list[float]) -> Tensor:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
