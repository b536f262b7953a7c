"""The mixed bank of precise and coarse ADCs."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmix.derivatives import is_traced
from torchmix.errors import InputError
from torchmix.model.tensors import (
    ArrayLike,
    as_complex,
    as_real,
    as_tensor,
    broadcasts_to,
    cast,
    require_finite,
    violated,
)
from torchmix.receiver.adcs import (
    MASK_ADVICE,
    checked_bits,
    checked_full_scale,
    checked_mask,
    checked_positive,
    checked_step,
    per_element,
    per_pulse,
)


class MixedQuantizer(nn.Module):
    """Passes the precise samples through, and reduces the I and Q of the others to the cell that they lie in.

    A coarse reading is an odd integer up to `2**bits - 1`, of either sign; with one bit it is `sign(sample -
    threshold)`. It is straight-through. With a `width`, the backward pass is that of a reading in which each edge is
    `Phi((sample - edge) / width)`, and gradients follow the slope of the mean loss; `simulate` and `quantize` supply
    one. Called by itself with none, the backward pass is that of `sample - threshold` for one bit, and of
    `2 (sample - threshold) / step` for more.

    Args:
        high_precision: boolean mask, (rx,), or (rx, pulse) for precise ADCs that are switched between receivers. The
            bounds also take, and differentiate, weights between 0 and 1, and a batch of placements: (placement, rx) or
            (placement, rx, 1 or pulse).
        thresholds: complex, broadcasting to the samples, in their units. Zero if omitted.
        bits, step: of the coarse ADCs, whose cell edges lie at `thresholds + k step` for |k| < 2**(bits - 1). The step
            is one number, or one for each batch element.
        full_scale: the precise ADCs clip I and Q at plus and minus this.
        valid: a mask like `high_precision`, or for raw samples (rx, pulse, fast), false where a sample is lost. Such
            samples come out as zero.
        width: (...) of an edge in the backward pass, in the units of the samples. Keep it below the noise of I or Q.
        learnable: make the thresholds parameters of this module.
    """

    placement: Tensor
    threshold_real: Tensor
    threshold_imag: Tensor
    step: Tensor | None
    full_scale: Tensor | None
    valid: Tensor | None
    width: Tensor | None

    def __init__(
        self,
        high_precision: ArrayLike,
        thresholds: ArrayLike = None,
        *,
        bits: int = 1,
        step: ArrayLike = None,
        full_scale: ArrayLike = None,
        valid: ArrayLike = None,
        width: ArrayLike = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        placement = as_real("high_precision", high_precision)
        if placement.ndim not in (1, 2, 3) or violated((placement >= 0) & (placement <= 1)):
            raise InputError(f"high_precision is not a mask; {MASK_ADVICE}")
        self.bits = checked_bits(bits)
        buffers = {
            "placement": placement,
            "step": checked_step(self.bits, step),
            "full_scale": checked_full_scale(full_scale),
            "valid": None if valid is None else checked_mask("valid", valid),
        }
        levels = require_finite("thresholds", as_tensor("thresholds", 0.0 if thresholds is None else thresholds))
        # Kept as two real tensors, because Module.to(dtype) and Module.double() mistreat complex ones.
        parts = (levels.real, levels.imag) if levels.is_complex() else (levels, torch.zeros_like(levels))
        for name, part in zip(("threshold_real", "threshold_imag"), parts, strict=True):
            if learnable:
                self.register_parameter(name, nn.Parameter(part.detach().clone()))
            else:
                buffers[name] = part
        for name, values in buffers.items():
            # A tensor that is being trained stays linked, so that this module sees each of its updates.
            self.register_buffer(name, values if values is None or values.requires_grad else values.clone())
        self.register_buffer("width", None if width is None else checked_positive("width", width), persistent=False)

    @property
    def high_precision(self) -> Tensor:
        """Boolean, (rx,) or (rx, pulse)."""
        if violated(self.placement == self.placement.round()):
            raise InputError("high_precision holds fractional weights, which only the bounds accept; round them first")
        return self.placement > 0.5

    @property
    def thresholds(self) -> Tensor:
        return torch.complex(self.threshold_real, self.threshold_imag)

    def batch_shape(self, axes: int) -> tuple[int, ...]:
        """The batch axes of the thresholds and the step together, for samples with so many axes of their own."""
        return _common_batch(self.threshold_real.shape[:-axes], () if self.step is None else self.step.shape)

    def description(self) -> dict[str, Any]:
        """The arguments that tell a `Capture` how it was recorded."""
        return {name: getattr(self, name) for name in ADC_FIELDS}

    def placements(self, receivers: int, pulses: int) -> Tensor | None:
        """(placement, rx, 1 or pulse), if it holds a batch of them. A shape of (rx, pulse) is always one schedule."""
        shape = tuple(self.placement.shape)
        if len(shape) == 2 and shape != (receivers, pulses) and shape[1] == receivers:
            return self.placement[..., None]
        return self.placement if shape[1:] in ((receivers, 1), (receivers, pulses)) else None

    def with_placement(self, placement: Tensor) -> "MixedQuantizer":
        return MixedQuantizer(placement, **{name: getattr(self, name) for name in ADC_FIELDS[1:]})

    def require_fit(self, shape: tuple[int, ...], raw: bool = False) -> None:
        """Check this quantizer against samples of the given shape."""
        axes, names = 2 + raw, f"(..., rx, pulse{', fast' * raw})"
        if len(shape) >= axes and self.placements(*shape[-axes:][:2]) is not None:
            raise InputError(
                f"high_precision has shape {tuple(self.placement.shape)}, a batch of placements, which only the bounds "
                f"take; one placement is (rx,) or (rx, pulse), for samples read as {names}"
            )
        for name, mask in (("high_precision", self.placement), ("valid", self.valid)):
            if mask is not None and (
                len(shape) < axes or mask.shape != shape[-axes:][: mask.ndim if name == "valid" else min(mask.ndim, 2)]
            ):
                raise InputError(
                    f"{name} has shape {tuple(mask.shape)}, but the samples have shape {tuple(shape)}, "
                    f"read as {names}; {MASK_ADVICE}"
                )
        own = tuple(self.threshold_real.shape)
        if _clash(own[:-axes], shape[:-axes]) or not broadcasts_to(own[-axes:], shape[-axes:]):
            raise InputError(
                f"thresholds of shape {own} do not broadcast to samples of shape {tuple(shape)}, read as {names}"
            )
        _common_batch(shape[:-axes], self.batch_shape(axes))
        for name, size in (("step", self.step), ("full_scale", self.full_scale)):
            if size is not None and violated(size > 0):
                raise InputError(f"{name} is no longer positive; train its logarithm, and pass the exponential of that")

    def forward(self, samples: ArrayLike, raw: bool = False) -> Tensor:
        """Complex (..., rx, pulse), or if `raw` (..., rx, pulse, fast), to the same shape. A NaN stays a NaN."""
        samples, axes = as_complex("samples", samples), 2 + raw
        self.require_fit(samples.shape, raw)
        gap = torch.view_as_real(samples - cast(self.thresholds, samples.device, samples.dtype))
        if self.width is not None and not broadcasts_to(self.width.shape, gap.shape[: -axes - 1]):
            raise InputError(f"width of shape {tuple(self.width.shape)} does not fit the batch axes of the samples")
        step, width = (None if x is None else per_element(x.to(gap), axes + 1) for x in (self.step, self.width))
        codes = _codes(gap, self.bits, step, width)
        if self.full_scale is not None:
            limit = self.full_scale.to(gap)
            samples = torch.view_as_complex(torch.view_as_real(samples).clamp(-limit, limit))
        precise = per_pulse(self.high_precision, axes).to(samples.device)
        readings = torch.where(precise, samples, torch.view_as_complex(codes))
        return (
            readings if self.valid is None else torch.where(per_pulse(self.valid, axes).to(samples.device), readings, 0)
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Loading writes in place, which must not reach the caller's tensors."""
        for name, values in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            setattr(self, name, values.detach().clone())
        super()._load_from_state_dict(*args, **kwargs)


ADC_FIELDS = ("high_precision", "thresholds", "bits", "step", "full_scale", "valid")


def with_default_width(adc: MixedQuantizer, width: Tensor) -> MixedQuantizer:
    """The same parameters, with this width if `adc` has none."""
    if adc.width is not None:
        return adc
    other = copy.copy(adc)
    other._buffers = adc._buffers | {"width": width}
    return other


def _codes(gap: Tensor, bits: int, step: Tensor | None, width: Tensor | None) -> Tensor:
    """With the derivatives of a staircase whose edges are so wide, or else of the line through its steps."""
    value, half = gap.detach(), 2 ** (bits - 1)
    cell = torch.ones_like(value[..., :1]) if step is None else step.detach()
    codes = (
        2 * (value >= 0).to(gap.dtype) - 1 if step is None else 2 * (value / cell).floor().clamp(-half, half - 1) + 1
    )
    if not is_traced(gap, step):
        return codes + (value - value)
    value = value.nan_to_num(0, 0, 0)  # a bad sample must not reach the gradient that its batch shares
    if width is None:
        by_gap, by_step = (1 if step is None else 2) / cell, -2 * value / cell**2
    else:
        by_gap, by_step = torch.zeros_like(value), torch.zeros_like(value)
        for edge in range(1 - half, half):
            rise = torch.exp(((value - edge * cell) / width.detach()).square() / -2) * math.sqrt(2 / math.pi)
            by_gap, by_step = by_gap + rise / width.detach(), by_step - edge * rise / width.detach()
    codes = codes + by_gap * (gap - gap.detach())
    return codes if step is None else codes + by_step * (step - step.detach())


def _clash(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    return any(1 not in (a, b) and a != b for a, b in zip(first[::-1], second[::-1], strict=False))


def _common_batch(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    if _clash(first, second):
        raise InputError(f"step must be one number, or fit the batch axes; {tuple(first)} and {tuple(second)} clash")
    return tuple(torch.broadcast_shapes(first, second))
