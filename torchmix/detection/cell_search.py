"""Finding the range-Doppler cells of a frame: peaks of the windowed residual, each round fitted all at once."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.detection.cells import Cells
from torchmix.detection.peaks import Maps
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.cells import CellObjective
from torchmix.fitting.fit import Fit, descend
from torchmix.fitting.settings import (
    CELL_ROUND,
    FINE,
    LEAST_GROWTH,
    MOST_PAIRS,
    MOST_ROUNDS,
    RAISED_LEVEL,
    Effort,
)
from torchmix.model.paths import AUTO, EXACT, PLANE_WAVE, has_paths
from torchmix.model.tensors import abs_squared
from torchmix.progress import show_step
from torchmix.receiver.likelihood import Likelihood

_THROUGH_WINDOWS = 0.6  # of the detection threshold. Two Hann windows keep 0.44 of an echo's energy over the noise
_SAMPLES_PER_GAIN = 4
_COARSE_SAMPLES = 48  # for each transmitter. With fewer, harmonics of 2% of an echo's power pass for cells
_ROOMY = 1.01  # of the least spacing


def most_cells(likelihood: Likelihood) -> int:
    """How many the samples can determine."""
    radar = likelihood.radar
    if radar.receivers * radar.transmitters > MOST_PAIRS or len(likelihood.axes) == likelihood.axes.directions:
        return 0
    samples = int(likelihood.present.any(0).sum()) * likelihood.steering.fast_samples
    if likelihood.coarse.any() and samples < _COARSE_SAMPLES * radar.transmitters:
        return 0
    return samples // (_SAMPLES_PER_GAIN * radar.transmitters)


class CellSearch:
    """For up to `most` cells. With the propagation "auto", echoes migrate unless they clearly fit better without."""

    def __init__(
        self, compensation: Compensation, thresholds: Thresholds, most: int, noise_std: float | None, propagation: str
    ) -> None:
        self._compensation, self._thresholds, self._noise_std = compensation, thresholds, noise_std
        self._most, self._propagation = min(most, most_cells(compensation.screened)), propagation

    @cached_property
    def maps(self) -> Maps:
        return Maps(self._compensation.screened)

    @cached_property
    def first_round(self) -> Fit:
        """The peaks of the samples themselves."""
        likelihood = self._compensation.screened
        migrates = self._propagation != PLANE_WAVE and has_paths(likelihood.radar)
        steering = likelihood.steering_on(likelihood.axes, EXACT if migrates else PLANE_WAVE).centred()
        objective = CellObjective(likelihood, steering, self._noise_std)
        start = descend(objective, objective.start(), Effort(0, 0))[0]
        fit = self._grown(start) or start
        fit = self._as_plane_waves(fit) or fit
        while cleaner := self._without_outliers(fit):
            fit = self._grown(cleaner) or cleaner
        return fit

    @cached_property
    def finished(self) -> tuple[Fit, bool]:
        """The fit, and whether the search came to its end."""
        fit = self.first_round
        for _ in range(MOST_ROUNDS):
            if not (better := self._grown(fit) or self._without_outliers(fit) or self._as_plane_waves(fit)):
                return fit.polished(FINE), True
            fit = better
            show_step(f"cells {fit.order}")
        return fit.polished(FINE), False

    def _as_plane_waves(self, fit: Fit) -> Fit | None:
        """Simulated echoes may be those."""
        if not (self._propagation == AUTO and fit.objective.steering.paths and fit.order):
            return None
        plane = fit.changed(steering=replace(fit.objective.steering, paths=None), effort=Effort(0, 0))
        return plane.polished(CELL_ROUND) if plane.cost < fit.cost - LEAST_GROWTH * fit.readings / 2 else None

    def _without_outliers(self, fit: Fit) -> Fit | None:
        """What cells leave of real echoes stands out at the ends of a pulse too, but does not raise the noise."""
        level, other = (
            self.maps.of_residual(fit).level / fit.parameters.eta**2,
            self._compensation.without_outliers(fit),
        )
        is_lower = other and self.maps.of_residual(other).level / other.parameters.eta**2 < level / RAISED_LEVEL
        return other if is_lower else None

    def _grown(self, fit: Fit) -> Fit | None:
        """With the residual's peaks as further cells. Clutter has no end, so a round must add many or gain much."""
        cells, detection = Cells(fit, self._thresholds), self._thresholds.detection
        seen = self.maps.of_residual(fit)
        least = seen.above_noise(_THROUGH_WINDOWS * detection).clamp_min(
            seen.power.max() * fit.harmonic_share(2 * float(seen.power.max()))
        )
        peaks, small = seen.peaks(least).to(fit.coords), LEAST_GROWTH * fit.readings / 2
        # What an echo leaves beside its cell is worth a further cell only if it is a fair part of the residual.
        sites, is_beside = (x[..., : self._most - fit.order] for x in _apart(cells, peaks, seen.at(peaks) > small / 20))
        if not sites.shape[1]:
            return None
        sites, vectors = _in_focus(cells, sites, detection * seen.noise(sites))
        energy, needed = abs_squared(vectors).sum(1), cells.space.size + detection
        is_new = energy > needed * seen.noise(sites)
        is_few = (is_new & ~is_beside).sum() <= LEAST_GROWTH * fit.order
        # The report sees precise chirps through a window, and so gains nothing from a closer fit of them.
        is_windowed = self.maps.ranging.is_tapered and self.maps.has_tones and not fit.objective.cells
        gain = 0 if is_windowed else fit.at_own_noise(float(energy[is_new].sum()))
        if is_few and gain < math.log(RAISED_LEVEL) * fit.readings / 2:
            return None
        coords = _coords(fit, sites[:, is_new])
        gains = cells.space.gains(vectors[is_new]).flatten()
        grown = fit.changed(
            targets=(torch.cat([fit.coords, coords], 1), torch.cat([fit.amplitude, gains])), effort=CELL_ROUND
        )
        # Sidelobes and harmonics fade once their echoes are fitted.
        noise = seen.noise(Cells(grown, self._thresholds).sites) * (grown.parameters.eta / fit.parameters.eta) ** 2
        if not (stays := grown.strength > needed / 2 * noise.clamp_max(1)).all():
            kept = grown.coords[:, stays], grown.amplitude.view(grown.order, -1)[stays].flatten()
            grown = grown.changed(targets=kept, effort=Effort(0, 0))
        return grown if grown.nuisance_cost < fit.nuisance_cost and stays[fit.order :].any() else None


def _apart(cells: Cells, sites: Tensor, may_move: Tensor) -> tuple[Tensor, Tensor]:
    """Peaks, highest first, and whether each was too near a cell. Such a one is dropped, unless it `may_move` away."""
    fit, objective = cells.fit, cells.fit.objective
    assert isinstance(objective, CellObjective)
    stretch = torch.ones_like(sites[0])
    if fit.order:
        spacing, nearest = objective.spacings(_coords(fit, sites), fit.coords).min(1)
        stretch = torch.where(may_move, _ROOMY / spacing.clamp_min(1e-3), 1).clamp_min(1)
        sites = sites + cells.offsets(sites, cells.sites[:, nearest]) * (stretch - 1)
    coords = _coords(fit, sites)
    has_room = ~(objective.spacings(coords, coords) < 1).tril(-1).any(1) & (
        objective.spacings(coords, fit.coords) >= 1
    ).all(1)
    return sites[:, has_room], stretch[has_room] > 1


def _coords(fit: Fit, sites: Tensor) -> Tensor:
    return torch.nn.functional.pad(sites, (0, 0, fit.axes.directions, 0))


def _in_focus(cells: Cells, sites: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """Each site in the Doppler alias that is sharper by over a (site,) margin, if any is, and the residual there."""
    aliases = cells.aliases(sites)
    vectors = cells.vectors(aliases.flatten(1), torch.full_like(aliases[0].flatten(), 1 / LEAST_GROWTH**2)).unflatten(
        0, aliases.shape[1:]
    )
    energy = abs_squared(vectors).sum(2)
    energy[:, 0] = (1 + LEAST_GROWTH) * energy[:, 0] + margin
    rows, best = torch.arange(len(energy), device=energy.device), energy.argmax(1)
    return aliases[:, rows, best], vectors[rows, best]
