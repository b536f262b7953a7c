"""The same fit for a raw frame, without its Jacobian.

An atom is a factor over (rx, pulse) times one over fast time, so the echo and the exact gradient are matrix products.
An approximate curvature preconditions L-BFGS on the exact cost, and its inverse gives the error bars. Flaws hardly
couple to the targets in so many samples, so `Fit.information` leaves them out and each is preconditioned by itself.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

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
from torchmix.linalg import cholesky, information_factor, log_det
from torchmix.model.steering import FastTime
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.readings import Expansion, Readings

_BLOCK_SAMPLES = 1 << 15  # at once, to stay in the cache
_STALE = 0.15  # change of ln(eta) after which the preconditioner is formed anew


class _Sums(NamedTuple):
    """Over fast time, each (..., rx, pulse). The pull is the misfit's gradient by the complex signal."""

    projected: Tensor  # the pull times each source's conjugate fast factor, and then its derivative's
    pull: Tensor
    mirrored: Tensor  # the pull times the echo
    power: Tensor  # of the echo
    weights: Tensor  # as `Local.weights`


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

    def sources(self, point: Point) -> Factors:
        steering, errors = self.steering_at(point), self.errors_of(point)
        atoms, place = steering.atoms_and_slopes(*point.place[:2]), point.place[1:]
        slow, sent = atoms[0] * point.amplitude[:, None, None], self.steering.code[None][:0]
        if self._lines:
            every, own = self._all_lines, torch.stack([errors[line] for line in self._lines])
            sent = every.sent(own)
            slow, place = torch.cat([slow, every.channels(own) @ sent]), torch.cat([place, every.place(own).mT], 1)
        return Factors(
            steering, atoms, sent, slow, self.fast.factor(*place), self.fast.factor(place[0], place[1], slope=True)
        )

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
        now = anchor = self._evaluate(parameters)
        information, precondition = self._curvature(now, fixed)
        history: list[tuple[Tensor, Tensor]] = []
        for step in range(2 * steps + 1):
            if abs(float(now.parameters[-1] - anchor.parameters[-1])) > _STALE:
                anchor, history, (information, precondition) = now, [], self._curvature(now, fixed)
            direction = lbfgs_direction(now.gradient, history, precondition)
            remaining = float(direction @ now.gradient) / 2
            if not remaining > tolerance or step == 2 * steps or (better := self._line_search(now, direction)) is None:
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
        sources = self.sources(fit.point)
        blocks = list(self._blocks(fit.point, sources))
        signal = torch.cat([signal for _, _, signal, _, _ in blocks]).view(self.likelihood.shape)
        terms = Expansion(*map(torch.cat, zip(*(terms for _, _, _, terms, _ in blocks), strict=True)))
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

    @cached_property
    def _readings(self) -> list[tuple[slice, slice, Readings]]:
        """For each block of pulses: its rows among (rx pulse), its parts, and the kinds of reading that it has."""
        receivers, pulses, fast = self.likelihood.shape
        at_once, blocks = max(1, _BLOCK_SAMPLES // fast), []
        for first in range(0, receivers * pulses, at_once):
            rows = slice(first, min(first + at_once, receivers * pulses))
            parts = slice(2 * fast * rows.start, 2 * fast * rows.stop)
            blocks.append((rows, parts, self.likelihood.readings.select(parts).pruned()))
        return blocks

    def _sums_at(self, fit: Fit) -> tuple[Factors, _Sums]:
        if self._latest is None or self._latest.parameters is not fit.parameters:
            self._evaluate(fit.parameters)
        assert self._latest is not None
        return self._latest.sources, self._latest.sums

    def _blocks(self, point: Point, sources: Factors) -> Iterator[tuple[slice, Tensor, Tensor, Expansion, Tensor]]:
        """The rows of each block, its echo and its signal (row, fast), its misfit, and its whitening."""
        whitening, slow = self.likelihood.whitening(point.eta), sources.slow.flatten(1).mT
        offset, image = (self._combined(point, kind) for kind in (Offset, Imbalance))
        for rows, parts, readings in self._readings:
            signal = echo = slow[rows] @ sources.fast
            signal = signal if image is None else signal + image[rows] * echo.conj()
            signal = signal if offset is None else signal + offset[rows]
            own = whitening if len(whitening) == 1 else whitening[parts]
            yield rows, echo, signal, readings.expand((real_parts(signal) - readings.reference) * own, own), own

    def _combined(self, point: Point, kind: type[Offset | Imbalance]) -> Tensor | None:
        """(rx pulse, 1): the sum over the flaws of one kind."""
        terms = [flaw.combined(e) for flaw, e in self.errors_of(point).items() if isinstance(flaw, kind)]
        return sum(term.expand(self.likelihood.shape[:2]) for term in terms).reshape(-1, 1) if terms else None  # type: ignore[union-attr]

    def _evaluate(self, parameters: Tensor) -> _Evaluation:
        point = self.split(parameters)
        sources, image = self.sources(point), self._combined(point, Imbalance)
        bank, totals, blocks = torch.cat([sources.fast, sources.by_delay]).mH.resolve_conj(), [], []
        for rows, echo, _, terms, whitening in self._blocks(point, sources):
            pull = torch.view_as_complex((terms.slope * whitening).view(*echo.shape, 2))
            by_echo = pull if image is None else pull + image[rows] * pull.conj()
            weights = (terms.curvature * whitening**2).view(len(echo), -1).mean(1) / 2
            blocks.append(((by_echo @ bank), pull.sum(1), (pull * echo).sum(1), abs_squared(echo).sum(1), weights))
            noise_slope = terms.gap @ terms.slope - terms.resolved.sum()
            totals.append(
                torch.stack([terms.misfit, noise_slope, terms.lever.square() @ terms.curvature, terms.stiffness.sum()])
            )
        sums = _Sums(
            *(
                torch.cat(field).movedim(0, -1).unflatten(-1, self.likelihood.shape[:2])
                for field in zip(*blocks, strict=True)
            )
        )
        misfit, noise_slope, noise_bend, stiffness = torch.stack(totals).sum(0, dtype=torch.float64)
        cost, gradient, bend = self.priors(parameters, stiffness.to(parameters), len(parameters) - 1)
        gradient[:-1] += self._signal_gradient(point, sources, sums)
        if not self.noise_is_fixed:
            gradient[-1], bend[-1] = gradient[-1] + noise_slope, bend[-1] + noise_bend
        self._latest = _Evaluation(parameters, float(misfit) + float(cost), gradient, bend, sources, sums)
        return self._latest

    def _signal_gradient(self, point: Point, sources: Factors, sums: _Sums) -> Tensor:
        count, (seen, seen_by_delay) = len(point.amplitude), sums.projected.unflatten(0, (2, len(sources.slow)))
        by_amplitude, by_sine, by_doppler = (sources.atoms.conj() * seen[:count]).sum((-2, -1))
        by_delay = (sources.slow.conj() * seen_by_delay).sum((1, 2)).real
        pieces = [(point.amplitude.conj() * x).real for x in (by_sine, by_doppler)] + [
            by_delay[:count],
            by_amplitude.real,
            by_amplitude.imag,
        ]
        lines = {}
        if self._lines:
            by_channels = (seen[count:] @ sources.sent.mH).flatten(1) * self._spreads[:, None]
            by_turn = (sources.slow[count:].conj() * seen[count:]).sum(1).imag @ sources.steering.pulse
            by_place = torch.stack([by_turn * self.cell[1], by_delay[count:] * self.cell[2]], 1)
            lines = dict(zip(self._lines, torch.cat([by_channels.real, by_channels.imag, by_place], 1), strict=True))
        for flaw, errors in self.errors_of(point).items():
            pieces.append(
                lines[flaw]
                if isinstance(flaw, DiffuseLine)
                else self._flaw_terms(flaw, errors, point, sources, sums, curved=False)[0]
            )
        return torch.cat(pieces)

    @cached_property
    def _all_lines(self) -> DiffuseLine:
        return DiffuseLine.stacked(self._lines)

    @cached_property
    def _spreads(self) -> Tensor:
        return self._all_lines.spread.flatten() if self._lines else self.first_eta.new_zeros(0)

    def _flaw_terms(
        self, flaw: Flaw, errors: Tensor, point: Point, sources: Factors, sums: _Sums, curved: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Its gradient, and its curvature with every target taken to be alone at its range."""
        count, weights = len(point.amplitude), sums.weights
        if flaw.steers:
            sine, doppler, amplitude = (x[:, None] for x in (*point.place[:2], point.amplitude))
            rows = flaw.rows(
                Echo(sources.steering, sine, doppler, amplitude, sources.slow[:count]), errors.expand(count, -1)
            )
            pull, weights = sums.projected[:count], weights * self.fast.energy
        else:
            rows = flaw.rows(
                Echo(sources.steering, point.place[0], point.place[1], point.amplitude, torch.ones_like(sums.pull)),
                errors,
            )[None]
            is_image = isinstance(flaw, Imbalance)
            pull, weights = (
                (sums.mirrored if is_image else sums.pull)[None],
                weights * (sums.power if is_image else len(self.fast.sample)),
            )
        gradient = (real_parts(rows) @ real_parts(pull.contiguous())[..., None]).sum(0)[:, 0]
        if not curved:
            return gradient, gradient
        rows = real_parts(rows * (2 * weights).sqrt())
        return gradient, (rows @ rows.mT).sum(0)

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
            own = torch.cholesky_solve(torch.cat([gradient[fixed:last], gradient[-1:]])[:, None], factor)[:, 0]
            errors = self.errors_of(self.split(gradient))
            steps = {flaw: torch.cholesky_solve(errors[flaw][:, None], root)[:, 0] for flaw, root in others.items()}
            if self._lines:
                steps |= dict(
                    zip(self._lines, for_lines(torch.stack([errors[line] for line in self._lines])), strict=True)
                )
            return torch.cat([own.new_zeros(fixed), own[:-1], *(steps[flaw] for flaw in self.flaws), own[-1:]])

        return information, precondition

    def _line_search(self, now: _Evaluation, direction: Tensor) -> _Evaluation | None:
        count = now.sources.atoms.shape[1]
        reach = now.parameters.new_tensor(self.cell).repeat_interleave(count) / 2
        for length in (1, 0.3, 0.1, 0.02, 0.002):
            step = -length * direction
            step[: 3 * count] = step[: 3 * count].clamp(-reach, reach)
            # For values alone, this is the step to the best noise level.
            step[-1] = step[-1].clamp(-0.8, 0.95).atanh()
            parameters = now.parameters + step
            parameters[:count].clamp_(-1, 1)
            if (trial := self._evaluate(parameters)).cost < now.cost:
                return trial
        return None
