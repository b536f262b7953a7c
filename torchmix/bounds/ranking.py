"""Every placement of some precise ADCs on a small array, ranked by the bound."""

import math
from itertools import combinations

import numpy as np
import torch

from torchmix.bounds.ambiguity import alias_warning
from torchmix.bounds.cramer_rao import crb
from torchmix.bounds.jacobian import parameter_kinds
from torchmix.errors import MAX_MEMORY_GB, InputError, require_count, require_memory
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike
from torchmix.receiver.quantizer import MixedQuantizer

MAX_PLACEMENTS = 2000


@torch.no_grad()
def rank_placements(radar: Radar, scene: Scene, adc: MixedQuantizer, noise_std: ArrayLike) -> dict[str, np.ndarray]:
    """Every placement of as many fixed precise ADCs as `adc` has, best first, as a dict of columns.

    Returns:
        precise_receivers: (placement, adc) their numbers.
        loss_db: the mean over angles, Dopplers, ranges and elevations of the CRB over that of an all-precise receiver.
            It is taken in dB for each scene of a batch, and then averaged.
        has_aliases: whether a weak target can come out in a wrong lobe, which the CRB does not show.
    """
    receivers, count, targets = radar.receivers, int(adc.high_precision.sum(0).max()), scene.angle.shape[-1]
    require_count("the number of targets", targets)
    if (total := math.comb(receivers, count)) > MAX_PLACEMENTS:
        raise InputError(
            f"{count} of {receivers} receivers have {total} placements, over the limit of {MAX_PLACEMENTS}; "
            "ReceiverDesign learns a placement for large arrays"
        )
    size = 64 * total * math.prod(scene.angle.shape[:-1]) * (len(parameter_kinds(radar)) * targets + 1) ** 2
    require_memory(f"ranking {total} placements", size, MAX_MEMORY_GB, "use fewer scenes")
    chosen = torch.tensor(list(combinations(range(receivers), count)), dtype=torch.long, device="cpu")
    masks = torch.zeros(total, receivers, dtype=torch.bool, device="cpu").scatter_(1, chosen, True)
    bound = crb(radar, scene, adc.with_placement(torch.cat([masks, masks[:1] | True])[..., None]), noise_std)
    stds = (bound.angle_std, bound.doppler_std, bound.range_std, bound.elevation_std)
    variance = torch.cat([std.square() for std in stds if std is not None], -1)
    ratio = (variance[:-1] / variance[-1]).masked_fill(variance[-1].isinf(), math.nan).nanmean(-1)
    loss, order = (10 * ratio.log10()).view(total, -1).nanmean(1).cpu().sort(stable=True)
    aliases = [bool(alias_warning(radar, mask, adc.valid)) for mask in masks[order]]
    return {"precise_receivers": chosen[order].numpy(), "loss_db": loss.numpy(), "has_aliases": np.array(aliases)}
