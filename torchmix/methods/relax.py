"""The paper's two steps: peaks of mLIKES images, their number by mBIC, and cyclic refinement.

mBIC judges refined fits, since what a strong target leaves while it sits on the grid would swamp the weak ones. For the
same reason, each further image is of what the refined targets leave.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmix.detection.aliases import Aliases, Listing
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.cyclic import refine_cyclically
from torchmix.fitting.fit import Fit, descend, objective_for
from torchmix.fitting.settings import ROUGH, Effort
from torchmix.imaging.classical import Solver
from torchmix.imaging.image import Image
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood

OUTER, INNER = 4, 4  # of each image, whose peaks only start the fits
_PATIENCE = 6  # peaks in a row that explain no more than noise does, after which an image is spent


@dataclass(frozen=True)
class TwoSteps:
    """For so many targets at `least` and at `most`."""

    imager: Solver
    thresholds: Thresholds
    aliases: Aliases
    least: int
    most: int

    def __call__(self, capture: Capture, noise_std: float | None) -> tuple[Fit, Listing, bool]:
        """The fit, its aliases, and whether it converged. Raises `FloatingPointError` if an image is not finite."""
        likelihood = Likelihood(capture)
        objective = objective_for(likelihood, likelihood.fitted_steering(), noise_std)
        fit = best = descend(objective, objective.start(), ROUGH)[0]
        for _ in range(self.most):
            image = self.imager.one(capture, _echo(fit) if fit.order else None)
            if image.status == Status.NON_FINITE:
                raise FloatingPointError
            grown, chosen = self._grown(fit, image)
            chosen, is_growing = self._pruned(chosen), self._is_significant(grown, fit)
            if self._is_better(chosen, best):
                best, is_growing = chosen, True
            if not is_growing or best.order == self.most:
                break
            fit = grown if self._is_significant(grown, best) and grown.order < self.most else best
        fit, listing = self.aliases.settle(best.polished(), thorough=True)
        vector, converged = refine_cyclically(fit, fit.coords.new_tensor(fit.axes.cell) / 4)
        return descend(objective, vector, Effort(0, 0))[0], listing, converged

    def _grown(self, fit: Fit, image: Image) -> tuple[Fit, Fit]:
        """With each of the image's peaks that explains more than noise would, and with as many as mBIC chooses."""
        coords, amplitude = _peaks(fit, image, 2 * (self.most - fit.order) + _PATIENCE)
        chosen, idle, rejected = fit, 0, list[Fit]()
        for place, size in zip(coords.split(1, -1), amplitude.split(1), strict=True):
            if fit.order == self.most or idle == _PATIENCE or not size.any():
                break
            trial = fit.refits(fit.with_targets(torch.cat([fit.coords, place], 1), torch.cat([fit.amplitude, size])))[0]
            trial, idle = self.aliases.settle(trial, thorough=False)[0], idle + 1
            if trial.gain_over(fit) > self.thresholds.median:
                fit, idle = trial, 0
                chosen = fit if self._is_better(fit, chosen) else chosen
            else:
                rejected.append(trial)
        if fit.order < self.least and len(rejected) == idle > 0:  # a known count takes what there is
            fit = chosen = min(rejected, key=lambda trial: trial.cost)
        return fit, chosen

    def _is_significant(self, fit: Fit, smaller: Fit) -> bool:
        """Such a fit is pursued: of many equal targets, none may pay mBIC's penalty while the rest count as noise."""
        added, thresholds = fit.order - smaller.order, self.thresholds
        return added > 0 and fit.gain_over(smaller) > added * thresholds.median + thresholds.margin

    def _pruned(self, fit: Fit) -> Fit:
        """Without the targets that later ones have made needless."""
        while fit.order > self.least and fit.wald.min() < 2 * _penalty(fit):
            smaller = fit.refits(fit.with_targets(*fit.without(fit.wald.argmin()[None])))[0]
            if self._is_better(fit, smaller):
                break
            fit = smaller
        return fit

    def _is_better(self, fit: Fit, other: Fit) -> bool:
        """By mBIC, once both have the least number of targets."""
        if min(fit.order, other.order) < self.least:
            return fit.order > other.order
        gain = fit.gain_over(other) if fit.order >= other.order else -other.gain_over(fit)
        return gain > _penalty(fit) * (fit.order - other.order) + 1


def _penalty(fit: Fit) -> float:
    """The nats that mBIC asks of a target. An elevation costs as much as the angle or the Doppler."""
    radar = fit.likelihood.radar
    return (3 + radar.is_planar) * math.log(radar.transmitters * radar.receivers * radar.pulses)


def _peaks(fit: Fit, image: Image, count: int) -> tuple[Tensor, Tensor]:
    """As coordinates and amplitudes of the fit."""
    peaks, steering = image.peaks(count), fit.likelihood.steering_on(fit.axes)
    coords = peaks.coordinates(steering)
    return coords, peaks.amplitude / fit.likelihood.scale * steering.centre_phasor(coords)


def _echo(fit: Fit) -> Tensor:
    """In the capture's own units and order."""
    echo = fit.objective.steering.echo(fit.coords, fit.amplitude) * fit.likelihood.scale
    return echo.index_select(0, fit.likelihood.order.argsort().to(echo.device))
