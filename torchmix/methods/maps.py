"""The matched filter over all range bins of a raw frame."""

import numpy as np
import torch

from torchmix.imaging.grid import Grid
from torchmix.imaging.matched import matched_filter
from torchmix.model.radar import Radar
from torchmix.receiver.capture import Capture

MAPS = ("range_doppler_db", "range_angle_db")


def frame_maps(radar: Radar, bins: Capture | None, grid: Grid | None = None) -> dict[str, np.ndarray]:
    """The strongest power over angle (range, doppler) and over Doppler (range, angle), and their axes.

    Both are NaN without `bins`, which are the frame's `range_bins`.
    """
    grid, count = grid or Grid.for_radar(radar, per_doppler_cell=2), radar.range_bins
    if bins is None:
        maps = [np.full((count, size), np.nan) for size in grid.shape[::-1]]
    else:
        powers = (matched_filter(bins[first : first + 16], grid).power_db for first in range(0, count, 16))
        parts = zip(*((power.amax(-2), power.amax(-1)) for power in powers), strict=True)
        maps = [torch.cat(part).numpy(force=True) for part in parts]
    axes = {
        "angle_deg": grid.angle.rad2deg(),
        "doppler_rad": grid.doppler,
        "velocity_mps": radar.velocity(grid.doppler),
    }
    arrays = {name: values.numpy(force=True) for name, values in axes.items() if values is not None}
    arrays["range_m"] = np.arange(count) * (radar.range_period_m / radar.sample_shape[2])
    return dict(zip(MAPS, maps, strict=True)) | arrays
