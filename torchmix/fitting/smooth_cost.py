"""The negative log-likelihood of a batch as a smooth function of points, with its exact Hessian.

Parameters are (..., parameter), in the order of `Objective` without impairments.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.fitting.settings import BLOCK_ENTRIES
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.likelihood import Likelihood

_NOISE_FLOOR = 1e-6  # of the RMS; noise-free data has no best noise level
_CELLS_RIDGE = 1e-3  # cells alone can leave an amplitude unbounded, so then it has a prior 30 times the RMS


class SmoothCost:
    def __init__(self, likelihood: Likelihood, propagation: str = PLANE_WAVE) -> None:
        self.likelihood, self.uncentred = likelihood, likelihood.steering_on(likelihood.axes, propagation)
        self.steering, self._kinds = self.uncentred.centred(), len(likelihood.axes) + 2
        self._ridge = _CELLS_RIDGE * (likelihood.values == 0) * abs_squared(self.steering.code).sum(0).mean()

    def __call__(self, parameters: Tensor) -> Tensor:
        """(...) nats."""
        eta, amplitude = parameters[..., -1].exp(), self.targets(parameters)[1]
        barrier = (self.likelihood.values / 2).clamp_min(8) * (_NOISE_FLOOR * eta).square()
        cost = self.likelihood.negative_log(self.steering.echo(*self.targets(parameters)), eta)
        return cost + barrier + self._ridge * abs_squared(amplitude).sum(-1) / 2

    def targets(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates and the amplitudes."""
        kinds = self._by_kind(parameters)
        return kinds[..., :-2, :], torch.complex(kinds[..., -2, :], kinds[..., -1, :])

    def gradient(self, parameters: Tensor) -> Tensor:
        return torch.func.grad(lambda x: self(x).sum())(parameters)

    def hessian(self, parameters: Tensor) -> Tensor:
        """The Gauss-Newton matrix, what the echo's own bending adds for each target, and the noise level's row."""
        likelihood, eta, count = self.likelihood, parameters[..., -1].exp(), parameters.shape[-1] // self._kinds
        terms = likelihood.expand(self.steering.echo(*self.targets(parameters)), eta)
        slope, weights = terms.slope * likelihood.whitening(eta), terms.curvature * likelihood.whitening(eta) ** 2

        def linearized(x: Tensor) -> Tensor:
            targets = self.targets(x)
            along_slope = (real_parts(self.steering.echo(*targets), len(likelihood.shape)) * slope).sum()
            return along_slope + (self._ridge * abs_squared(targets[1]).sum(-1)).sum() / 2

        # That is a sum over the targets, so one product gives a kind of parameter for all of them.
        kind = torch.arange(parameters.shape[-1], device=parameters.device) // count
        bending = _products(torch.func.grad(linearized), parameters, [kind == k for k in range(self._kinds)])
        own = torch.diag_embed(self._by_kind(bending)).transpose(-3, -2).flatten(-4, -3).flatten(-2)
        hessian = torch.nn.functional.pad(self._gauss_newton(parameters, weights) + own, (0, 1, 0, 1))
        hessian[..., -1, :] = hessian[..., -1] = _products(self.gradient, parameters, [kind == self._kinds])[..., 0, :]
        return hessian

    def _by_kind(self, parameters: Tensor) -> Tensor:
        return parameters[..., :-1].unflatten(-1, (self._kinds, -1))

    def _gauss_newton(self, parameters: Tensor, weights: Tensor) -> Tensor:
        coords, amplitude = self.targets(parameters)
        factors, total = self.steering.factors(coords, slopes=True), weights.new_zeros(())
        weights = self.likelihood.by_sample(weights).flatten(-3, -2)
        at_once = max(1, 16 * BLOCK_ENTRIES // (parameters.numel() * self.steering.fast_samples))
        for block in (slice(first, first + at_once) for first in range(0, weights.shape[-2], at_once)):
            rows = real_parts(self.steering.jacobian(factors, amplitude, block))
            total = total + (rows * weights[..., block, :].flatten(-2)[..., None, :]) @ rows.mT
        return total


def _products(gradient: Callable[[Tensor], Tensor], parameters: Tensor, masks: list[Tensor]) -> Tensor:
    """(..., mask, parameter): the sums of the Hessian's rows over each mask."""
    times = torch.func.vjp(gradient, parameters)[1]
    return torch.stack([times(mask.to(parameters).expand_as(parameters))[0] for mask in masks], -2)
