"""Cholesky factors that never wait on the host, for the images and the fits."""

import torch
from torch import Tensor


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none: checking the flag would stall an accelerator."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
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


def log_det(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def information_factor(information: Tensor) -> Tensor:
    """The lower Cholesky factor, of a matrix that rounding may have left slightly indefinite."""
    return cholesky(information + torch.diag(information.diagonal()) * 100 * torch.finfo(information.dtype).eps)


def plus_identity(matrix: Tensor) -> Tensor:
    """In place."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix
