"""The likelihood around a fit, from which the worth of any further parameter follows without a refit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.settings import MODEL_ERROR
from torchmix.model.factors import Factors
from torchmix.model.steering import Steering
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.readings import Expansion


class Terms(NamedTuple):
    """A fit's echo as a sum of outer products. Its *sources* are its targets, and then its clutter cells."""

    slow: Tensor  # (term, rx pulse) with the amplitudes
    fast: Tensor | None  # (term, fast)
    source: Tensor  # (term,)


@dataclass(frozen=True, eq=False)
class Local:
    likelihood: Likelihood
    steering: Steering
    echo: Tensor  # (rx, pulse, fast); a range bin has one fast sample
    signal: Tensor  # the echo with its distortions
    expansion: Expansion
    whitening: Tensor  # (1 or part,)
    spread: Tensor  # (parameter, part): its product with itself is the covariance of the fitted gaps
    slope: Tensor  # (part,) what is left of the misfit's slope once the parameters have converged
    leverage: Tensor  # (part,) the share of each reading that the parameters use up
    window: Tensor  # as `Objective.window`
    form_terms: Callable[[], Terms]

    @cached_property
    def terms(self) -> Terms:
        return self.form_terms()

    @cached_property
    def weights(self) -> Tensor:
        """(rx, pulse): a small change d of the echo costs `weights |d|^2`, on average over I, Q and fast time."""
        return self.likelihood.by_sample(self.expansion.curvature * self.whitening**2).mean(-1) * (self.window**2 / 2)

    @cached_property
    def residual(self) -> Tensor:
        """(rx, pulse, fast): what the fit leaves, times the weights. Single precision is ample for mere noise."""
        residual = (self.slope * (self.whitening / -2)).float().view(*self.echo.shape, 2)
        return torch.view_as_complex(
            residual if self.window.numel() == 1 else residual * self.window[..., None, None].float()
        )

    def nodes(self, steering: Steering, coords: Tensor, nats: Tensor) -> int:
        """How many nodes of the band (axis, target) echoes of these energies need."""
        return max(steering.nodes(coords, MODEL_ERROR / nats.sqrt()), default=1)

    def seen(self, factors: Factors, members: Tensor | None = None) -> Tensor:
        """The residual as `Factors.inner` takes it, with each target's (target, source) members put back."""
        dtype, shape = factors.slow.dtype, (*factors.slow.shape[:2], self.steering.waveforms, *self.echo.shape[:2])
        residual = self.residual.flatten(0, 1)
        if factors.fast is None:
            seen, bank = residual.mT.to(dtype).expand(shape[0], -1)[None], None
        else:
            bank = factors.fast.flatten(1, 3).conj()
            blocks = bank.flatten(0, 1).to(residual).split(128)
            seen = torch.cat(map_blocks(lambda part: part @ residual.mT, blocks)).to(dtype).unflatten(0, bank.shape[:2])
        if members is not None:
            used = members.any(0)[self.terms.source].nonzero()[:, 0]
            overlap = members[:, self.terms.source[used]].repeat_interleave(shape[1] * shape[2], 0).to(dtype)
            if bank is not None and self.terms.fast is not None:
                overlap = overlap * (bank @ self.terms.fast[used].mT.to(dtype))
            seen = seen + overlap @ (self.terms.slow[used] * self.weights.flatten()).to(dtype)
        return seen.reshape(len(seen), *shape)

    def demodulated(self, sites: Tensor, nats: Tensor, members: Tensor | None = None) -> Tensor:
        """(site, waveform, rx, pulse): `seen` at (axis, site) ranges and Dopplers, with their own phases taken out."""
        steering = self.steering.without_array()
        factors = steering.factors(sites, nodes=self.nodes(steering, sites, nats))
        return (self.seen(factors, members)[0] * factors.slow.conj()).sum(1)
