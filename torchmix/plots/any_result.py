"""The picture that suits each kind of result."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.bounds.cramer_rao import Bound
from torchmix.errors import InputError
from torchmix.imaging.image import Image
from torchmix.imaging.matched import matched_filter
from torchmix.methods.compression import range_bins
from torchmix.methods.frames import estimate
from torchmix.methods.maps import frame_maps
from torchmix.plots.angle_doppler import image_figure, targets_figure
from torchmix.plots.clouds import cloud_figure
from torchmix.plots.errors import bound_figure, study_figure
from torchmix.plots.maps import maps_figure
from torchmix.plots.overview import overview_figure
from torchmix.plots.range_angle import bins_figure, images_figure
from torchmix.plots.sweeps import sweep_figure
from torchmix.receiver.capture import Capture
from torchmix.results.result import Estimate, Result
from torchmix.studies.monte_carlo import Study
from torchmix.studies.sweeps import Sweep


def plot(
    result: Estimate | Result | Image | Capture | Bound | Study | Sweep,
    axes: Any = None,
    *,
    capture: Capture | None = None,
    x: str | None = None,
) -> Figure:
    """The figure that the commands draw of it. A capture gets its matched filter, or if it is raw its maps.

    Args:
        axes: Matplotlib axes of your own, one or several. If they are too few, the last panels are left out.
        capture: the one that an estimate or an image is of, for its truth, its speed axis and its ranges.
        x: of a sweep, the column along the panels: a swept one, "power_w" or "bit_rate_bps".
    """
    if x is not None and not isinstance(result, Sweep):
        raise InputError("x chooses the axis of a sweep's picture, and of no other")
    match result:
        case Estimate():
            return _of_estimate(result, capture, axes)
        case Result():
            return _of_result(result, "Targets", capture, axes)
        case Image():
            return _of_image(result, result.title, capture, axes)
        case Capture():
            return _of_capture(result, axes)
        case Bound():
            return bound_figure(result, axes)
        case Study():
            return study_figure(result, axes)
        case Sweep():
            return sweep_figure(result, axes, x)
    raise InputError(
        f"plot takes an estimate, a result, an image, a capture, a bound or a study, not a {type(result).__name__}"
    )


def _is_raw(result: Result, capture: Capture | None) -> bool:
    if capture is not None:
        return capture.radar.is_raw
    return any(target.range_m is not None for target in (*result.targets, *result.suspects))


def _of_estimate(found: Estimate, capture: Capture | None, axes: Any) -> Figure:
    if len(found) == 1:
        return _of_result(found.results[0], f"Targets by {found.method}", capture, axes)
    if any(_is_raw(result, capture) for result in found):
        return overview_figure(found, getattr(capture, "frame_period_s", None), axes)
    if None in (ranges := [result.range_m for result in found]):
        return bins_figure(found, np.arange(len(found)), "bin", axes)
    return bins_figure(found, np.array(ranges), "range (m)", axes)


def _of_result(result: Result, title: str, capture: Capture | None, axes: Any) -> Figure:
    if capture is not None and capture.batch_shape and len(result.index) == len(capture.batch_shape):
        capture = capture[result.index]
    if _is_raw(result, capture):
        return cloud_figure(result, title, None if capture is None else capture.truth, axes)
    return targets_figure(result, title, capture, axes)


def _of_image(image: Image, title: str, capture: Capture | None, axes: Any) -> Figure:
    batch_shape = image.batch_shape
    if (count := math.prod(batch_shape)) == 1:
        return image_figure(
            image[(0,) * len(batch_shape)], title, None if capture is None else capture.element(0), axes
        )
    if capture is None or capture.range_m is None:
        return images_figure(image, np.arange(count), "bin", title, axes)
    return images_figure(image, capture.range_m.flatten().numpy(force=True), "range (m)", title, axes)


def _of_capture(capture: Capture, axes: Any) -> Figure:
    if not capture.radar.is_raw:
        return _of_image(matched_filter(capture), "Matched filter", capture, axes)
    if math.prod(capture.batch_shape) != 1:
        raise InputError("maps are of one raw frame; pick one, as in capture[0]")
    if fault := (frame := capture.element(0)).fault():
        raise InputError(fault)
    return maps_figure(frame_maps(frame.radar, range_bins(frame)), estimate(frame).results[0], "capture", axes)
