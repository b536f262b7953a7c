"""A fit, and what follows from it.

Parameters are vectors: K sines, K Dopplers, in a raw frame K delays, K real and K imaginary parts of amplitudes in the
units of `Likelihood` with their phase at the array's centre, the errors of each flaw, and ln(eta). A batch of vectors
is a batch of hypotheses.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.flaws import Echo
from torchmix.linalg import information_factor, solve_factored
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.readings import Expansion

if TYPE_CHECKING:
    from torchmix.fitting.fitter import Fitter


class Point(NamedTuple):
    """A vector of parameters, taken apart."""

    place: Tensor  # (..., axis, target)
    amplitude: Tensor  # (..., target)
    errors: Tensor  # (..., error)
    eta: Tensor  # (...)

    def vector(self) -> Tensor:
        batch = self.amplitude.shape[:-1]
        rest = torch.cat([self.errors.expand(*batch, -1), self.eta.log().expand(batch)[..., None]], -1)
        return torch.cat([self.place.flatten(-2), self.amplitude.real, self.amplitude.imag, rest], -1)


@dataclass(frozen=True, eq=False)
class Local:
    """The likelihood around a fit, from which the worth of any further parameter follows."""

    likelihood: Likelihood
    echo: Echo
    signal: Tensor  # the echo with what the flaws add to it
    terms: Expansion
    whitening: Tensor  # (1 or part,)
    spread: Tensor  # (parameter, part): its product with itself is the covariance of the fitted gaps
    slope: Tensor  # (part,) what is left of the misfit's slope once the parameters have converged
    leverage: Tensor  # (part,) the share of each reading that the parameters use up

    @property
    def explained(self) -> Tensor:
        return self.spread * self.terms.curvature

    @cached_property
    def weights(self) -> Tensor:
        """(rx, pulse): a small change d of a sample costs `weights |d|^2`, on average over I, Q and fast time."""
        return self.likelihood.by_sample(self.terms.curvature * self.whitening**2).mean(-1) / 2

    @cached_property
    def residual(self) -> Tensor:
        """In the shape of the samples: what the fit leaves of them, times the weights."""
        return self.likelihood.as_samples(self.slope * (self.whitening / -2))

    @cached_property
    def single_residual(self) -> Tensor:
        """Single precision is ample for what is mostly noise."""
        return self.residual.to(torch.complex64)


@dataclass(frozen=True, eq=False)
class Fit:
    fitter: "Fitter"
    parameters: Tensor
    cost: Tensor  # (...) nats
    gradient: Tensor
    information: Tensor  # (..., parameter, parameter) Gauss-Newton curvature of the cost
    remaining: Tensor  # (...) nats that another step is predicted to gain

    @cached_property
    def point(self) -> Point:
        return self.fitter.split(self.parameters)

    @property
    def order(self) -> int:
        """K, the number of targets."""
        return self.point.amplitude.shape[-1]

    @cached_property
    def local(self) -> Local:
        return self.fitter.localize(self)

    @cached_property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(information_factor(self.information))

    @cached_property
    def evidence(self) -> Tensor:
        """Each target's Wald statistic in nats: its power over its amplitude's variance, at a fixed noise level."""
        first, information = self.point.place.numel(), self.information[:-1, :-1]
        factor, failed = torch.linalg.cholesky_ex(information)
        # The trailing block of a factor is that of the trailing parameters with the others free.
        inverse = (
            torch.linalg.inv_ex(information)[0][first:, first:]
            if failed
            else torch.cholesky_inverse(factor[first:, first:])
        )
        return (abs_squared(self.point.amplitude) / inverse.diagonal()[: 2 * self.order].view(2, -1).sum(0)).nan_to_num(
            0
        )

    @property
    def strength(self) -> Tensor:
        """Each target's evidence if all else were known."""
        first = self.point.place.numel()
        return abs_squared(self.point.amplitude) * self.information.diagonal()[first : first + self.order] / 2

    @property
    def coherence(self) -> Tensor:
        """(target, target): the share of one's echo that the other's can stand for."""
        first, count = self.point.place.numel(), self.order
        real, imag = (
            self.information[first : first + count, first : first + 2 * count].unflatten(1, (2, count)).unbind(1)
        )
        return (real.square() + imag.square()) / (real.diagonal() * real.diagonal()[:, None])

    @property
    def readings(self) -> float:
        """How many values the readings are worth at this noise level."""
        return float(self.fitter.information_share(self.parameters[-1])[0])

    @property
    def is_noise_free(self) -> bool:
        return float(self.point.eta) * self.fitter.noise_floor > 0.1

    def with_targets(self, place: Tensor, amplitude: Tensor) -> Tensor:
        """The parameters with other targets, or with each of a batch of them."""
        return self.point._replace(place=place, amplitude=amplitude).vector()

    def without(self, dropped: Tensor) -> tuple[Tensor, Tensor]:
        """The places and amplitudes of the other targets, which take over what they can of these ones' echo."""
        kept = torch.ones_like(self.point.place[0], dtype=torch.bool).index_fill(0, dropped, False)
        own, stays = slice(self.point.place.numel(), self.point.place.numel() + 2 * self.order), kept.repeat(2)
        rows = self.information[own, own][stays]
        parts = solve_factored(information_factor(rows[:, stays]), rows @ self.parameters[own, None])
        parts = torch.where(parts.isfinite(), parts, self.parameters[own, None][stays])
        return self.point.place[:, kept], torch.complex(*parts.view(2, len(parts) // 2))

    def pick(self, index: int) -> "Fit":
        return Fit(self.fitter, *(field[index] for field in self.tensors))

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.parameters, self.cost, self.gradient, self.information, self.remaining
