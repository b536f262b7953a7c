"""The objective with its exact Jacobian, for one sample a pulse, where that is no larger than its factors.

A batch of parameter vectors is a batch of hypotheses, which descend together by damped Gauss-Newton steps.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.distortions import Distortion
from torchmix.fitting.impairments import ChannelErrors, Impairment
from torchmix.fitting.local import Local, Terms
from torchmix.fitting.objective import Evaluation, Objective, Parameters
from torchmix.linalg import information_factor, log_det, solve_lower
from torchmix.model.factors import Factors
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.readings import Expansion


class _Linearized(NamedTuple):
    echo: Tensor  # (..., rx, pulse)
    signal: Tensor
    expansion: Expansion
    jacobian: Tensor  # (..., parameter, part), of the signal


class DenseObjective(Objective):
    is_dense = True
    _last: tuple[Tensor, _Linearized] | None = None  # a descent mostly ends where it last looked

    def evaluate(self, vector: Tensor, corrected: float, tolerance: float = 0.0) -> Evaluation:
        parameters = self.split(vector)
        self._last = vector, self._linearize(parameters)
        (_, _, terms, jacobian), whitening = self._last[1], self.likelihood.whitening(parameters.eta)
        by_noise = (terms.gap * terms.slope - terms.resolved).sum(-1, keepdim=True) * (not self.noise_is_fixed)
        gradient = torch.cat([(jacobian @ (terms.slope * whitening)[..., None])[..., 0], by_noise], -1)
        root = terms.curvature.sqrt()
        weight, lever = whitening * root, terms.lever * root
        if vector.is_cpu and self.cells and jacobian.shape[-2] > 32:  # a sign far from its threshold adds nothing
            curvature = terms.curvature.view(-1, root.shape[-1]).amax(0)
            if len(parts := (curvature > 1e-10 * curvature.max()).nonzero()[:, 0]) < 0.7 * len(curvature):
                jacobian, weight, lever = (
                    x.gather(-1, parts.expand(*x.shape[:-1], -1)) for x in (jacobian, weight, lever)
                )
        rows = self._rows(jacobian, weight, lever)
        information = rows @ rows.mT
        cost, by_priors, diagonal = self.priors(vector, terms.stiffness.sum(-1), corrected)
        information.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return Evaluation(vector, terms.misfit + cost, gradient + by_priors, information)

    def descent(self, at: Evaluation, fixed: int) -> "LevenbergMarquardt":
        return LevenbergMarquardt(self, at, fixed)

    def information(self, at: Evaluation) -> Tensor:
        return at.curvature

    def strength(self, at: Evaluation) -> Tensor:
        coords, amplitude = self.split(at.vector)[:2]
        return abs_squared(amplitude) * at.curvature.diagonal()[coords.numel() :][: len(amplitude)] / 2

    def localize(self, at: Evaluation) -> Local:
        parameters = self.split(at.vector)
        last, self._last = self._last, None
        echo, signal, terms, jacobian = last[1] if last and last[0] is at.vector else self._linearize(parameters)
        factor, whitening = information_factor(at.curvature), self.likelihood.whitening(parameters.eta)
        spread = solve_lower(factor, self._rows(jacobian, whitening, terms.lever))
        slope = terms.slope - solve_lower(factor, at.gradient[:, None])[:, 0] @ spread * terms.curvature
        leverage = spread[:-1].square().sum(0) * terms.curvature
        fields = (
            echo[..., None],
            signal[..., None],
            terms,
            whitening,
            spread,
            slope,
            leverage,
            self.gain(parameters),
        )
        return Local(self.likelihood, self.steering_at(parameters), *fields, partial(self._terms, parameters))

    def score(self, at: Evaluation, local: Local, impairment: Impairment) -> tuple[Tensor, Tensor] | None:
        """With the fit's own parameters free."""
        if not isinstance(impairment, Distortion):
            parameters = self.split(at.vector)
            rows = self._channel_rows(impairment, local.steering.factors(parameters.coords), parameters)
        elif impairment.field.gauge is None:
            rows = impairment.rows(local.echo[..., 0])
        else:
            return None
        rows = real_parts(rows) * local.whitening
        weighted = rows * local.expansion.curvature
        overlap = weighted @ local.spread[:-1].mT
        return rows @ local.slope, torch.addmm(weighted @ rows.mT, overlap, overlap.mT, alpha=-1)

    def occam(self, at: Evaluation) -> float:
        # The trailing block of a Cholesky factor is that of the trailing parameters with the others free.
        factor = information_factor(at.curvature[:-1, :-1])[-self.errors :, -self.errors :]
        return float(log_det(factor).nan_to_num(0, 0, 0)) / 2

    def _linearize(self, parameters: Parameters) -> _Linearized:
        factors, amplitude = self.steering_at(parameters).factors(parameters.coords, slopes=True), parameters.amplitude
        shape, size = factors.slow.shape[-2:], amplitude[..., None, None]
        atoms = factors.slow[..., 0, 0, :, :]
        signal = echo = factors.echo(amplitude).view(*amplitude.shape[:-1], *shape)
        rows = [*(slope[..., 0, 0, :, :] * size for slope in factors.slopes if slope is not None), atoms, atoms * 1j]
        if self.errors:
            errors = self.errors_of(parameters)
            own = {x: self._channel_rows(x, factors, parameters) for x in errors if not isinstance(x, Distortion)}
            for distortion in self.distortions:
                patterns = distortion.bin_patterns(errors[distortion])
                through = partial(
                    distortion.derivative, signal[..., None, :, :], [x[..., None, :, :] for x in patterns]
                )
                rows = list(map(through, rows))
                own = {kind: through(x) for kind, x in own.items()} | {distortion: distortion.rows(signal)}
                signal = distortion.applied(signal, patterns)
            rows += [own[kind] for kind in self.impairments]
        return _Linearized(
            echo, signal, self.likelihood.expand(signal, parameters.eta), real_parts(torch.cat(rows, -3))
        )

    def _channel_rows(self, impairment: Impairment, factors: Factors, parameters: Parameters) -> Tensor:
        assert isinstance(impairment, ChannelErrors)
        echoes = factors.transmitter_echoes(parameters.amplitude, self.steering.code)
        return impairment.rows(self.steering.less_mean(echoes))

    def _terms(self, parameters: Parameters) -> Terms:
        atoms = self.steering_at(parameters).factors(parameters.coords).slow.flatten(1)
        return Terms(atoms * parameters.amplitude[:, None], None, torch.arange(len(atoms), device=atoms.device))

    def _rows(self, jacobian: Tensor, whitening: Tensor, lever: Tensor) -> Tensor:
        """(..., parameter, part): the derivatives of the whitened gap."""
        rows = lever.new_empty(*lever.shape[:-1], jacobian.shape[-2] + 1, lever.shape[-1])
        torch.mul(jacobian, whitening[..., None, :], out=rows[..., :-1, :])
        rows[..., -1, :] = 0 if self.noise_is_fixed else lever
        return rows


class LevenbergMarquardt:
    steps_per_unit = 1

    def __init__(self, objective: Objective, at: Evaluation, fixed: int) -> None:
        self._objective, self._fixed, self._has_failed = objective, fixed, False
        self._damping = self._least = torch.full_like(at.cost, max(1e-9, 10 * torch.finfo(at.vector.dtype).eps))

    def direction(self, at: Evaluation) -> Tensor:
        system = at.curvature.clone()
        system.diagonal(dim1=-2, dim2=-1).mul_(1 + self._damping[..., None])
        if self._has_failed:
            self._objective.hold_at_the_horizon(at, system)
        free = slice(self._fixed, None)
        direction = torch.linalg.solve_ex(system[..., free, free], at.gradient[..., free]).result
        return torch.nn.functional.pad(direction, (self._fixed, 0)) if self._fixed else direction

    def moved(self, at: Evaluation, direction: Tensor) -> Tensor:
        # The gap is linear in eta and in eta times the amplitudes, so this form of the step is exact for values.
        growth = -direction[..., -1:]
        moved = at.vector - direction / (1 + growth).clamp_min(0.1)
        change = torch.where(growth > 0, growth.clamp_max(0.8).atanh(), growth.clamp_min(-0.9).log1p())
        moved[..., -1:] = at.vector[..., -1:] + change
        return self._objective.confined(moved)

    def choose(self, at: Evaluation, trial: Evaluation) -> Evaluation:
        better, damping = trial.cost < at.cost, self._damping
        if better.is_cpu and better.all():
            self._damping = torch.maximum(damping / 3, self._least) if self._has_failed else damping
            return trial
        # Less damping than this seldom rescues a step, and a quick return to none fails again.
        self._damping = torch.where(better, torch.maximum(damping / 3, self._least), (damping * 10).clamp_min(0.02))
        self._has_failed = True
        shapes = (better.shape + (1,) * (field.ndim - better.ndim) for field in at)
        return Evaluation(*(torch.where(better.view(s), a, b) for s, a, b in zip(shapes, trial, at, strict=True)))
