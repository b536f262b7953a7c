"""Point targets."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import ArrayLike, as_complex, as_real, cast, common_type, require_finite, violated


class Scene:
    """Point targets; the arguments broadcast to (..., target).

    Args:
        angle: radians from broadside, within +-pi/2.
        doppler: radians per pulse.
        amplitude: complex, in the units of the samples, with its phase at position 0 and the first pulse.
        range_m: for raw samples; a range bin takes no notice of it.
    """

    range_m: Tensor | None = None  # an attribute of the scene itself only if it is given

    def __init__(self, angle: ArrayLike, doppler: ArrayLike, amplitude: ArrayLike, range_m: ArrayLike = None) -> None:
        fields = {
            "angle": as_real("angle", angle),
            "doppler": as_real("doppler", doppler),
            "amplitude": require_finite("amplitude", as_complex("amplitude", amplitude)),
            **({} if range_m is None else {"range_m": as_real("range_m", range_m)}),
        }
        if violated(fields["angle"].abs() <= math.pi / 2 + 1e-6):
            raise InputError("angle must lie within +-pi/2; it is in radians, not degrees")
        device, dtype = common_type(*fields.values())
        try:
            values = torch.broadcast_tensors(*(torch.atleast_1d(cast(x, device, dtype)) for x in fields.values()))
        except RuntimeError as error:
            shapes = ", ".join(str(tuple(field.shape)) for field in fields.values())
            raise InputError(f"{', '.join(fields)} need one entry per target, but have shapes {shapes}") from error
        self.angle, self.doppler, self.amplitude = values[:3]
        if range_m is not None:
            self.range_m = values[3]

    def echo(self, radar: Radar) -> Tensor:
        """The noise-free samples, (..., rx, pulse), or for a radar with raw samples (..., rx, pulse, fast)."""
        steering, sine, doppler, amplitude = self.seen_by(radar)
        return steering.echo(sine, doppler, amplitude, None if steering.fast is None else self.delay(steering))

    def delay(self, steering: Steering) -> Tensor:
        """(..., target), as `FastTime` takes it."""
        assert steering.fast is not None
        if self.range_m is None:
            raise InputError("a radar with raw samples needs a scene with range_m")
        like = steering.pulse
        return self.range_m.to(like) / steering.fast.metres + steering.fast.coupling * self.doppler.to(like)

    def seen_by(self, radar: Radar) -> tuple[Steering, Tensor, Tensor, Tensor]:
        """The steering, sines, Dopplers and amplitudes on a common device and in a common precision."""
        device, dtype = common_type(self.angle, radar.code, radar.tx_positions, radar.rx_positions)
        angle, doppler, amplitude = (cast(x, device, dtype) for x in (self.angle, self.doppler, self.amplitude))
        return Steering.of(radar, device, dtype), angle.sin(), doppler, amplitude

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Scene":
        return Scene(**{name: values[index] for name, values in vars(self).items()})

    def __repr__(self) -> str:
        return f"Scene({self.angle.shape[-1]} targets, batch {tuple(self.angle.shape[:-1])})"
