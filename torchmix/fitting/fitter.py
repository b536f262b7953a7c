"""The joint fit of all targets, the radar's flaws and the noise level, by damped Gauss-Newton steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit, Local, Point
from torchmix.fitting.flaws import DiffuseLine, Echo, Flaw
from torchmix.linalg import information_factor, solve_lower
from torchmix.model.steering import Steering, cells_apart
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.readings import Expansion

ROUGH, FINE = (8, 0.3), (30, 1e-3)  # most steps and tolerance in nats: while the model still changes, and at last
SLACK = 0.02  # clutter leaves long, flat valleys; with so many nats left to each, a parameter is within 0.2 deviations
_LEAST_DAMPING = 1e-9
_NO_CURVATURE = 1e-10  # of the largest; a sign far from its threshold adds nothing to the information
_CHUNK_ENTRIES = 1 << 16  # Jacobian entries at once: more would leave the cache and wait for the slowest hypothesis


class Fitter:
    """Minimizes the negative log-likelihood of one unbatched capture, with two small additions.

    Each fitted parameter costs half the logarithm of its information, as in restricted maximum likelihood. Without
    that, many targets would absorb the noise, and false targets and too-small error bars would follow. And a prior as
    wide as the signal keeps amplitudes finite where the signs alone would not.
    """

    def __init__(self, likelihood: Likelihood, noise_std: float | None = None, flaws: Sequence[Flaw] = ()) -> None:
        self.likelihood, self.steering = likelihood, likelihood.steering.centred()
        self.noise_std, self.flaws, self.errors = noise_std, tuple(flaws), sum(flaw.size for flaw in flaws)
        scale, has_scale, readings = likelihood.scale, bool(likelihood.has_scale), likelihood.readings
        self.noise_is_fixed = noise_std is not None or not has_scale
        self.first_eta = torch.ones_like(scale) if noise_std is None else scale / noise_std
        fast = self.steering.fast
        transmit_power = float(abs_squared(self.steering.code).sum(0).mean()) * (
            fast.energy / len(fast.sample) if fast else 1
        )
        self._ridge = transmit_power * (1 if has_scale else 1e-3 * float(self.first_eta) ** 2)
        self.values = int(likelihood.values)
        # The least noise, as a share of the RMS, that rounding of the phases lets the fit tell from none.
        self.noise_floor = 1e-6 if scale.dtype == torch.float64 else 1e-4
        self._floor = max(self.values / 2, 8) * self.noise_floor**2
        self._cells = 2 * math.prod(likelihood.shape[2:]) * int(likelihood.present.sum()) - self.values
        # An edge keeps the information of values over 1.8 deviations. One edge is as good as edges 2 RMS apart.
        spacing = 2 * float(readings.half_width.max()) if readings.half_width is not None else 0
        self._blur = math.sqrt(2) * (spacing or 2) / 1.8
        self._own_noise = 0.0 if likelihood.quietness is None else -float(readings.values @ likelihood.quietness.log())
        self.cell: tuple[float, ...] = likelihood.radar.cell
        self._ridges: dict[int, tuple[Tensor, Tensor]] = {}
        self._slack = SLACK if any(isinstance(flaw, DiffuseLine) for flaw in flaws) else 0.0
        self.cells_apart = partial(cells_apart, self.cell)

    def start(self) -> Tensor:
        """No target, and all of the signal taken for noise."""
        return torch.cat([self.first_eta.new_zeros(self.errors), self.first_eta.log()[None]])

    def changed(
        self,
        fit: Fit,
        likelihood: Likelihood | None = None,
        flaws: Sequence[Flaw] | None = None,
        targets: tuple[Tensor, Tensor] | None = None,
        effort: tuple[int, float] = (FINE[0], ROUGH[1]),
    ) -> Fit:
        """A refit under another likelihood, with other places and amplitudes, or with other flaws."""
        fitter = type(self)(likelihood or self.likelihood, self.noise_std, self.flaws if flaws is None else flaws)
        known, none = self.errors_of(fit.point), fit.point.errors[:0]
        errors = torch.cat([none, *(known.get(flaw, none.new_zeros(flaw.size)) for flaw in fitter.flaws)])
        return fitter.refit(Point(*(targets or fit.point[:2]), errors, fit.point.eta).vector(), *effort)

    def split(self, parameters: Tensor) -> Point:
        axes = len(self.cell)
        count = (parameters.shape[-1] - self.errors - 1) // (axes + 2)
        place, real, imag, errors, log_eta = parameters.split_with_sizes(
            [axes * count, count, count, self.errors, 1], -1
        )
        return Point(place.unflatten(-1, (axes, count)), torch.complex(real, imag), errors, log_eta[..., 0].exp())

    def errors_of(self, point: Point) -> dict[Flaw, Tensor]:
        sizes = [flaw.size for flaw in self.flaws]
        return dict(zip(self.flaws, point.errors.split_with_sizes(sizes, -1), strict=True)) if sizes else {}

    def indices_of(self, flaw: Flaw, fit: Fit) -> slice:
        """Of a flaw's errors among a fit's parameters."""
        first = len(fit.parameters) - 1 - sum(other.size for other in self.flaws[self.flaws.index(flaw) :])
        return slice(first, first + flaw.size)

    def steering_at(self, point: Point) -> Steering:
        steering = self.steering
        for flaw, errors in self.errors_of(point).items():
            steering = flaw.steer(steering, errors)
        return steering

    def information_share(self, log_eta: Tensor) -> tuple[Tensor, Tensor]:
        """How many values the readings are worth, and its slope in logarithms. Cells lose theirs as the noise falls."""
        sharpness = self._blur**2 * math.e ** (2 * log_eta)
        cells = self._cells * (1 + sharpness) ** -0.5
        return self.values + cells, -cells * sharpness / (1 + sharpness) / (self.values + cells)

    def charge(self, log_eta: Tensor) -> tuple[Tensor, Tensor | float]:
        """What one parameter costs, and its slope."""
        if not self._cells:
            return log_eta, 1.0
        share, slope = self.information_share(log_eta)
        logarithm: Any = torch.log if isinstance(share, Tensor) else math.log
        return log_eta + logarithm(share / (self.values + self._cells)) / 2, 1 + slope / 2

    def linearize(self, point: Point) -> tuple[Echo, Tensor, Expansion, Tensor]:
        """The misfit's expansion in the whitened gap, and the signal's derivatives (..., parameter, part)."""
        steering, (sine, doppler) = self.steering_at(point), point.place.unbind(-2)
        signal, jacobian = steering.echo_and_jacobian(sine, doppler, point.amplitude)
        echo = Echo(steering, sine, doppler, point.amplitude, signal)
        if flaws := self.errors_of(point).items():
            own = [flaw.rows(echo, errors) for flaw, errors in flaws]
            for flaw, errors in flaws:
                signal, jacobian = (
                    flaw.distort(signal[..., None, :, :], errors)[..., 0, :, :],
                    flaw.distort(jacobian, errors),
                )
                own = [
                    flaw.distort(rows, errors) if other.steers else rows
                    for rows, other in zip(own, self.flaws, strict=True)
                ]
            signal, jacobian = (
                signal + sum(flaw.offset(errors) for flaw, errors in flaws),
                torch.cat([jacobian, *own], -3),
            )
        terms = self.likelihood.expand(signal, point.eta)
        return echo, signal, terms, real_parts(jacobian)

    def _rows(self, jacobian: Tensor, whitening: Tensor, lever: Tensor) -> Tensor:
        """(..., parameter, part): the derivatives of the whitened gap."""
        rows = lever.new_empty(*lever.shape[:-1], jacobian.shape[-2] + 1, lever.shape[-1])
        torch.mul(jacobian, whitening[..., None, :], out=rows[..., :-1, :])
        rows[..., -1, :] = 0 if self.noise_is_fixed else lever
        return rows

    def localize(self, fit: Fit) -> Local:
        echo, signal, terms, jacobian = self.linearize(fit.point)
        factor, whitening = information_factor(fit.information), self.likelihood.whitening(fit.point.eta)
        spread = solve_lower(factor, self._rows(jacobian, whitening, terms.lever))
        slope = terms.slope - solve_lower(factor, fit.gradient[:, None])[:, 0] @ spread * terms.curvature
        leverage = spread[:-1].square().sum(0) * terms.curvature
        return Local(self.likelihood, echo, signal, terms, whitening, spread, slope, leverage)

    def evaluate(self, parameters: Tensor, charged: float) -> Fit:
        """The cost and its derivatives, with the noise corrected for `charged` parameters."""
        point = self.split(parameters)
        (_, _, terms, jacobian), whitening = self.linearize(point), self.likelihood.whitening(point.eta)
        by_noise = (terms.gap * terms.slope - terms.resolved).sum(-1, keepdim=True) * (not self.noise_is_fixed)
        gradient = torch.cat([(jacobian @ (terms.slope * whitening)[..., None])[..., 0], by_noise], -1)
        root = terms.curvature.sqrt()
        weight, lever = whitening * root, terms.lever * root
        if parameters.is_cpu and self._cells and jacobian.shape[-2] > 32:
            curvature = terms.curvature.view(-1, root.shape[-1]).amax(0)
            if len(parts := (curvature > _NO_CURVATURE * curvature.max()).nonzero()[:, 0]) < 0.7 * len(curvature):
                jacobian, weight, lever = (
                    x.gather(-1, parts.expand(*x.shape[:-1], -1)) for x in (jacobian, weight, lever)
                )
        rows = self._rows(jacobian, weight, lever)
        information = rows @ rows.mT
        cost, pull, bend = self.priors(parameters, terms.stiffness.sum(-1), charged)
        information.diagonal(dim1=-2, dim2=-1).add_(bend)
        return Fit(self, parameters, terms.misfit + cost, gradient + pull, information, torch.full_like(cost, math.inf))

    def priors(self, parameters: Tensor, stiffness: Tensor, charged: float) -> tuple[Tensor, Tensor, Tensor]:
        """What the priors and the charge add to the misfit, to its gradient and to the diagonal of its curvature."""
        ridge, least = self._ridge_of(parameters)
        pull = ridge * parameters
        cost, bend = (pull * parameters).sum(-1) / 2 + self._own_noise, least.expand_as(pull).clone()
        if not self.noise_is_fixed:
            log_eta: Any = parameters[..., -1]
            excess: Any = stiffness
            if log_eta.is_cpu and log_eta.numel() == 1 and abs(float(log_eta)) < 100:  # numbers are far quicker
                log_eta, excess = float(log_eta), float(stiffness)
            barrier = self._floor * math.e ** (2 * log_eta)  # noise-free data would drive eta to infinity
            charge, slope = self.charge(log_eta)
            excess = excess - charged * slope
            cost = cost + (barrier - self.values * log_eta + charged * charge)
            pull[..., -1] = 2 * barrier + charged * slope
            bend[..., -1] += 2 * barrier + excess * (excess > 0)
        return cost, pull, bend

    def _ridge_of(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The priors' curvature, and the same with a floor: no place and no ln(eta) is less certain than about 3."""
        if (size := parameters.shape[-1]) not in self._ridges:
            ridge, last = parameters.new_zeros(size), size - 1 - self.errors
            ridge[last - 2 * last // (len(self.cell) + 2) : last], ridge[last:-1] = self._ridge, 1
            self._ridges[size] = ridge, ridge.clamp_min(0.1)
        return self._ridges[size]

    def flaw_terms(self, fit: Fit, flaw: Flaw) -> tuple[Tensor, Tensor]:
        """The misfit's gradient and curvature in the errors of a flaw that the fit lacks, with its parameters free."""
        local = fit.local
        rows = real_parts(flaw.rows(local.echo, local.slope.new_zeros(flaw.size))) * local.whitening
        weighted = rows * local.terms.curvature
        overlap = weighted @ local.spread[:-1].mT
        return rows @ local.slope, weighted @ rows.mT - overlap @ overlap.mT

    def occam(self, fit: Fit, flaw: Flaw) -> float:
        """The logarithm of how much narrower than their prior the errors of one of the fit's flaws have become."""
        own = self.indices_of(flaw, fit)
        return -float(fit.covariance[own, own].logdet().nan_to_num(0, 0, 0)) / 2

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
        """Descend until each hypothesis has less than `tolerance` nats to gain, or for at most `steps` steps.

        Args:
            charged: the number of parameters that the noise is corrected for, if not all.
            fixed: this many leading parameters stay as they are.
            levels: stop as soon as it is clear on which side of each of these the cost will end.
        """
        at_once = max(1, 2 * _CHUNK_ENTRIES // (parameters.shape[-1] * self.likelihood.readings.reference.numel()))
        if parameters.is_cpu and parameters.ndim == 2 and len(parameters) > at_once:
            parts = [
                self.refit(part, steps, tolerance, charged=charged, fixed=fixed, levels=levels).tensors
                for part in parameters.split(at_once)
            ]
            return Fit(self, *(torch.cat(fields) for fields in zip(*parts, strict=True)))
        charged = parameters.shape[-1] - 1 if charged is None else charged
        tolerance = max(tolerance, self._slack * parameters.shape[-1])
        fit = self.evaluate(parameters, charged)
        damping = least = torch.full_like(fit.cost, max(_LEAST_DAMPING, 10 * torch.finfo(parameters.dtype).eps))
        for step in range(steps + 1):
            system = fit.information[..., fixed:, fixed:].clone()
            system.diagonal(dim1=-2, dim2=-1).mul_(1 + damping[..., None])
            direction = torch.nn.functional.pad(
                torch.linalg.solve_ex(system, fit.gradient[..., fixed:]).result, (fixed, 0)
            )
            remaining = (direction * fit.gradient).sum(-1) / 2
            going = remaining > tolerance
            if levels:
                undecided = [(fit.cost > level) & (fit.cost - 2 * remaining < level) for level in levels]
                going &= torch.stack(undecided).any(0)
            # Reading the result stalls an accelerator, so there it is read less often.
            if step == steps or ((parameters.is_cpu or step % 4 == 3) and not going.any()):
                break
            trial = self.evaluate(self.moved(fit.parameters, direction), charged)
            better = trial.cost < fit.cost
            damping = torch.where(better, torch.maximum(damping / 10, least), (damping * 10).clamp_min(1e-3))
            fit = _choose(better, trial, fit)
        return replace(fit, remaining=remaining)

    def gain(self, smaller: Fit, larger: Fit) -> Tensor:
        """The log-likelihood ratio of two fits, with the noise of both corrected for the larger count."""
        extra = 0 if self.noise_is_fixed else larger.parameters.shape[-1] - smaller.parameters.shape[-1]
        return smaller.cost + extra * self.charge(smaller.parameters[..., -1])[0] - larger.cost

    def moved(self, parameters: Tensor, direction: Tensor) -> Tensor:
        # The gap is linear in eta and in eta times the amplitudes, so this form of the step is exact for values.
        count, growth = (parameters.shape[-1] - 1 - self.errors) // (len(self.cell) + 2), -direction[..., -1:]
        moved = parameters - direction / (1 + growth).clamp_min(0.1)
        moved[..., -1:] = parameters[..., -1:] + torch.where(
            growth > 0, growth.clamp_max(0.8).atanh(), growth.clamp_min(-0.9).log1p()
        )
        moved[..., :count].clamp_(-1, 1)
        return moved


def _choose(better: Tensor, trial: Fit, fit: Fit) -> Fit:
    if better.is_cpu and better.all() == better.any():
        return trial if better.all() else fit
    shapes = (better.shape + (1,) * (field.ndim - better.ndim) for field in fit.tensors)
    pairs = zip(shapes, trial.tensors, fit.tensors, strict=True)
    return Fit(fit.fitter, *(torch.where(better.view(shape), a, b) for shape, a, b in pairs))
