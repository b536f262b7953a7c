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
from torchmix.imaging.dictionary import Dictionary


class LagStructure:
    """Matrices are (..., rx * pulse, rx * pulse), with the pulse varying fastest.

    Args:
        geometry: (rx, 2) position and phase of each receiver of the dictionary.
    """

    def __init__(self, dictionary: Dictionary, geometry: Tensor) -> None:
        self._bins, pulses, device = dictionary.grid.shape[1], dictionary.pulses, dictionary.along.device
        receivers = len(geometry)
        distinct = baseline = pairs = torch.arange(receivers**2, device="cpu")
        if not is_traced(geometry):  # equal baselines have unequal derivatives
            differences = (geometry[:, None] - geometry).detach().cpu().flatten(0, 1).round(decimals=12)
            distinct, baseline = differences.unique(dim=0, return_inverse=True)
        example = torch.zeros_like(pairs[: len(distinct)]).scatter_reduce(0, baseline, pairs, "amax").to(device)
        order = baseline.argsort(stable=True)
        turn = (pairs - torch.searchsorted(baseline[order], baseline[order]))[order.argsort()]
        self._across, across = dictionary.across, dictionary.across.mT
        self._baselines = across[example // receivers] * across[example % receivers].conj()  # (baseline, angle)

        pulse = torch.arange(pulses, device=device)
        later = torch.nn.functional.pad(dictionary.along, (0, pulses - 1)).unfold(-1, pulses, 1)
        self._products = (later.transpose(0, 1) * dictionary.along.conj()).contiguous()  # (lag, angle, pulse)

        # Where each block lies in the table (lag, baseline, earlier pulse); negative lags read its conjugate.
        self._table_shape, self._size = (pulses, len(distinct), pulses), receivers * pulses
        baseline = baseline.to(device).view(receivers, receivers)
        own, lag = torch.arange(len(distinct), device=device)[:, None, None], pulse[:, None] - pulse
        mirrored = baseline.mT.flatten()[example][:, None, None] + pulses * len(distinct)
        row = lag.abs() * len(distinct) + torch.where(lag >= 0, own, mirrored)
        self._entries = (row * pulses + torch.minimum(pulse[:, None], pulse)).flatten()
        # Sums at one index have no fixed order on a GPU, so each round of pairs has every baseline at most once.
        self._rounds = [
            (some := pairs[turn == k].to(device), baseline.flatten()[some]) for k in range(int(turn.max()) + 1)
        ]
        self._block_rows = (baseline[:, None, :] * pulses + pulse[:, None]).flatten()  # in the order of the matrix

    def covariance(self, power: Tensor) -> Tensor:
        """`A diag(power) A^H` for real power (..., angle, doppler)."""
        pulses = self._table_shape[0]
        by_lag = torch.fft.ifft(power, norm="forward")[..., :pulses].mT
        table = _per_lag(by_lag.contiguous()[..., None, :] * self._baselines, self._products).flatten(-3)
        blocks = torch.cat([table, table.conj()], -1).index_select(-1, self._entries).unflatten(-1, (-1, pulses))
        return blocks.index_select(-2, self._block_rows).reshape(*power.shape[:-2], self._size, self._size)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        """`diag(A^H matrix A)` for a Hermitian matrix: real (..., angle, doppler)."""
        (pulses, baselines, _), batch = self._table_shape, matrix.shape[:-2]
        by_pair = matrix.unflatten(-1, (-1, pulses)).unflatten(-3, (-1, pulses)).transpose(-3, -2).flatten(-4, -3)
        blocks = matrix.new_zeros(*batch, baselines, pulses, pulses)
        for pairs, own in self._rounds:
            blocks = blocks.index_add(-3, own, by_pair.index_select(-3, pairs))
        sums = matrix.new_zeros(*batch, 2 * pulses * baselines * pulses)
        forward, mirrored = sums.index_add(-1, self._entries, blocks.flatten(-3)).chunk(2, -1)
        table = (forward.conj() + mirrored).unflatten(-1, self._table_shape)
        by_lag = (_per_lag(table, self._products_by_pulse) * self._baselines).sum(-2)
        return torch.fft.ifft(by_lag.mT, n=self._bins, norm="forward").real

    def energy(self, added: Tensor, removed: Tensor) -> Tensor:
        """`quadratic_forms` of `added^H added - removed^H removed`, from their (row, sample) rows, in far less work."""
        (nodes, shares), pulses = self._nodes, self._table_shape[0]
        gain, loss = (torch.einsum("rm,cmn->rcn", nodes, x.unflatten(1, (-1, pulses))) for x in (added, removed))
        gram = torch.baddbmm(gain.mH @ gain, loss.mH, loss, alpha=-1)  # (node, earlier pulse, later pulse)
        # Products past the last pulse are zero, so the diagonals may run on into the next row.
        padded = torch.nn.functional.pad(gram.flatten(1), (0, pulses))
        table = padded.unflatten(1, (pulses, pulses + 1))[..., :pulses].permute(2, 0, 1).contiguous()
        by_lag = (table @ self._products_by_pulse).mul_(shares).sum(-2)
        by_lag[1:] *= 2
        return torch.fft.ifft(by_lag.mT, n=self._bins, norm="forward").real

    @cached_property
    def single(self) -> "LagStructure":
        """In single precision."""
        other = copy.copy(self)
        other._baselines, other._products = self._baselines.to(torch.complex64), self._products.to(torch.complex64)
        return other

    @cached_property
    def _products_by_pulse(self) -> Tensor:
        return self._products.mT.contiguous()  # twice as fast to multiply by as the view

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


def _per_lag(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` over (..., lag, row, inner), without copying the large factor for each batch element."""
    return left @ right if left.ndim == right.ndim else torch.einsum("...lbi,...lio->...lbo", left, right)
