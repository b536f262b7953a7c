"""The coordinates of a target, and which of them a radar can measure.

Coordinates are (..., axis, target) tensors, whose axes come in this order:

    u, w        direction cosines along x and along z
    doppler     radians per pulse
    delay       radians of one period of the range axis; with FMCW the beat frequency, which includes the Doppler
    cross_x, cross_z, acceleration
                motion across the line of sight, in multiples of its prior's deviation
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar

U, W, DOPPLER, DELAY = "u", "w", "doppler", "delay"
CROSS_X, CROSS_Z, ACCELERATION = MOTION = ("cross_x", "cross_z", "acceleration")
DIRECTIONS, RANGE_DOPPLER = (U, W), (DOPPLER, DELAY)
_FLAT = 1e-6  # wavelengths; an array with less extent than this has none


@dataclass(frozen=True)
class Axes:
    """An axis that is absent counts as zero in the signal model, and is reported as null."""

    names: tuple[str, ...]
    cell: tuple[float, ...]  # the resolution along each

    @classmethod
    def of(cls, radar: Radar) -> "Axes":
        """Those on which a scene's echo depends, whether or not they can be told from each other."""
        width, height = radar.aperture
        cells = {U: 1 / (width + 0.5)} | ({W: 1 / (height + 0.5)} if radar.is_planar else {})
        cells[DOPPLER] = 2 * math.pi / radar.pulses
        if radar.is_raw:
            cells[DELAY] = 2 * math.pi * radar.range_resolution_m / radar.range_period_m
        return cls(tuple(cells), tuple(cells.values()))

    @classmethod
    def measured(cls, radar: Radar, present: Tensor) -> "Axes":
        """Those that the `present` (rx, pulse) samples determine."""
        sends = (radar.code.detach().cpu() != 0) & present.any(0)
        has_extent = _spread(radar, sends.any(1), present.any(1)).abs().amax(1) > _FLAT
        absent = [name for name, has in zip(DIRECTIONS, has_extent, strict=True) if not has]
        absent += [DOPPLER] * bool(sends.sum(1).max() < 2)
        every = cls.of(radar)
        return every.only([name for name in every.names if name not in absent])

    def only(self, names: Sequence[str]) -> "Axes":
        kept = [k for k, name in enumerate(self.names) if name in names]
        if len(kept) == len(self.names):
            return self
        return Axes(tuple(self.names[k] for k in kept), tuple(self.cell[k] for k in kept))

    def with_motion(self) -> "Axes":
        """Also the motion that shows on these axes."""
        needs = {CROSS_X: U, CROSS_Z: W, ACCELERATION: DOPPLER}
        more = tuple(name for name, axis in needs.items() if axis in self and DOPPLER in self)
        return Axes(self.names + more, self.cell + (1.0,) * len(more))

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @cached_property
    def directions(self) -> int:
        """How many of the leading axes are direction cosines."""
        return sum(name in DIRECTIONS for name in self.names)

    @cached_property
    def located(self) -> int:
        """How many of the leading axes say where a target is. The others are its motion."""
        return sum(name not in MOTION for name in self.names)

    def cell_of(self, name: str) -> float:
        return self.cell[self.names.index(name)] if name in self else math.inf

    def get(self, coords: Tensor, name: str) -> Tensor:
        """(..., target)."""
        if name in self.names:
            return coords.select(-2, self.names.index(name))
        return coords.new_zeros(*coords.shape[:-2], coords.shape[-1])

    def stack(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Coordinates from values by name. `like` is any (..., target) real tensor."""
        rows = [values[name] if name in values else torch.zeros_like(like) for name in self.names]
        return torch.stack(rows, -2) if rows else like[..., None, :][..., :0, :]

    def taken(self, coords: Tensor, source: "Axes") -> Tensor:
        """Coordinates on these axes, from those on others."""
        if source == self:
            return coords
        return self.stack(dict(zip(source.names, coords.unbind(-2), strict=True)), source.get(coords, U))

    def confined(self, coords: Tensor) -> Tensor:
        """With each direction in front of the array."""
        cosines, rest = coords.split_with_sizes([self.directions, len(self) - self.directions], -2)
        return torch.cat([cosines / cosines.square().sum(-2, keepdim=True).sqrt().clamp_min(1), rest], -2)

    def apart(self, coords: Tensor, others: Tensor, period: int | None = None) -> Tensor:
        """(..., target, other) distances in resolution cells, along the axis on which they are largest.

        With the code's `period`, those between range-Doppler cells: directions do not count, and nor do aliases.
        """
        turn, wraps, scale = _metric(self, period, coords.dtype, coords.device)
        turns = (coords[..., None] - others[..., None, :]) * turn
        distance = torch.addcmul(turns, turns.round(), wraps, value=-1).abs_().mul_(scale)
        return distance.amax(-3) if self.names else distance.sum(-3)

    def direction_grid(self, per_cell: float, least: int = 1) -> list[Tensor]:
        """Even cosines from -1 along each direction axis, on the CPU."""
        counts = (max(2 * math.ceil(per_cell / cell - 1e-9), least) for cell in self.cell[: self.directions])
        return [2 * torch.arange(count, dtype=torch.float64, device="cpu") / count - 1 for count in counts]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _metric(axes: Axes, period: int | None, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """(axis, 1, 1): turns in a unit, 1 where those wrap, and cells in a turn."""
    rows = []
    for name, cell in zip(axes.names, axes.cell, strict=True):
        turn = 2 * math.pi / (period if period and name == DOPPLER else 1)
        counts = name in RANGE_DOPPLER or (name in DIRECTIONS and not period)
        rows.append((1 / turn, name in RANGE_DOPPLER, counts * turn / cell))
    return torch.tensor(rows, dtype=dtype, device=device).view(-1, 3, 1, 1).unbind(1)


def refuse_slanted_line(radar: Radar) -> None:
    spread = _spread(radar, slice(None), slice(None))
    if (spread.abs().amax(1) > _FLAT).all() and torch.linalg.svdvals(spread)[1] < _FLAT:
        raise InputError(
            "the antennas lie on one slanted line, which cannot tell azimuth from elevation; give their positions "
            "along that line as a vector"
        )


def _spread(radar: Radar, transmitters: Tensor | slice, receivers: Tensor | slice) -> Tensor:
    """(2, antenna): x and z of some antennas, from the middle of their own side."""
    tx, rx = (side.detach().cpu().double() for side in radar.antennas)
    return torch.cat([side - side.mean(1, keepdim=True) for side in (tx[:, transmitters], rx[:, receivers])], 1)
