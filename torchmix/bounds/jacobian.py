"""The derivatives of a scene's echo, and how they turn into those by the scene's own parameters."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchmix.model.axes import DELAY, DOPPLER, U, W
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene

_BLOCK_ENTRIES = 1 << 20  # complex entries of the Jacobian at once
REAL, IMAG = "real", "imag"


def parameter_kinds(radar: Radar) -> list[str]:
    """In the order of the Fisher matrix, which has each kind for all targets, and last noise_std."""
    return ["angle", "doppler", REAL, IMAG, *["range"] * radar.is_raw, *["elevation"] * radar.is_planar]


class SceneJacobian:
    """Kept as factors, so that only some rows of it need ever be formed. A row is a receiver and a pulse.

    Args:
        samples: the indices of the fast-time samples, if not all are wanted.
    """

    def __init__(
        self, radar: Radar, scene: Scene, propagation: str = PLANE_WAVE, samples: Tensor | slice = slice(None)
    ) -> None:
        self._radar, self._scene = radar, scene
        self._steering, coords, self._amplitude = scene.seen_by(radar, propagation)
        self._factors = self._steering.factors(coords, slopes=True)
        if self._steering.fast is not None and self._factors.fast is not None:
            self._factors = self._factors._replace(fast=self._factors.fast[..., samples])
            self._steering = replace(self._steering, fast=self._steering.fast.at_samples(samples))

    def blocks(self, frames: int) -> Iterator[slice]:
        """Of rows, small enough for so many frames at once. A range bin is one block."""
        if self._factors.fast is None:
            return iter([slice(None)])
        entries = (len(self._steering.axes) + 2) * self._amplitude.shape[-1] * self._steering.fast_samples * frames
        at_once, rows = max(1, _BLOCK_ENTRIES // max(entries, 1 << 12)), self._radar.receivers * self._radar.pulses
        return (slice(first, first + at_once) for first in range(0, rows, at_once))

    def echo(self, rows: slice = slice(None)) -> Tensor:
        """Complex (..., row, fast)."""
        return self._factors.echo(self._amplitude, rows)

    def derivatives(self, rows: slice = slice(None)) -> Tensor:
        """(..., parameter, row, fast), by the coordinates and the amplitudes' two parts."""
        return self._steering.jacobian(self._factors, self._amplitude, rows)

    def chain(self) -> Tensor:
        """Double (..., parameter, parameter): the derivatives of those, and of noise_std, by `parameter_kinds`."""
        angle, fast = self._scene.angle.to(self._amplitude.device, torch.float64), self._steering.fast
        elevation = torch.zeros_like(angle) if self._scene.elevation is None else self._scene.elevation.to(angle)
        one = torch.ones_like(angle)
        entries = {
            (U, "angle"): elevation.cos() * angle.cos(),
            (U, "elevation"): -elevation.sin() * angle.sin(),
            (W, "elevation"): elevation.cos(),
            (DOPPLER, "doppler"): one,
            (REAL, REAL): one,
            (IMAG, IMAG): one,
        }
        if fast is not None:
            entries |= {(DELAY, "doppler"): one * fast.coupling, (DELAY, "range"): one / fast.metres}
        blocks = [
            torch.cat(
                [torch.diag_embed(entries.get((own, kind), 0 * one)) for kind in parameter_kinds(self._radar)], -1
            )
            for own in (*self._steering.axes.names, REAL, IMAG)
        ]
        chain = torch.nn.functional.pad(torch.cat(blocks, -2), (0, 1, 0, 1))
        chain[..., -1, -1] = 1
        return chain
