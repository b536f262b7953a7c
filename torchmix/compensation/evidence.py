"""How strongly the data speak for a fault: Bayes factors by Laplace's approximation, in nats."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from torchmix.fitting.distortions import Distortion, Gain, Transient
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.settings import DECOY_RATIO, TEST_LEVEL
from torchmix.linalg import cholesky, plus_identity, solve_lower
from torchmix.model.phases import phasor
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks


class Score(NamedTuple):
    """A score test. Without the impairment and in white noise, twice its gain is at most chi-squared."""

    impairment: Impairment
    gain: float  # to second order
    occam: float  # the logarithm of Occam's factor
    freedom: float
    decoy: float = 0.0  # what it gains in data from which the fault itself would have been removed

    @property
    def nats(self) -> float:
        return self.gain - self.occam

    @property
    def is_significant(self) -> bool:
        return bool(self.gain > max(chdtri(self.freedom, TEST_LEVEL) / 2, DECOY_RATIO * self.decoy))


def score_tests(fit: Fit, impairments: Sequence[Impairment]) -> list[Score]:
    """For impairments that the fit lacks, in any order."""
    terms = {kind: fit.objective.score(fit.at, fit.local, kind) for kind in impairments}
    coupled = {kind: own for kind, own in terms.items() if own is not None}
    others = [kind for kind in terms if kind not in coupled and isinstance(kind, Distortion)]
    scores = _uncoupled(fit, others) if others else []
    if not coupled:
        return scores
    gradients, blocks = zip(*coupled.values(), strict=True)
    factor = cholesky(plus_identity(torch.block_diag(*blocks)))
    each = torch.stack(
        [solve_lower(factor, torch.cat(gradients)[:, None])[:, 0].square() / 2, factor.diagonal().log()], 1
    )
    sums = torch.stack([part.sum(0) for part in each.nan_to_num(0).split([kind.size for kind in coupled])]).tolist()
    return scores + [Score(kind, gain, occam, kind.size) for kind, (gain, occam) in zip(coupled, sums, strict=True)]


def _uncoupled(fit: Fit, distortions: list[Distortion]) -> list[Score]:
    """Error by error. Many errors show their own size, so each distortion gets the width of prior that suits it."""
    local, kinds = fit.local, {(type(kind).sums, type(kind).carriers): kind for kind in distortions}
    widths = 10 ** torch.arange(-3, 1, 0.5, device=local.slope.device, dtype=local.slope.dtype)[:, None]
    residual, weights = local.signal_residual, local.signal_weights

    def scores(key: tuple) -> list[Score]:
        """Of those that share their carriers."""
        x = local.signal if kinds[key].stage else local.echo if local.gain is None else local.echo * local.gain
        sums = kinds[key].sums(x.to(torch.complex64), residual, weights)
        return [score(kind, *sums) for kind in distortions if (type(kind).sums, type(kind).carriers) == key]

    def score(kind: Distortion, residual: Tensor, weights: Tensor) -> Score:
        gradient, curvature = 2 * kind.field.gradient(residual) * widths, kind.field.curvature(weights) * widths**2
        terms = torch.stack(
            [gradient.square() / (2 + 2 * curvature), curvature.log1p() / 2, curvature / (1 + curvature)]
        )
        width, gain, occam, freedom = max(torch.cat([widths, terms.sum(2).mT], 1).tolist(), key=lambda x: x[1] - x[2])
        best = Score(kind := kind.scaled(width), gain, occam, max(freedom, 1))
        if fit.objective.is_dense or not best.is_significant:
            return best
        curvature = 2 + 2 * kind.field.curvature(weights)
        gains = (((2 * kind.field.gradient(x)).square() / curvature).sum() for x in _decoys(kind, residual, weights))
        return best._replace(decoy=float(max(gains)))

    return [x for some in map_blocks(scores, kinds) for x in some]


def _decoys(kind: Distortion, residual: Tensor, weights: Tensor) -> Iterator[Tensor]:
    """(carrier, rx, pulse, fast) residuals that hold nothing of the fault, but as much clutter and coloured noise."""
    field, receivers = kind.field, residual.shape[1]
    is_slow = isinstance(kind, Gain) and not field.varies_in_fast_time
    length = residual.shape[-1 if is_slow else -2]
    for prime in (3, 7):  # whole cycles along the axis on which the fault stays the same
        turn = 2 * math.pi * (max(round(length / prime), 1) + (length > 16)) / length
        wave = math.sqrt(2) * (turn * torch.arange(length, device=weights.device)).cos()
        yield residual * (wave if is_slow else wave[:, None])
    if isinstance(kind, Transient):  # still clutter is the same in every pulse too, but also in their later samples
        yield residual.roll(residual.shape[-1] // 2, -1)
        yield residual.flip(-1)  # what a tone leaves of a spread echo is largest at both ends
    if isinstance(kind, Gain) and field.spread.shape[1] == 1 and receivers > 1:  # clutter fills the next beams too
        share = weights.sum((0, 3))[..., None]
        share = share / share.sum(0).clamp_min(1e-30)
        beam = phasor(torch.arange(receivers, device=weights.device).to(weights) * (2 * math.pi / receivers))[
            :, None, None
        ]
        beam = beam - (beam * share).sum(0)
        beam = beam / ((abs_squared(beam) * share).sum(0) + 1e-9).sqrt()
        yield from (residual * beam, residual * beam.conj())
