"""The mLIKES updates. They are differentiable, never wait on the host, and know nothing of stopping.

Everything is in the units of `Likelihood`, where the signal has unit RMS. Leading axes are batch axes.

Precise samples have the noise level sigma_0 and coarse ones sigma_1, as in the paper. The objective is the misfit plus
`sum(|alpha|^2 / p) + ln det R`, and it is extended to the readings that the paper lacks as follows.

- A clipped sample counts as coarse. Under sigma_0, which falls towards zero, its majorizer would pin it in place.
- A cell with two edges adds ln(h), for its whitened half-width h. Its term then tends to that of a value as the cell
  narrows, where otherwise the noise level would be counted twice, here and in ln det R.
- Every cell's misfit has a curvature of at most 1, so the paper's parabola majorizes it as it does a sign's.
- A cell with two edges also widens with eta. By Jensen's inequality its term is at most eta^2 E[(echo - u)^2] plus a
  constant, over the value u given the cell and the last iterate. That keeps the paper's quartic for eta.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.derivatives import is_traced
from torchmix.imaging.covariance import Covariance, Weights
from torchmix.imaging.dictionary import Dictionary
from torchmix.model.tensors import abs_squared, from_real_parts, real_parts
from torchmix.receiver.likelihood import Likelihood

Factorize = Callable[[Tensor, Tensor], Covariance]  # from the powers and the rows' noise variances


class Start(NamedTuple):
    """The first iterate, which the paper leaves open. `experiments/start.py` measures the choices."""

    noise: float | Tensor = 0.4  # both noise levels, over the RMS of the signal
    power: float | Tensor = 0.01  # power of all atoms together, over that of the signal
    contrast: float | Tensor = 1.0  # atoms' powers go as the matched filter's power to this exponent


class State(NamedTuple):
    power: Tensor  # (..., angle, doppler): p
    variance: Tensor  # (...): sigma_0^2, the precise samples' noise power
    eta: Tensor  # (...): 1 / sigma_1, for the coarse samples
    factors: tuple[Tensor, Tensor]  # (..., angle, doppler) each: the p before this one, and A^H R^-1 y
    gap: Tensor  # (..., real part): sqrt(2) (A alpha - reference)
    fit: Tensor  # (...): the objective without ln det R

    @property
    def amplitude(self) -> Tensor:
        """(..., angle, doppler): alpha, which no step needs."""
        return self.factors[0] * self.factors[1]


class _Surrogate(NamedTuple):
    """Of each (..., part), in whitened units."""

    centre: Tensor  # the paper's g: the centre of the parabola that majorizes the misfit
    spread: Tensor | None  # the variance of the value within a cell with two edges


class Steps:
    def __init__(self, likelihood: Likelihood, dictionary: Dictionary) -> None:
        self.likelihood, self.dictionary = likelihood, dictionary
        readings, device = likelihood.readings, likelihood.scale.device
        coarse, present = likelihood.coarse.to(device), likelihood.present
        self._parts_per_row = 2 * dictionary.pulses
        if readings.is_value is not None and likelihood.may_clip:
            cells = (readings.is_value == 0).unflatten(-1, (*present.shape, 2)).any(-1)
            coarse = cells & present.to(device)
        if present.all() and not likelihood.may_clip and not likelihood.precise[likelihood.precise_rows :].any():
            self.is_coarse, self._present = coarse[:, 0], coarse.new_ones(len(coarse))
        else:
            self.is_coarse, self._present, self._parts_per_row = coarse.flatten(-2), present.flatten().to(device), 2
        self._has_precise, self._reference = bool(likelihood.precise.any()), likelihood.reference
        self._is_precise = self._present & ~self.is_coarse
        self._coarse_parts = self._per_part(self.is_coarse)
        self._coarse_share, self._precise_share = (
            self._per_part(rows).to(likelihood.scale) for rows in (self.is_coarse, self._is_precise)
        )
        self._is_idle = ~self.is_coarse.any(-1)  # nothing has clipped in this batch element
        self._inner_cells = None if readings.half_width is None else readings.half_width > 0
        # The noise of the precise rows tends to zero. Below this share of the RMS, rounding would swamp the weights.
        self.noise_floor = math.sqrt(20 * present.numel() * torch.finfo(likelihood.scale.dtype).eps)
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
        fit = self._surrogate(gap, noise**2, 1 / noise)[0]
        return State(power, noise**2, 1 / noise, (power, torch.complex(power, power) * 0), gap, fit)

    def row_variance(self, state: State) -> Tensor:
        """(..., row), as the covariances take it."""
        variance = torch.where(self.is_coarse, state.eta[..., None] ** -2, state.variance[..., None])
        return torch.where(self._present, variance, torch.inf)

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
        coarse_weight = (weights.rows * self.is_coarse).sum(-1)

        def majorizer(state: State, penalty: Tensor) -> Tensor:
            return state.fit + penalty + precise_weight * state.variance + coarse_weight / state.eta**2

        level = majorizer(state, (weights.atoms * state.power).sum((-2, -1)))
        surrogate = extrapolated = self._surrogate(state.gap, state.variance, state.eta)[1]
        t = torch.ones_like(level)
        for step in range(len(extra_momentum) + 1):
            if step:
                covariance = factorize(state.power, self.row_variance(state))
            state, penalty, latest = self._inner(
                state, covariance, extrapolated, root_weight, precise_weight, coarse_weight
            )
            if step == len(extra_momentum):
                break
            momentum = extra_momentum[step] + torch.zeros_like(t)
            if nesterov:
                previous, level = level, majorizer(state, penalty)
                t = torch.where(level > previous, 1, t)
                following = (1 + (1 + 4 * t**2).sqrt()) / 2
                momentum, t = momentum + (t - 1) / following, following
            ahead = torch.addcmul(latest.centre, momentum[..., None], latest.centre - surrogate.centre)
            extrapolated, surrogate = latest._replace(centre=ahead), latest
        return state

    def _inner(
        self,
        state: State,
        covariance: Covariance,
        surrogate: _Surrogate,
        root_weight: Tensor,
        precise_weight: Tensor,
        coarse_weight: Tensor,
    ) -> tuple[State, Tensor, _Surrogate]:
        """The next state, its `sum(w p)`, and the surrogate at it."""
        likelihood, floor = self.likelihood, self.noise_floor
        lift = surrogate.centre / state.eta[..., None]
        solution = covariance.solve(self._reference.add(from_real_parts(lift, self.dictionary.pulses), alpha=0.5**0.5))
        correlation = self.dictionary.adjoint(solution)
        size = state.power * (abs_squared(correlation) + self._tiny).sqrt()
        # R solution = samples, so the echo A alpha is the samples less the noise's share, with no second FFT.
        noise = torch.where(self._coarse_parts, state.eta[..., None] ** -2, state.variance[..., None])
        gap = torch.addcmul(lift, real_parts(solution), noise, value=-math.sqrt(2))
        variance, eta = state.variance, state.eta
        if self._has_precise:
            error = (gap.square() * self._precise_share).sum(-1) / 2
            variance = ((error + self._tiny) / (precise_weight + self._tiny)).sqrt().clamp_min(floor**2)
        if likelihood.readings.side is not None:
            eta = self._next_eta(eta, gap, surrogate, coarse_weight).clamp_max(1 / floor)
        penalty = (size * root_weight).sum((-2, -1))  # equals both sum(|alpha|^2 / p) and sum(w p)
        misfit, latest = self._surrogate(gap, variance, eta)
        power = (size / root_weight).clamp_min(self._tiny)
        return State(power, variance, eta, (state.power, correlation), gap, misfit + penalty), penalty, latest

    def _next_eta(self, eta: Tensor, gap: Tensor, surrogate: _Surrogate, weight: Tensor) -> Tensor:
        energy, overlap = gap.square() * self._coarse_share, gap * surrogate.centre
        if self._inner_cells is not None and surrogate.spread is not None:
            expected = ((gap * eta[..., None] - surrogate.centre).square() + surrogate.spread) / eta[..., None] ** 2
            energy, overlap = torch.where(self._inner_cells, expected, energy), overlap * ~self._inner_cells
        idle = self._is_idle
        root = _quartic_root(energy.sum(-1) + self._tiny + idle, overlap.sum(-1), 2 * weight + idle)
        return torch.where(idle, eta, root)

    def _surrogate(self, gap: Tensor, variance: Tensor, eta: Tensor) -> tuple[Tensor, _Surrogate]:
        """The objective's terms for the readings (...), and their majorizer."""
        whitened = gap * torch.where(self._coarse_parts, eta[..., None], variance[..., None].rsqrt())
        readings, whitening = self.likelihood.readings, self.likelihood.whitening(eta)
        terms, half_width = readings.expand(whitened, whitening, curved=False), readings.half_width
        centre = (whitened - terms.slope) * self._coarse_share
        if self._inner_cells is None or half_width is None:
            return terms.misfit, _Surrogate(centre, None)
        widths = torch.where(self._inner_cells, half_width * whitening, 1)
        return terms.misfit + widths.log().sum(-1), _Surrogate(centre, 1 - terms.curvature)

    def _per_part(self, rows: Tensor) -> Tensor:
        return rows.repeat_interleave(self._parts_per_row, -1)


def _quartic_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The positive root of `a x^4 - b x^3 - c`, for positive a and c."""
    unit = (c / a) ** 0.25
    shift: Any = b / (a * unit)
    # In that unit the equation is t - shift - t^-3 = 0, which is concave: Newton's method climbs to it from below.
    t: Any = torch.maximum(shift, (1 + shift.abs()) ** (-1 / 3))
    if t.is_cpu and not t.ndim and not is_traced(t):  # numbers are thirty times quicker than tensors
        shift, t = float(shift), float(t)
    for _ in range(6):
        cube = t * t * t
        t = t * (4 + shift * cube) / (3 + t * cube)
    return unit * t
