"""Turning users' arguments into tensors. Precision and device are chosen here."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError

ArrayLike = Any  # a tensor, a NumPy array, a number or nested lists of numbers
_KEPT_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """A real or complex tensor. Single precision is kept where the input has it; all else becomes double."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {value!r:.60}")
        native = array.astype(array.dtype.newbyteorder("="), order="C", copy=False)
        shareable = native.flags.writeable and min(native.strides, default=0) >= 0
        value = torch.from_numpy(native if shareable else native.copy())
    if value.dtype not in _KEPT_DTYPES:
        value = value.to(torch.complex128 if value.is_complex() else torch.float64)
    return value.resolve_conj()


def as_real(name: str, value: ArrayLike) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} must be real, but is complex")
    return require_finite(name, tensor)


def as_complex(name: str, value: ArrayLike) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor.to(tensor.dtype.to_complex())


def require_finite(name: str, tensor: Tensor) -> Tensor:
    if violated(tensor.isfinite()):
        raise InputError(f"{name} holds NaN or infinite values")
    return tensor


def violated(condition: Tensor) -> bool:
    """Whether any element is false. Meta tensors have no values, so they pass."""
    return not condition.is_meta and not bool(condition.all())


def common_type(*tensors: Tensor) -> tuple[torch.device, torch.dtype]:
    """The first accelerator among the tensors' devices, and their widest real precision."""
    device = next((t.device for t in tensors if t.device.type != "cpu"), tensors[0].device)
    return device, reduce(torch.promote_types, (t.dtype.to_real() for t in tensors))


def cast(tensor: Tensor, device: torch.device | str | None, dtype: torch.dtype | None) -> Tensor:
    """Move a tensor and set its precision; a complex one stays complex."""
    if dtype is not None:
        dtype = dtype.to_complex() if tensor.is_complex() else dtype.to_real()
    return tensor.to(device=device, dtype=dtype)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def abs_squared(values: Tensor) -> Tensor:
    """|z|^2 of a complex tensor: faster than `abs`, and smooth at zero."""
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def as_parts(values: Tensor) -> Tensor:
    """Complex (...) as real (..., 2), and real (...) as (..., 1)."""
    return torch.view_as_real(values) if values.is_complex() else values[..., None]


def real_parts(values: Tensor, axes: int = 2) -> Tensor:
    """Complex (..., rx, pulse), or so many last axes, as real (..., part) with I and Q interleaved."""
    return torch.view_as_real(values).flatten(-axes - 1)


def from_real_parts(parts: Tensor, pulses: int) -> Tensor:
    """The inverse of `real_parts`."""
    return torch.view_as_complex(parts.unflatten(-1, (parts.shape[-1] // (2 * pulses), pulses, 2)).contiguous())


def generator_from(seed: int | torch.Generator | None) -> torch.Generator | None:
    """Random numbers are drawn on the CPU, so that a seed means the same on every device."""
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    if not 0 <= seed < 2**63:
        raise InputError(f"a seed must lie between 0 and 2**63, not {seed}")
    return torch.Generator("cpu").manual_seed(int(seed))
