"""mLIKES and its relatives, which are one iteration with other weights (Stoica, Zachariah and Li, 2014).

Each inner step sets an atom's power to `|alpha| / sqrt(weight)`. A noise level is treated as the power of an atom that
is a single sample.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.imaging.covariance import Covariance, Weights


class Start(NamedTuple):
    """The first iterate, which the paper leaves open. `experiments/start.py` measures the choices."""

    noise: float | Tensor = 0.4  # both noise levels, over the RMS of the signal
    power: float | Tensor = 0.01  # power of all atoms together, over that of the signal
    contrast: float | Tensor = 1.0  # atoms' powers go as the matched filter's power to this exponent


@dataclass(frozen=True)
class Weighting:
    name: str
    title: str
    weights: Callable[[Covariance], Weights]
    penalty: Callable[[Covariance], Tensor]  # (...): what the objective adds to the misfit and sum(|alpha|^2 / p)
    outer: int
    inner: int
    start: Start = Start()  # noqa: RUF009
    is_sparse: bool = True  # else the image is the root of the power, and a target has a lobe
    majorizes: bool = True  # whether the weights are the slopes of a concave penalty


def _likes(covariance: Covariance) -> Weights:
    return covariance.weights()


def _log_det(covariance: Covariance) -> Tensor:
    return covariance.log_det()


def _spice(covariance: Covariance) -> Weights:
    shape, present = covariance.variance.shape[-2:], covariance.present
    counted = covariance.variance.new_ones(shape) if present is None else present.to(covariance.variance)
    return Weights(covariance.atoms.squared_norms(counted), counted)


def _trace(covariance: Covariance) -> Tensor:
    weights = _spice(covariance)
    return covariance.power @ weights.atoms + (weights.samples * covariance.variance).sum((-2, -1))


def _slim(covariance: Covariance) -> Weights:
    return Weights(covariance.power.reciprocal(), covariance.variance.reciprocal())


def _log_powers(covariance: Covariance) -> Tensor:
    return covariance.power.log().sum(-1) + torch.log(covariance.variance).sum((-2, -1))


def _iaa(covariance: Covariance) -> Weights:
    likes = covariance.weights()
    return Weights(covariance.power * likes.atoms.square(), covariance.variance * likes.samples.square())


_LEVEL = Start(power=1.0)  # SLIM never revives a cell that starts too weak
MLIKES = Weighting("mlikes", "mLIKES", _likes, _log_det, 50, 10)  # the paper's limits
WEIGHTINGS = {
    weighting.name: weighting
    for weighting in (
        MLIKES,
        Weighting("spice", "SPICE", _spice, _trace, 50, 10),
        Weighting("slim", "SLIM", _slim, _log_powers, 10, 5, _LEVEL),
        Weighting("iaa", "IAA", _iaa, _log_det, 20, 5, _LEVEL, is_sparse=False, majorizes=False),
    )
}


def weighting_of(method: str) -> Weighting:
    if not isinstance(method, str) or method not in WEIGHTINGS:
        raise InputError(f"unknown image method {method!r:.60}; choose from {', '.join(WEIGHTINGS)}")
    return WEIGHTINGS[method]
