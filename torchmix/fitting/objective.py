"""What a fit minimizes: the negative log-likelihood of one unbatched capture, with two small additions.

Each fitted parameter costs half the logarithm of its information, the correction of restricted maximum likelihood
(REML). Without it, many targets would absorb the noise, and false targets and too-small error bars would follow. And a
prior as wide as the signal keeps amplitudes finite where the signs alone would not.

Parameters are vectors: the coordinates of K targets axis by axis, K real and K imaginary parts of amplitudes in the
units of `Likelihood` under the centred steering, the errors of each impairment, and ln(eta).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchmix.fitting.distortions import Distortion, Gain
from torchmix.fitting.impairments import ChannelErrors, Impairment
from torchmix.fitting.local import Local
from torchmix.model.steering import Steering
from torchmix.receiver.likelihood import Likelihood


class Parameters(NamedTuple):
    """A vector of parameters, or a batch of hypotheses, taken apart."""

    coords: Tensor  # (..., axis, target)
    amplitude: Tensor  # (..., target)
    errors: Tensor  # (..., error)
    eta: Tensor  # (...)

    def vector(self) -> Tensor:
        batch = self.amplitude.shape[:-1]
        rest = torch.cat([self.errors.expand(*batch, -1), self.eta.log().expand(batch)[..., None]], -1)
        return torch.cat([self.coords.flatten(-2), self.amplitude.real, self.amplitude.imag, rest], -1)


class Evaluation(NamedTuple):
    vector: Tensor
    cost: Tensor  # (...) nats
    gradient: Tensor
    curvature: Any  # in the form that the objective keeps it


class Descent(Protocol):
    """How to go downhill from each evaluation, given what became of the earlier steps."""

    steps_per_unit: int

    def direction(self, at: Evaluation) -> Tensor: ...
    def moved(self, at: Evaluation, direction: Tensor) -> Tensor | None: ...
    def choose(self, at: Evaluation, trial: Evaluation) -> Evaluation: ...


class Objective:
    """For points there are two subclasses, which differ in how they keep the curvature. `objective_for` chooses."""

    is_dense: bool

    def __init__(
        self,
        likelihood: Likelihood,
        steering: Steering,
        noise_std: float | None = None,
        impairments: Sequence[Impairment] = (),
    ) -> None:
        self.likelihood, self.steering, self.axes, self.noise_std = likelihood, steering, steering.axes, noise_std
        self.impairments, self._sizes = tuple(impairments), [impairment.size for impairment in impairments]
        self.errors = sum(self._sizes)
        scale, has_scale, readings = likelihood.scale, bool(likelihood.has_scale), likelihood.readings
        self.noise_is_fixed = noise_std is not None or not has_scale
        self.first_eta = torch.ones_like(scale) if noise_std is None else scale / noise_std
        self.ridge = steering.sample_power * (1 if has_scale else 1e-3 * float(self.first_eta) ** 2)
        self.values, self.cells = readings.counts
        # The least noise, as a share of the RMS, that rounding of the phases lets the fit tell from none.
        self.noise_floor = 1e-6 if scale.dtype == torch.float64 else 1e-4
        self._floor = max(self.values / 2, 8) * self.noise_floor**2
        # An edge keeps the information of values over 1.8 deviations. One edge is as good as edges 2 RMS apart.
        spacing = 2 * float(readings.half_width.max()) if readings.half_width is not None else 0
        self._blur = math.sqrt(2) * (spacing or 2) / 1.8
        weight = likelihood.noise_weight
        self._own_noise = 0.0 if weight is None else -float(readings.values @ weight.log())
        self.distortions = sorted((x for x in impairments if isinstance(x, Distortion)), key=lambda x: x.stage)
        self._ridges: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def amplitudes(self) -> int:
        """How many a source has."""
        return 1

    def evaluate(self, vector: Tensor, corrected: float, tolerance: float) -> Evaluation:
        """With the noise corrected for so many parameters, and the cost good to well within `tolerance` nats."""
        raise NotImplementedError

    def descent(self, at: Evaluation, fixed: int) -> Descent:
        """This many leading parameters stay as they are."""
        raise NotImplementedError

    def information(self, at: Evaluation) -> Tensor:
        """The Gauss-Newton curvature. It starts with the targets' parameters, and ends with ln(eta)."""
        raise NotImplementedError

    def strength(self, at: Evaluation) -> Tensor:
        """(source,) the nats that each would explain if all else were known."""
        raise NotImplementedError

    def localize(self, at: Evaluation) -> Local:
        raise NotImplementedError

    def score(self, at: Evaluation, local: Local, impairment: Impairment) -> tuple[Tensor, Tensor] | None:
        """The misfit's gradient and curvature in the errors of an impairment that the fit lacks.

        None for a distortion whose errors are too many for that, or hardly couple to anything.
        """
        raise NotImplementedError

    def occam(self, at: Evaluation) -> float:
        """The logarithm of how much narrower than their priors all the errors have become."""
        raise NotImplementedError

    def tolerance(self, nats: float, size: int) -> float:
        """What a descent can reach in place of this tolerance, with so many parameters."""
        return nats

    def start(self) -> Tensor:
        """No target, and all of the signal taken for noise."""
        return torch.cat([self.first_eta.new_zeros(self.errors), self.first_eta.log()[None]])

    def order(self, vector: Tensor) -> int:
        return (vector.shape[-1] - self.errors - 1) // (len(self.axes) + 2 * self.amplitudes)

    def split(self, vector: Tensor) -> Parameters:
        axes, count = len(self.axes), self.order(vector)
        sizes = [axes * count, *[count * self.amplitudes] * 2, self.errors, 1]
        coords, real, imag, errors, log_eta = vector.split_with_sizes(sizes, -1)
        return Parameters(coords.unflatten(-1, (axes, count)), torch.complex(real, imag), errors, log_eta[..., 0].exp())

    def errors_of(self, parameters: Parameters) -> dict[Impairment, Tensor]:
        if not self.impairments:
            return {}
        return dict(zip(self.impairments, parameters.errors.split_with_sizes(self._sizes, -1), strict=True))

    def steering_at(self, parameters: Parameters) -> Steering:
        for impairment, errors in self.errors_of(parameters).items():
            if isinstance(impairment, ChannelErrors):
                return impairment.steer(self.steering, errors)
        return self.steering

    def gain(self, parameters: Parameters) -> Tensor | None:
        """The factor by which the distortions scale every echo, if any do. It broadcasts to (rx, pulse, fast)."""
        errors = self.errors_of(parameters)
        gains = [1 + kind.field.pattern(errors[kind])[0] for kind in self.distortions if isinstance(kind, Gain)]
        return math.prod(gains[1:], start=gains[0]) if gains else None

    def information_share(self, log_eta: Tensor) -> tuple[Tensor, Tensor]:
        """How many values the readings are worth, and its slope in logarithms. Cells lose theirs as the noise falls."""
        sharpness = self._blur**2 * math.e ** (2 * log_eta)
        cells = self.cells * (1 + sharpness) ** -0.5
        return self.values + cells, -cells * sharpness / (1 + sharpness) / (self.values + cells)

    def reml(self, log_eta: Tensor) -> tuple[Tensor, Tensor | float]:
        """The REML correction for one parameter, and its slope."""
        if not self.cells:
            return log_eta, 1.0
        share, slope = self.information_share(log_eta)
        logarithm: Any = torch.log if isinstance(share, Tensor) else math.log
        return log_eta + logarithm(share / (self.values + self.cells)) / 2, 1 + slope / 2

    def priors(self, vector: Tensor, stiffness: Tensor, corrected: float) -> tuple[Tensor, Tensor, Tensor]:
        """What the priors and REML add to the misfit, to its gradient and to the diagonal of its curvature."""
        ridge, least = self._ridge_of(vector)
        gradient = ridge * vector
        cost, diagonal = (gradient * vector).sum(-1) / 2 + self._own_noise, least.expand_as(gradient).clone()
        if not self.noise_is_fixed:
            log_eta: Any = vector[..., -1]
            excess: Any = stiffness
            if log_eta.is_cpu and log_eta.numel() == 1 and abs(float(log_eta)) < 100:  # numbers are far quicker
                log_eta, excess = float(log_eta), float(stiffness)
            barrier = self._floor * math.e ** (2 * log_eta)  # noise-free data would drive eta to infinity
            correction, slope = self.reml(log_eta)
            excess = excess - corrected * slope
            cost = cost + (barrier - self.values * log_eta + corrected * correction)
            gradient[..., -1] = 2 * barrier + corrected * slope
            diagonal[..., -1] += 2 * barrier + excess * (excess > 0)
        return cost, gradient, diagonal

    def prior_cost(self, vector: Tensor) -> Tensor:
        """The cost of `priors` for one vector, with the noise corrected for all of it, and with its gradient."""
        constant = vector.detach()
        cost, gradient, _ = self.priors(constant, constant.new_zeros(()), len(vector) - 1)
        gradient[-1] -= self.values * (not self.noise_is_fixed)
        return cost + gradient @ (vector - constant)

    def confined(self, vector: Tensor) -> Tensor:
        """With each direction in front of the array, in place."""
        directions, count = self.axes.directions, self.order(vector)
        cosines = vector[..., : directions * count].unflatten(-1, (directions, count))
        cosines.div_(torch.linalg.vector_norm(cosines, dim=-2, keepdim=True).clamp_min_(1))
        return vector

    def hold_at_the_horizon(self, at: Evaluation, system: Tensor) -> None:
        """Stiffen a curvature, in place, where `confined` would undo a step. The other steps must not count on it."""
        cosines = self.split(at.vector).coords[..., : self.axes.directions, :]
        own, directions, count = slice(cosines.shape[-2:].numel()), *cosines.shape[-2:]
        pull = (cosines * at.gradient[..., own].view_as(cosines)).sum(-2, keepdim=True)
        normal = (cosines * ((cosines.square().sum(-2, keepdim=True) > 1 - 1e-6) & (pull < 0))).flatten(-2)
        normal = 100 * normal * system.diagonal(dim1=-2, dim2=-1)[..., own].sqrt()
        is_same = torch.eye(count, dtype=system.dtype, device=system.device).repeat(directions, directions)
        system[..., own, own] += normal[..., None] * normal[..., None, :] * is_same

    def _ridge_of(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The priors' curvature, and the same with a floor: no coordinate or ln(eta) is less certain than 3 or so."""
        if (size := vector.shape[-1]) not in self._ridges:
            ridge, count = vector.new_zeros(size), self.order(vector)
            ridge[self.axes.located * count : -1] = 1
            ridge[len(self.axes) * count : size - 1 - self.errors] = self.ridge
            self._ridges[size] = ridge, ridge.clamp_min(0.1)
        return self._ridges[size]
