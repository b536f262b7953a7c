"""The map from grid powers to the covariance `A diag(p) A^H`, and its adjoint.

An entry of the covariance depends on its two receivers only through their baseline, and on the Doppler axis of p only
through the inverse FFT at the lag between its two pulses. So one small product per lag gives every distinct entry.
"""

import copy
from functools import cached_property

import scipy.linalg
import torch
from torch import Tensor

from torchmix.derivatives import is_traced


class LagStructure:
    """Matrices are (..., rx * pulse, rx * pulse), with the pulse varying fastest.

    Args:
        across, along: (direction, rx) and (direction, pulse), the factors of the atoms at the first Doppler.
        geometry: (rx, 3) x, z and phase of each receiver.
    """

    def __init__(self, across: Tensor, along: Tensor, dopplers: int, geometry: Tensor) -> None:
        self._bins, pulses, device = dopplers, along.shape[1], along.device
        receivers = len(geometry)
        distinct = baseline = pairs = torch.arange(receivers**2, device="cpu")
        if not is_traced(geometry):  # equal baselines have unequal derivatives
            differences = (geometry[:, None] - geometry).detach().cpu().flatten(0, 1).round(decimals=12)
            distinct, baseline = differences.unique(dim=0, return_inverse=True)
        example = torch.zeros_like(pairs[: len(distinct)]).scatter_reduce(0, baseline, pairs, "amax").to(device)
        order = baseline.argsort(stable=True)
        turn = (pairs - torch.searchsorted(baseline[order], baseline[order]))[order.argsort()]
        self._across, across = across, across.mT
        self._baselines = across[example // receivers] * across[example % receivers].conj()  # (baseline, direction)

        pulse = torch.arange(pulses, device=device)
        later = torch.nn.functional.pad(along, (0, pulses - 1)).unfold(-1, pulses, 1)
        self._products = (later.transpose(0, 1) * along.conj()).contiguous()  # (lag, direction, pulse)
        self._products_by_pulse = self._products.mT.contiguous()  # twice as fast to multiply by as the view

        # Where each block lies in the table (lag, baseline, earlier pulse); negative lags read its conjugate.
        self._table_shape, self._size = (pulses, len(distinct), pulses), receivers * pulses
        baseline = baseline.to(device).view(receivers, receivers)
        own, lag = torch.arange(len(distinct), device=device)[:, None, None], pulse[:, None] - pulse
        mirrored = baseline.mT.flatten()[example][:, None, None] + pulses * len(distinct)
        row = lag.abs() * len(distinct) + torch.where(lag >= 0, own, mirrored)
        self._entries = (row * pulses + torch.minimum(pulse[:, None], pulse)).flatten()
        # Sums at one index have no fixed order on a GPU, so each round of pairs has every baseline at most once.
        in_turn, self._round_sizes = turn.argsort(stable=True).to(device), turn.bincount().tolist()
        self._rounds = baseline.flatten()[in_turn].split(self._round_sizes)
        first, second = (x[:, None] for x in (in_turn // receivers, in_turn % receivers))
        self._pair_rows = ((first * pulses + pulse) * receivers + second).flatten()
        self._block_rows = (baseline[:, None, :] * pulses + pulse[:, None]).flatten()  # in the order of the matrix

    def covariance(self, power: Tensor) -> Tensor:
        """`A diag(power) A^H` for real power (..., cell)."""
        pulses = self._table_shape[0]
        by_lag = autocorrelation(power, self._bins, pulses).movedim(-1, 0).contiguous()
        table = _per_lag(by_lag[..., None, :] * self._baselines, self._products).movedim(0, -3).flatten(-3)
        blocks = torch.cat([table, table.conj()], -1).index_select(-1, self._entries).unflatten(-1, (-1, pulses))
        return blocks.index_select(-2, self._block_rows).reshape(*power.shape[:-1], self._size, self._size)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        """`diag(A^H matrix A)` for a Hermitian matrix: real (..., cell)."""
        (pulses, baselines, _), batch = self._table_shape, matrix.shape[:-2]
        by_pair = matrix.reshape(*batch, -1, pulses).index_select(-2, self._pair_rows).unflatten(-2, (-1, pulses))
        blocks = matrix.new_zeros(*batch, baselines, pulses, pulses)
        for own, some in zip(self._rounds, by_pair.split(self._round_sizes, -3), strict=True):
            blocks = blocks.index_add(-3, own, some)
        sums = matrix.new_zeros(*batch, 2 * pulses * baselines * pulses)
        forward, mirrored = sums.index_add(-1, self._entries, blocks.flatten(-3)).chunk(2, -1)
        table = (forward.conj() + mirrored).unflatten(-1, self._table_shape).movedim(-3, 0)
        return self._spectrum((_per_lag(table, self._products_by_pulse) * self._baselines).sum(-2))

    def energy(self, added: Tensor, removed: Tensor | None = None) -> Tensor:
        """`quadratic_forms` of `added^H added - removed^H removed`, from their (..., row, sample) rows: far quicker."""
        (nodes, shares), pulses = self._nodes, self._table_shape[0]

        def gram_of(rows: Tensor) -> Tensor:
            beams = torch.einsum("rm,...cmn->...rcn", nodes, rows.unflatten(-1, (-1, pulses)))
            return beams.mH @ beams  # (..., node, earlier pulse, later pulse)

        gram = gram_of(added) if removed is None else gram_of(added).sub_(gram_of(removed))
        # Products past the last pulse are zero, so the diagonals may run on into the next row.
        padded = torch.nn.functional.pad(gram.flatten(-2), (0, pulses))
        table = padded.unflatten(-1, (pulses, pulses + 1))[..., :pulses].movedim(-1, 0).contiguous()
        by_lag = (_per_lag(table, self._products_by_pulse) * shares).sum(-2)
        by_lag[1:] *= 2
        return self._spectrum(by_lag)

    def _spectrum(self, by_lag: Tensor) -> Tensor:
        """(..., cell) from (lag, ..., direction)."""
        return torch.fft.ifft(by_lag.movedim(0, -1), n=self._bins, norm="forward").real.flatten(-2)

    @cached_property
    def single(self) -> "LagStructure":
        """In single precision."""
        other = copy.copy(self)
        other._baselines, other._products = self._baselines.to(torch.complex64), self._products.to(torch.complex64)
        return other

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor]:
        """A beam's power has no more degrees of freedom over angle than there are baselines, so a few angles give all.

        Their (node, rx) steering vectors, and the (node, angle) weights of the interpolation.
        """
        if self._across.is_meta:
            return self._across, self._across.new_empty(len(self._across), len(self._across))
        rows = torch.cat([self._baselines.real, self._baselines.imag]).double().numpy(force=True)
        triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
        sizes = abs(triangle.diagonal()[: len(self._baselines)])
        rank = int((sizes > 50 * torch.finfo(self._across.dtype).eps * sizes[0]).sum())
        shares = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, order.argsort()]
        return self._across[order[:rank].tolist()], torch.from_numpy(shares.copy()).to(self._across)


def autocorrelation(power: Tensor, dopplers: int, lags: int) -> Tensor:
    """(..., direction, lag) of each direction's spectrum of powers (..., cell), from lag 0."""
    spectrum = power.unflatten(-1, (-1, dopplers))
    if lags > dopplers // 2 + 1:
        return torch.fft.ifft(spectrum, norm="forward")[..., :lags]
    return torch.fft.rfft(spectrum)[..., :lags].conj().resolve_conj()


def _per_lag(left: Tensor, right: Tensor) -> Tensor:
    """(lag, ..., row, inner) by (lag, inner, column), without copying the large factor for each batch element."""
    return (left.flatten(1, -2) @ right).unflatten(1, left.shape[1:-1])
