"""Every placement of some precise ADCs on a small array, ranked by the bound."""

import math
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchmix.bounds.ambiguity import alias_warning
from torchmix.bounds.cramer_rao import crb
from torchmix.bounds.jacobian import parameter_kinds
from torchmix.bounds.lobes import lobe_variances
from torchmix.errors import MAX_MEMORY_GB, InputError, require_count, require_memory
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike
from torchmix.receiver.quantizer import MixedQuantizer

MAX_PLACEMENTS = 2000


@torch.no_grad()
def rank_placements(
    radar: Radar, scene: Scene, adc: MixedQuantizer, noise_std: ArrayLike, *, objective: str = "weighted"
) -> dict[str, np.ndarray]:
    """Every placement of as many fixed precise ADCs as `adc` has, best first, as a dict of columns.

    Args:
        objective: "weighted" ranks by `loss_db`, and "lobes" by `lobes_db`, which is the one to choose a design by.

    Returns:
        precise_receivers: (placement, adc) their numbers.
        loss_db: the mean over angles, Dopplers, ranges and elevations of the CRB over that of an all-precise receiver.
            It is taken in dB for each scene of a batch, and then averaged.
        lobes_db: the same with the error that wrong lobes are predicted to add. NaN for a planar array or raw frames.
        has_aliases: whether a weak target can come out in a wrong lobe, which the CRB does not show.
    """
    receivers, count, targets = radar.receivers, int(adc.high_precision.sum(0).max()), scene.angle.shape[-1]
    require_count("the number of targets", targets)
    if objective not in ("weighted", "lobes"):
        raise InputError(f'objective must be "weighted" or "lobes", not {objective!r:.40}')
    if objective == "lobes" and (radar.is_raw or radar.is_planar):
        raise InputError('ranking by "lobes" needs the range bins of a linear array')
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
    lobes = lobe_variances(radar, scene, adc, noise_std, masks)
    lobes = torch.nn.functional.pad(lobes, (0, variance.shape[-1] - 2 * targets))

    def decibels(errors: Tensor) -> Tensor:
        ratio = (errors / variance[-1]).masked_fill(variance[-1].isinf(), math.nan).nanmean(-1)
        return (10 * ratio.log10()).view(total, -1).nanmean(1).cpu()

    loss, with_lobes = decibels(variance[:-1]), decibels(variance[:-1] + lobes)
    order = (with_lobes if objective == "lobes" else loss).argsort(stable=True)
    columns = {"precise_receivers": chosen, "loss_db": loss, "lobes_db": with_lobes}
    aliases = [bool(alias_warning(radar, mask, adc.valid)) for mask in masks[order]]
    return {name: column[order].numpy() for name, column in columns.items()} | {"has_aliases": np.array(aliases)}
