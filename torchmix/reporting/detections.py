"""What is about to be reported, and its conversion from the units of a fit to the user's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.model.axes import DELAY, DOPPLER, Axes, U, W
from torchmix.model.phases import wrap
from torchmix.receiver.likelihood import Likelihood
from torchmix.results.target import Target


class Detection(NamedTuple):
    coords: Tensor  # (axis,), of which those that `Likelihood.axes` has are reported
    amplitude: complex
    std: Tensor  # (axis,)
    aliases: Sequence[Tensor] = ()
    extended: bool = False
    reason: str = ""  # why it is only a suspect
    snr: float = math.nan  # after integration, over the local noise floor


def as_targets(likelihood: Likelihood, found: Sequence[Detection]) -> list[Target]:
    """Strongest first. What cannot be measured is NaN with an infinite deviation, or None."""
    if not (found := sorted(found, key=lambda x: -abs(x.amplitude))):
        return []
    axes, radar, steering = likelihood.axes, likelihood.radar, likelihood.steering_on(likelihood.axes)
    every = torch.stack([*(x.coords for x in found), *(other for x in found for other in x.aliases)], 1)[: len(axes)]
    coords, std = every[:, : len(found)], torch.stack([x.std for x in found], 1)[: len(axes)].to("cpu", torch.float64)
    sizes = (likelihood.scale / steering.centre_phasor(coords)).tolist()
    every = every.to("cpu", torch.float64)
    angle, elevation = _angles(axes, every)
    doppler = wrap(axes.get(every, DOPPLER)) + (0 if DOPPLER in axes else math.nan)
    speed, own = radar.velocity(doppler) if DOPPLER in axes else None, every[:, : len(found)]
    # Half the width of the interval, which stays finite at the ends of the field of view.
    reach = [
        [_angles(axes, own + side * std * (torch.arange(len(axes), device="cpu") == k)[:, None]) for side in (1, -1)]
        for k in range(axes.directions)
    ]
    angle_std, elevation_std = (
        sum(((a[i] - b[i]) / 2) ** 2 for a, b in reach) ** 0.5 + np.zeros(len(found)) for i in (0, 1)
    )
    columns = {
        "angle": angle,
        "angle_std": np.nan_to_num(angle_std, nan=math.inf) if U in axes else angle_std + math.inf,
        "doppler": doppler,
        "doppler_std": axes.get(std, DOPPLER) + (0 if DOPPLER in axes else math.inf),
        **({} if speed is None else {"velocity_mps": speed}),
        **({"elevation": elevation, "elevation_std": elevation_std} if W in axes else {}),
    }
    if (fast := steering.fast) is not None:
        # What noise has put just below zero, as it does with leakage, is not at the far end.
        below = (3 * axes.get(std, DELAY)).clamp_max(0.1)
        delay = (axes.get(own, DELAY) - fast.coupling * doppler[: len(found)].nan_to_num(0) + below) % (
            2 * math.pi
        ) - below
        delay = wrap(delay).abs() if radar.real_sampling else delay.clamp_min(0)
        columns |= {"range_m": delay * fast.metres, "range_std_m": axes.get(std, DELAY) * fast.metres}
    rows, first, targets = {key: values.tolist() for key, values in columns.items()}, len(found), []
    for k, x in enumerate(found):
        others, first = slice(first, first + len(x.aliases)), first + len(x.aliases)
        targets.append(
            Target(
                **{key: values[k] for key, values in rows.items()},
                amplitude=x.amplitude * sizes[k],
                aliases=tuple(zip(rows["angle"][others], rows["doppler"][others], strict=True)),
                elevation_aliases=tuple(rows["elevation"][others]) if W in axes else (),
                extended=x.extended,
                reason=x.reason,
                snr_db=10 * math.log10(x.snr) if x.snr > 0 else None,
            )
        )
    return targets


def _angles(axes: Axes, coords: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth, NaN without an extent in x, and the elevation."""
    u, w = (axes.get(coords, name).numpy().clip(-1, 1) for name in (U, W))
    return np.arctan2(u, np.sqrt((1 - u**2 - w**2).clip(0))) + (0 if U in axes else math.nan), np.arcsin(w)
