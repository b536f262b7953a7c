"""The likelihood around a fit, from which the worth of any further parameter follows without a refit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.settings import BLOCK_ENTRIES
from torchmix.model.factors import Factors
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.readings import Expansion


class Terms(NamedTuple):
    """A fit's echo as a sum of outer products. Its *sources* are its points, or its cells."""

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
    gain: Tensor | None  # as `Objective.gain`
    form_terms: Callable[[], Terms]
    profile: Tensor | None = None  # (fast,) how the weights vary over fast time, with a mean of 1

    @cached_property
    def terms(self) -> Terms:
        return self.form_terms()

    @cached_property
    def weights(self) -> Tensor:
        """(rx, pulse): a small change d of the echo costs `weights |d|^2`, on average over I, Q and fast time."""
        if self.gain is None:
            return self.likelihood.by_sample(self.expansion.curvature * self.whitening**2).mean(-1) / 2
        return (self.signal_weights * abs_squared(self.gain)).mean(-1)

    @cached_property
    def signal_weights(self) -> Tensor:
        """(rx, pulse, fast): as `weights`, but of a change of the signal. Single precision is ample for these."""
        parts = (self.expansion.curvature * (self.whitening**2 / 4)).float().view(*self.echo.shape, 2)
        return parts[..., 0] + parts[..., 1]

    @cached_property
    def signal_residual(self) -> Tensor:
        """(rx, pulse, fast): what the fit leaves, times `signal_weights`, which are also its variance."""
        return torch.view_as_complex((self.slope * (self.whitening / -2)).float().view(*self.echo.shape, 2))

    @cached_property
    def residual(self) -> Tensor:
        """The same as the echo sees it, through the gain."""
        return (
            self.signal_residual if self.gain is None else self.signal_residual * self.gain.conj().to(torch.complex64)
        )

    @cached_property
    def by_log_eta(self) -> tuple[Tensor, Tensor]:
        return self.expansion.by_log_eta()

    def echo_of(self, sources: Tensor) -> Tensor:
        """(rx, pulse, fast), for a (source,) mask."""
        slow, fast, source = self.terms
        slow = slow[sources[source]]
        return (slow.sum(0) if fast is None else slow.mT @ fast[sources[source]]).view_as(self.echo)

    def seen(self, factors: Factors, members: Tensor | None = None) -> Tensor:
        """The residual as `Factors.inner` takes it, with each target's (target, source) members put back."""
        dtype, shape = factors.slow.dtype, (*factors.slow.shape[:2], self.steering.waveforms, *self.echo.shape[:2])
        residual = self.residual.flatten(0, 1)
        if factors.fast is None:
            seen, bank = residual.mT.to(dtype).expand(shape[0], -1)[None], None
        else:
            bank = factors.fast.flatten(1, 3).conj()
            seen = (bank.to(residual) @ residual.mT).to(dtype)
        if members is not None:
            used = members.any(0)[self.terms.source].nonzero()[:, 0]
            overlap = members[:, self.terms.source[used]].repeat_interleave(shape[1] * shape[2], 0).to(dtype)
            if bank is not None and self.terms.fast is not None:
                bank = bank if self.profile is None else bank * self.profile.to(bank.real)
                overlap = overlap * (bank @ self.terms.fast[used].mT.to(dtype))
            seen = seen + overlap @ (self.terms.slow[used] * self.weights.flatten()).to(dtype)
        return seen.reshape(len(seen), *shape)

    def demodulated(self, sites: Tensor, nats: Tensor, members: Tensor | None = None) -> Tensor:
        """(site, waveform, rx, pulse): `seen` at (axis, site) ranges and Dopplers, with their own phases taken out."""
        steering = self.steering.without_array
        # Single precision will do while its rounding of the whole signal stays far below the noise.
        dtype = torch.complex64 if float(self.whitening.max()) ** 2 * self.echo.numel() < 1e9 else None

        def work(nodes: int, chosen: Tensor) -> tuple[Tensor]:
            factors = steering.factors(sites[:, chosen], nodes=nodes, dtype=dtype)
            seen = self.seen(factors, None if members is None else members[chosen])[0]
            return ((seen * factors.slow.conj()).sum(1).to(self.echo),)

        return self.over_chunks(work, steering, sites, nats, 1)[0]

    def over_chunks(
        self,
        work: Callable[[int, Tensor], Sequence[Tensor]],
        steering: Steering,
        coords: Tensor,
        nats: Tensor,
        error: float,
    ) -> list[Tensor]:
        """The results (target, ...) of `work` on `chunks` of (axis, target) echoes of these energies, in order."""
        runs = list(chunks(steering, coords, nats.sqrt(), error)) or [(1, nats.long())]
        if len(runs) == 1 and runs[0][0] == 1:
            return list(work(*runs[0]))
        _ = self.residual, self.weights, self.terms  # formed once, before the threads need them
        parts, order = map_blocks(lambda run: work(*run), runs), torch.cat([run[1] for run in runs]).argsort()
        return [torch.cat(fields)[order] for fields in zip(*parts, strict=True)]


def chunks(steering: Steering, coords: Tensor, size: Tensor, error: float) -> Iterator[tuple[int, Tensor]]:
    """Cache-sized runs of targets with about the same number of nodes, each with the most that it needs.

    `size` (target,) is each echo's norm and `error` the one allowed to it, in deviations of the noise.
    """
    nodes = steering.nodes(coords, error / size)
    entries = max(len(steering.pulse) * len(steering.rx_phases), steering.fast_samples)
    left = sorted(range(len(nodes)), key=lambda target: -nodes[target])
    while left:
        most = nodes[left[0]]
        count = max(1, min(BLOCK_ENTRIES // (2 * entries), 160) // (most * steering.waveforms))
        # A run ends early where the rest need half its nodes, and are worth a run of their own.
        needy = sum(2 * nodes[target] > most for target in left[:count])
        count = needy if (min(count, len(left)) - needy) * most > 64 else count
        yield most, torch.tensor(left[:count], device=coords.device)
        left = left[count:]
