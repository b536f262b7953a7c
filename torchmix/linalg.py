"""Cholesky factors that never wait on the host, for the images and the fits."""

from typing import Any

import torch
from torch import Tensor

from torchmix.derivatives import is_forward_or_transformed


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none: checking the flag would stall an accelerator."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    factor = factor.clone() if factor.requires_grad else factor
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[..., None] != 0, torch.nan)
    return factor


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def solve_upper(factor: Tensor, columns: Tensor) -> Tensor:
    """Solve with the conjugate transpose of a lower factor, without copying it."""
    return torch.linalg.solve_triangular(factor.mT, columns.conj().resolve_conj(), upper=True).conj().resolve_conj()


def solve_factored(factor: Tensor, columns: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which copies the factor at each call."""
    return solve_upper(factor, solve_lower(factor, columns))


def hermitian_inverse(factor: Tensor, matrix: Tensor | None = None) -> Tensor:
    """From a constant Cholesky factor. Given the matrix too, it has derivatives by that."""
    if matrix is None:
        return torch.cholesky_inverse(factor)
    if not is_forward_or_transformed(matrix):
        return _Inverse.apply(matrix, factor)
    # cholesky_inverse has a wrong forward derivative, and MKL's batched LU can fail once the threads have been set.
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = solve_lower(torch.linalg.cholesky_ex(matrix).L, identity)
    return root.mH @ root


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor, factor: Tensor) -> Tensor:
        return torch.cholesky_inverse(factor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (inverse,) = ctx.saved_tensors
        return -(inverse @ gradients[0] @ inverse), None


def log_det(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def information_factor(information: Tensor) -> Tensor:
    """The lower Cholesky factor, of a matrix that rounding may have left slightly indefinite."""
    return cholesky(information + torch.diag(information.diagonal()) * 100 * torch.finfo(information.dtype).eps)


def plus_identity(matrix: Tensor) -> Tensor:
    """In place."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix
