"""The objective without its Jacobian, for captures with many samples a pulse.

The echo and the gradient are matrix products of the atoms' factors. With the likelihood's curvature averaged over fast
time, and the band taken as narrow, the Gauss-Newton matrix is a Hadamard product of small Gram matrices. It
preconditions L-BFGS, and its inverse gives the error bars. Impairments and clutter hardly couple to the targets in so
many samples, so each is preconditioned by itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmix.fitting.clutter import clutter_preconditioner
from torchmix.fitting.impairments import ChannelErrors, Distortion, Impairment
from torchmix.fitting.lbfgs import Lbfgs
from torchmix.fitting.local import Local, Terms, chunks
from torchmix.fitting.objective import Evaluation, Objective, Parameters
from torchmix.fitting.settings import BLOCK_ENTRIES, FINE, MODEL_ERROR
from torchmix.linalg import cholesky, information_factor, log_det, plus_identity, solve_factored
from torchmix.model.factors import Factors
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.parallel import map_blocks
from torchmix.receiver.readings import Expansion, Readings

Summary = TypeVar("Summary")


class _Group(NamedTuple):
    """Some sources with the same number of nodes."""

    sources: Tensor
    factors: Factors
    size: Tensor  # their amplitudes, or for clutter cells what is sent through their gains, to multiply `slow` by
    is_clutter: bool


class _Block(NamedTuple):
    """Some rows among (rx pulse), with all their fast-time samples."""

    rows: slice
    parts: slice
    echo: Tensor
    signal: Tensor
    expansion: Expansion
    whitening: Tensor


class _Curvature(NamedTuple):
    """What an evaluation leaves behind, from which its curvature follows."""

    diagonal: Tensor  # that the priors add, with the whole curvature in ln(eta) last
    weights: Tensor  # as `Local.weights`, but of a change of the signal
    window: Tensor
    groups: list[_Group]
    seen: list[Tensor]  # for each group, the gradient by the echo as `Factors.inner` takes it
    sums: dict[Distortion, Tensor]

    @property
    def echo_weights(self) -> Tensor:
        return self.weights * self.window**2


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
        groups, distortions = self._groups(parameters, dtype, slopes=True), self.distortions(parameters)
        slow, bank = self._stacked(groups, dtype)
        conjugate = bank.flatten(0, 1).conj().resolve_conj()

        def summarize(block: _Block) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
            rows, _, echo, _, terms, whitening = block
            by_echo = by_signal = torch.view_as_complex((terms.slope * whitening).view(*echo.shape, 2))
            for distortion, factor in distortions.items():
                carrier = distortion.carrier(factor.flatten()[rows, None].to(echo).conj() * by_signal)
                by_echo = by_echo if carrier is None else by_echo + carrier
            # Short sums come first, so that the long ones can be in double precision at little cost.
            fields = (terms.cost, *terms.by_log_eta(), terms.stiffness, terms.curvature * whitening**2)
            by_row = torch.stack([x.view(len(echo), -1).sum(1) for x in fields]).double()
            sums = [distortion.sums(by_signal, echo) for distortion in distortions]
            return conjugate @ by_echo.mT, by_row[4] / (4 * echo.shape[1]), sums, by_row[:4].sum(1)

        seen, weights, sums, totals = zip(*self._over_blocks(parameters, slow, bank[0], summarize), strict=True)
        misfit, noise_slope, noise_curvature, stiffness = torch.stack(totals).sum(0)
        cost, gradient, diagonal = self.priors(vector.double(), stiffness, corrected)
        if not self.noise_is_fixed:
            gradient[-1], diagonal[-1] = gradient[-1] + noise_slope, diagonal[-1] + noise_curvature - stiffness
        shape, sizes = self.likelihood.shape[:2], [group.factors.fast[0, ..., 0].numel() for group in groups]  # type: ignore[index]
        by_group = torch.cat(seen, 1).unflatten(0, bank.shape[:2]).split_with_sizes(sizes, 1) if groups else ()
        curvature = _Curvature(
            diagonal.to(vector),
            torch.cat(weights).view(shape).to(vector),
            self.window(parameters),
            groups,
            [x.reshape(*g.factors.fast.shape[:-1], *shape) for g, x in zip(groups, by_group, strict=True)],  # type: ignore[union-attr]
            {kind: torch.cat([part[k] for part in sums], 1) for k, kind in enumerate(distortions)},
        )
        gradient[:-1] += self._signal_gradient(parameters, curvature)
        return Evaluation(vector, misfit + cost, gradient.to(vector), curvature)

    def descent(self, at: Evaluation, fixed: int) -> Lbfgs:
        return Lbfgs(self, lambda anchor: self._preconditioner(anchor, fixed))

    def information(self, at: Evaluation) -> Tensor:
        """Of the targets and ln(eta) alone."""
        parameters, own = self.split(at.vector), len(at.vector) - 1 - self.errors
        information = torch.diag(torch.cat([at.curvature.diagonal[:own], at.curvature.diagonal[-1:]]))
        if own:
            factors = self.steering_at(parameters).factors(parameters.coords, True, 1, torch.complex64)
            information[:-1, :-1] += factors.information(at.curvature.echo_weights, parameters.amplitude)
            # This outweighs single precision's rounding, and keeps steps of nearly redundant parameters short.
            information.diagonal().mul_(1 + 1e-5)
        return information

    def localize(self, at: Evaluation, information: Tensor) -> Local:
        parameters, readings = self.split(at.vector), self.likelihood.readings
        groups = self._groups(parameters, parameters.amplitude.dtype, slopes=False)
        slow, fast = self._stacked(groups, parameters.amplitude.dtype)
        echo = slow.new_empty(self.likelihood.shape)
        signal = torch.empty_like(echo) if self.distortions(parameters) else echo
        is_plain = readings.half_width is None and readings.floor is None  # the last three terms are then known
        fields = [torch.empty_like(readings.reference) for _ in range(4 if is_plain else len(Expansion._fields))]

        def store(block: _Block) -> None:
            echo.flatten(0, 1)[block.rows], signal.flatten(0, 1)[block.rows] = block.echo, block.signal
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
            self.window(parameters),
            lambda: sources,
        )

    def score(self, at: Evaluation, local: Local, impairments: Sequence[Impairment]) -> tuple[Tensor, Tensor]:
        residual = local.residual
        if local.window.numel() > 1:
            residual = self.likelihood.as_samples(local.slope * local.whitening / -2)
        kinds = {type(kind).carrier: kind for kind in impairments if isinstance(kind, Distortion)}
        echo, signs = local.echo.to(residual), residual.new_tensor([[-2], [1]])
        shared = {carrier: kind.sums(residual, echo).flatten(1) * signs for carrier, kind in kinds.items()}
        sums = {kind: shared[type(kind).carrier] for kind in impairments if isinstance(kind, Distortion)}
        parameters, curvature = self.split(at.vector), at.curvature._replace(sums=sums)
        gradients, blocks = zip(
            *(self._impairment_terms(kind, parameters, curvature) for kind in impairments), strict=True
        )
        return torch.cat(gradients), torch.block_diag(*blocks)

    def occam(self, at: Evaluation) -> float:
        parameters, steering = self.split(at.vector), self.steering
        own = (self._impairment_terms(kind, parameters, at.curvature)[1] for kind in self.impairments)
        energy = 2 * steering.pair_gram(at.curvature.echo_weights).diagonal(dim1=1, dim2=2).real
        of_clutter = (self.clutter.spread[:, None, None] ** 2 * energy).log1p().sum()
        return float(sum(log_det(cholesky(plus_identity(matrix))) / 2 for matrix in own) + of_clutter)

    def _groups(self, parameters: Parameters, dtype: torch.dtype, slopes: bool) -> list[_Group]:
        """The targets and then the clutter cells. Their phases are always taken in full precision."""
        steering, count = self.steering_at(parameters), len(parameters.amplitude)
        sites, gains = self.clutter.at(self.clutter_errors(parameters))
        unit = parameters.eta * (abs_squared(steering.code).sum() * steering.pulse_energy * gains.shape[1]).sqrt()

        error = 1 if self.clutter.is_deep else MODEL_ERROR  # clutter is no truer to its model than that

        def of_kind(model: Steering, coords: Tensor, size: Tensor, is_clutter: bool) -> list[_Group]:
            def work(chunk: tuple[int, Tensor]) -> _Group:
                nodes, chosen = chunk
                factors = model.factors(coords[:, chosen], slopes, nodes, dtype)
                if is_clutter:
                    return _Group(chosen + count, factors, self.steering.sent(gains[chosen].to(dtype))[:, None], True)
                return _Group(chosen, factors, parameters.amplitude[chosen].to(dtype)[:, None, None, None, None], False)

            return map_blocks(work, chunks(model, coords, size * unit, error))

        points = of_kind(steering, parameters.coords, parameters.amplitude.abs(), False)
        if not self.clutter.cells:
            return points
        return points + of_kind(self.steering.without_array, sites, abs_squared(gains).mean((1, 2)).sqrt(), True)

    def _stacked(self, groups: list[_Group], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The slow factors (term, row) with their amplitudes, and the fast ones (1 or 2, term, fast)."""
        if not groups:
            none = self.steering.code.new_zeros(2, 0, *self.likelihood.shape, dtype=dtype)
            return none[0, ..., 0].flatten(1), none[:, :, 0, 0]
        slow = torch.cat([(group.factors.slow * group.size).flatten(0, 2).flatten(1) for group in groups])
        return slow, torch.cat([group.factors.fast.flatten(1, 3) for group in groups], 1)  # type: ignore[union-attr]

    def _over_blocks(
        self, parameters: Parameters, slow: Tensor, fast: Tensor, summarize: Callable[[_Block], Summary]
    ) -> list[Summary]:
        """In the precision of the factors."""
        whitening, width = self.likelihood.whitening(parameters.eta).to(slow.real), 2 * fast.shape[1]
        distortions = {kind: factor.reshape(-1, 1).to(slow) for kind, factor in self.distortions(parameters).items()}

        def work(block: tuple[slice, Readings]) -> Summary:
            parts, readings = block
            rows = slice(parts.start // width, parts.stop // width)
            signal = echo = slow[:, rows].mT @ fast
            for distortion, factor in distortions.items():
                carrier = distortion.carrier(echo)
                signal = signal + (factor[rows] if carrier is None else factor[rows] * carrier)
            own = whitening if len(whitening) == 1 else whitening[parts]
            terms = readings.expand((real_parts(signal) - readings.reference).mul_(own), own)
            return summarize(_Block(rows, parts, echo, signal, terms, own))

        blocks = 2 * math.ceil(slow.shape[1] * width / (4 * BLOCK_ENTRIES))  # an even number keeps two cores busy
        return map_blocks(work, self.likelihood.readings.blocks(width * -(-slow.shape[1] // blocks), whitening.dtype))

    def _signal_gradient(self, parameters: Parameters, curvature: _Curvature) -> Tensor:
        clutter, count = self.clutter, len(parameters.amplitude)
        by_targets = parameters.coords.new_zeros(len(self.axes) + 2, count)
        by_gains, by_sites = torch.zeros_like(clutter.mean), torch.zeros_like(clutter.centre)

        def work(item: tuple[_Group, Tensor]) -> None:
            (sources, factors, size, is_clutter), seen = item
            if is_clutter:
                by_pair = self.steering.by_pair((seen[0] * factors.slow.conj()).sum(1))
                by_gains[sources - count] = by_pair * clutter.spread[sources - count, None, None]
                common = (seen * size.conj()).sum((-3, -2), keepdim=True)
                by_sites[sources - count] = factors.inner(common)[1:].real.mT * clutter.step[sources - count]
            else:
                inner = factors.inner(seen)
                by_axis = (inner[1:] * size.flatten().conj()).real
                by_targets[:, sources] = torch.cat([by_axis, inner[:1].real, inner[:1].imag]).to(by_targets)

        map_blocks(work, zip(curvature.groups, curvature.seen, strict=True))
        by_errors = (self._impairment_terms(kind, parameters, curvature)[0] for kind in self.impairments)
        return torch.cat([by_targets.flatten(), *by_errors, clutter.joined(by_gains, by_sites)])

    def _impairment_terms(
        self, impairment: Impairment, parameters: Parameters, at: _Curvature
    ) -> tuple[Tensor, Tensor]:
        """Its gradient, and its curvature with every target taken to be alone at its range."""
        if isinstance(impairment, Distortion):
            rows = impairment.patterns.expand(-1, *at.weights.shape).flatten(1).conj()
            gradient, energy = at.sums[impairment].to(rows)
            return (rows @ gradient).real, 2 * ((rows * (energy * at.weights.flatten())) @ rows.mH).real
        assert isinstance(impairment, ChannelErrors)
        steering, rows = self.steering_at(parameters), impairment.by_pair
        by_pair = rows.new_zeros(rows.shape[1:])
        for group, seen in zip(at.groups, at.seen, strict=True):
            if not group.is_clutter:
                by_pair += (group.factors.by_pair(seen[0], steering.code) * group.size[..., 0, 0].conj()).sum(0)
        pairs = steering.pairs(parameters.coords) * parameters.amplitude[:, None, None]
        gram = torch.einsum("kms,kmt->mst", pairs.conj(), pairs) * steering.pair_gram(at.echo_weights)
        curvature = torch.einsum("ams,mst,bmt->ab", rows.conj(), gram, rows)
        return (rows.conj() * by_pair).sum((1, 2)).real, 2 * curvature.real

    def _preconditioner(self, at: Evaluation, fixed: int) -> Callable[[Tensor], Tensor]:
        """Applies the inverse of the whole approximate curvature."""
        parameters, free = self.split(at.vector), self.information(at)[fixed:, fixed:]
        factor, last = information_factor(free), fixed + len(free) - 1
        terms = {kind: self._impairment_terms(kind, parameters, at.curvature)[1] for kind in self.impairments}
        roots = {kind: cholesky(plus_identity(matrix)) for kind, matrix in terms.items()}
        errors, weights = self.clutter_errors(parameters), at.curvature.echo_weights
        for_clutter = clutter_preconditioner(self.clutter, errors, self.steering, weights) if len(errors) else None

        def precondition(gradient: Tensor) -> Tensor:
            own = solve_factored(factor, torch.cat([gradient[fixed:last], gradient[-1:]])[:, None])[:, 0]
            parts = self.split(gradient)
            steps = [solve_factored(roots[kind], x[:, None])[:, 0] for kind, x in self.errors_of(parts).items()]
            steps += [for_clutter(self.clutter_errors(parts))] if for_clutter else []
            return torch.cat([own.new_zeros(fixed), own[:-1], *steps, own[-1:]])

        return precondition
