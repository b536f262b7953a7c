"""The model covariance of a periodic code, which is block Toeplitz over the loops. No matrix of its size exists.

A loop is one period of the code and the ADCs, and a block holds its samples at all receivers. Sequences of blocks are
(..., row, column, loop).

Let f and h be the first and the last block column of R^-1, each whitened by its own diagonal block, and g be h delayed
by one loop. Then `R^-1 - Z R^-1 Z^H = f f^H - g g^H` for the delay Z (Gohberg and Heinig). Summed with a delay that
wraps around on the left, and one that wraps with a change of sign on the right, that is
`2 R^-1 = C(f) S(f)^H - C(g) S(g)^H`, for circulant C and skew-circulant S. So a solve is four short FFTs.
"""

import math

import torch
from torch import Tensor
from torch.fft import fft, ifft
from torch.nn.functional import pad

from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.covariance import FactoredCovariance, Weights, inner_product
from torchmix.imaging.lags import autocorrelation
from torchmix.imaging.levinson import diagonal_sums, whitened_predictors
from torchmix.linalg import cholesky, solve_lower
from torchmix.model.phases import phasor
from torchmix.model.tensors import abs_squared

_MOST_ERROR = 1e-5  # of the inverse, in the norm of R; the image's error from the weights is about as large


class Loops:
    """The map from powers to the first block column of `A diag(p) A^H`, and its adjoint. Always in double precision."""

    def __init__(self, atoms: GridAtoms, period: int) -> None:
        self.atoms, self.period, self.count = atoms, period, atoms.pulses // period
        across, along = atoms.across.to(torch.complex128).mT, atoms.along.to(torch.complex128)
        self._receivers = len(across)
        self._baselines = (across[:, None] * across.conj()).flatten(0, 1)  # (pair of receivers, direction)
        self._products = along[:, None] * along[:, :period, None].conj()  # (direction, pulse of the first loop, pulse)
        loop = torch.arange(self.count, dtype=torch.float64, device=along.device)
        self.twist, self.untwist = phasor(-math.pi / self.count * loop), phasor(math.pi / self.count * loop)
        self.remaining, self.is_first = self.count - loop, (loop == 0).double()

    def split(self, samples: Tensor) -> Tensor:
        """(..., rx, pulse) as (..., row, loop)."""
        return samples.unflatten(-1, (self.count, self.period)).mT.flatten(-3, -2)

    def joined(self, rows: Tensor) -> Tensor:
        """The inverse of `split`."""
        return rows.unflatten(-2, (self._receivers, self.period)).mT.flatten(-2)

    def column(self, power: Tensor) -> Tensor:
        period, pulses = self.period, self.atoms.pulses
        later = autocorrelation(power.double(), self.atoms.dopplers, pulses)
        by_lag = torch.cat([later[..., 1:period].flip(-1).conj(), later], -1)
        shifted = torch.stack([by_lag[..., period - 1 - k :][..., :pulses] for k in range(period)], -2)
        entries = self._baselines @ (shifted * self._products).flatten(-2)
        entries = entries.unflatten(-1, (period, self.count, period)).unflatten(-4, (self._receivers, -1))
        return entries.movedim(-1, -4).flatten(-5, -4).flatten(-3, -2)

    def quadratic_forms(self, sums: Tensor) -> Tensor:
        """`diag(A^H M A)`, from the sums of a Hermitian M's blocks along its diagonals, from the main one down."""
        period, pulses, sides = self.period, self.atoms.pulses, (self._receivers, self.period)
        entries = (sums * (2 - self.is_first)).conj().unflatten(-2, sides).unflatten(-4, sides).movedim(-4, -1)
        shifted = (self._baselines.mT @ entries.flatten(-5, -4).flatten(-3)).unflatten(
            -1, (period, -1)
        ) * self._products
        by_lag = torch.stack([pad(shifted[..., k, :], (period - 1 - k, k)) for k in range(period)]).sum(0)
        earlier = pad(by_lag[..., : period - 1].flip(-1).conj(), (1, pulses - period))
        return ifft(by_lag[..., period - 1 :] + earlier, n=self.atoms.dopplers, norm="forward").real.flatten(-2)


class ToeplitzCovariance(FactoredCovariance):
    """The noise variances and `present` must repeat with the loops."""

    _LEAST_REFINEMENTS = 2  # when the noise is low, the inverse has fewer digits than a product with R

    def __init__(self, loops: Loops, power: Tensor, variance: Tensor, present: Tensor | None = None) -> None:
        super().__init__(loops.atoms, power, variance, present)
        self._loops, self._column = loops, self._without_missing(loops.column(power), loops)
        self._noise = variance[..., : loops.period].flatten(-2).double()
        self._spectrum: Tensor | None = None
        self._inverse: _Inverse | None = None

    def times(self, samples: Tensor) -> Tensor:
        loops = self._loops
        if self._spectrum is None:  # of a circulant of twice the size, of which R is a corner
            lower = fft(self._column * (1 - loops.is_first / 2), n=2 * loops.count)
            self._spectrum = (lower + lower.transpose(-3, -2).conj()).contiguous()
        rows = fft(loops.split(samples).to(torch.complex128), n=2 * loops.count)
        echo = loops.joined(ifft(_filtered(self._spectrum, rows))[..., : loops.count]).to(samples)
        return torch.addcmul(echo, samples, self.variance[..., None, :, :])

    def solve(self, samples: Tensor) -> Tensor:
        """NaN where the inverse is too poor for refinement, as it can be for samples with next to no noise."""
        solution = super().solve(samples)
        with torch.no_grad():
            residual = self._kept(samples) - self.times(solution)
            error = inner_product(residual, self._substitute(residual)).abs() / samples.shape[-2:].numel()
        return solution.masked_fill(error > torch.finfo(error.dtype).eps ** 0.5, torch.nan)

    def log_det(self) -> Tensor:
        return self._inverted().log_det.to(self.power)

    def _substitute(self, samples: Tensor) -> Tensor:
        return self._loops.joined(self._inverted().times(self._loops.split(samples))).to(samples)

    def _slopes(self) -> Weights:
        loops = self._loops
        first, last = self._traced_generators() if self._is_traced else self._inverted().generators
        delayed = pad(last[..., :-1], (1, 0))
        # A product of two taps recurs along its diagonal of R^-1 once for each loop that remains after the later tap.
        later = fft(torch.cat([first, -delayed], -2) * loops.remaining, n=2 * loops.count)
        earlier = fft(torch.cat([first, delayed], -2), n=2 * loops.count)
        sums = ifft(torch.einsum("...ikf,...jkf->...ijf", later, earlier.conj()))[..., : loops.count]
        sums = self._mended(sums)
        diagonal = loops.joined((abs_squared(first) - abs_squared(delayed)).sum(-2).cumsum(-1))
        atoms = loops.quadratic_forms(self._without_missing(sums, loops))
        return Weights(atoms.to(self.power), self._kept(diagonal).to(self.power))

    def _mended(self, sums: Tensor) -> Tensor:
        """The two terms of R^-1 cancel, at an error that grows as the square of R's condition. Squares alone do not.

        They cost several recursions, so with a `probe` only the elements that need them get them.
        """
        if self.probe is None:
            return diagonal_sums(self._whole_column()) + (sums - sums.detach())
        image = self.times(self.probe)
        error = self._substitute(image) - self.probe
        lost, whole = (
            inner_product(a, b).sum((-3, -2, -1)) for a, b in ((error, self.times(error)), (self.probe, image))
        )
        rough = (lost > max(_MOST_ERROR**2, torch.finfo(lost.dtype).eps) * whole).nonzero()[:, 0]
        return sums.index_copy(0, rough, diagonal_sums(self._whole_column()[rough])) if len(rough) else sums

    def _traced_generators(self) -> tuple[Tensor, Tensor]:
        """As solutions for the first and the last loop's unit vectors, since solutions have derivatives."""
        loops, size = self._loops, self._noise.shape[-1]
        units = torch.eye(size, dtype=torch.complex128, device=self._noise.device)[..., None] * loops.is_first
        units = loops.joined(torch.cat([units, units.flip(-1)])).expand(*self.power.shape[:-1], -1, -1, -1)
        first, last = loops.split(self._refined(units)).conj().chunk(2, -3)  # as block rows
        first, last = (
            solve_lower(cholesky(rows[..., end]), rows.flatten(-2)).view(rows.shape).conj().transpose(-3, -2)
            for rows, end in ((first, 0), (last, -1))
        )
        return first.resolve_conj(), last.resolve_conj()

    def _inverted(self) -> "_Inverse":
        if self._inverse is None:
            self._inverse = _Inverse(self._whole_column(), self._loops)
        return self._inverse

    def _whole_column(self) -> Tensor:
        return (self._column + torch.diag_embed(self._noise)[..., None] * self._loops.is_first).detach()

    def _without_missing(self, blocks: Tensor, loops: Loops) -> Tensor:
        if self.present is None:
            return blocks
        present = self.present[:, : loops.period].flatten()
        return blocks * (present[:, None] & present)[..., None]


class _Inverse:
    def __init__(self, column: Tensor, loops: Loops) -> None:
        first, last, self.log_det = whitened_predictors(column)
        self.generators, self._loops, wrapped = (first, last), loops, last.roll(1, -1)
        skew = torch.cat([first, wrapped * (1 - 2 * loops.is_first)], -2)
        self._analysis = fft(skew * loops.twist).transpose(-3, -2).conj().resolve_conj().contiguous()
        self._synthesis = fft(torch.cat([first, -wrapped], -2) / 2).contiguous()

    def times(self, rows: Tensor) -> Tensor:
        middle = ifft(_filtered(self._analysis, fft(rows * self._loops.twist))) * self._loops.untwist
        return ifft(_filtered(self._synthesis, fft(middle)))


def _filtered(matrices: Tensor, rows: Tensor) -> Tensor:
    """(..., out, in, frequency) applied to (..., column, in, frequency)."""
    if rows.shape[-3] == 1:  # twice as fast as a batch of such small products
        return (matrices * rows).sum(-2)[..., None, :, :]
    return torch.einsum("...oif,...cif->...cof", matrices, rows)
