"""The directions and Dopplers of an image."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, as_real, violated

MAX_ANGLES = 1_000_000


class Grid:
    """Any increasing angles, by evenly spaced Dopplers from -pi. Its images are (..., angle, doppler).

    Args:
        angle: (angle,) radians.
        dopplers: the number of Doppler bins, at least the number of pulses.
        elevation: (elevation,) increasing radians, for a planar array. Images are then
            (..., elevation, angle, doppler), and the angle is the azimuth.
    """

    elevation: Tensor | None = None

    def __init__(self, angle: ArrayLike, dopplers: int, elevation: ArrayLike = None) -> None:
        require_count("the number of Doppler bins", dopplers)
        self.angle = _checked("angle", angle)
        self.shape: tuple[int, ...] = (len(self.angle), int(dopplers))
        if elevation is not None:
            self.elevation = _checked("elevation", elevation)
            self.shape = (len(self.elevation), *self.shape)

    @classmethod
    def paper(cls) -> "Grid":
        """128 even angles by 256 Dopplers. Near broadside this is coarser than the paper's array resolves."""
        return cls(math.pi / 2 * _even_steps(128), 256)

    @classmethod
    def even_in_sine(cls, angles: int, dopplers: int, elevations: int | None = None) -> "Grid":
        """Angles from -pi/2, and elevations that lie evenly about zero and stop short of the poles."""
        require_count("the number of angles", angles)
        if elevations is not None:
            require_count("the number of elevations", elevations)
        if (count := angles * (elevations or 1)) > MAX_ANGLES:
            raise InputError(
                f"a grid of {count} angles is over the limit of {MAX_ANGLES}; are positions in wavelengths?"
            )
        elevation = None if elevations is None else _even_steps(elevations + 1)[1:].asin()
        return cls(_even_steps(angles).asin(), dopplers, elevation)

    @classmethod
    def for_radar(
        cls, radar: Radar, per_angle_cell: int = 2, per_doppler_cell: int = 4, least_angles: int = 32
    ) -> "Grid":
        """The default: even in the sines, with the given points per resolution cell.

        A planar array has at least half of `least_angles` in azimuth, and about a quarter in elevation.
        """
        angles, elevations = (2 * math.ceil(per_angle_cell * (extent + 0.5) - 1e-9) for extent in radar.aperture)
        dopplers = per_doppler_cell * radar.pulses if radar.pulses > 1 else 1
        if not radar.is_planar:
            return cls.even_in_sine(max(angles, least_angles), dopplers)
        grid = cls.even_in_sine(max(angles, least_angles // 2), dopplers, max(elevations, least_angles // 4) - 1)
        return grid if radar.aperture[0] else cls([0.0], dopplers, grid.elevation)

    @property
    def doppler(self) -> Tensor:
        """(doppler,) radians per pulse. The one bin of a single pulse is at zero."""
        return math.pi * (_even_steps(self.shape[-1]) + (self.shape[-1] == 1))

    @property
    def angle_edges(self) -> Tensor:
        """(angle + 1,) borders of the cells. A grid that nearly fills the field of view ends at +-pi/2."""
        return cell_edges(self.angle)

    @property
    def directions(self) -> Tensor:
        """(2, direction) cosines along x and z, in the order of an image's cells."""
        elevation = self.angle.new_zeros(1, 1) if self.elevation is None else self.elevation[:, None]
        return torch.stack(torch.broadcast_tensors(self.angle.sin() * elevation.cos(), elevation.sin())).flatten(1)

    def require_pulses(self, pulses: int) -> None:
        if self.shape[-1] < pulses:
            raise InputError(f"the grid has {self.shape[-1]} Doppler bins, fewer than the {pulses} pulses")

    def require_fit(self, radar: Radar) -> None:
        self.require_pulses(radar.pulses)
        if radar.is_planar and self.elevation is None:
            raise InputError("the array is planar, but the grid has no elevations; give some, or use the default grid")
        if not radar.is_planar and self.elevation is not None:
            raise InputError("the grid has elevations, but the array has no extent in z to measure them")

    def __repr__(self) -> str:
        elevations = "" if self.elevation is None else f"{self.shape[0]} elevations, "
        return f"Grid({elevations}{self.shape[-2]} angles, {self.shape[-1]} Dopplers)"


torch.serialization.add_safe_globals([Grid])


def nearest_cells(grid: Grid, scene: Scene) -> tuple[Tensor, Tensor]:
    """The flat cell (..., target) that holds each target, and a mask of the targets that the grid's sector covers."""
    cells, is_covered = torch.zeros_like(scene.angle, dtype=torch.long), torch.ones_like(scene.angle, dtype=torch.bool)
    elevation = torch.zeros_like(scene.angle) if scene.elevation is None else scene.elevation
    for own, given in ((grid.elevation, elevation), (grid.angle, scene.angle)):
        if own is not None:
            low, high = cell_edges(own)[[0, -1]].tolist()
            cells = cells * len(own) + (given[..., None] - own.to(given)).abs().argmin(-1)
            is_covered = is_covered & (low <= given) & (given <= high)
    column = wrap(scene.doppler[..., None] - grid.doppler.to(scene.doppler)).abs().argmin(-1)
    return cells * grid.shape[-1] + column, is_covered


def cell_edges(angle: Tensor) -> Tensor:
    steps = angle.diff() if len(angle) > 1 else angle.new_tensor([math.pi])
    ends, outward = angle[[0, -1]], torch.stack([-steps[0], steps[-1]])
    ends = torch.where((ends + 3 * outward).abs() < math.pi / 2, ends + outward / 2, outward.sign() * math.pi / 2)
    return torch.cat([ends[:1], (angle[1:] + angle[:-1]) / 2, ends[1:]])


def _checked(name: str, value: ArrayLike) -> Tensor:
    angle = as_real(f"grid {name}", value).detach().to("cpu", torch.float64)
    if angle.ndim != 1 or not len(angle) or violated(angle.diff() > 0):
        raise InputError(f"grid {name}s must be a vector in increasing order")
    if violated(angle.abs() <= math.pi / 2 + 1e-6):
        raise InputError(f"grid {name}s must lie within +-pi/2; they are in radians, not degrees")
    return angle


def _even_steps(count: int) -> Tensor:
    return 2 * torch.arange(count, dtype=torch.float64, device="cpu") / count - 1
