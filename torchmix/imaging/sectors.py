"""Directions that a grid over a sector lacks. Without atoms there, an echo from outside becomes ghosts inside."""

import math

import torch
from torch import Tensor

from torchmix.imaging.grid import Grid, cell_edges
from torchmix.model.phases import phasor
from torchmix.model.radar import Radar


def guard_directions(grid: Grid, radar: Radar) -> Tensor:
    """(2, direction) cosines of the default grid beyond this one's sector, to be solved for and not shown.

    A direction that the array confuses with one inside, as at a grating lobe, is left out: it would take half the echo.
    """
    axes = [(grid.angle, "angle"), *([] if grid.elevation is None else [(grid.elevation, "elevation")])]
    if all(_fills_the_view(own) for own, _ in axes):
        return grid.angle.new_zeros(2, 0)
    default, is_inside, half_step = Grid.for_radar(radar), torch.tensor(True, device="cpu"), grid.angle.new_zeros(2, 1)
    for k, (own, name) in enumerate(axes):
        other, edges = getattr(default, name), _sector(own)
        is_inside = ((edges[0] <= other) & (other <= edges[1]))[:, None].expand(
            -1, is_inside.numel()
        ) & is_inside.flatten()
        half_step[k] = 1 / (len(other) + k)
    candidates = default.directions[:, ~is_inside.flatten()]
    inside = torch.cat([grid.directions, default.directions[:, is_inside.flatten()]], 1)
    limit = _coherence(radar, half_step, 0 * half_step) - 1e-9
    is_distinct = [(_coherence(radar, some, inside) < limit).all(1) for some in candidates.split(256, 1)]
    return candidates[:, torch.cat(is_distinct)]


def _sector(angle: Tensor) -> Tensor:
    """Its two ends. A single angle is a sector of no width."""
    return cell_edges(angle)[[0, -1]] if len(angle) > 1 else angle[[0, 0]]


def _fills_the_view(angle: Tensor) -> bool:
    return _sector(angle).tolist() == [-math.pi / 2, math.pi / 2]


def _coherence(radar: Radar, first: Tensor, second: Tensor) -> Tensor:
    """(first, second) of the virtual array's responses to two sets of (2, direction) cosines."""
    total = first.new_ones(())
    for side in radar.antennas:
        one, other = (phasor(2 * math.pi * x.mT @ side.detach().to(x)) for x in (first, second))
        total = total * (one @ other.mH).abs() / side.shape[1]
    return total
