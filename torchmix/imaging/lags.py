"""The map from grid powers to the covariance `A diag(p) A^H`, and its adjoint.

An entry of the covariance depends on its two receivers only through their baseline, and on the Doppler axis of p only
through the inverse FFT at the lag between its two pulses. So one small product per lag gives every distinct entry.
"""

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
        across = dictionary.across.mT
        self._baselines = across[example // receivers] * across[example % receivers].conj()  # (baseline, angle)

        pulse = torch.arange(pulses, device=device)
        later = torch.nn.functional.pad(dictionary.along, (0, pulses - 1)).unfold(-1, pulses, 1)
        self._products = (later.transpose(0, 1) * dictionary.along.conj()).contiguous()  # (lag, angle, pulse)

        # Where each matrix entry lies in the table (lag, baseline, earlier pulse); negative lags read its conjugate.
        self._table_shape = (pulses, len(distinct), pulses)
        baseline = baseline.to(device).view(receivers, 1, receivers, 1)
        lag = (pulse[:, None] - pulse)[:, None, :]
        mirrored = baseline.transpose(0, 2) + pulses * len(distinct)
        row = lag.abs() * len(distinct) + torch.where(lag >= 0, baseline, mirrored)
        self._entries = (row * pulses + torch.minimum(pulse[:, None], pulse)[:, None, :]).flatten()
        self._size = receivers * pulses

    def covariance(self, power: Tensor) -> Tensor:
        """`A diag(power) A^H` for real power (..., angle, doppler)."""
        by_lag = torch.fft.ifft(power, norm="forward")[..., : self._table_shape[0]].mT
        table = torch.einsum("...lba,lan->...lbn", by_lag[..., None, :] * self._baselines, self._products).flatten(-3)
        entries = torch.cat([table, table.conj()], -1).index_select(-1, self._entries)
        return entries.unflatten(-1, (self._size, self._size))

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        """`diag(A^H matrix A)` for a Hermitian matrix: real (..., angle, doppler)."""
        pulses, baselines, _ = self._table_shape
        sums = matrix.new_zeros(*matrix.shape[:-2], 2 * pulses * baselines * pulses)
        forward, mirrored = sums.index_add(-1, self._entries, matrix.flatten(-2)).chunk(2, -1)
        table = (forward.conj() + mirrored).unflatten(-1, self._table_shape)
        by_lag = (torch.einsum("...lbn,lan->...lba", table, self._products) * self._baselines).sum(-2)
        return torch.fft.ifft(by_lag.mT, n=self._bins, norm="forward").real
