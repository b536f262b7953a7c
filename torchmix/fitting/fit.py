"""The descent to a fit, and what follows from one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmix.fitting.dense import DenseObjective
from torchmix.fitting.gram import GramObjective
from torchmix.fitting.impairments import Impairment
from torchmix.fitting.local import Local
from torchmix.fitting.objective import Evaluation, Objective, Parameters
from torchmix.fitting.settings import BLOCK_ENTRIES, FINE, NOISE_SPANS, ROUGH, TEST_MARGIN, TRIAL, Effort
from torchmix.linalg import information_factor, solve_factored
from torchmix.model.axes import Axes
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood


def objective_for(likelihood: Likelihood, steering: Steering, noise_std: float | None = None) -> Objective:
    """The Jacobian is as many times the size of the atoms' factors as a pulse has samples."""
    return (DenseObjective if steering.fast_samples == 1 else GramObjective)(likelihood, steering, noise_std)


def descend(
    objective: Objective,
    starts: Tensor,
    effort: Effort,
    *,
    corrected: float | None = None,
    fixed: int = 0,
    levels: tuple[float, ...] = (),
) -> list["Fit"]:
    """From each of the (..., parameter) starts, until less than the tolerance is left to gain or the steps are spent.

    Args:
        corrected: the number of parameters that the noise is corrected for, if not all.
        fixed: this many leading parameters stay as they are.
        levels: stop as soon as it is clear on which side of each of these the cost will end.
    """
    size = starts.shape[-1]
    corrected, tolerance = size - 1 if corrected is None else corrected, objective.tolerance(effort.tolerance, size)
    # A larger batch would leave the cache, and wait for its slowest hypothesis.
    at_once = 2 * BLOCK_ENTRIES // (size * len(objective.likelihood.readings.reference)) if starts.is_cpu else 1 << 10
    fits, starts = [], starts.view(-1, size)
    for part in starts.split(max(1, at_once * objective.is_dense)):
        at = objective.evaluate(part if len(part) > 1 else part[0], corrected, tolerance)
        descent = objective.descent(at, fixed)
        for step in range((steps := effort.steps * descent.steps_per_unit) + 1):
            direction = descent.direction(at)
            remaining = (direction * at.gradient).sum(-1) / 2
            going = remaining > tolerance
            if levels:
                going &= torch.stack([(at.cost > level) & (at.cost - 2 * remaining < level) for level in levels]).any(0)
            # Reading the result stalls an accelerator, so between cheap steps it is read less often.
            is_read = part.is_cpu or not objective.is_dense or step % 4 == 3
            if step == steps or (is_read and not going.any()) or (trial := descent.moved(at, direction)) is None:
                break
            at = descent.choose(at, objective.evaluate(trial, corrected, tolerance))
        each = zip(*at, remaining, strict=True) if len(part) > 1 else [(*at, remaining)]
        fits += [Fit(objective, Evaluation(*fields), left) for *fields, left in each]
    return fits


@dataclass(frozen=True, eq=False)
class Fit:
    objective: Objective
    at: Evaluation
    remaining: Tensor  # nats that another step is predicted to gain

    @cached_property
    def parameters(self) -> Parameters:
        return self.objective.split(self.at.vector)

    @cached_property
    def cost(self) -> float:
        return float(self.at.cost.nan_to_num(torch.inf, torch.inf))

    @property
    def size(self) -> int:
        return len(self.at.vector)

    @property
    def coords(self) -> Tensor:
        return self.parameters.coords

    @property
    def amplitude(self) -> Tensor:
        return self.parameters.amplitude

    @property
    def axes(self) -> Axes:
        return self.objective.axes

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def order(self) -> int:
        """K, the number of sources."""
        return self.coords.shape[-1]

    @cached_property
    def information(self) -> Tensor:
        return self.objective.information(self.at)

    @cached_property
    def local(self) -> Local:
        return self.objective.localize(self.at)

    @cached_property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(information_factor(self.information))

    @cached_property
    def apart(self) -> Tensor:
        """(target, target) in resolution cells."""
        return self.axes.apart(self.coords, self.coords)

    @cached_property
    def wald(self) -> Tensor:
        """Each target's Wald statistic in nats, at a fixed noise level. Without a target it is exponential."""
        first, information = self.coords.numel(), self.information[:-1, :-1]
        factor, failed = torch.linalg.cholesky_ex(information)
        # The trailing block of a factor is that of the trailing parameters with the others free.
        if failed:
            inverse = torch.linalg.inv_ex(information)[0][first:, first:]
        else:
            inverse = torch.cholesky_inverse(factor[first:, first:])
        blocks = inverse[: 2 * self.order, : 2 * self.order].view(2, self.order, 2, self.order).diagonal(0, 1, 3)
        # A direction that is poorly known leaves the phase uncertain, which says nothing against the target.
        unit = torch.view_as_real(self.amplitude.sgn()).mT
        of_size = (unit[:, None] * blocks * unit).sum((0, 1))
        return (abs_squared(self.amplitude) / torch.minimum(blocks[0, 0] + blocks[1, 1], 2 * of_size)).nan_to_num(0)

    @cached_property
    def strength(self) -> Tensor:
        """Each source's Wald statistic if all else were known."""
        return self.objective.strength(self.at)

    @property
    def coherence(self) -> Tensor:
        """(target, target): the share of one's echo that the other's can stand for."""
        first, count = self.coords.numel(), self.order
        real, imag = self.information[first : first + count, first : first + 2 * count].split(count, 1)
        return (real.square() + imag.square()) / (real.diagonal() * real.diagonal()[:, None])

    @cached_property
    def readings(self) -> float:
        """How many values the readings are worth at this noise level."""
        return float(self.objective.information_share(self.at.vector[-1])[0])

    @property
    def is_noise_free(self) -> bool:
        return float(self.parameters.eta) * self.objective.noise_floor > 0.1

    @cached_property
    def nuisance_cost(self) -> float:
        """The negative log evidence, without the sources' penalties. Each fault must pass by the margin of a test."""
        objective, likelihood, cost = self.objective, self.likelihood, self.cost
        if objective.errors:
            cost += objective.occam(self.at) + len(objective.impairments) * TEST_MARGIN
        if not objective.noise_is_fixed:  # Occam's factors take the place of the REML correction
            cost -= (self.size - 1) * float(objective.reml(self.at.vector[-1])[0])
        if likelihood.readings.floor is not None:
            cost += TEST_MARGIN
        if likelihood.noise_weight is not None:
            weight = likelihood.by_sample(likelihood.noise_weight)
            levels = len(torch.cat([weight[..., 0].flatten(), weight[0, 0]]).log().round(decimals=6).unique())
            levels = min(levels, len(weight) + NOISE_SPANS * (1 + likelihood.radar.is_raw))
            cost += TEST_MARGIN + levels * math.log(1 + 8 * self.readings / levels) / 2
        return cost

    def at_own_noise(self, gain: float) -> float:
        """What a gain at this noise level comes to, once that level has followed."""
        if self.objective.noise_is_fixed:
            return gain
        return -self.readings / 2 * math.log(max(1 - 2 * gain / self.readings, 1e-3))

    def harmonic_share(self, nats: float) -> float:
        """A coarse ADC's strongest harmonic of echoes with a share s of the power has about s^2 / 9 of theirs."""
        return min(2 * nats / self.readings, 1) ** 2 / 8 * bool(self.objective.cells)

    def gain_over(self, smaller: "Fit") -> float:
        """The log-likelihood ratio, with the noise of both corrected for the larger number of parameters."""
        extra = 0 if self.objective.noise_is_fixed else self.size - smaller.size
        return smaller.cost + extra * float(self.objective.reml(smaller.at.vector[-1])[0]) - self.cost

    def with_targets(self, coords: Tensor, amplitude: Tensor) -> Tensor:
        """The vector of parameters with other targets, or with each of a batch of them."""
        return self.parameters._replace(coords=coords, amplitude=amplitude).vector()

    def without(self, dropped: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates and amplitudes of the other targets, which take over what they can of these ones' echo."""
        kept = torch.ones_like(self.amplitude, dtype=torch.bool).index_fill(0, dropped, False)
        own, stays = slice(self.coords.numel(), self.coords.numel() + 2 * self.order), kept.repeat(2)
        rows, before = self.information[own, own][stays], self.at.vector[own, None]
        parts = solve_factored(information_factor(rows[:, stays]), rows @ before)
        parts = torch.where(parts.isfinite(), parts, before[stays])
        return self.coords[:, kept], torch.complex(*parts.view(2, len(parts) // 2))

    def refits(self, starts: Tensor, effort: Effort = ROUGH, levels: tuple[float, ...] = ()) -> list["Fit"]:
        return descend(self.objective, starts, effort, levels=levels)

    def polished(self, effort: Effort = FINE) -> "Fit":
        is_done = self.remaining <= self.objective.tolerance(effort.tolerance, self.size)
        return self if is_done else self.refits(self.at.vector, effort)[0]

    def changed(
        self,
        likelihood: Likelihood | None = None,
        impairments: Sequence[Impairment] | None = None,
        targets: tuple[Tensor, Tensor] | None = None,
        steering: Steering | None = None,
        effort: Effort = TRIAL,
    ) -> "Fit":
        """A refit with any of these in place of its own."""
        old, parameters = self.objective, self.parameters
        kinds, known = old.impairments if impairments is None else impairments, old.errors_of(parameters)
        objective = type(old)(likelihood or old.likelihood, steering or old.steering, old.noise_std, kinds)
        none = parameters.errors[:0]
        errors = torch.cat([none, *(known.get(kind, none.new_zeros(kind.size)) for kind in kinds)])
        return descend(objective, Parameters(*(targets or parameters[:2]), errors, parameters.eta).vector(), effort)[0]
