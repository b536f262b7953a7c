"""The same fit for a raw frame, without its Jacobian.

An atom is a factor over (rx, pulse) times one over fast time, so the echo and the exact gradient are matrix products.
An approximate curvature preconditions L-BFGS on the exact cost, and its inverse gives the error bars. Flaws hardly
couple to the targets in so many samples, so `Fit.information` leaves them out and each is preconditioned by itself.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit, Local, Point
from torchmix.fitting.fitter import Fitter
from torchmix.fitting.flaws import DiffuseLine, Echo, Flaw, Imbalance, Offset
from torchmix.fitting.raw_curvature import (
    Factors,
    lbfgs_direction,
    line_preconditioner,
    plus_identity,
    point_information,
)
from torchmix.linalg import cholesky, information_factor, log_det, solve_factored
from torchmix.model.steering import FastTime
from torchmix.model.tensors import abs_squared, cast, real_parts
from torchmix.parallel import map_blocks
from torchmix.receiver.readings import Expansion, Readings

_BLOCK_SAMPLES = 1 << 16  # at once, to stay in the cache
_STALE = 0.15  # change of ln(eta) after which the preconditioner is formed anew
Summary = TypeVar("Summary")


class _Sums(NamedTuple):
    """Over fast time, each (..., rx, pulse). The pull is the misfit's gradient by the complex signal."""

    projected: Tensor  # the pull times each source's conjugate fast factor
    pull: Tensor
    mirrored: Tensor  # the pull times the echo
    power: Tensor  # of the echo
    weights: Tensor  # as `Local.weights`


class _Block(NamedTuple):
    """Some rows among (rx pulse), with all their fast-time samples."""

    rows: slice
    parts: slice
    echo: Tensor
    signal: Tensor
    terms: Expansion
    whitening: Tensor


class _Evaluation(NamedTuple):
    parameters: Tensor
    cost: float
    gradient: Tensor
    bend: Tensor  # the diagonal that the priors add, with the whole curvature in ln(eta) last
    sources: Factors
    sums: _Sums


class RawFitter(Fitter):
    _latest: _Evaluation | None = None  # the tests for flaws need its sums

    @property
    def fast(self) -> FastTime:
        assert self.steering.fast is not None
        return self.steering.fast

    def sources(self, point: Point, dtype: torch.dtype) -> Factors:
        """`dtype` is that of the slow factors. Phases are always taken in full precision."""
        steering, errors = self.steering_at(point), self.errors_of(point)
        (across, along), place = steering.factors(*point.place[:2]), point.place[1:]
        slow = (across * point.amplitude[:, None]).to(dtype)[..., None] * along.to(dtype)[:, None]
        sent = self.steering.code[None][:0]
        if self._lines:
            every, own = self._all_lines, torch.stack([errors[line] for line in self._lines])
            sent = every.sent(own)
            slow = torch.cat([slow, every.channels(own).to(dtype) @ sent.to(dtype)])
            place = torch.cat([place, every.place(own).mT], 1)
        parts = place.split(max(1, _BLOCK_SAMPLES // len(self.fast.sample)), 1)
        fast, by_delay = map(torch.cat, zip(*map_blocks(lambda x: self.fast.factor_and_slope(*x), parts), strict=True))
        return Factors(steering, point.place, sent, slow, fast, by_delay)

    def refit(
        self,
        parameters: Tensor,
        steps: int,
        tolerance: float,
        *,
        charged: float | None = None,
        fixed: int = 0,
        levels: tuple[float, ...] = (),
    ) -> Fit:
        """As for a range bin, but for one hypothesis. A step counts half."""
        now = anchor = self._evaluate(parameters, tolerance)
        information, precondition = self._curvature(now, fixed)
        history: list[tuple[Tensor, Tensor]] = []
        for step in range(2 * steps + 1):
            if abs(float(now.parameters[-1] - anchor.parameters[-1])) > _STALE:
                anchor, history, (information, precondition) = now, [], self._curvature(now, fixed)
            direction = lbfgs_direction(now.gradient, history, precondition)
            remaining = float(direction @ now.gradient) / 2
            if (
                not remaining > tolerance
                or step == 2 * steps
                or (better := self._line_search(now, direction, tolerance)) is None
            ):
                break
            move, change = better.parameters - now.parameters, better.gradient - now.gradient
            history += [(move, change)] if move @ change > 0 else []
            now = better
        if now is not anchor:
            information = self._information(now)
        return Fit(
            self,
            now.parameters,
            parameters.new_tensor(now.cost),
            now.gradient,
            information,
            parameters.new_tensor(remaining),
        )

    def localize(self, fit: Fit) -> Local:
        sources, readings = self.sources(fit.point, fit.point.amplitude.dtype), self.likelihood.readings
        signal = sources.slow.new_empty(self.likelihood.shape)
        is_plain = readings.half_width is None and readings.floor is None  # the last three terms are then known
        fields = [torch.empty_like(readings.reference) for _ in range(4 if is_plain else len(Expansion._fields))]

        def store(block: _Block) -> None:
            signal.flatten(0, 1)[block.rows] = block.signal
            for field, values in zip(fields, block.terms, strict=False):
                field[block.parts] = values

        self._over_blocks(fit.point, sources, store)
        terms = Expansion(*fields, *[fields[0], readings.values, readings.values] * is_plain)
        echo, none = (
            Echo(sources.steering, fit.point.place[0], fit.point.place[1], fit.point.amplitude, signal),
            terms.gap.new_zeros(1).expand_as(terms.gap),
        )
        return Local(
            self.likelihood,
            echo,
            signal,
            terms,
            self.likelihood.whitening(fit.point.eta),
            none[None],
            terms.slope,
            none,
        )

    def flaw_terms(self, fit: Fit, flaw: Flaw) -> tuple[Tensor, Tensor]:
        return self._flaw_terms(flaw, fit.parameters.new_zeros(flaw.size), fit.point, *self._sums_at(fit))

    def occam(self, fit: Fit, flaw: Flaw) -> float:
        if isinstance(flaw, DiffuseLine):
            energy = 2 * flaw.spread**2 * self.fast.energy * fit.local.weights @ abs_squared(self.steering.code).mT
            return float(energy.log1p().sum())
        information = self._flaw_terms(flaw, self.errors_of(fit.point)[flaw], fit.point, *self._sums_at(fit))[1]
        return float(log_det(cholesky(plus_identity(information)))) / 2

    @cached_property
    def _lines(self) -> list[DiffuseLine]:
        return [flaw for flaw in self.flaws if isinstance(flaw, DiffuseLine)]

    def _sums_at(self, fit: Fit) -> tuple[Factors, _Sums]:
        if self._latest is None or self._latest.parameters is not fit.parameters:
            self._evaluate(fit.parameters, 1.0)
        assert self._latest is not None
        return self._latest.sources, self._latest.sums

    def _over_blocks(self, point: Point, sources: Factors, summarize: Callable[[_Block], Summary]) -> list[Summary]:
        """In the precision of the slow factors."""
        slow, fast = sources.slow.flatten(1).mT, sources.fast.to(sources.slow)
        whitening, width = self.likelihood.whitening(point.eta).to(slow.real), 2 * fast.shape[1]
        offset, image = (self._combined(point, kind) for kind in (Offset, Imbalance))

        def work(block: tuple[slice, Readings]) -> Summary:
            parts, readings = block
            rows = slice(parts.start // width, parts.stop // width)
            signal = echo = slow[rows] @ fast
            signal = signal if image is None else signal + image[rows].to(echo) * echo.conj()
            signal = signal if offset is None else signal + offset[rows].to(echo)
            own = whitening if len(whitening) == 1 else whitening[parts]
            terms = readings.expand((real_parts(signal) - readings.reference).mul_(own), own)
            return summarize(_Block(rows, parts, echo, signal, terms, own))

        size = width * max(1, 2 * _BLOCK_SAMPLES // width)
        return map_blocks(work, self.likelihood.readings.blocks(size, whitening.dtype))

    def _combined(self, point: Point, kind: type[Offset | Imbalance]) -> Tensor | None:
        """(rx pulse, 1): the sum over the flaws of one kind."""
        terms = [flaw.combined(e) for flaw, e in self.errors_of(point).items() if isinstance(flaw, kind)]
        return sum(term.expand(self.likelihood.shape[:2]) for term in terms).reshape(-1, 1) if terms else None  # type: ignore[union-attr]

    def _evaluate(self, parameters: Tensor, tolerance: float) -> _Evaluation:
        """In single precision, if that rounds the cost by much less than `tolerance` nats."""
        point = self.split(parameters)
        # Each gap is off by about two roundings of the signal, and its slope is about 1.
        rounding = 2 * torch.finfo(torch.float32).eps * float(point.eta) * math.prod(self.likelihood.shape) ** 0.5
        sources = self.sources(point, torch.complex64 if 8 * rounding < tolerance else point.amplitude.dtype)
        bank, slow = torch.cat([sources.fast, sources.by_delay]).to(sources.slow), sources.slow.flatten(1)
        image = self._combined(point, Imbalance)

        def summarize(block: _Block) -> tuple[_Sums, Tensor, Tensor]:
            rows, _, echo, _, terms, whitening = block
            pull = torch.view_as_complex((terms.slope * whitening).view(*echo.shape, 2))
            by_echo = pull if image is None else pull + image[rows].to(pull) * pull.conj()
            seen, seen_by_delay = (by_echo @ bank.mH).mT.unflatten(0, (2, len(slow)))
            weights = (terms.curvature * whitening**2).view(len(echo), -1).mean(1) / 2
            power = torch.linalg.vector_norm(real_parts(echo, 1), dim=1).square()
            noise_slope = torch.addcmul(terms.resolved, terms.gap, terms.slope, value=-1)
            parts = (terms.cost, noise_slope, terms.lever.square().mul_(terms.curvature), terms.stiffness)
            # Short sums come first, so that the long ones can be in double precision at little cost.
            totals = torch.stack([x.view(len(echo), -1).sum(1) for x in parts]).double().sum(1)
            sums = _Sums(seen, pull.sum(1), (pull * echo).sum(1), power, weights)
            return sums, (slow[:, rows].conj() * seen_by_delay).sum(1).real, totals

        parts, by_delay, totals = zip(*self._over_blocks(point, sources, summarize), strict=True)
        projected, *others = (
            torch.cat(x, -1).unflatten(-1, self.likelihood.shape[:2]) for x in zip(*parts, strict=True)
        )
        sums = _Sums(projected, *(cast(x, None, parameters.dtype) for x in others))
        misfit, noise_pull, noise_bend, stiffness = torch.stack(totals).sum(0)
        cost, gradient, bend = self.priors(parameters, stiffness.to(parameters), len(parameters) - 1)
        gradient[:-1] += self._signal_gradient(point, sources, sums, torch.stack(by_delay).to(parameters).sum(0))
        if not self.noise_is_fixed:
            gradient[-1], bend[-1] = gradient[-1] - noise_pull, bend[-1] + noise_bend
        self._latest = _Evaluation(parameters, float(misfit) + float(cost), gradient, bend, sources, sums)
        return self._latest

    def _signal_gradient(self, point: Point, sources: Factors, sums: _Sums, by_delay: Tensor) -> Tensor:
        count, steering, seen = len(point.amplitude), sources.steering, sums.projected
        across, transmit, rotation = (x.conj() for x in steering.phasors(*point.place[:2]))
        beams = (across.to(seen)[:, None] @ seen[:count])[:, 0] * rotation  # (point, pulse)
        sent, size = transmit @ steering.code.conj(), point.amplitude.conj()
        by_rx = (seen[:count] @ (sent * rotation).to(seen)[..., None])[..., 0] * across  # (point, rx)
        by_tx = beams @ steering.code.mH * transmit
        turns = [
            by_rx @ steering.rx_slope.to(size) + by_tx @ steering.tx_slope.to(size),
            (beams * sent) @ steering.pulse.to(size),
        ]
        pieces = [*((size * x).imag for x in turns), by_delay[:count], by_rx.sum(1).real, by_rx.sum(1).imag]
        lines = self._line_gradients(sources, seen[count:], by_delay[count:])
        for flaw, errors in self.errors_of(point).items():
            if isinstance(flaw, DiffuseLine):
                pieces.append(lines[flaw])
            elif flaw.steers:
                by_code = (size[:, None] * transmit).mT @ beams * steering.code.conj()
                pieces.append(flaw.chained(size @ by_rx, by_code, errors))
            else:
                pieces.append(self._flaw_terms(flaw, errors, point, sources, sums)[0])
        return torch.cat(pieces)

    def _line_gradients(self, sources: Factors, seen: Tensor, by_delay: Tensor) -> dict[Flaw, Tensor]:
        if not self._lines:
            return {}
        by_channels = (seen @ sources.sent.to(seen).mH).flatten(1) * self._spreads[:, None]
        by_turn = (sources.slow[-len(seen) :].conj() * seen).sum(1).imag.to(by_delay) @ sources.steering.pulse
        by_place = torch.stack([by_turn * self.cell[1], by_delay * self.cell[2]], 1)
        return dict(zip(self._lines, torch.cat([by_channels.real, by_channels.imag, by_place], 1), strict=True))

    @cached_property
    def _all_lines(self) -> DiffuseLine:
        return DiffuseLine.stacked(self._lines)

    @cached_property
    def _spreads(self) -> Tensor:
        return self._all_lines.spread.flatten() if self._lines else self.first_eta.new_zeros(0)

    def _flaw_terms(
        self, flaw: Flaw, errors: Tensor, point: Point, sources: Factors, sums: _Sums
    ) -> tuple[Tensor, Tensor]:
        """Its gradient, and its curvature with every target taken to be alone at its range."""

        def terms(rows: Tensor, pull: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            gradient = (real_parts(rows) @ real_parts(pull.to(rows).contiguous())[..., None]).sum(0)[:, 0]
            scaled = real_parts(rows) * (2 * weights).sqrt().repeat_interleave(2)
            return gradient, (scaled @ scaled.mT).sum(0)

        def of_targets(chosen: Tensor) -> tuple[Tensor, Tensor]:
            sine, doppler, amplitude = (x[chosen, None] for x in (*point.place[:2], point.amplitude))
            echo = Echo(sources.steering, sine, doppler, amplitude, sources.slow[chosen].to(amplitude))
            rows = flaw.rows(echo, errors.expand(len(chosen), -1))
            return terms(rows, sums.projected[chosen], sums.weights * self.fast.energy)

        if flaw.steers:
            at_once = max(1, _BLOCK_SAMPLES // (flaw.size * sums.weights.numel()))
            chunks = torch.arange(len(point.amplitude), device=errors.device).split(at_once)
            gradients, curvatures = zip(*map_blocks(of_targets, chunks), strict=True)
            return torch.stack(gradients).sum(0), torch.stack(curvatures).sum(0)
        unit = Echo(sources.steering, point.place[0], point.place[1], point.amplitude, torch.ones_like(sums.pull))
        pull, energy = (
            (sums.mirrored, sums.power) if isinstance(flaw, Imbalance) else (sums.pull, len(self.fast.sample))
        )
        return terms(flaw.rows(unit, errors)[None], pull[None], sums.weights * energy)

    def _information(self, at: _Evaluation) -> Tensor:
        return point_information(at.sources, self.split(at.parameters).amplitude, at.sums.weights, at.bend)

    def _curvature(self, at: _Evaluation, fixed: int) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`_information`, and a function that applies the inverse of the whole approximate curvature."""
        point, information = self.split(at.parameters), self._information(at)
        # Damping keeps the steps of nearly redundant parameters within the reach of the quadratic model.
        free, last = information[fixed:, fixed:], len(information) - 1
        factor = information_factor(free + 1e-6 * torch.diag(free.diagonal()))
        others = {
            flaw: cholesky(plus_identity(self._flaw_terms(flaw, errors, point, at.sources, at.sums)[1]))
            for flaw, errors in self.errors_of(point).items()
            if not isinstance(flaw, DiffuseLine)
        }
        for_lines = line_preconditioner(at.sources, self._spreads, at.sums.weights, self.cell)

        def precondition(gradient: Tensor) -> Tensor:
            own = solve_factored(factor, torch.cat([gradient[fixed:last], gradient[-1:]])[:, None])[:, 0]
            errors = self.errors_of(self.split(gradient))
            steps = {flaw: torch.cholesky_solve(errors[flaw][:, None], root)[:, 0] for flaw, root in others.items()}
            if self._lines:
                steps |= dict(
                    zip(self._lines, for_lines(torch.stack([errors[line] for line in self._lines])), strict=True)
                )
            return torch.cat([own.new_zeros(fixed), own[:-1], *(steps[flaw] for flaw in self.flaws), own[-1:]])

        return information, precondition

    def _line_search(self, now: _Evaluation, direction: Tensor, tolerance: float) -> _Evaluation | None:
        count = now.sources.place.shape[1]
        reach = now.parameters.new_tensor(self.cell).repeat_interleave(count) / 2
        for length in (1, 0.3, 0.1, 0.02, 0.002):
            step = -length * direction
            step[: 3 * count] = step[: 3 * count].clamp(-reach, reach)
            # For values alone, this is the step to the best noise level.
            step[-1] = step[-1].clamp(-0.8, 0.95).atanh()
            parameters = now.parameters + step
            parameters[:count].clamp_(-1, 1)
            if (trial := self._evaluate(parameters, tolerance)).cost < now.cost:
                return trial
        return None
