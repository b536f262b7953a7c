"""Random threshold schedules on evenly spaced levels."""

import torch
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.radar import Radar
from torchmix.model.tensors import ArrayLike, as_real, generator_from, violated

SCHEDULES = ("pulse", "receiver", "both")


def schedule_shape(radar: Radar, per: str) -> tuple[int, int]:
    """The (rx, pulse) shape of thresholds that vary per pulse, per receiver or both."""
    if per not in SCHEDULES:
        raise InputError(f"thresholds vary per {', '.join(SCHEDULES)}; not per {per!r}")
    return 1 if per == "pulse" else radar.receivers, 1 if per == "receiver" else radar.pulses


def level_thresholds(
    radar: Radar, power: ArrayLike, *, per: str = "pulse", levels: int = 8, seed: int | torch.Generator | None = 0
) -> Tensor:
    """The paper's thresholds: I and Q drawn from even levels between plus and minus the RMS of one channel.

    Args:
        power: (...) mean |sample|^2 of the unquantized signal, noise included.
        per: "pulse", "receiver" or "both".

    Returns:
        Complex (..., 1 or rx, 1 or pulse), in the units of the samples, with one more axis of 1 for raw samples. With
        real sampling they are real.
    """
    require_count("levels", levels, 2)
    power = as_real("power", power)
    if violated(power >= 0):
        raise InputError("power must not be negative")
    axes = (*schedule_shape(radar, per), *[1] * radar.is_raw)
    shape = (*power.shape, *axes, 2)
    steps = torch.randint(levels, shape, generator=generator_from(seed), device="cpu").to(power)
    unit, power = torch.view_as_complex(2 * steps / (levels - 1) - 1), power[(..., *[None] * len(axes))]
    return unit.real * power.sqrt() if radar.real_sampling else unit * (power / 2).sqrt()
