"""Points that are the sidebands of a stronger one.

Ripple of the sweep and vibration modulate each echo by its own amount, so no common gain takes them up. Their sidebands
are perfect points, but they come in equal pairs about their echo, in its direction.
"""

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import SIDEBAND_SHARE
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.finding import Fault
from torchmix.model.phases import wrap


def sidebands(fit: Fit, std: Tensor) -> dict[Fault, Tensor]:
    """By cause, the (target,) strength of each sideband over its echo's, and zero for the other targets."""
    if fit.order < 3:
        return {}
    located, size, found = fit.axes.located, fit.amplitude.abs(), {}
    gaps = wrap(fit.coords[:located, None] - fit.coords[:located, :, None])  # (axis, echo, sideband)
    slack = 4 * std[:located] + 0.02 * std.new_tensor(fit.axes.cell[:located])[:, None]
    is_level, share = gaps.abs() < slack[:, None], (size / size[:, None]).square()
    for name, axis in ((Fault.SWEEP_SIDEBANDS, DELAY), (Fault.VIBRATION_SIDEBANDS, DOPPLER)):
        if axis not in fit.axes:
            continue
        along = fit.axes.names.index(axis)
        is_beside = is_level.index_fill(0, size.new_tensor([along]).long(), True).all(0) & ~is_level[along]
        echo, side = (is_beside & (share < SIDEBAND_SHARE)).nonzero().mT
        offset, spread = gaps[along, echo, side], (1 / fit.wald[side]).clamp_max(1)
        reach = slack[along, side] + slack[along, side, None]
        is_alike = (size[side] / size[side, None]).log().abs() < 0.2 + 3 * (spread + spread[:, None]).sqrt()
        is_mirrored = (wrap(offset + offset[:, None]).abs() < reach) & (side != side[:, None])
        is_paired = ((echo == echo[:, None]) & is_mirrored & is_alike).any(1)
        # Of a weaker echo's pair only one may show, at the same distance. Others are as weak as a second harmonic, or
        # as what a fitted common phase leaves of each echo's own.
        is_one = (((offset.abs() - offset.abs()[:, None]).abs() < reach) & is_paired).any(1)
        depth = max(_phase_variance(fit, axis), float((share[echo, side] * is_paired).max()) if len(side) else 0)
        is_one |= share[echo, side] < depth
        if is_one.any():
            marked = torch.zeros_like(share).index_put((echo[is_one], side[is_one]), share[echo, side][is_one])
            found[name] = marked.amax(0)
    return found


def _phase_variance(fit: Fit, axis: str) -> float:
    """Of the fitted gain, over fast time or over the pulses."""
    gain = fit.local.gain
    if gain is None or gain.shape[along := -1 if axis == DELAY else -2] == 1:
        return 0.0
    return float(gain.imag.var(along).mean())
