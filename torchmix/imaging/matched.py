"""The matched filter."""

import math

import torch

from torchmix.errors import MAX_MEMORY_GB, require_memory
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, status_where_finite
from torchmix.model.capture import Capture
from torchmix.model.likelihood import Likelihood
from torchmix.model.status import Status


def matched_filter(capture: Capture, grid: Grid | None = None, *, max_memory_gb: float = MAX_MEMORY_GB) -> Image:
    """Correlate the samples with every atom. A lone target on the grid reads its own amplitude if all rows are precise.

    One-bit samples stand in by their mean given the sign, so they contribute about half of their share of it.
    """
    grid = grid or Grid.for_radar(capture.radar)
    size = 3 * math.prod(capture.batch_shape) * math.prod(grid.shape) * capture.samples.element_size()
    require_memory(
        "the matched filter", size, max_memory_gb, "use a coarser grid or fewer bins, or raise max_memory_gb"
    )
    likelihood = Likelihood(capture)
    dictionary = Dictionary(likelihood.steering, grid)
    # In a null of the transmit pattern an atom has no energy to divide by.
    energy = dictionary.sample_power.clamp_min(1e-6 * dictionary.sample_power.max()) * math.prod(
        capture.samples.shape[-2:]
    )
    amplitude = dictionary.adjoint(likelihood.expected_samples()) * (likelihood.scale[..., None, None] / energy)
    noise = likelihood.scale.new_full((*capture.batch_shape, 2), torch.nan)
    status = status_where_finite(amplitude, Status.CONVERGED)
    return Image(amplitude, grid, noise, noise[..., :0], status, ~likelihood.has_scale)
