"""A loss for detection and location on an image."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, abs_squared, as_real, broadcasts_to, violated


def detection_loss(image: Image, truth: Scene, *, width: float = 0.5, floor: ArrayLike = None) -> Tensor:
    """(...) a smooth count of a sparse image's missed targets and false peaks. It does not depend on the units.

    A target is found by the share f of its amplitude that the image has near it, and costs `log2(1 + (1 - f)^2)`. So
    weak targets count as much as strong ones, and a miss costs 1. A cell of amplitude a costs `log2(1 + |a / floor|^2)`
    if it is near no target, and little beside one. Nearness falls with the distance, so a wrong place costs too.

    Args:
        truth: (..., target). Targets of no amplitude only fill a batch, so scenes may differ in their number.
        width: the standard deviation of the nearness, in resolution cells.
        floor: (...) the amplitude of a false peak that costs as much as a miss. By default that of each scene's weakest
            target, and for an empty scene that of the batch's.
    """
    grid, batch = image.grid, image.batch_shape
    if not isinstance(grid, Grid) or image.radar is None:
        raise InputError("the loss needs the angles and Dopplers of a grid, which a dictionary lacks")
    if not isinstance(truth, Scene) or not broadcasts_to(truth.angle.shape[:-1], batch):
        raise InputError(f"the truth must be a Scene that fits the batch axes {batch}, but is {truth!r:.60}")
    if not width > 0:
        raise InputError(f"width must be positive, not {width}")
    amplitude = image.amplitude.flatten(len(batch))
    truth = truth.to(amplitude.device, amplitude.dtype)
    size = torch.nn.functional.pad(truth.amplitude.abs(), (0, 1)).expand(*batch, -1)  # so that no scene is empty
    level = _weakest(size) if floor is None else as_real("floor", floor).to(size)
    if violated((level > 0) & level.isfinite()):
        raise InputError("floor must be positive, and must be given if no scene of the batch has a target")
    is_target = size > 0
    nearness = torch.nn.functional.pad(_nearness(grid, image.radar, truth, width), (0, 0, 0, 1)) * is_target[..., None]
    # Targets share a cell as their own amplitudes would fill it.
    claim = nearness * size[..., None]
    share = claim / (claim.sum(-2, keepdim=True) + 1e-6 * level[..., None, None])
    found = ((share * nearness) @ amplitude.abs()[..., None])[..., 0] / torch.where(is_target, size, 1)
    missed = (torch.log1p((1 - found).square()) * is_target).sum(-1)
    # A target between the cells must spread over them, which is no false peak.
    allowed = level[..., None] + (nearness.sqrt().detach() * size[..., None]).sum(-2)
    false = (torch.log1p(abs_squared(amplitude / allowed)) * (1 - nearness.amax(-2))).sum(-1)
    return (missed + false) / math.log(2)


def _weakest(size: Tensor) -> Tensor:
    own = size.detach().masked_fill(size == 0, math.inf).amin(-1)
    return torch.where(own.isfinite(), own, own.min())


def _nearness(grid: Grid, radar: Radar, truth: Scene, width: float) -> Tensor:
    """(..., target, cell), between 0 and 1."""
    elevation = torch.zeros_like(truth.angle) if truth.elevation is None else truth.elevation
    cosines = torch.stack([truth.angle.sin() * elevation.cos(), elevation.sin()], -1)
    cells = cosines.new_tensor([extent + 0.5 if extent else 0 for extent in radar.aperture])  # in a unit of cosine
    across = ((cosines[..., None, :] - grid.directions.to(cosines).mT) * cells).square().sum(-1)
    along = wrap(truth.doppler[..., None] - grid.doppler.to(cosines)) * (radar.pulses > 1) / radar.resolution[1]
    across, along = (torch.exp(squared / (-2 * width**2)) for squared in (across, along.square()))
    return (across[..., None] * along[..., None, :]).flatten(-2)
