"""Thresholds as parameters."""

import torch
from torch import Tensor, nn

from torchmix.errors import InputError, require_count


class LearnableThresholds(nn.Module):
    """A complex schedule, kept as real parameters in multiples of `unit`.

    Args:
        limit: the largest magnitude of the I or Q part, in the units of the samples.
        levels: round to this many even levels from -limit to limit, as a DAC would. The rounding is straight-through.
    """

    def __init__(self, start: Tensor, unit: float, limit: float | None = None, levels: int | None = None) -> None:
        super().__init__()
        if limit is not None and not limit > 0:
            raise InputError(f"limit must be positive, not {limit}")
        if levels is not None:
            require_count("levels", levels, 2)
            if limit is None:
                raise InputError("levels need a limit, the DAC's largest output")
        self.unit, self.limit, self.levels = unit, limit, levels
        self.parts = nn.Parameter(torch.view_as_real(start.detach()).double() / unit)
        self.project()

    @torch.no_grad()
    def project(self) -> None:
        """Pull the parameters back within the limit, after each step."""
        if self.limit is not None:
            self.parts.clamp_(-self.limit / self.unit, self.limit / self.unit)

    def forward(self) -> Tensor:
        parts = self.parts * self.unit
        if self.limit is not None and self.levels is not None:
            step = 2 * self.limit / (self.levels - 1)
            parts = ((parts.detach() + self.limit) / step).round() * step - self.limit + (parts - parts.detach())
        return torch.view_as_complex(parts)
