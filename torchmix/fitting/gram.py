"""The objective without its Jacobian, for captures with many samples a pulse.

The echo and the gradient are matrix products of the atoms' factors. With the likelihood's curvature averaged over fast
time, and the band taken as narrow, the Gauss-Newton matrix is a Hadamard product of small Gram matrices. It
preconditions L-BFGS, and its inverse gives the error bars. Impairments hardly couple to the targets in so many
samples, so each is preconditioned by itself.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmix.fitting.distortions import Distortion, Gain
from torchmix.fitting.impairments import ChannelErrors, Impairment
from torchmix.fitting.lbfgs import Lbfgs
from torchmix.fitting.local import Local, Terms, chunks
from torchmix.fitting.objective import Evaluation, Objective, Parameters
from torchmix.fitting.settings import BLOCK_ENTRIES, FINE, MODEL_ERROR
from torchmix.linalg import cholesky, information_factor, log_det, plus_identity, solve_factored
from torchmix.model.factors import Factors
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.parallel import map_blocks
from torchmix.receiver.readings import Expansion, Readings

Summary = TypeVar("Summary")


class Group(NamedTuple):
    """Some sources with the same number of nodes."""

    sources: Tensor
    factors: Factors
    size: Tensor  # their amplitudes, or for cells what is sent through their gains, to multiply `slow` by


class _Block(NamedTuple):
    """Some rows among (rx pulse), with all their fast-time samples."""

    rows: slice
    parts: slice
    stages: list[Tensor]  # the echo, and the output of each distortion
    patterns: list[Sequence[Tensor]]  # of each distortion
    expansion: Expansion
    whitening: Tensor


class Curvature(NamedTuple):
    """What an evaluation leaves behind, from which its curvature follows."""

    diagonal: Tensor  # that the priors add, with the whole curvature in ln(eta) last
    weights: Tensor  # as `Local.weights`
    profile: Tensor | None  # (fast,) how those vary over fast time, with a mean of 1
    groups: list[Group]
    seen: list[Tensor]  # for each group, the gradient by the echo as `Factors.inner` takes it
    sums: dict[Distortion, list[Tensor]]  # as `Distortion.sums`


class GramObjective(Objective):
    is_dense = False

    def tolerance(self, nats: float, size: int) -> float:
        """What is left to gain is shared among the parameters, and so is the error that it leaves."""
        return max(3 * nats, 20 * FINE.tolerance) * max(1, size / 100)

    def evaluate(self, vector: Tensor, corrected: float, tolerance: float) -> Evaluation:
        parameters = self.split(vector)
        # Each gap is off by about two roundings of the signal, and its slope is about 1.
        rounding = 2 * torch.finfo(torch.float32).eps * float(parameters.eta) * math.prod(self.likelihood.shape) ** 0.5
        dtype = torch.complex64 if 8 * rounding < tolerance else parameters.amplitude.dtype
        groups = self._groups(parameters, dtype, slopes=True)
        slow, bank = self._stacked(groups, dtype)
        conjugate = bank.flatten(0, 1).conj().resolve_conj()

        summaries = self._over_blocks(parameters, slow, bank[0], partial(self._summarize, conjugate))
        seen, weights, profiles, sums, totals = zip(*summaries, strict=True)
        misfit, noise_slope, noise_curvature, stiffness = torch.stack(totals).sum(0)
        cost, gradient, diagonal = self.priors(vector.double(), stiffness, corrected)
        if not self.noise_is_fixed:
            gradient[-1], diagonal[-1] = gradient[-1] + noise_slope, diagonal[-1] + noise_curvature - stiffness
        shape, sizes = self.likelihood.shape[:2], [group.factors.fast[0, ..., 0].numel() for group in groups]  # type: ignore[index]
        by_group = torch.cat(seen, 1).unflatten(0, bank.shape[:2]).split_with_sizes(sizes, 1) if groups else ()
        profile = torch.stack(profiles).sum(0) if self._is_uneven else None
        curvature = Curvature(
            diagonal.to(vector),
            torch.cat(weights).view(shape).to(vector),
            None if profile is None else profile / profile.mean(),
            groups,
            [x.reshape(*g.factors.fast.shape[:-1], *shape) for g, x in zip(groups, by_group, strict=True)],  # type: ignore[union-attr]
            {
                kind: [torch.cat(x, 1).unflatten(1, shape) for x in zip(*(part[kind] for part in sums), strict=True)]
                for kind in self.distortions
            },
        )
        gradient[:-1] += self._signal_gradient(parameters, curvature)
        return Evaluation(vector, misfit + cost, gradient.to(vector), curvature)

    def descent(self, at: Evaluation, fixed: int) -> Lbfgs:
        return Lbfgs(self, self.reach, lambda anchor: self._preconditioner(anchor, fixed))

    def information(self, at: Evaluation) -> Tensor:
        """Of the targets and ln(eta) alone."""
        parameters, own = self.split(at.vector), len(at.vector) - 1 - self.errors
        information = torch.diag(torch.cat([at.curvature.diagonal[:own], at.curvature.diagonal[-1:]]))
        if own:
            factors = self.steering_at(parameters).factors(parameters.coords, True, 1, torch.complex64)
            information[:-1, :-1] += factors.information(
                at.curvature.weights, parameters.amplitude, at.curvature.profile
            )
            # This outweighs single precision's rounding, and keeps steps of nearly redundant parameters short.
            information.diagonal().mul_(1 + 1e-5)
        return information

    def strength(self, at: Evaluation) -> Tensor:
        parameters = self.split(at.vector)
        across, along = self.steering_at(parameters).vectors(parameters.coords)
        along = abs_squared(self.steering.less_mean(along)).sum(1) * self.steering.pulse_energy
        return abs_squared(parameters.amplitude) * (abs_squared(across) @ at.curvature.weights * along).sum(1)

    def reach(self, vector: Tensor) -> Tensor:
        """(axis, source): how far a step may go."""
        return vector.new_tensor(self.axes.cell)[:, None].expand(-1, self.order(vector)) / 2

    def localize(self, at: Evaluation) -> Local:
        parameters, readings = self.split(at.vector), self.likelihood.readings
        groups = self._groups(parameters, parameters.amplitude.dtype, slopes=False)
        slow, fast = self._stacked(groups, parameters.amplitude.dtype)
        echo = slow.new_empty(*self.likelihood.shape[:2], self.steering.fast_samples)
        signal = torch.empty_like(echo) if self.distortions else echo
        is_plain = readings.half_width is None and readings.floor is None  # the last three terms are then known
        fields = [torch.empty_like(readings.reference) for _ in range(4 if is_plain else len(Expansion._fields))]

        def store(block: _Block) -> None:
            echo.flatten(0, 1)[block.rows], signal.flatten(0, 1)[block.rows] = block.stages[0], block.stages[-1]
            for field, values in zip(fields, block.expansion, strict=False):
                field[block.parts] = values

        self._over_blocks(parameters, slow, fast[0], store)
        terms = Expansion(*fields, *[fields[0], readings.values, readings.values] * is_plain)
        none, whitening = terms.gap.new_zeros(1).expand_as(terms.gap), self.likelihood.whitening(parameters.eta)
        owners = [g.sources.repeat_interleave(g.factors.fast[0, 0, ..., 0].numel()) for g in groups]  # type: ignore[index]
        sources = Terms(slow, fast[0], torch.cat([slow.new_zeros(0, dtype=torch.long), *owners]))
        steering = self.steering_at(parameters)
        return Local(
            self.likelihood,
            steering,
            echo,
            signal,
            terms,
            whitening,
            none[None],
            terms.slope,
            none,
            self.gain(parameters),
            lambda: sources,
            at.curvature.profile,
        )

    def score(self, at: Evaluation, local: Local, impairment: Impairment) -> tuple[Tensor, Tensor] | None:
        if not isinstance(impairment, ChannelErrors):
            return None
        parameters = self.split(at.vector)
        return self._gradient(impairment, at.curvature), self._channel_curvature(impairment, parameters, at.curvature)

    def occam(self, at: Evaluation) -> float:
        parameters, curvature = self.split(at.vector), at.curvature
        total = at.vector.new_zeros(())
        for kind in self.impairments:
            if isinstance(kind, ChannelErrors):
                total += log_det(cholesky(plus_identity(self._channel_curvature(kind, parameters, curvature)))) / 2
        return float(total + sum(x.field.curvature(curvature.sums[x][1]).log1p().sum() / 2 for x in self.distortions))

    @cached_property
    def _is_uneven(self) -> bool:
        """Whether the weights may differ much over fast time."""
        return bool(self.distortions) or self.likelihood.noise_weight is not None or self.likelihood.has_gaps

    def _summarize(self, conjugate: Tensor, block: _Block) -> tuple[Tensor, Tensor, Tensor | None, dict, Tensor]:
        """A block's share of `Curvature.seen`, `weights`, `profile` and `sums`, and of the misfit's own sums."""
        terms, shape = block.expansion, block.stages[0].shape
        gradient = torch.view_as_complex((terms.slope * block.whitening).view(*shape, 2))
        weights, sums = (terms.curvature * (block.whitening**2 / 4)).view(shape[0], -1), {}
        if self._is_uneven:
            weights = weights[:, ::2] + weights[:, 1::2]
        for kind, x, patterns in list(zip(self.distortions, block.stages, block.patterns, strict=False))[::-1]:
            sums[kind] = [
                y if kind.field.varies_in_fast_time else y.sum(-1, True) for y in kind.sums(x, gradient, weights)
            ]
            gradient = kind.derivative(x, patterns, gradient, adjoint=True)
            weights = weights * abs_squared(1 + patterns[0]) if isinstance(kind, Gain) else weights
        # Short sums come first, so that the long ones can be in double precision at little cost.
        fields = (terms.cost, *terms.by_log_eta(), terms.stiffness)
        totals = torch.stack([x.view(shape[0], -1).sum(1) for x in fields]).double().sum(1)
        profile = weights.sum(0) if self._is_uneven else None
        return conjugate @ gradient.mT, weights.sum(1) / shape[1], profile, sums, totals

    def _groups(self, parameters: Parameters, dtype: torch.dtype, slopes: bool) -> list[Group]:
        """The phases are always taken in full precision."""
        steering, (coords, amplitude) = self.steering_at(parameters), parameters[:2]

        def work(chunk: tuple[int, Tensor]) -> Group:
            nodes, chosen = chunk
            factors = steering.factors(coords[:, chosen], slopes, nodes, dtype)
            return Group(chosen, factors, amplitude[chosen].to(dtype)[:, None, None, None, None])

        return map_blocks(work, chunks(steering, coords, amplitude.abs() * self._unit_norm(parameters), MODEL_ERROR))

    def _unit_norm(self, parameters: Parameters) -> Tensor:
        """Of an echo of amplitude 1, in deviations of the noise."""
        energy = abs_squared(self.steering.code).sum() * self.steering.pulse_energy * len(self.steering.rx_phases)
        return parameters.eta * energy.sqrt()

    def _stacked(self, groups: list[Group], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The slow factors (term, row) with their amplitudes, and the fast ones (1 or 2, term, fast)."""
        if not groups:
            none = self.steering.code.new_zeros(
                2, 0, *self.likelihood.shape[:2], self.steering.fast_samples, dtype=dtype
            )
            return none[0, ..., 0].flatten(1), none[:, :, 0, 0]
        slow = torch.cat([(group.factors.slow * group.size).flatten(0, 2).flatten(1) for group in groups])
        return slow, torch.cat([group.factors.fast.flatten(1, 3) for group in groups], 1)  # type: ignore[union-attr]

    def _over_blocks(
        self, parameters: Parameters, slow: Tensor, fast: Tensor, summarize: Callable[[_Block], Summary]
    ) -> list[Summary]:
        """In the precision of the factors."""
        whitening, width = self.likelihood.whitening(parameters.eta).to(slow.real), 2 * fast.shape[1]
        errors, shape = self.errors_of(parameters), self.likelihood.shape[:2]
        fields = [kind.field.pattern(errors[kind]).to(slow) for kind in self.distortions]
        fields = [x.expand(-1, *shape, -1).flatten(1, 2) for x in fields]

        def work(block: tuple[slice, Readings]) -> Summary:
            parts, readings = block
            rows = slice(parts.start // width, parts.stop // width)
            stages, patterns = [slow[:, rows].mT @ fast], [x[:, rows].unbind() for x in fields]
            for distortion, pattern in zip(self.distortions, patterns, strict=True):
                stages.append(distortion.applied(stages[-1], pattern))
            own = whitening if len(whitening) == 1 else whitening[parts]
            terms = readings.expand((real_parts(stages[-1]) - readings.reference).mul_(own), own)
            return summarize(_Block(rows, parts, stages, list(patterns), terms, own))

        blocks = 2 * math.ceil(slow.shape[1] * width / (4 * BLOCK_ENTRIES))  # an even number keeps two cores busy
        return map_blocks(work, self.likelihood.readings.blocks(width * -(-slow.shape[1] // blocks), whitening.dtype))

    def _signal_gradient(self, parameters: Parameters, curvature: Curvature) -> Tensor:
        by_targets = parameters.coords.new_zeros(len(self.axes) + 2, len(parameters.amplitude))

        def work(item: tuple[Group, Tensor]) -> None:
            (sources, factors, size), seen = item
            inner = factors.inner(seen)
            by_axis = (inner[1:] * size.flatten().conj()).real
            by_targets[:, sources] = torch.cat([by_axis, inner[:1].real, inner[:1].imag]).to(by_targets)

        map_blocks(work, zip(curvature.groups, curvature.seen, strict=True))
        return torch.cat([by_targets.flatten(), *(self._gradient(kind, curvature) for kind in self.impairments)])

    def _gradient(self, impairment: Impairment, at: Curvature) -> Tensor:
        if isinstance(impairment, Distortion):
            return impairment.field.gradient(at.sums[impairment][0])
        assert isinstance(impairment, ChannelErrors)
        by_pair = impairment.by_pair.new_zeros(impairment.by_pair.shape[1:])
        for group, seen in zip(at.groups, at.seen, strict=True):
            by_pair += (group.factors.by_pair(seen[0], self.steering.code) * group.size[..., 0, 0].conj()).sum(0)
        return (impairment.by_pair.conj() * by_pair).sum((1, 2)).real

    def _channel_curvature(self, errors: ChannelErrors, parameters: Parameters, at: Curvature) -> Tensor:
        """With every target taken to be alone at its range."""
        steering = self.steering_at(parameters)
        pairs = steering.pairs(parameters.coords) * parameters.amplitude[:, None, None]
        gram = torch.einsum("kms,kmt->mst", pairs.conj(), pairs) * steering.pair_gram(at.weights)
        return 2 * torch.einsum("ams,mst,bmt->ab", errors.by_pair.conj(), gram, errors.by_pair).real

    def _solver(self, impairment: Impairment, parameters: Parameters, at: Curvature) -> Callable[[Tensor], Tensor]:
        if isinstance(impairment, Distortion):
            return impairment.field.solver(at.sums[impairment][1])
        assert isinstance(impairment, ChannelErrors)
        root = cholesky(plus_identity(self._channel_curvature(impairment, parameters, at)))
        return lambda gradient: solve_factored(root, gradient[:, None])[:, 0]

    def _preconditioner(self, at: Evaluation, fixed: int) -> Callable[[Tensor], Tensor]:
        """Applies the inverse of the whole approximate curvature."""
        parameters, information = self.split(at.vector), self.information(at)
        self.hold_at_the_horizon(at, information)
        free = information[fixed:, fixed:]
        factor, last = information_factor(free), fixed + len(free) - 1
        solvers = {kind: self._solver(kind, parameters, at.curvature) for kind in self.impairments}

        def precondition(gradient: Tensor) -> Tensor:
            own = solve_factored(factor, torch.cat([gradient[fixed:last], gradient[-1:]])[:, None])[:, 0]
            steps = [solvers[kind](x) for kind, x in self.errors_of(self.split(gradient)).items()]
            return torch.cat([own.new_zeros(fixed), own[:-1], *steps, own[-1:]])

        return precondition
