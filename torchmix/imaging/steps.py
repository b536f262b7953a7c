"""The mLIKES updates. They are differentiable, never wait on the host, and know nothing of stopping.

Everything is in the units of `Likelihood`, where the signal has unit RMS. Leading axes are batch axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.imaging.covariance import Covariance, Weights
from torchmix.imaging.dictionary import Dictionary
from torchmix.model.tensors import abs_squared, from_real_parts, real_parts
from torchmix.receiver.likelihood import Likelihood

Factorize = Callable[[Tensor, Tensor], Covariance]  # from the powers and the receivers' noise variances


class Start(NamedTuple):
    """The first iterate, which the paper leaves open. `experiments/start.py` measures the choices."""

    noise: float | Tensor = 0.4  # both noise levels, over the RMS of the signal
    power: float | Tensor = 0.01  # power of all atoms together, over that of the signal
    contrast: float | Tensor = 1.0  # atoms' powers go as the matched filter's power to this exponent


class State(NamedTuple):
    power: Tensor  # (..., angle, doppler): p
    variance: Tensor  # (...): sigma_0^2, the precise receivers' noise power
    eta: Tensor  # (...): 1 / sigma_1, for the one-bit receivers
    amplitude: Tensor  # (..., angle, doppler): alpha
    gap: Tensor  # (..., real part): sqrt(2) (A alpha - reference)
    fit: Tensor  # (...): the objective without ln det R


class Steps:
    def __init__(self, likelihood: Likelihood, dictionary: Dictionary) -> None:
        self.likelihood, self.dictionary = likelihood, dictionary
        rows = torch.arange(len(likelihood.order), device=likelihood.scale.device)
        self._is_precise = rows < likelihood.precise_rows
        # The noise of the precise rows tends to zero. Below this share of the RMS, rounding would swamp the weights.
        self.noise_floor = math.sqrt(20 * len(rows) * dictionary.pulses * torch.finfo(likelihood.scale.dtype).eps)
        # Keeps square roots differentiable at zero, and dead atoms out of the slow denormal range.
        self._tiny = torch.finfo(likelihood.scale.dtype).tiny ** 0.5

    def start(self, start: Start) -> State:
        likelihood, sample_power = self.likelihood, self.dictionary.sample_power
        spectrum = abs_squared(self.dictionary.adjoint(likelihood.expected_samples()))
        spectrum = spectrum / sample_power.clamp_min(1e-3 * sample_power.mean())
        shape = (spectrum / (spectrum.amax((-2, -1), keepdim=True) + self._tiny) + self._tiny) ** start.contrast
        power = start.power * shape / (shape * sample_power).sum((-2, -1), keepdim=True)
        noise = start.noise * torch.ones_like(likelihood.scale)
        gap = -math.sqrt(2) * real_parts(likelihood.reference)
        fit = self._precise_error(gap) / noise**2 + likelihood.one_bit_terms(gap / noise[..., None])[0]
        return State(power, noise**2, 1 / noise, torch.complex(power, power) * 0, gap, fit)

    def row_variance(self, state: State) -> Tensor:
        """(..., rx)."""
        return torch.where(self._is_precise, state.variance[..., None], state.eta[..., None] ** -2)

    def outer(
        self,
        state: State,
        weights: Weights,
        covariance: Covariance,
        factorize: Factorize,
        extra_momentum: Sequence[float] | Tensor,
        nesterov: bool,
    ) -> State:
        """Lower one majorizer of the objective by `len(extra_momentum) + 1` inner steps.

        `weights` and `covariance` belong to `state`. `extra_momentum` adds to Nesterov's coefficients.
        """
        root_weight = weights.atoms.clamp_min(self._tiny).sqrt()
        precise_weight = (weights.rows * self._is_precise).sum(-1)
        one_bit_weight = (weights.rows * ~self._is_precise).sum(-1)

        def majorizer(state: State, penalty: Tensor) -> Tensor:
            return state.fit + penalty + precise_weight * state.variance + one_bit_weight / state.eta**2

        level = majorizer(state, (weights.atoms * state.power).sum((-2, -1)))
        surrogate = extrapolated = self._surrogate(state.gap, state.eta)[1]
        t = torch.ones_like(level)
        for step in range(len(extra_momentum) + 1):
            if step:
                covariance = factorize(state.power, self.row_variance(state))
            state, penalty, latest = self._inner(
                state, covariance, extrapolated, root_weight, precise_weight, one_bit_weight
            )
            if step == len(extra_momentum):
                break
            momentum = extra_momentum[step] + torch.zeros_like(t)
            if nesterov:
                previous, level = level, majorizer(state, penalty)
                t = torch.where(level > previous, 1, t)
                following = (1 + (1 + 4 * t**2).sqrt()) / 2
                momentum, t = momentum + (t - 1) / following, following
            extrapolated, surrogate = torch.addcmul(latest, momentum[..., None], latest - surrogate), latest
        return state

    def _inner(
        self,
        state: State,
        covariance: Covariance,
        surrogate: Tensor,
        root_weight: Tensor,
        precise_weight: Tensor,
        one_bit_weight: Tensor,
    ) -> tuple[State, Tensor, Tensor]:
        """The next state, its `sum(w p)`, and the surrogate at it."""
        likelihood, floor = self.likelihood, self.noise_floor
        lift = torch.nn.functional.pad(surrogate / state.eta[..., None], (likelihood.precise_parts, 0))
        solution = covariance.solve(likelihood.reference + from_real_parts(lift / math.sqrt(2), self.dictionary.pulses))
        correlation = self.dictionary.adjoint(solution)
        size = state.power * (abs_squared(correlation) + self._tiny).sqrt()
        # R solution = samples, so the echo A alpha is the samples less the noise's share, with no second FFT.
        gap = lift - math.sqrt(2) * real_parts(solution * self.row_variance(state)[..., None])
        precise_error = self._precise_error(gap)
        variance, eta = state.variance, state.eta
        if likelihood.precise_rows:
            variance = ((precise_error + self._tiny) / precise_weight).sqrt().clamp_min(floor**2)
        if likelihood.one_bit_rows:
            one_bit = gap[..., likelihood.precise_parts :]
            energy = one_bit.square().sum(-1) + self._tiny
            eta = _quartic_root(energy, (one_bit * surrogate).sum(-1), 2 * one_bit_weight).clamp_max(1 / floor)
        penalty = (size * root_weight).sum((-2, -1))  # equals both sum(|alpha|^2 / p) and sum(w p)
        one_bit_cost, latest = self._surrogate(gap, eta)
        power = (size / root_weight).clamp_min(self._tiny)
        fit = one_bit_cost + precise_error / variance + penalty
        return State(power, variance, eta, state.power * correlation, gap, fit), penalty, latest

    def _surrogate(self, gap: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The one-bit cost, and the paper's g: the centre of the parabola that majorizes it."""
        whitened = gap * eta[..., None]
        cost, pull = self.likelihood.one_bit_terms(whitened)
        return cost, whitened[..., self.likelihood.precise_parts :] + pull

    def _precise_error(self, gap: Tensor) -> Tensor:
        return gap[..., : self.likelihood.precise_parts].square().sum(-1) / 2


def _quartic_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The positive root of `a x^4 - b x^3 - c`, for positive a and c."""
    unit = (c / a) ** 0.25
    shift = b / (a * unit)
    # In that unit the equation is t - shift - t^-3 = 0, which is concave: Newton's method climbs to it from below.
    t = torch.maximum(shift, (1 + shift.abs()) ** (-1 / 3))
    for _ in range(6):
        cube = t**3
        t = t * (4 + shift * cube) / (3 + t * cube)
    return unit * t
