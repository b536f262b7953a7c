"""The mLIKES updates. They are differentiable, never wait on the host, and know nothing of stopping.

Everything is in the units of `Likelihood`, where the signal has unit RMS. Leading axes are batch axes. Snapshots
share the powers and the noise levels, and every sum over the samples is a mean over the snapshots.

Precise samples have the noise level sigma_0 and coarse ones sigma_1, as in the paper. The objective is the misfit plus
`sum(|alpha|^2 / p) + ln det R`, and it is extended to the readings that the paper lacks as follows.

- A clipped sample counts as coarse. Under sigma_0, which falls towards zero, its majorizer would pin it in place.
- A cell with two edges adds ln(h), for its whitened half-width h. Its term then tends to that of a value as the cell
  narrows, where otherwise the noise level would be counted twice, here and in ln det R.
- Every cell's misfit has a curvature of at most 1, so the paper's parabola majorizes it as it does a sign's.
- A cell with two edges also widens with eta. By Jensen's inequality its term is at most eta^2 E[(echo - u)^2] plus a
  constant, over the value u given the cell and the last iterate. That keeps the paper's quartic for eta.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.derivatives import is_traced
from torchmix.imaging.atoms import Atoms
from torchmix.imaging.covariance import Weights
from torchmix.imaging.forms import Solve
from torchmix.imaging.weightings import Start
from torchmix.model.tensors import from_real_parts, real_parts
from torchmix.receiver.likelihood import Likelihood


class Iterate(NamedTuple):
    power: Tensor  # (..., cell): p
    variance: Tensor  # (...): sigma_0^2, the precise samples' noise power
    eta: Tensor  # (...): 1 / sigma_1, for the coarse samples
    gain: Tensor  # (..., cell): the p before this one, so that alpha is `gain A^H solution`
    solution: Tensor  # (..., snapshot, rx, pulse): R^-1 y
    size: Tensor  # (..., cell): the RMS of alpha over the snapshots
    gap: Tensor  # (..., snapshot, part): sqrt(2) (A alpha - reference)
    misfit: Tensor  # (...)

    @property
    def fit(self) -> Tensor:
        """(...): the objective without its last term."""
        return self.misfit + (self.size.square() / self.power).sum(-1)


class _Surrogate(NamedTuple):
    """Of each (..., snapshot, part), in whitened units."""

    centre: Tensor  # the paper's g: the centre of the parabola that majorizes the misfit
    spread: Tensor | None  # the variance of the value within a cell with two edges


class _Majorizer(NamedTuple):
    root: Tensor  # (..., cell): of the atoms' weights
    precise: Tensor  # (...): the weight of sigma_0^2
    coarse: Tensor  # (...): that of sigma_1^2

    def at(self, state: Iterate) -> Tensor:
        """After a step, `sum(size root)` equals both sum(|alpha|^2 / p) and sum(w p)."""
        noise = self.precise * state.variance + self.coarse / state.eta**2
        return state.misfit + 2 * torch.einsum("...c,...c->...", state.size, self.root) + noise


class Steps:
    """The last batch axis of `likelihood` holds the snapshots, which have one scale."""

    def __init__(self, likelihood: Likelihood, atoms: Atoms, least_noise: float = 0.0) -> None:
        self.atoms, self._readings = atoms, likelihood.readings
        self._expected = likelihood.expected_samples().clone()  # the compiler cannot take in a view of real parts
        present, scale = likelihood.present.to(likelihood.scale.device), likelihood.scale
        coarse = likelihood.coarse.to(scale.device)
        if self._readings.is_value is not None and likelihood.may_clip:
            coarse = (self._readings.is_value == 0).unflatten(-1, (*present.shape, 2)).any(-1).any(-3) & present
        shape = (*scale.shape[:-1], *present.shape)
        self.is_coarse, self._is_precise = coarse.expand(shape), (present & ~coarse).expand(shape)  # (..., rx, pulse)
        self._present = None if likelihood.present.all() else present
        self._has_precise, self._pulses = bool(likelihood.precise.any()), present.shape[1]
        self._spread_masks()
        # The noise of the precise rows tends to zero. Below this share of the RMS, rounding would swamp the weights.
        self.noise_floor = max(math.sqrt(20 * present.numel() * torch.finfo(scale.dtype).eps), least_noise)
        # Keeps square roots differentiable at zero, and dead atoms out of the slow denormal range.
        self.tiny = torch.finfo(scale.dtype).tiny ** 0.5

    def select(self, elements: Tensor) -> "Steps":
        """For some elements of a batch with one axis."""
        other = copy.copy(self)
        other._readings = self._readings.mapped(lambda field: field[elements] if field.ndim == 3 else field)
        other.is_coarse, other._is_precise = self.is_coarse[elements], self._is_precise[elements]
        other._spread_masks()
        return other

    def start(self, start: Start) -> Iterate:
        sample_power = self.atoms.sample_power
        spectrum = self.atoms.energy(self._expected) / sample_power.clamp_min(1e-3 * sample_power.mean())
        shape = (spectrum / (spectrum.amax(-1, keepdim=True) + self.tiny) + self.tiny) ** start.contrast
        power = start.power * shape / (shape * sample_power).sum(-1, keepdim=True)
        noise = start.noise * torch.ones_like(power[..., 0])
        gap = -math.sqrt(2) * self._readings.reference
        misfit = self._surrogate(gap, noise**2, 1 / noise)[0]
        silence = torch.zeros_like(self._expected)
        return Iterate(power, noise**2, 1 / noise, power, silence, torch.zeros_like(power), gap, misfit)

    def sample_variance(self, state: Iterate) -> Tensor:
        """(..., rx, pulse), as the covariances take it."""
        variance = torch.where(self.is_coarse, state.eta[..., None, None] ** -2, state.variance[..., None, None])
        return variance if self._present is None else torch.where(self._present, variance, 1)

    def outer(
        self,
        state: Iterate,
        weights: Weights,
        solve: Solve,
        extra_momentum: Sequence[float] | Tensor,
        nesterov: bool,
        majorizes: bool = True,
    ) -> Iterate:
        """Lower one majorizer of the objective by `len(extra_momentum) + 1` inner steps.

        `weights` and `solve` belong to `state`. `extra_momentum` adds to Nesterov's coefficients. Weights that
        majorize nothing hold for one update only, so with them all steps but the last keep the powers and the noise.
        """
        majorizer = _Majorizer(
            weights.atoms.clamp_min(self.tiny).sqrt(),
            (weights.samples * self._is_precise).sum((-2, -1)),
            (weights.samples * self.is_coarse).sum((-2, -1)),
        )
        surrogate = extrapolated = self._surrogate(state.gap, state.variance, state.eta)[1]
        level, t = state.misfit, torch.ones_like(state.misfit)
        for step in range(len(extra_momentum) + 1):
            lift = extrapolated.centre / state.eta[..., None, None]
            samples = from_real_parts(self._readings.reference.add(lift, alpha=0.5**0.5), self._pulses)
            solution = solve(state.power, self.sample_variance(state), samples, state.solution)
            is_last = step == len(extra_momentum)
            state = self._with_amplitudes(state, solution, lift)
            if majorizes or is_last:
                state = self._with_powers(state, extrapolated, majorizer)
            misfit, latest = self._surrogate(state.gap, state.variance, state.eta)
            state = Iterate(*state[:-1], misfit)
            if is_last:
                break
            momentum = extra_momentum[step] + torch.zeros_like(t)
            if nesterov:
                with torch.no_grad():
                    previous, level = level, majorizer.at(state) if majorizes else state.fit
                t = torch.where(level > previous, 1, t)
                following = (1 + (1 + 4 * t**2).sqrt()) / 2
                momentum, t = momentum + (t - 1) / following, following
            ahead = torch.addcmul(latest.centre, momentum[..., None, None], latest.centre - surrogate.centre)
            extrapolated, surrogate = _Surrogate(ahead, latest.spread), latest
        return state

    def _with_amplitudes(self, state: Iterate, solution: Tensor, lift: Tensor) -> Iterate:
        snapshots = solution.shape[-3]
        energy = self.atoms.energy(solution if snapshots == 1 else solution / math.sqrt(snapshots))
        # R solution = samples, so the echo A alpha is the samples less the noise's share, with no second FFT.
        noise = self._by_kind(state.variance, state.eta**-2)
        gap = torch.addcmul(lift, real_parts(solution), noise, value=-math.sqrt(2))
        size = state.power * (energy + self.tiny).sqrt_()
        return Iterate(state.power, state.variance, state.eta, state.power, solution, size, gap, state.misfit)

    def _with_powers(self, state: Iterate, surrogate: _Surrogate, majorizer: _Majorizer) -> Iterate:
        """And with the noise levels."""
        floor, variance, eta = self.noise_floor, state.variance, state.eta
        if self._has_precise:
            error = _total(state.gap.square() * self._precise_share) / 2
            variance = ((error + self.tiny) / (majorizer.precise + self.tiny)).sqrt().clamp_min(floor**2)
        if self._readings.side is not None:
            eta = self._next_eta(eta, state.gap, surrogate, majorizer.coarse).clamp_max(1 / floor)
        return Iterate((state.size / majorizer.root).clamp_min(self.tiny), variance, eta, *state[3:])

    def _next_eta(self, eta: Tensor, gap: Tensor, surrogate: _Surrogate, weight: Tensor) -> Tensor:
        energy, overlap = gap.square() * self._coarse_share, gap * surrogate.centre
        if self._inner_cells is not None and surrogate.spread is not None:
            factor = eta[..., None, None]
            expected = ((gap * factor - surrogate.centre).square() + surrogate.spread) / factor**2
            energy, overlap = torch.where(self._inner_cells, expected, energy), overlap * ~self._inner_cells
        idle = self._is_idle
        root = _quartic_root(_total(energy) + self.tiny + idle, _total(overlap), 2 * weight + idle)
        return torch.where(idle, eta, root)

    def _surrogate(self, gap: Tensor, variance: Tensor, eta: Tensor) -> tuple[Tensor, _Surrogate]:
        """The objective's terms for the readings (...), and their majorizer."""
        whitened, whitening = gap * self._by_kind(variance.rsqrt(), eta), math.sqrt(2) * eta[..., None, None]
        terms, half_width = self._readings.expand(whitened, whitening, curved=False), self._readings.half_width
        centre = (whitened - terms.slope) * self._coarse_share
        if self._inner_cells is None or half_width is None:
            return _total(terms.cost), _Surrogate(centre, None)
        widths = torch.where(self._inner_cells, half_width * whitening, 1)
        return _total(terms.cost + widths.log()), _Surrogate(centre, 1 - terms.curvature)

    def _by_kind(self, precise: Tensor, coarse: Tensor) -> Tensor:
        """(..., 1, part), from two values (...)."""
        return torch.where(self._coarse_parts, coarse[..., None, None], precise[..., None, None])

    def _spread_masks(self) -> None:
        self._coarse_parts, precise_parts = (
            mask.flatten(-2).repeat_interleave(2, -1)[..., None, :] for mask in (self.is_coarse, self._is_precise)
        )
        reference, half_width = self._readings.reference, self._readings.half_width
        self._coarse_share, self._precise_share = self._coarse_parts.to(reference), precise_parts.to(reference)
        self._is_idle = ~self.is_coarse.flatten(-2).any(-1)  # nothing has clipped in this batch element
        self._inner_cells = None if half_width is None else half_width > 0


def _total(terms: Tensor) -> Tensor:
    """Of (..., snapshot, part)."""
    return terms.sum((-2, -1)) / terms.shape[-2]


def _quartic_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The positive root of `a x^4 - b x^3 - c`, for positive a and c."""
    unit = (c / a) ** 0.25
    shift: Any = b / (a * unit)
    # In that unit the equation is t - shift - t^-3 = 0, which is concave: Newton's method climbs to it from below.
    t: Any = torch.maximum(shift, (1 + shift.abs()) ** (-1 / 3))
    if t.is_cpu and t.numel() == 1 and not (torch.compiler.is_compiling() or is_traced(t)):
        shift, t = float(shift), float(t)  # numbers are thirty times quicker than tensors
    for _ in range(6):
        cube = t * t * t
        t = t * (4 + shift * cube) / (3 + t * cube)
    return unit * t
