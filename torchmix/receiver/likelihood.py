"""The likelihood of a capture, in the form that every estimator here works on.

With eta = 1 / noise_std, the negative log-likelihood is the misfit of the readings less `values ln(eta)`, plus a
constant.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmix.model.axes import Axes
from torchmix.model.codes import code_period
from torchmix.model.finding import Fault
from torchmix.model.paths import EXACT, PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import real_parts
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.capture import Capture
from torchmix.receiver.probit import cost_and_mills
from torchmix.receiver.readings import Expansion, Readings


@dataclass(frozen=True, eq=False)
class Removal:
    """Samples that are left out of a likelihood, and why."""

    fault: Fault
    samples: Tensor  # (rx, pulse, 1 or fast) mask on the CPU
    is_certain: bool = False  # else the final fit may yet agree with them


@dataclass(frozen=True, eq=False)
class _Recorded:
    """What no change of a likelihood outdates, found when it is first needed."""

    radar: Radar
    present: Tensor

    @cached_property
    def axes(self) -> Axes:
        return Axes.measured(self.radar, self.present)

    @cached_property
    def period(self) -> int:
        return code_period(self.radar.code)


class Likelihood:
    """A capture with its wholly precise receivers first and its RMS divided out, so that units do not matter.

    Attributes:
        order: (rx,) the capture's number of each receiver.
        precise, coarse: (rx, pulse) masks of the valid samples, on the CPU.
        readings: flat (..., part), with I and Q interleaved.
        noise_weight: flat (part,) factors on eta, where some receivers have a noise level of their own; else None.
        mean_period: as that of `Steering`.
        has_gaps: whether some pulses lack single samples.
    """

    def __init__(self, capture: Capture) -> None:
        device, dtype = capture.samples.device, capture.samples.dtype.to_real()
        self.radar, self.bits = capture.radar, capture.bits
        self.shape = self.radar.sample_shape
        self.order = torch.argsort(~capture.precise.all(1), stable=True)
        self.precise, self.coarse = capture.precise[self.order], capture.coarse[self.order]
        self._recorded = _Recorded(self.radar, capture.present)
        self.may_clip = capture.full_scale is not None and bool(self.precise.any())
        readings = Readings.of(capture).flattened(self.order.to(device), capture.axes)
        rms = self._signal_rms(readings)
        self.scale, self.has_signal = torch.where(rms > 0, rms, 1), rms > 0
        self.has_scale = (rms > 0) | bool(self.precise.any())  # signs against zero thresholds have none
        self.mean_period, self.has_gaps = 0, capture.valid is not None and capture.valid.ndim == 3
        self.steering = self.steering_on(Axes.of(self.radar))
        self.readings = readings.divided(self.scale[..., None])
        self.noise_weight: Tensor | None = None
        self.removals: tuple[Removal, ...] = ()
        thresholds = capture.thresholds.to(dtype.to_complex()) / per_element(self.scale, capture.axes)
        if capture.rx_scales is not None:
            thresholds = thresholds / per_pulse(capture.rx_scales.to(rms), capture.axes)
        thresholds = thresholds.expand(*capture.batch_shape, *self.precise.shape, *[-1] * self.radar.is_raw)
        self.thresholds = thresholds.index_select(-capture.axes, self.order.to(device))

    @property
    def axes(self) -> Axes:
        """Those that the capture can measure. They stay when a fit leaves samples out, until `remeasured`."""
        return self._recorded.axes

    @property
    def period(self) -> int:
        return self._recorded.period

    def steering_on(self, axes: Axes, propagation: str = PLANE_WAVE, dtype: torch.dtype | None = None) -> Steering:
        """With the receivers in this likelihood's order."""
        steering = Steering.of(self.radar, self.scale.device, dtype or self.scale.dtype, axes, propagation)
        return replace(steering.select(self.order.to(self.scale.device)), mean_period=self.mean_period)

    def fitted_steering(self, propagation: str = PLANE_WAVE) -> Steering:
        """Centred, and on the axes that a fit estimates."""
        return self.steering_on(self.axes.with_motion() if propagation == EXACT else self.axes, propagation).centred()

    @property
    def present(self) -> Tensor:
        return self.precise | self.coarse

    @property
    def precise_rows(self) -> int:
        return int(self.precise.all(1).sum())

    @property
    def reference(self) -> Tensor:
        """The readings' references as complex samples."""
        return self.as_samples(self.readings.reference)

    @property
    def values(self) -> Tensor:
        """(...) how many readings are values."""
        return self.readings.values.sum(-1)

    def whitening(self, eta: Tensor) -> Tensor:
        """(..., 1 or part), from eta (...)."""
        factor = math.sqrt(2) * eta[..., None]
        return factor if self.noise_weight is None else factor * self.noise_weight

    def expand(self, echo: Tensor, eta: Tensor, curved: bool = True) -> Expansion:
        """For a complex echo that has the batch axes of `eta`, and then the samples in their order."""
        whitening, parts = self.whitening(eta), real_parts(echo, echo.ndim - eta.ndim)
        return self.readings.expand((parts - self.readings.reference) * whitening, whitening, curved)

    def negative_log(self, echo: Tensor, eta: Tensor) -> Tensor:
        return self.expand(echo, eta, curved=False).misfit - self.values * eta.log()

    def changed(self, **attributes: Any) -> "Likelihood":
        if unknown := attributes.keys() - vars(self).keys():
            raise AttributeError(f"a likelihood has no {', '.join(sorted(unknown))}")
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def without(self, removal: Removal) -> "Likelihood":
        whole = removal.samples.all(-1)
        return self.changed(
            readings=self.readings.without(self.per_part(removal.samples)),
            precise=self.precise & ~whole,
            coarse=self.coarse & ~whole,
            has_gaps=self.has_gaps or removal.samples.shape[-1] > 1,
            removals=(*self.removals, removal),
        )

    def remeasured(self) -> "Likelihood":
        """With the axes of the samples that are left."""
        return self.changed(_recorded=_Recorded(self.radar, self.present[self.order.argsort()]))

    def less(self, echo: Tensor) -> "Likelihood":
        """That of what range bins hold besides an echo (..., rx, pulse) in their own units and order, scaled anew."""
        parts = real_parts(echo.index_select(-2, self.order.to(echo.device))) / self.scale[..., None]
        is_read = self.per_part(self.present[..., None])
        readings = replace(self.readings, reference=self.readings.reference - parts * is_read)
        share = readings.values.mean(-1)
        rms = torch.where(share > 0, _rms(readings.reference * readings.values) / share.sqrt(), 1)
        return self.changed(readings=readings)._rescaled(self.scale * rms.clamp_min(torch.finfo(rms.dtype).eps ** 0.5))

    def sharing_scale(self) -> "Likelihood":
        """With one scale along the last batch axis: the RMS over all of it."""
        own, has_scale = self.scale * self.has_signal, self.has_scale.any(-1, True).expand_as(self.scale)
        common = _rms(own)[..., None] / math.sqrt(2)
        return self._rescaled(torch.where(common > 0, common, 1).expand_as(own)).changed(has_scale=has_scale)

    def per_part(self, samples: Tensor) -> Tensor:
        """What broadcasts to (rx, pulse, fast), spread over the flat parts."""
        shape = (*self.precise.shape, math.prod(self.shape[2:]), 2)
        return samples.to(self.scale.device)[..., None].expand(shape).flatten()

    def as_samples(self, parts: Tensor) -> Tensor:
        """Flat (..., part) as complex samples."""
        return torch.view_as_complex(parts.unflatten(-1, (*self.shape, 2)).contiguous())

    def by_sample(self, parts: Tensor) -> Tensor:
        """Flat (..., part) as (..., rx, pulse, the parts of that pulse)."""
        return parts.unflatten(-1, (*self.precise.shape, -1))

    def expected_samples(self) -> Tensor:
        """The mean of each sample given its readings, for a white signal."""
        slope = self.expand(0 * self.reference, torch.ones_like(self.scale), curved=False).slope
        return self.as_samples(slope / -math.sqrt(2))

    def _rescaled(self, scale: Tensor) -> "Likelihood":
        return self.changed(readings=self.readings.divided((scale / self.scale)[..., None]), scale=scale)

    def _signal_rms(self, readings: Readings) -> Tensor:
        """From the precise samples, else from the few-bit cells, else from the signs."""
        parts = (
            (self.precise if self.precise.any() else self.coarse)
            .flatten()
            .repeat_interleave(2 * math.prod(self.shape[2:]))
            .nonzero()[:, 0]
        )
        if self.radar.is_raw:  # an odd stride takes both I and Q
            parts = parts[:: 2 * (len(parts) >> 17) + 1]
        reference = readings.reference
        if readings.flips is not None:
            reference = reference + readings.flips.nudge * readings.flips.half_step
        reference = reference[..., parts.to(reference.device)]
        if self.precise.any() or readings.side is None or readings.half_width is not None:
            return _rms(reference)
        return _rms_from_signs(readings.side[..., parts.to(reference.device)], reference)


def _rms(parts: Tensor) -> Tensor:
    peak = parts.detach().abs().amax(-1, keepdim=True).clamp_min(torch.finfo(parts.dtype).tiny)  # squares may overflow
    power = 2 * (parts / peak).square().mean(-1)
    return torch.where(power > 0, power, 1).sqrt() * peak[..., 0] * (power != 0)


def _rms_from_signs(signs: Tensor, thresholds: Tensor) -> Tensor:
    """The RMS of the white signal that best explains the signs, within 1 to 32 times that of the thresholds."""
    unit = _rms(thresholds)
    factors = torch.logspace(0, 5, 21, base=2, dtype=unit.dtype, device=unit.device)
    margin = (-math.sqrt(2) * signs * thresholds / torch.where(unit > 0, unit, 1)[..., None]).detach()
    cost = cost_and_mills(margin[..., None, :] / factors[:, None])[0].sum(-1)
    return unit * factors[cost.argmin(-1, keepdim=True)][..., 0]
