"""What keeps derivatives exact in every mode of autograd, or else refuses them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmix.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def is_transformed() -> bool:
    """Whether this runs inside a transform of `torch.func`, whose tensors hide what the outer ones track."""
    return torch._C._are_functorch_transforms_active()


def is_traced(*tensors: Tensor | None) -> bool:
    """Whether any mode may differentiate through these. `no_grad` does not stop the forward mode."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        return False
    given = [x for x in tensors if x is not None]
    return (torch.is_grad_enabled() and any(x.requires_grad for x in given)) or is_forward_or_transformed(*given)


def is_forward_or_transformed(*tensors: Tensor) -> bool:
    """Whether any mode but the plain reverse one may. Compiled code has no other."""
    if torch.compiler.is_compiling():
        return False
    return is_transformed() or any(unpack_dual(x).tangent is not None for x in tensors)


def refinement_steps() -> int:
    """The orders of derivatives that a solve must get right. Compiled code refuses a second."""
    return 1 if torch.compiler.is_compiling() else 2


def outside_graphs(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """For code that reads values. As `torch.compiler.disable`, which would load the compiler for everyone."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


@torch.no_grad()
def refuse_derivatives(name: str, instead: str, *holders: object) -> None:
    """The forward mode and `torch.func` would take a detached result's derivative for zero."""
    if is_traced(*(x for holder in holders for x in vars(holder).values() if isinstance(x, Tensor))):
        raise InputError(f"{name} has no derivatives; {instead}")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Autocast and TF32 take matrix products to three digits, which no bound or fit survives. Also a decorator."""
    if torch.compiler.is_compiling():  # a graph cannot hold a setting of the process
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
        return
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(_full_precision)
        yield


class _FullPrecision:
    """The setting belongs to the process, so the first thread to enter makes it and the last to leave undoes it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            try:
                if (before := torch.get_float32_matmul_precision()) != "highest":
                    self._undo.callback(torch.set_float32_matmul_precision, before)
                    torch.set_float32_matmul_precision("highest")
            except RuntimeError:  # the user has set it for each backend, which must not be mixed with the above
                for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                    self._undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                    backend.fp32_precision = "ieee"

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_full_precision = _FullPrecision()


def up_to_second_order(values: Tensor, name: str) -> Tensor:
    """The same values, of which a third derivative is an error."""
    return values + _Zero.apply(values, 2, name) if is_traced(values) and not torch.compiler.is_compiling() else values


class _Zero(torch.autograd.Function):
    """Zero, with so many derivatives."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, orders: int, name: str) -> Tensor:
        return torch.zeros_like(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, ctx.orders, ctx.name = inputs
        ctx.save_for_backward(values)
        ctx.save_for_forward(values)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        if not ctx.orders:
            raise NotImplementedError(f"{ctx.name} has first and second derivatives only")
        return tangents[0] * _Zero.apply(ctx.saved_tensors[0], ctx.orders - 1, ctx.name)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        # The forward mode does not see into a `jvp`, so a second level of it would pass unnoticed.
        if sum(level.key().name == "Jvp" for level in torch._C._functorch.get_interpreter_stack() or ()) > 1:
            ctx.orders = 0
        return _Zero.jvp(ctx, *gradients), None, None
