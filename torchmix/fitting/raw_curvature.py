"""The approximate curvature of a raw frame's cost.

With the likelihood's curvature averaged over fast time, the Gauss-Newton matrix is a Hadamard product of a Gram matrix
over (rx, pulse) and one over fast time.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.linalg import cholesky, solve_factored
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks


class Factors(NamedTuple):
    """The points, and then the diffuse lines."""

    steering: Steering
    place: Tensor  # (axis, point)
    sent: Tensor  # (line, tx, pulse)
    slow: Tensor  # (source, rx, pulse) with its amplitude, perhaps in single precision
    fast: Tensor  # (source, fast)
    by_delay: Tensor


def point_information(sources: Factors, amplitude: Tensor, weights: Tensor, bend: Tensor) -> Tensor:
    """Of the points and ln(eta), with the diagonal `bend` added. `weights` are those of `Local`."""
    count = len(amplitude)
    slow = sources.steering.atoms_and_slopes(*sources.place[:2]).mul_((2 * weights).sqrt()).flatten(2)
    fast = torch.stack([sources.fast[:count], sources.by_delay[:count]])
    slow_gram, fast_gram = _gram_blocks(slow), _gram_blocks(fast)
    # The sine, the Doppler, the delay and the amplitude's two parts, as (slow row, fast row, factor).
    kinds = [
        (1, 0, amplitude),
        (2, 0, amplitude),
        (0, 1, amplitude),
        (0, 0, 1 + 0 * amplitude),
        (0, 0, 1j + 0 * amplitude),
    ]
    information = torch.diag(torch.cat([bend[: 5 * count], bend[-1:]]))
    blocks = information[:-1, :-1].unflatten(0, (5, count)).unflatten(2, (5, count))
    for i, (a, f, left) in enumerate(kinds):
        for j, (b, g, right) in enumerate(kinds):
            blocks[i, :, j] += (left.conj()[:, None] * right * slow_gram[a, b] * fast_gram[f, g]).real
    return information


def _gram_blocks(kinds: Tensor) -> dict[tuple[int, int], Tensor]:
    """Of (kind, point, entry) rows. Each pair of kinds is multiplied once."""
    pairs = list(combinations_with_replacement(range(len(kinds)), 2))
    upper = dict(zip(pairs, map_blocks(lambda pair: (kinds[pair[1]] @ kinds[pair[0]].mH).mT, pairs), strict=True))
    return {(b, a): block.mH for (a, b), block in upper.items()} | upper


def line_preconditioner(
    sources: Factors, spreads: Tensor, weights: Tensor, cell: tuple[float, ...]
) -> Callable[[Tensor], Tensor]:
    """For (line, error) gradients. The gains of all lines are solved together, one receiver at a time."""
    count, weights = sources.place.shape[1], 2 * weights
    if not len(spreads):
        return lambda gradient: gradient
    slow, fast, by_delay = (x[count:] for x in (sources.slow, sources.fast, sources.by_delay))
    lines, transmitters, _ = sources.sent.shape
    sent = (sources.sent * spreads[:, None, None]).flatten(0, 1)
    overlap = (fast.conj() @ fast.mT).repeat_interleave(transmitters, 0).repeat_interleave(transmitters, 1)
    distinct, which = weights.unique(dim=0, return_inverse=True)  # precise receivers are alike
    roots = map_blocks(lambda row: cholesky(plus_identity((sent.conj() * row) @ sent.mT * overlap)), distinct)
    factors = [roots[k] for k in which.tolist()]
    power = (abs_squared(slow) * weights).sum(1)
    turning = power @ sources.steering.pulse.square() * abs_squared(fast).sum(1) * cell[1] ** 2
    bends = 1 + torch.stack([turning, power.sum(1) * abs_squared(by_delay).sum(1) * cell[2] ** 2], 1)

    def solve(gradient: Tensor) -> Tensor:
        real, imag = gradient[:, :-2].view(lines, 2, len(weights), transmitters).unbind(1)
        columns = torch.complex(real, imag).transpose(0, 1).reshape(len(weights), -1, 1)
        step = torch.stack([solve_factored(*pair) for pair in zip(factors, columns, strict=True)])
        step = step.view(len(weights), lines, transmitters).transpose(0, 1).flatten(1)
        return torch.cat([step.real, step.imag, gradient[:, -2:] / bends], 1)

    return solve


def lbfgs_direction(
    gradient: Tensor, history: list[tuple[Tensor, Tensor]], precondition: Callable[[Tensor], Tensor]
) -> Tensor:
    """The direction of L-BFGS. That of torch.optim takes no preconditioner."""
    shares = []
    for move, change in history[::-1]:
        shares.append(move @ gradient / (move @ change))
        gradient = gradient - shares[-1] * change
    direction = precondition(gradient)
    if history:  # the preconditioner lacks the coupling between lines and points, and so overshoots
        move, change = history[-1]
        direction = direction * (move @ change / (change @ precondition(change))).clamp_max(1)
    for (move, change), share in zip(history, shares[::-1], strict=True):
        direction = direction + (share - change @ direction / (move @ change)) * move
    return direction


def plus_identity(matrix: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix
