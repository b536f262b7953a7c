"""The matched filter over all range bins of a raw frame."""

import math

import numpy as np
import torch

from torchmix.imaging.grid import Grid
from torchmix.imaging.matched import matched_filter
from torchmix.model.radar import Radar
from torchmix.receiver.capture import Capture

MAPS = {
    "range_doppler_db": -1,
    "range_angle_db": -2,
    "range_elevation_db": -3,
}  # and the axis of an image that it keeps
_CELLS_AT_ONCE = 1 << 20


def frame_maps(radar: Radar, bins: Capture | None, grid: Grid | None = None) -> dict[str, np.ndarray]:
    """The strongest power (range, x) at each Doppler, angle and, for a planar array, elevation; and their axes.

    They are NaN without `bins`, which are the frame's `range_bins`.
    """
    # A matched filter is cheap, so a planar array gets as many azimuths as a linear one.
    grid = grid or Grid.for_radar(radar, per_doppler_cell=2, least_angles=32 * (1 + radar.is_planar))
    count = radar.range_bins
    kept = list(MAPS.values())[: len(grid.shape)]
    if bins is None:
        maps = [np.full((count, grid.shape[axis]), np.nan) for axis in kept]
    else:
        step = max(1, _CELLS_AT_ONCE // math.prod(grid.shape))
        powers = (matched_filter(bins[first : first + step], grid).power_db for first in range(0, count, step))
        parts = zip(*([x.movedim(axis, 1).flatten(2).amax(2) for axis in kept] for x in powers), strict=True)
        maps = [torch.cat(part).numpy(force=True) for part in parts]
    axes = {
        "angle_deg": grid.angle.rad2deg(),
        "elevation_deg": None if grid.elevation is None else grid.elevation.rad2deg(),
        "doppler_rad": grid.doppler,
        "velocity_mps": radar.velocity(grid.doppler),
    }
    arrays = {name: values.numpy(force=True) for name, values in axes.items() if values is not None}
    arrays["range_m"] = np.arange(count) * (radar.range_period_m / radar.sample_shape[2])
    return dict(zip(MAPS, maps, strict=False)) | arrays
