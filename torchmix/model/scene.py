"""Point targets."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import ArrayLike, as_complex, as_real, cast, common_type, require_finite, violated


class Scene:
    """Point targets; the three arguments broadcast to (..., target).

    Args:
        angle: radians from broadside, within +-pi/2.
        doppler: radians per pulse.
        amplitude: complex, in the units of the samples, with its phase at position 0 and the first pulse.
    """

    def __init__(self, angle: ArrayLike, doppler: ArrayLike, amplitude: ArrayLike) -> None:
        fields = (
            as_real("angle", angle),
            as_real("doppler", doppler),
            require_finite("amplitude", as_complex("amplitude", amplitude)),
        )
        if violated(fields[0].abs() <= math.pi / 2 + 1e-6):
            raise InputError("angle must lie within +-pi/2; it is in radians, not degrees")
        device, dtype = common_type(*fields)
        try:
            self.angle, self.doppler, self.amplitude = torch.broadcast_tensors(
                *(torch.atleast_1d(cast(field, device, dtype)) for field in fields)
            )
        except RuntimeError as error:
            shapes = ", ".join(str(tuple(field.shape)) for field in fields)
            raise InputError(
                f"angle, doppler and amplitude need one entry per target, but have shapes {shapes}"
            ) from error

    def echo(self, radar: Radar) -> Tensor:
        """The noise-free samples, (..., rx, pulse)."""
        steering, sine, doppler, amplitude = self.seen_by(radar)
        return steering.echo(sine, doppler, amplitude)

    def seen_by(self, radar: Radar) -> tuple[Steering, Tensor, Tensor, Tensor]:
        """The steering, sines, Dopplers and amplitudes on a common device and in a common precision."""
        device, dtype = common_type(self.angle, radar.code, radar.tx_positions, radar.rx_positions)
        angle, doppler, amplitude = (cast(x, device, dtype) for x in (self.angle, self.doppler, self.amplitude))
        return Steering.of(radar, device, dtype), angle.sin(), doppler, amplitude

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Scene":
        return Scene(self.angle[index], self.doppler[index], self.amplitude[index])

    def __repr__(self) -> str:
        return f"Scene({self.angle.shape[-1]} targets, batch {tuple(self.angle.shape[:-1])})"
