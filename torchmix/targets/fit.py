"""The joint fit of all targets and the noise level, by damped Gauss-Newton steps.

Parameters are vectors (..., 4 K + 1): K sines, K Dopplers, K real and K imaginary parts of amplitudes in the units of
`Likelihood` with their phase at the array's centre, and ln(eta). A batch of vectors is a batch of rival hypotheses.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.linalg import cholesky
from torchmix.model.steering import cells_apart
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.likelihood import Expansion, Likelihood

_LEAST_DAMPING = 1e-9
_CHUNK_ENTRIES = 1 << 16  # Jacobian entries at once: more would leave the cache and wait for the slowest hypothesis


class Fit(NamedTuple):
    parameters: Tensor
    cost: Tensor  # (...) nats
    gradient: Tensor
    information: Tensor  # (..., 4 K + 1, 4 K + 1) Gauss-Newton curvature of the cost
    remaining: Tensor  # (...) nats that another step is predicted to gain

    @property
    def order(self) -> int:
        """K, the number of targets."""
        return self.parameters.shape[-1] // 4

    def pick(self, index: int) -> "Fit":
        return Fit(*(field[index] for field in self))


def split(parameters: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sines, Dopplers and complex amplitudes (..., K), and eta (...)."""
    count = parameters.shape[-1] // 4
    sine, doppler, real, imag, log_eta = parameters.split_with_sizes([count] * 4 + [1], -1)
    return sine, doppler, torch.complex(real, imag), log_eta[..., 0].exp()


def join(sine: Tensor, doppler: Tensor, amplitude: Tensor, eta: Tensor) -> Tensor:
    return torch.cat([sine, doppler, amplitude.real, amplitude.imag, eta.log().expand(sine.shape[:-1])[..., None]], -1)


def information_factor(information: Tensor) -> Tensor:
    """The lower Cholesky factor, of a matrix that rounding may have left slightly indefinite."""
    return cholesky(information + torch.diag(information.diagonal()) * 100 * torch.finfo(information.dtype).eps)


class Fitter:
    """Minimizes the negative log-likelihood of one unbatched capture, with two small additions.

    Each of the 4 K fitted parameters costs ln(eta), as in restricted maximum likelihood. Without that, many targets
    would absorb the noise, and false targets and too-small error bars would follow. And a prior as wide as the
    signal keeps amplitudes finite where the signs alone would not.
    """

    def __init__(self, likelihood: Likelihood, noise_std: float | None = None) -> None:
        self.likelihood, self.steering = likelihood, likelihood.steering.centred()
        self.values = int(likelihood.values)
        scale, has_scale = likelihood.scale, bool(likelihood.has_scale)
        self.noise_is_known = noise_std is not None
        self.noise_is_fixed = self.noise_is_known or not has_scale
        self.first_eta = torch.ones_like(scale) if noise_std is None else scale / noise_std
        transmit_power = float(abs_squared(self.steering.code).sum(0).mean())
        self._ridge = transmit_power * (1 if has_scale else 1e-3 * float(self.first_eta) ** 2)
        # The least noise, as a share of the RMS, that rounding of the phases lets the fit tell from none.
        self.noise_floor = 1e-6 if scale.dtype == torch.float64 else 1e-4
        self._floor = max(self.values / 2, 8) * self.noise_floor**2
        self.cell = likelihood.radar.resolution
        self.cells_apart = partial(cells_apart, self.cell)

    def linearize(self, parameters: Tensor) -> tuple[Expansion, Tensor]:
        """The misfit's expansion in the whitened gap, and the gap's derivatives (..., 4 K + 1, real part)."""
        sine, doppler, amplitude, eta = split(parameters)
        echo, jacobian = self.steering.echo_and_jacobian(sine, doppler, amplitude)
        gap = self.likelihood.gap(echo, eta)
        rows = gap.new_empty(*parameters.shape, gap.shape[-1])
        torch.mul(real_parts(jacobian), (math.sqrt(2) * eta)[..., None, None], out=rows[..., :-1, :])
        expansion = self.likelihood.expand(gap, eta)
        rows[..., -1, :] = 0 if self.noise_is_fixed else expansion.lever
        return expansion, rows

    def evaluate(self, parameters: Tensor, charged: float) -> Fit:
        """The cost and its derivatives, with the noise corrected for `charged` targets."""
        expansion, rows = self.linearize(parameters)
        gradient = (rows @ expansion.slope[..., None])[..., 0]
        rows *= expansion.curvature.sqrt()[..., None, :]
        information = rows @ rows.mT
        diagonal, amplitudes = information.diagonal(dim1=-2, dim2=-1), slice(parameters.shape[-1] // 2, -1)
        cost = expansion.misfit + self._ridge / 2 * parameters[..., amplitudes].square().sum(-1)
        gradient[..., amplitudes] += self._ridge * parameters[..., amplitudes]
        diagonal[..., amplitudes] += self._ridge
        diagonal += 0.1  # no sine, Doppler or ln(eta) is less certain than about 3
        if not self.noise_is_fixed:
            freedom, log_eta = self.values - 4 * charged, parameters[..., -1]
            barrier = self._floor * torch.exp(2 * log_eta)  # noise-free data would drive eta to infinity
            cost = cost + barrier - freedom * log_eta
            gradient[..., -1] = (
                (expansion.gap * expansion.slope - expansion.resolved).sum(-1) + 2 * barrier + 4 * charged
            )
            diagonal[..., -1] += 2 * barrier + (expansion.stiffness.sum(-1) - 4 * charged).clamp_min(0)
        return Fit(parameters, cost, gradient, information, torch.full_like(cost, math.inf))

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
            charged: the number of targets that the noise is corrected for, if not all.
            fixed: this many leading parameters stay as they are.
            levels: stop as soon as it is clear on which side of each of these the cost will end.
        """
        at_once = max(1, _CHUNK_ENTRIES // (parameters.shape[-1] * self.likelihood.reference.numel()))
        if parameters.is_cpu and parameters.ndim == 2 and len(parameters) > at_once:
            parts = [
                self.refit(part, steps, tolerance, charged=charged, fixed=fixed, levels=levels)
                for part in parameters.split(at_once)
            ]
            return Fit(*(torch.cat(fields) for fields in zip(*parts, strict=True)))
        charged = parameters.shape[-1] // 4 if charged is None else charged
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
                going &= torch.stack([(fit.cost > level) & (fit.cost - 2 * remaining < level) for level in levels]).any(
                    0
                )
            # Reading the result stalls an accelerator, so there it is read less often.
            if step == steps or ((parameters.is_cpu or step % 4 == 3) and not going.any()):
                break
            trial = self.evaluate(self._moved(fit.parameters, direction), charged)
            better = trial.cost < fit.cost
            damping = torch.where(better, torch.maximum(damping / 10, least), (damping * 10).clamp_min(1e-3))
            fit = _choose(better, trial, fit)
        return fit._replace(remaining=remaining)

    def gain(self, smaller: Fit, larger: Fit) -> Tensor:
        """The log-likelihood ratio of two fits, with the noise of both corrected for the larger count."""
        correction = 0 if self.noise_is_fixed else 4 * (larger.order - smaller.order) * smaller.parameters[..., -1]
        return smaller.cost + correction - larger.cost

    def _moved(self, parameters: Tensor, direction: Tensor) -> Tensor:
        # The gap is linear in eta and in eta times the amplitudes, so this form of the step is exact for precise rows.
        count, growth = parameters.shape[-1] // 4, -direction[..., -1:]
        moved = parameters - direction / (1 + growth).clamp_min(0.1)
        moved[..., -1:] = parameters[..., -1:] + torch.where(
            growth > 0, growth.clamp_max(0.8).atanh(), growth.clamp_min(-0.9).log1p()
        )
        moved[..., :count].clamp_(-1, 1)
        return moved


def _choose(better: Tensor, trial: Fit, fit: Fit) -> Fit:
    if better.is_cpu and better.all():
        return trial
    shapes = (better.shape + (1,) * (field.ndim - better.ndim) for field in fit)
    return Fit(*(torch.where(better.view(shape), a, b) for shape, a, b in zip(shapes, trial, fit, strict=True)))
