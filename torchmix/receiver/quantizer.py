"""The mixed bank of precise and one-bit ADCs."""

import torch
from torch import Tensor, nn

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

MASK_ADVICE = "give a mask with one true or false per receiver, not a list of receiver indices"


class MixedQuantizer(nn.Module):
    """Passes the precise receivers through and reduces the others to `sign(sample - threshold)` in I and Q.

    The sign is straight-through: its backward pass is that of `sample - threshold`.

    Args:
        high_precision: (rx,) boolean mask. The bounds also take, and differentiate, weights between 0 and 1.
        thresholds: complex, broadcasting to (..., rx, pulse), in the units of the samples. Zero if omitted.
        learnable: make the thresholds parameters of this module.
    """

    placement: Tensor
    threshold_real: Tensor
    threshold_imag: Tensor

    def __init__(self, high_precision: ArrayLike, thresholds: ArrayLike = None, *, learnable: bool = False) -> None:
        super().__init__()
        placement = as_real("high_precision", high_precision)
        if placement.ndim != 1 or violated((placement >= 0) & (placement <= 1)):
            raise InputError(f"high_precision is not a mask; {MASK_ADVICE}")
        self.register_buffer("placement", placement)
        levels = require_finite("thresholds", as_tensor("thresholds", 0.0 if thresholds is None else thresholds))
        # Kept as two real tensors, because Module.to(dtype) and Module.double() mistreat complex ones.
        parts = (levels.real, levels.imag) if levels.is_complex() else (levels, torch.zeros_like(levels))
        for name, part in zip(("threshold_real", "threshold_imag"), parts, strict=True):
            if learnable:
                self.register_parameter(name, nn.Parameter(part.detach().clone()))
            else:
                self.register_buffer(name, part)

    @property
    def high_precision(self) -> Tensor:
        """(rx,) boolean."""
        if violated(self.placement == self.placement.round()):
            raise InputError("high_precision holds fractional weights, which only the bounds accept; round them first")
        return self.placement > 0.5

    @property
    def thresholds(self) -> Tensor:
        return torch.complex(self.threshold_real, self.threshold_imag)

    def require_fit(self, shape: tuple[int, ...]) -> None:
        """Check this quantizer against samples of the given shape."""
        if len(shape) < 2 or shape[-2] != len(self.placement):
            raise InputError(
                f"high_precision has {len(self.placement)} entries, but the samples have shape {tuple(shape)}, "
                f"read as (..., rx, pulse); {MASK_ADVICE}"
            )
        own = tuple(self.threshold_real.shape)
        clash = any(1 not in (a, b) and a != b for a, b in zip(own[-3::-1], shape[-3::-1], strict=False))
        if clash or not broadcasts_to(own[-2:], shape[-2:]):
            raise InputError(f"thresholds of shape {own} do not broadcast to samples of shape {tuple(shape)}")

    def forward(self, samples: ArrayLike) -> Tensor:
        """Complex (..., rx, pulse) to the same shape, with one-bit rows +-1 +-j. A NaN stays a NaN."""
        samples = as_complex("samples", samples)
        self.require_fit(samples.shape)
        gap = torch.view_as_real(samples - cast(self.thresholds, samples.device, samples.dtype))
        signs = 2 * (gap >= 0).to(gap.dtype) - 1 + (gap - gap.detach())
        return torch.where(self.high_precision.to(samples.device)[:, None], samples, torch.view_as_complex(signs))
