"""The angle-Doppler grid of an image."""

import math

import torch
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.model.radar import Radar
from torchmix.model.tensors import ArrayLike, as_real, violated

MAX_ANGLES = 1_000_000


class Grid:
    """Any increasing angles, by evenly spaced Dopplers from -pi.

    Args:
        angle: (angle,) radians.
        dopplers: the number of Doppler bins, at least the number of pulses.
    """

    def __init__(self, angle: ArrayLike, dopplers: int) -> None:
        require_count("the number of Doppler bins", dopplers)
        self.angle = as_real("grid angle", angle).detach().to("cpu", torch.float64)
        self.shape = (self.angle.numel(), int(dopplers))
        if self.angle.ndim != 1 or not self.shape[0] or violated(self.angle.diff() > 0):
            raise InputError("grid angles must be a vector in increasing order")
        if violated(self.angle.abs() <= math.pi / 2 + 1e-6):
            raise InputError("grid angles must lie within +-pi/2; they are in radians, not degrees")

    @classmethod
    def paper(cls) -> "Grid":
        """128 even angles by 256 Dopplers. Near broadside this is coarser than the paper's array resolves."""
        return cls(math.pi / 2 * _even_steps(128), 256)

    @classmethod
    def even_in_sine(cls, angles: int, dopplers: int) -> "Grid":
        require_count("the number of angles", angles)
        if angles > MAX_ANGLES:
            raise InputError(
                f"a grid of {angles} angles is over the limit of {MAX_ANGLES}; are positions in wavelengths?"
            )
        return cls(_even_steps(angles).asin(), dopplers)

    @classmethod
    def for_radar(
        cls, radar: Radar, per_angle_cell: int = 2, per_doppler_cell: int = 4, least_angles: int = 32
    ) -> "Grid":
        """The default: even in sin(angle), with the given points per resolution cell."""
        angles = 2 * math.ceil(per_angle_cell / radar.resolution[0] - 1e-9)
        return cls.even_in_sine(max(angles, least_angles), per_doppler_cell * radar.pulses if radar.pulses > 1 else 1)

    @property
    def doppler(self) -> Tensor:
        """(doppler,) radians per pulse. The one bin of a single pulse is at zero."""
        return math.pi * (_even_steps(self.shape[1]) + (self.shape[1] == 1))

    @property
    def angle_edges(self) -> Tensor:
        """(angle + 1,) borders of the cells. A grid that nearly fills the field of view ends at +-pi/2."""
        steps = self.angle.diff() if len(self.angle) > 1 else self.angle.new_tensor([math.pi])
        ends, outward = self.angle[[0, -1]], torch.stack([-steps[0], steps[-1]])
        ends = torch.where((ends + 3 * outward).abs() < math.pi / 2, ends + outward / 2, outward.sign() * math.pi / 2)
        return torch.cat([ends[:1], (self.angle[1:] + self.angle[:-1]) / 2, ends[1:]])

    def require_pulses(self, pulses: int) -> None:
        if self.shape[1] < pulses:
            raise InputError(f"the grid has {self.shape[1]} Doppler bins, fewer than the {pulses} pulses")

    def __repr__(self) -> str:
        return f"Grid({self.shape[0]} angles, {self.shape[1]} Dopplers)"


def _even_steps(count: int) -> Tensor:
    return 2 * torch.arange(count, dtype=torch.float64, device="cpu") / count - 1
