"""Whittle's block Levinson recursion, with its gains found as Schur's algorithm does, by no long inner product.

After step k, the block rows `forward` and `backward` hold a predictor in their first k + 1 blocks, and in the others
what it leaves of the later lags. So one update serves both. It has no derivatives, and never waits on the host.

A positive definite block Toeplitz matrix is given by its first block column, (..., row, column, loop).
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.linalg import solve_lower

_ROWS_AT_ONCE = 64  # of predictors that are transformed together


def whitened_predictors(column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first and the last block column of the inverse, each whitened by its diagonal block, and ln det (...).

    That is NaN if the matrix is not positive definite.
    """
    return _as_one_operation(column) if torch.compiler.is_compiling() else _last_predictors(column)


def diagonal_sums(column: Tensor) -> Tensor:
    """Of the inverse's blocks, from the main diagonal down, as a sum of squares over the predictors of every order."""
    return _sums_as_one_operation(column) if torch.compiler.is_compiling() else _sums_of_squares(column)


def _sums_of_squares(column: Tensor) -> Tensor:
    size, loops = column.shape[-2:]
    rows = (
        solve_lower(factors[1], backward[..., : size * order])
        for order, (_, backward, factors, _) in enumerate(_recursion(column), 1)
    )
    total = column.new_zeros(column.shape).view(-1, size, size, loops)
    while some := list(islice(rows, max(1, _ROWS_AT_ONCE // size))):
        order = some[-1].shape[-1] // size
        taps = torch.cat([pad(x, (0, size * (2 * order) - x.shape[-1])) for x in some], -2)
        spectra = torch.fft.ifft(taps.unflatten(-1, (-1, size)).movedim(-2, 1), dim=1, norm="forward").contiguous()
        total[..., :order] += torch.fft.ifft(spectra.mH @ spectra, dim=1)[:, :order].permute(0, 2, 3, 1)
    return total.view(column.shape)


def _last_predictors(column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    size, loops = column.shape[-2:]
    forward, backward, factors, failures = zip(*_recursion(column), strict=True)
    rows = solve_lower(factors[-1], torch.stack([forward[-1], backward[-1]])).unflatten(-1, (loops, size))
    first, last = (x.conj().resolve_conj().permute(0, 3, 1, 2).reshape(column.shape).contiguous() for x in rows)
    log_det = 2 * torch.stack(factors)[:, 0].diagonal(0, -2, -1).real.log().sum((0, 2))
    return first, last, log_det.masked_fill(torch.cat(failures).any(0), torch.nan).view(column.shape[:-3])


def _recursion(column: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For each order: both block rows, which the next overwrites, their errors' factors, and Cholesky's flags."""
    size, loops = column.shape[-2:]
    forward = column.reshape(-1, size, size, loops).permute(0, 2, 3, 1).flatten(2).conj().resolve_conj().clone()
    errors = torch.stack([forward[..., :size]] * 2)
    forward[..., :size] = torch.eye(size, dtype=column.dtype, device=column.device)
    delay_line = pad(forward, (size * (loops - 1), 0))
    factors, failed = torch.linalg.cholesky_ex(errors)
    yield forward, delay_line[..., -size * loops :], factors, failed
    for known in range(size, size * loops, size):
        backward, mismatch = delay_line[..., -known - size * loops : -known], forward[..., known : known + size]
        whitened = solve_lower(factors, torch.stack([mismatch, mismatch.mH]))
        to_backward, to_forward = torch.linalg.solve_triangular(factors, whitened.mH, upper=False, left=False)
        mismatch.zero_()
        change = torch.bmm(to_backward, forward)
        forward.baddbmm_(to_forward, backward, alpha=-1)
        backward.sub_(change)
        # In this form the errors stay Hermitian, without which the recursion breaks down when the noise is low.
        errors = errors - (whitened.mH @ whitened).flip(0)
        factors, failed = torch.linalg.cholesky_ex(errors)
        yield forward, backward, factors, failed


# A compiler would unroll the loops.
_as_one_operation = torch.library.custom_op("torchmix::whitened_predictors", _last_predictors, mutates_args=())
_sums_as_one_operation = torch.library.custom_op("torchmix::diagonal_sums", _sums_of_squares, mutates_args=())
_sums_as_one_operation.register_fake(lambda column: column.new_empty(column.shape))


@_as_one_operation.register_fake
def _shapes(column: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return column.new_empty(column.shape), column.new_empty(column.shape), column.real.new_empty(column.shape[:-3])
