"""Choosing between cells, which are hard to get wrong, and points, which are believed only if they leave noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.detection.array_error import ArrayError
from torchmix.detection.cell_search import CellSearch, most_cells
from torchmix.detection.cells import Cells
from torchmix.detection.detector import Detector, Solution, is_crowded
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.places import is_at_the_radar
from torchmix.fitting.settings import CLEAR_PEAK, ERROR_MARGIN, LEAKAGE_ZONE, LEAST_GROWTH, MOST_ERROR, SMALL_ARRAY
from torchmix.receiver.likelihood import Likelihood

_LEAST_FREEDOM = 2  # complex values that a plane wave must leave of a cell, or real echoes fit it by chance
_LONG_BIN = 24  # cells that its samples can determine, which takes 96 pulses of each transmitter


@dataclass(frozen=True)
class Explainer:
    """The fields are the arguments of `Detector`."""

    thresholds: Thresholds
    least: int
    most: int
    offsets: Tensor
    propagation: str

    def __call__(self, compensation: Compensation, noise_std: float | None = None) -> Solution:
        likelihood, cells = compensation.screened, self.cell_search(compensation, noise_std)
        if cells is None:
            return self._points(compensation, noise_std, lambda fit: False)
        rival = _Rival(cells, self.thresholds, likelihood)
        if not has_cheap_cells(likelihood):
            points = self._points(compensation, noise_std, is_crowded)
            return rival.solution() if is_crowded(points.fit) else points
        if starts_from_cells(likelihood) and rival.rules_out_points:
            return rival.solution()
        compensation.is_sought = rival.allows_faults
        points = self._points(compensation, noise_std, rival.outlasts)
        return rival.solution() if rival.beats(points.fit) else points

    def cell_search(self, compensation: Compensation, noise_std: float | None = None) -> CellSearch | None:
        """None if the samples cannot determine cells, or if a count is given, which is one of points."""
        if most_cells(compensation.screened) < 2 or self.least:
            return None
        return CellSearch(compensation, self.thresholds, self.most, noise_std, self.propagation)

    def detector(self, compensation: Compensation, gives_up: Callable[[Fit], bool] = lambda fit: False) -> Detector:
        settings = self.thresholds, self.least, self.most, self.offsets, self.propagation
        return Detector(compensation, *settings, gives_up)

    def _points(self, compensation: Compensation, noise_std: float | None, gives_up: Callable[[Fit], bool]) -> Solution:
        detector = self.detector(compensation, gives_up)
        return detector.solve(detector.start(noise_std))


def has_cheap_cells(likelihood: Likelihood) -> bool:
    """Those of a large array are slow to fit and have few samples for a gain, unless it is precise and periodic."""
    radar = likelihood.radar
    is_plain = likelihood.period > 1 and not likelihood.coarse.any()
    return is_plain or radar.receivers * radar.transmitters <= SMALL_ARRAY


def starts_from_cells(likelihood: Likelihood) -> bool:
    """In a short range bin points come first, as they are quicker and cells are rough."""
    return has_cheap_cells(likelihood) and (likelihood.radar.is_raw or most_cells(likelihood) >= _LONG_BIN)


class _Rival:
    """The cells, as the rival of a fit of points. They are sought only once the points give cause."""

    def __init__(self, cells: CellSearch, thresholds: Thresholds, likelihood: Likelihood) -> None:
        self._cells, self._thresholds, self._likelihood = cells, thresholds, likelihood
        self._error_of = cache(lambda fit: ArrayError(Cells(fit, thresholds), cells.maps))

    def solution(self) -> Solution:
        fit, is_finished = self._cells.finished
        return Solution(fit, lambda among: [], is_finished=is_finished, error=self._error_of(fit))

    @property
    def error(self) -> ArrayError:
        return self._error_of(self._cells.first_round if self._likelihood.radar.is_raw else self._cells.finished[0])

    @cached_property
    def rules_out_points(self) -> bool:
        """Whether the array is not as described, or the echoes are no plane waves."""
        error, likelihood = self.error, self._likelihood
        if not likelihood.radar.is_raw:  # a bin has too few cells to measure the error by
            return bool(error.varying) or (error.is_diffuse and not error.is_borne_out)
        # An error that all cells share may be a dead channel or a fault of the coarse ADCs, which points can mend.
        may_be_mended = not error.varying and (error.share == MOST_ERROR or likelihood.coarse.any())
        if error.beyond_neighbours and not may_be_mended:
            return True
        # Where the array leaves it open, the noise can tell: that of real receivers depends on the range.
        is_open = not error.can_show_faults or error.freedom < _LEAST_FREEDOM
        return is_open and not self._cells.maps.of_residual(self._cells.finished[0]).is_flat

    @property
    def allows_faults(self) -> bool:
        return not starts_from_cells(self._likelihood) or self.error.can_show_faults

    def outlasts(self, points: Fit) -> bool:
        """Whether to give up a search that has come this far."""
        if is_crowded(points):
            return True
        is_untidy = self._is_aided(points) or Cells(points, self._thresholds).are_shared
        return is_untidy and self.rules_out_points and not self._is_less_noisy(points)

    def beats(self, points: Fit) -> bool:
        """Points are believed if they leave noise unaided, or else cost less than the cells."""
        if self.outlasts(points):
            return True
        if not self.allows_faults:  # then nothing but white noise will do
            seen = self._cells.maps.of_residual(points)
            return self._has_a_peak(points, seen.channels + 2 * self._thresholds.detection)
        if starts_from_cells(self._likelihood) and self._has_ghosts(points):
            return True
        leaves_a_peak = self._likelihood.radar.is_raw and self._has_a_peak(points, None)
        if not (self._is_aided(points) or leaves_a_peak):
            return False
        cells, cost = self._cells.finished[0], self._thresholds.model_cost
        if cells.likelihood.readings.counts == points.likelihood.readings.counts:
            return cost(cells) < cost(points)
        # The costs of other samples do not compare. Leaving out all coarse ones must at least have lowered the noise.
        has_lost_coarse = cells.likelihood.coarse.any() and not points.likelihood.coarse.any()
        return leaves_a_peak or (bool(has_lost_coarse) and not self._is_less_noisy(points))

    def _has_ghosts(self, points: Fit) -> bool:
        """On an array that errs, a further point in a cell is likely more of that error, unless it is far stronger."""
        cells = Cells(points, self._thresholds)
        if not cells.are_shared:
            return False
        if any(term.is_of_the_array for term in points.objective.impairments):
            return True
        # What the first cells took for an error may have been the sidelobes of later ones.
        error = self.error.beyond_neighbours and self._error_of(self._cells.finished[0]).beyond_neighbours
        return bool((cells.near & (points.strength < ERROR_MARGIN * error * points.strength[:, None])).any())

    def _is_less_noisy(self, points: Fit) -> bool:
        return bool(points.parameters.eta > (1 + LEAST_GROWTH) * self._cells.finished[0].parameters.eta)

    def _is_aided(self, points: Fit) -> bool:
        return bool(points.objective.impairments) or points.likelihood is not self._likelihood

    def _has_a_peak(self, points: Fit, least: float | None) -> bool:
        """Whether their residual has, beyond the leakage. By default, one that anyone would see in a windowed FFT."""
        seen = self._cells.maps.of_residual(points)
        sites = seen.peaks(least or seen.above_noise(CLEAR_PEAK * seen.channels)).to(points.coords)
        return not is_at_the_radar(points, points.axes.taken(sites, self._cells.maps.axes), LEAKAGE_ZONE).all()
