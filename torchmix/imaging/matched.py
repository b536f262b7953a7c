"""The matched filter."""

import math

import torch

from torchmix.derivatives import without_autocast
from torchmix.errors import MAX_MEMORY_GB, require_memory
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import MATCHED_FILTER, Image, statuses_of
from torchmix.imaging.problem import atoms_of
from torchmix.imaging.sizes import checked_grid
from torchmix.model.status import Status
from torchmix.receiver.adcs import per_element
from torchmix.receiver.batching import with_stand_ins
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood


@without_autocast()
def matched_filter(
    capture: Capture, grid: Grid | Dictionary | None = None, *, max_memory_gb: float = MAX_MEMORY_GB
) -> Image:
    """Correlate the samples with every atom.

    With precise rows and an orthogonal code, a lone target on the grid reads its own amplitude. Coarse samples stand
    in by their mean given the reading, which for one bit lowers the peaks by a few dB.
    """
    grid = checked_grid(grid, capture.radar, "the matched filter")
    size = 3 * math.prod(capture.batch_shape) * math.prod(grid.shape) * capture.samples.element_size()
    require_memory(
        "the matched filter", size, max_memory_gb, "use a coarser grid or fewer bins, or raise max_memory_gb"
    )
    likelihood = Likelihood(with_stand_ins(capture, is_usable := capture.usable()))
    atoms = atoms_of(likelihood, grid)
    # Dividing by the root of each atom's energy puts a lone target's peak at its place, whatever the transmit pattern.
    gain = atoms.sample_power
    energy = (gain.clamp_min(1e-12 * gain.mean()) * gain.mean()).sqrt() * int(capture.present.sum())
    amplitude = (atoms.adjoint(likelihood.expected_samples()) * (likelihood.scale[..., None] / energy)).unflatten(
        -1, grid.shape
    )
    noise = likelihood.scale.new_full((*capture.batch_shape, 2), torch.nan)
    amplitude = torch.where(per_element(is_usable, len(grid.shape)), amplitude, torch.nan)
    status = statuses_of(is_usable, amplitude, Status.CONVERGED)
    return Image(
        amplitude, grid, noise, noise[..., :0], status, ~likelihood.has_scale, False, capture.radar, MATCHED_FILTER
    )
