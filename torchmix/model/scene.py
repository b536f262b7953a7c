"""Point targets."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.axes import DELAY, DOPPLER, U, W
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import ArrayLike, as_complex, as_real, cast, common_type, require_finite, violated


class Scene:
    """Point targets; the arguments broadcast to (..., target).

    Args:
        angle: the azimuth, in radians from broadside towards x, within +-pi/2.
        doppler: radians per pulse.
        amplitude: complex, in the units of the samples, with its phase at position 0 and the first pulse.
        range_m: for raw samples, at the middle of the frame; a range bin takes no notice of it.
        elevation: radians upwards, within +-pi/2. Zero if omitted.
    """

    # Attributes of the scene itself only if they are given.
    range_m: Tensor | None = None
    elevation: Tensor | None = None

    def __init__(
        self,
        angle: ArrayLike,
        doppler: ArrayLike,
        amplitude: ArrayLike,
        range_m: ArrayLike = None,
        *,
        elevation: ArrayLike = None,
    ) -> None:
        fields = {
            "angle": as_real("angle", angle),
            "doppler": as_real("doppler", doppler),
            "amplitude": require_finite("amplitude", as_complex("amplitude", amplitude)),
            **({} if range_m is None else {"range_m": as_real("range_m", range_m)}),
            **({} if elevation is None else {"elevation": as_real("elevation", elevation)}),
        }
        for name in ("angle", "elevation"):
            if name in fields and violated(fields[name].abs() <= math.pi / 2 + 1e-6):
                raise InputError(f"{name} must lie within +-pi/2; it is in radians, not degrees")
        device, dtype = common_type(*fields.values())
        try:
            values = torch.broadcast_tensors(*(torch.atleast_1d(cast(x, device, dtype)) for x in fields.values()))
        except RuntimeError as error:
            shapes = ", ".join(str(tuple(field.shape)) for field in fields.values())
            raise InputError(f"{', '.join(fields)} need one entry per target, but have shapes {shapes}") from error
        self.angle, self.doppler, self.amplitude = values[:3]
        vars(self).update(zip(list(fields)[3:], values[3:], strict=True))

    def echo(self, radar: Radar, propagation: str = PLANE_WAVE) -> Tensor:
        """The noise-free samples, (..., rx, pulse), or for a radar with raw samples (..., rx, pulse, fast)."""
        steering, coords, amplitude = self.seen_by(radar, propagation)
        echo = steering.echo(coords, amplitude)
        return echo.real if radar.real_sampling else echo

    def seen_by(self, radar: Radar, propagation: str = PLANE_WAVE) -> tuple[Steering, Tensor, Tensor]:
        """The steering, the coordinates and the amplitudes, on a common device and in a common precision."""
        device, dtype = common_type(self.angle, radar.code, radar.tx_positions, radar.rx_positions)
        steering = Steering.of(radar, device, dtype, propagation=propagation)
        return steering, self.coordinates(steering), cast(self.amplitude, device, dtype)

    def coordinates(self, steering: Steering) -> Tensor:
        """(..., axis, target) on the steering's axes."""
        angle, doppler = self.angle.to(steering.pulse), self.doppler.to(steering.pulse)
        values = {U: angle.sin(), DOPPLER: doppler}
        if self.elevation is not None:
            elevation = self.elevation.to(angle)
            values |= {U: values[U] * elevation.cos(), W: elevation.sin()}
        if steering.fast is not None:
            values[DELAY] = self.delay(steering)
        return steering.axes.stack(values, angle)

    def delay(self, steering: Steering) -> Tensor:
        """(..., target) on the delay axis of a raw radar's steering."""
        if self.range_m is None or steering.fast is None:
            raise InputError("a radar with raw samples needs a scene with range_m")
        like = steering.pulse
        return self.range_m.to(like) / steering.fast.metres + steering.fast.coupling * self.doppler.to(like)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Scene":
        """The scene on another device or in another precision."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        vars(moved).update({name: cast(values, device, dtype) for name, values in vars(self).items()})
        return moved

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Scene":
        return Scene(**{name: values[index] for name, values in vars(self).items()})

    def __repr__(self) -> str:
        return f"Scene({self.angle.shape[-1]} targets, batch {tuple(self.angle.shape[:-1])})"


def scene_of(targets: Sequence[Any]) -> Scene:
    """From reported targets. An angle or a Doppler that the radar cannot measure becomes 0."""
    try:
        fields = {
            name: [getattr(x, name) for x in targets]
            for name in ("angle", "doppler", "amplitude", "range_m", "elevation")
        }
    except (AttributeError, TypeError) as error:
        raise InputError("give a Scene, or the targets of one result, as in estimate[0].targets") from error
    known = {
        name: torch.tensor(
            values, dtype=torch.complex128 if name == "amplitude" else torch.float64, device="cpu"
        ).nan_to_num()
        for name, values in fields.items()
        if None not in values
    }
    return Scene(**known)
