"""Estimating every element of a capture."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchmix.bounds.ambiguity import alias_offsets, alias_warning
from torchmix.cluster import Cluster
from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.detection.detector import AUTO
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.slips import misreading, unit_warnings
from torchmix.errors import MAX_MEMORY_GB, MAX_RAW_MEMORY_GB, InputError, require_count, require_memory
from torchmix.imaging.classical import Solver
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import APPROXIMATE, RELATIVE_AMPLITUDES
from torchmix.imaging.sizes import checked_grid, checked_plan
from torchmix.imaging.weightings import MLIKES
from torchmix.methods import relax
from torchmix.methods.estimator import Estimator
from torchmix.model.axes import Axes, refuse_slanted_line
from torchmix.model.paths import EXACT, checked_propagation
from torchmix.model.radar import Radar, require_range_bins
from torchmix.model.status import Status
from torchmix.model.tensors import ArrayLike, as_real, violated
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture, over_batch, standalone
from torchmix.receiver.recording import Recording
from torchmix.results.result import Estimate, Result

METHODS = ("ml", "mlikes-relax", "fft-cfar")
DEFAULT_FALSE_ALARM_RATE = 0.005
MAX_TARGETS, MAX_RAW_TARGETS = 64, 1000
_LARGE_IMAGE_SAMPLES = 400


def estimate(
    capture: Capture | Recording,
    method: str = "ml",
    *,
    false_alarm_rate: float = DEFAULT_FALSE_ALARM_RATE,
    count: int | None = None,
    noise_std: ArrayLike = None,
    max_targets: int | None = None,
    max_angle: float | None = None,
    max_doppler: float | None = None,
    max_speed_mps: float | None = None,
    propagation: str = AUTO,
    grid: Grid | None = None,
    max_memory_gb: float | None = None,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Estimate:
    """Find the targets in each batch element of a capture, or in each frame of a recording.

    Args:
        method: "ml", gridless maximum likelihood; "mlikes-relax", the paper's two steps, for range bins; or "fft-cfar",
            the usual chain of FFTs and CFAR, as a baseline.
        false_alarm_rate: the chance of a report from noise alone in one bin or raw frame; "mlikes-relax" has none.
        count: the number of targets, if it is known.
        noise_std: (...) the RMS of the complex noise, if it is known.
        max_targets: the most targets fitted in one batch element: 64 in a bin and 1000 in a raw frame by default.
        max_angle, max_doppler, max_speed_mps: what is known of the targets, in radians, radians per pulse or m/s, to
            either side. Aliases beyond are ruled out, and echoes that clearly come from there are suspects.
        propagation: "plane-wave", "exact" for true path lengths, or "auto" for whichever fits the strongest echoes of
            each raw frame better. Each result says which it used.
        grid: the mLIKES grid of "mlikes-relax".
        max_memory_gb: refuse a problem whose work for one batch element would need more; 4, or for raw frames 8.
        workers, cluster: local processes, or a Dask `Client` or address. The result does not depend on them.
    """
    limits = (max_targets, max_angle, max_doppler, max_speed_mps)
    search = Search(capture, method, false_alarm_rate, count, noise_std, *limits, propagation, grid, max_memory_gb)
    found = dict(search.results(range(math.prod(capture.batch_shape)), workers, cluster, progress))
    return search.estimate(tuple(found[key] for key in range(len(found))))


class Search:
    """The checked settings of `estimate`, whose results can be had as they end."""

    @without_autocast()
    def __init__(
        self,
        source: Capture | Recording,
        method: str,
        false_alarm_rate: float,
        count: int | None,
        noise_std: ArrayLike,
        max_targets: int | None,
        max_angle: float | None,
        max_doppler: float | None,
        max_speed_mps: float | None,
        propagation: str,
        grid: Grid | None,
        max_memory_gb: float | None,
    ) -> None:
        self._source, self._example = source, source.example if isinstance(source, Recording) else source
        capture, self._levels = self._example, None
        refuse_derivatives("estimate", "pass its targets to refine", capture, capture.radar)
        view = _view(capture.radar, max_angle, max_doppler, max_speed_mps)
        self._estimator = make_estimator(
            capture, method, false_alarm_rate, count, max_targets, grid, max_memory_gb, view, propagation
        )
        if noise_std is not None:
            self._levels = over_batch("noise_std", as_real("noise_std", noise_std), source.batch_shape).flatten()
            if method == "fft-cfar":
                raise InputError('"fft-cfar" finds the noise level by itself; leave noise_std out')
            if violated(self._levels > 0):
                raise InputError("noise_std must be positive")
        if all(misreading(element) for element in capture.elements()):
            raise InputError(misreading(capture.element(0)))

    def results(
        self, keys: Sequence[int], workers: int | None, cluster: "Cluster | None", progress: bool
    ) -> Iterator[tuple[int, Result]]:
        """For some positions in C order, as they end."""

        def job(key: int) -> tuple[Capture | str, float | None]:
            try:
                capture = standalone(self._source.element(key), "cpu" if cluster else None)
            except InputError as error:  # a damaged frame costs only itself
                return str(error), None
            return capture, None if self._levels is None else float(self._levels[key])

        workers, label = workers if self._example.samples.is_cpu else 1, "estimating" if progress else None
        # The two steps spend their time on large factors, for which threads serve as well as workers.
        is_large = self._estimator.imager is not None and self._example.present.numel() >= _LARGE_IMAGE_SAMPLES
        work = partial(_call, self._estimator)
        for key, result in run_jobs(
            work, job, keys, workers=workers, cluster=cluster, progress=label, prefer_threads=is_large
        ):
            yield key, replace(result, index=tuple(map(int, np.unravel_index(key, self._source.batch_shape))))

    @without_autocast()
    def estimate(self, results: Sequence[Result]) -> Estimate:
        capture, method = self._example, self._estimator.method
        warnings = (
            *(self._source.notes if isinstance(self._source, Recording) else ()),
            *unit_warnings(capture.radar),
            alias_warning(capture.radar, capture.high_precision, capture.valid) if method != "fft-cfar" else "",
            RELATIVE_AMPLITUDES if any(result.relative_amplitude for result in results) else "",
            APPROXIMATE if (imager := self._estimator.imager) and not imager.plan.exact else "",
        )
        return Estimate(results, self._source.batch_shape, method, tuple(filter(None, warnings)))


def _view(radar: Radar, angle: float | None, doppler: float | None, speed: float | None) -> tuple[float, float]:
    """The largest sine and Doppler."""
    if angle is not None and not 0 < angle <= math.pi / 2 + 1e-6:
        raise InputError(
            f"the greatest angle must lie between 0 and 90 degrees, and in Python is in radians: {angle:g}"
        )
    if not all(limit is None or limit > 0 for limit in (doppler, speed)):
        raise InputError("the greatest speed or Doppler must be positive")
    if speed is not None:
        if doppler is not None or (unit := radar.velocity(torch.ones((), dtype=torch.float64, device="cpu"))) is None:
            raise InputError(
                "a greatest speed needs carrier_hz and pulse_interval_s, and takes the place of max_doppler"
            )
        doppler = speed / abs(float(unit))
    return 1.0 if angle is None else math.sin(angle), math.pi if doppler is None else min(doppler, math.pi)


@without_autocast()
def _call(estimator: Estimator, job: tuple[Capture | str, float | None]) -> Result:
    capture, noise_std = job
    if isinstance(capture, str):
        return Result(Status.INVALID_INPUT, message=capture)
    result = estimator(capture, noise_std)
    if capture.radar.image_band:
        result = _without_image_band(result, capture.radar.max_range_m)
    return replace(result, range_m=None if capture.range_m is None else float(capture.range_m))


def _without_image_band(result: Result, max_range_m: float) -> Result:
    reason = f"in the image band, beyond {max_range_m:.3g} m, where no echo lies"
    beyond = [replace(x, reason=reason) for x in result.targets if (x.range_m or 0) > max_range_m]
    targets = tuple(x for x in result.targets if (x.range_m or 0) <= max_range_m)
    suspects = sorted([*result.suspects, *beyond], key=lambda x: -x.power_db)
    return replace(result, targets=targets, suspects=tuple(suspects))


def make_estimator(
    capture: Capture,
    method: str,
    false_alarm_rate: float,
    count: int | None = None,
    max_targets: int | None = None,
    grid: Grid | None = None,
    max_memory_gb: float | None = None,
    view: tuple[float, float] = (1.0, math.pi),
    propagation: str = AUTO,
) -> Estimator:
    """For captures with this one's radar and ADC layout. `estimate` explains the settings."""
    radar = capture.radar
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if not 0 < false_alarm_rate < 1:
        raise InputError(f"false_alarm_rate must lie between 0 and 1, not {false_alarm_rate}")
    if grid is not None and method != "mlikes-relax":
        raise InputError(f'method "{method}" uses no grid; a grid is for "mlikes-relax"')
    if method == "mlikes-relax":
        require_range_bins(radar, "mlikes-relax")
    if checked_propagation(propagation, radar, AUTO) == EXACT and method != "ml":
        raise InputError(f'method "{method}" takes echoes for plane waves; propagation "exact" is for "ml"')
    refuse_slanted_line(radar)
    axes, fast = Axes.measured(radar, capture.present), math.prod(radar.sample_shape[2:])
    max_targets = (MAX_RAW_TARGETS if radar.is_raw else MAX_TARGETS) if max_targets is None else max_targets
    require_count("max_targets", max_targets)
    samples = int(capture.present.sum()) * fast
    most = min(max_targets, max(samples // 4, 1))
    if count is not None:
        require_count("count", count, 0)
        if count > samples // 4:
            raise InputError(f"{samples} samples cannot determine {count} targets; the limit is {samples // 4}")
        most = count

    if max_memory_gb is None:
        max_memory_gb = MAX_RAW_MEMORY_GB if radar.is_raw else MAX_MEMORY_GB
    cells = math.prod(4 / cell for cell in axes.cell[: axes.directions]) * 2 * radar.pulses
    slow, parameters = capture.present.numel(), (len(axes) + 2) * most + 2 * (radar.receivers + radar.transmitters)
    # A Jacobian, or else arrays over the samples, over the targets' factors and over pairs of parameters.
    entries = 5 * parameters * slow if fast == 1 else 32 * slow * fast + 16 * most * (slow + fast) + 3 * parameters**2
    size = (entries + 8 * cells) * capture.samples.element_size()
    what = f"estimating up to {most} targets with {radar} over {cells:.0f} cells"
    advice = (
        "check that positions are in wavelengths" if 8 * cells > entries else "use fewer pulses or a lower max_targets"
    )
    require_memory(what, size, max_memory_gb, f"{advice}, or raise max_memory_gb")
    imager = None
    if method == "mlikes-relax":
        if not isinstance(cells_of := checked_grid(grid, radar, method), Grid):
            raise InputError('"mlikes-relax" refines angles and Dopplers, so it needs a Grid and not a Dictionary')
        brief = replace(MLIKES, outer=relax.OUTER, inner=relax.INNER)
        imager = Solver(cells_of, checked_plan(capture, cells_of, None, max_memory_gb), brief)
    thresholds = Thresholds.for_rate(radar, axes, false_alarm_rate, *view)
    offsets = alias_offsets(radar, capture.high_precision, capture.valid)
    return Estimator(method, thresholds, offsets, count or 0, most, imager, propagation)
