"""What a mixed receiver recorded."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, as_complex, as_real, broadcasts_to, cast, violated
from torchmix.receiver.quantizer import MASK_ADVICE

_SIGN_TOLERANCE = 1e-4  # leaves room for finite-difference checks


class Capture:
    """Samples, with everything needed to interpret them. Leading axes are batch axes, such as range bins or trials.

    Indexing selects along the batch axes. A batch may hold some unusable elements, which the estimators report one by
    one; a capture with no usable element is refused.

    Args:
        samples: complex (..., rx, pulse). Precise rows are as measured, one-bit rows are +-1 +-j.
        high_precision: (rx,) boolean mask. Every receiver is precise if omitted.
        thresholds: complex, broadcasting to `samples`. Required if any receiver is one-bit.
        range_m: (...) range of each batch element.
        truth, noise_std: the scene and the noise behind a simulated capture. Estimators never read them.
    """

    def __init__(
        self,
        radar: Radar,
        samples: ArrayLike,
        high_precision: ArrayLike = None,
        thresholds: ArrayLike = None,
        *,
        range_m: ArrayLike = None,
        truth: Scene | None = None,
        noise_std: ArrayLike = None,
    ) -> None:
        self.radar = radar
        self.samples = as_complex("samples", samples)
        shape = tuple(self.samples.shape)
        if shape[-2:] != (radar.receivers, radar.pulses) or not self.samples.numel():
            raise InputError(
                f"samples have shape {shape}, but rx_positions and code call for "
                f"(..., {radar.receivers} receivers, {radar.pulses} pulses) with no empty axis"
            )
        self.high_precision = _mask(high_precision, radar.receivers)
        if thresholds is None and not self.high_precision.all():
            raise InputError("thresholds are missing, and the one-bit receivers need them; give 0 if they were zero")
        levels = as_complex("thresholds", 0.0 if thresholds is None else thresholds)
        if not broadcasts_to(levels.shape, shape):
            raise InputError(f"thresholds of shape {tuple(levels.shape)} do not broadcast to samples of shape {shape}")
        self.thresholds = levels.to(self.samples)[(None,) * (len(shape) - levels.ndim)]
        self.range_m = None if range_m is None else self.per_element("range_m", as_real("range_m", range_m))
        self.noise_std = None if noise_std is None else self.per_element("noise_std", as_real("noise_std", noise_std))
        self.truth = truth
        if truth is not None:
            fields = (truth.angle, truth.doppler, truth.amplitude)
            self.truth = Scene(*(self.per_element("the true scene", field, field.shape[-1:]) for field in fields))
        self.require_usable()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.samples.shape[:-2])

    def element(self, key: int) -> "Capture":
        """The unbatched capture at a position in C order."""
        return self[tuple(int(i) for i in np.unravel_index(key, self.batch_shape))]

    def elements(self) -> Iterator["Capture"]:
        """The unbatched captures, in C order."""
        return (self[index] for index in np.ndindex(self.batch_shape))

    def require_usable(self) -> None:
        if all(element.fault() for element in self.elements()):
            raise InputError(next(self.elements()).fault())

    def fault(self) -> str:
        """Why the values cannot be used, or an empty string."""
        if violated(self.samples.isfinite()):
            return "samples hold NaN or infinite values"
        one_bit = (~self.high_precision).nonzero()[:, 0].tolist()
        if violated(self.thresholds.expand_as(self.samples)[..., one_bit, :].isfinite()):
            return "thresholds hold NaN or infinite values"
        is_sign = (torch.view_as_real(self.samples.detach()).abs() - 1).abs() <= _SIGN_TOLERANCE
        if violated(is_sign[..., one_bit, :, :]):
            wrong = [receiver for receiver in one_bit if violated(is_sign[..., receiver, :, :])]
            return (
                f"receivers {wrong} (counted from 0) are one-bit in high_precision, "
                "but their samples are not signs, +-1 +-j"
            )
        return ""

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Capture":
        """The capture on another device or in another precision. Computation follows the samples."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        moved.samples, moved.thresholds = cast(self.samples, device, dtype), cast(self.thresholds, device, dtype)
        return moved

    def __getitem__(self, index: Any) -> "Capture":
        batch = index if isinstance(index, tuple) else (index,)
        if len(batch) > len(self.batch_shape):
            raise IndexError(f"{len(batch)} indices for a capture with {len(self.batch_shape)} batch axes")
        part, rows = copy.copy(self), (*batch, slice(None), slice(None))
        part.samples = self.samples[rows]
        part.thresholds = self.thresholds.expand(*self.batch_shape, -1, -1)[rows]
        part.range_m = None if self.range_m is None else self.range_m[batch]
        part.noise_std = None if self.noise_std is None else self.noise_std[batch]
        part.truth = None if self.truth is None else self.truth[rows[:-1]]
        return part

    def __repr__(self) -> str:
        return f"Capture({self.radar}, {int(self.high_precision.sum())} precise, batch {self.batch_shape})"

    def per_element(self, name: str, values: Tensor, tail: tuple[int, ...] = ()) -> Tensor:
        """`values` spread over the batch axes."""
        if not broadcasts_to(values.shape, (*self.batch_shape, *tail)):
            raise InputError(f"{name} has shape {tuple(values.shape)}, but the batch axes are {self.batch_shape}")
        return values.expand((*self.batch_shape, *tail))


def standalone(capture: Capture) -> Capture:
    """A copy without gradients or truth that shares no storage with its frame, so it is cheap to send to a worker."""
    alone, alone.radar = copy.copy(capture), copy.copy(capture.radar)
    alone.samples, alone.thresholds = capture.samples.detach().clone(), capture.thresholds.detach().clone()
    alone.range_m = None if capture.range_m is None else capture.range_m.clone()
    alone.truth = alone.noise_std = None
    vars(alone.radar).update({k: v.detach() for k, v in vars(capture.radar).items() if isinstance(v, Tensor)})
    return alone


def _mask(high_precision: ArrayLike, receivers: int) -> Tensor:
    """Kept on the CPU, where it decides shapes without stalling an accelerator."""
    if high_precision is None:
        return torch.ones(receivers, dtype=torch.bool, device="cpu")
    mask = as_real("high_precision", high_precision).detach().cpu()
    if mask.shape != (receivers,) or violated((mask == 0) | (mask == 1)):
        raise InputError(f"high_precision is {mask.tolist()!s:.80} for {receivers} receivers; {MASK_ADVICE}")
    return mask.bool()
