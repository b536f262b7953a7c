"""Local maxima of images (..., direction axes, doppler), whose Doppler axis wraps."""

import math
from itertools import product

import torch
from torch import Tensor

from torchmix.imaging.grid import Grid
from torchmix.model.axes import DOPPLER, U, W
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared


def find_peaks(height: Tensor, axes: int, most: int) -> tuple[Tensor, Tensor]:
    """The flat cells (..., peak) of the highest local maxima over the last axes, and a mask of those that are any."""
    shape, is_peak, around = height.shape[-axes:], height > 0, height
    for axis in range(-1, -axes - 1, -1):
        before, after = (_shifted(around, axis, side) for side in (1, -1))
        # Strict towards one side only, so that two equal neighbours give one peak.
        is_peak = is_peak & (height > before) & (height >= after)
        around = torch.maximum(around, torch.maximum(before, after))
    flat = height.flatten(-axes)
    # A level ring around the Doppler axis has no first cell.
    peaks = (flat * is_peak.flatten(-axes)).scatter(-1, flat.argmax(-1, True), flat.amax(-1, True))
    top, cells = peaks.topk(min(most, math.prod(shape)))
    return cells, top > 0


def peak_scene(amplitude: Tensor, grid: Grid, radar: Radar, count: int, is_sparse: bool) -> Scene:
    """(..., snapshot, peak) from (..., snapshot, cells of the grid), whose snapshots share the places.

    A sparse image shares a target between the cells around it, so each peak is gathered from those.
    """
    axes, amplitude = len(grid.shape), torch.where(amplitude.isfinite(), amplitude, 0)
    height = abs_squared(amplitude.detach()).mean(-axes - 1).sqrt()
    # Gathering can change the order, so it takes more peaks than it keeps.
    cells, is_peak = find_peaks(height, axes, 2 * count + 8 if is_sparse else count)
    near, counts, places = _neighbours(cells, grid, int(is_sparse), height)
    weights = height.flatten(-axes).gather(-1, near.flatten(-2)).view_as(near) * counts
    weights = torch.where(is_peak[..., None], weights, counts)
    centre = (places * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)

    steering = Steering.of(radar, height.device, height.dtype)
    (across, along), (own_across, own_along) = (
        steering.vectors(steering.axes.stack(dict(zip((U, W, DOPPLER), x, strict=True)), x[0]))
        for x in (places, centre)
    )
    overlap = (across * own_across.conj()).sum(-1) * (along * own_along.conj()).sum((-2, -1))
    energy = (abs_squared(own_along).sum((-2, -1)) * radar.receivers).clamp_min(torch.finfo(height.dtype).tiny)
    shares = (overlap / energy * counts * is_peak[..., None])[..., None, :, :]
    flat = amplitude.flatten(-axes)
    values = flat.gather(-1, near.flatten(-2)[..., None, :].expand(*flat.shape[:-1], -1))
    size = (values.unflatten(-1, near.shape[-2:]) * shares).sum(-1)

    order = abs_squared(size.detach()).mean(-2).argsort(dim=-1, descending=True, stable=True)[..., None, :count]
    u, w, doppler, size = (
        torch.nn.functional.pad(x.gather(-1, order.expand(*x.shape[:-1], -1)), (0, count - order.shape[-1]))
        for x in (*centre.mT, size)
    )
    elevation = w.clamp(-1, 1).asin()
    angle = (u / elevation.cos()).clamp(-1, 1).asin()
    return Scene(angle, wrap(doppler), size, elevation=None if grid.elevation is None else elevation)


def _neighbours(cells: Tensor, grid: Grid, reach: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The (..., peak, neighbour) cells within reach, 1 for those on the grid, and their (3, ...) u, w and Doppler."""
    dopplers, angles = grid.shape[-1], grid.shape[-2]
    elevations = math.prod(grid.shape[:-2])
    steps = [
        range(-reach, reach + 1) if size > least else (0,)
        for size, least in ((elevations, 1), (angles, 1), (dopplers, 2))
    ]
    offsets = cells.new_tensor(list(product(*steps))).mT
    places = (cells // (angles * dopplers), cells // dopplers % angles, cells % dopplers)
    row, column, turn = (place[..., None] + offset for place, offset in zip(places, offsets, strict=True))
    counts = ((row >= 0) & (row < elevations) & (column >= 0) & (column < angles)).to(like)
    direction = row.clamp(0, elevations - 1) * angles + column.clamp(0, angles - 1)
    doppler = float(grid.doppler[0]) + 2 * math.pi / dopplers * turn.to(like)
    return (
        direction * dopplers + turn % dopplers,
        counts,
        torch.cat([grid.directions.to(like)[:, direction], doppler[None]]),
    )


def _shifted(values: Tensor, axis: int, side: int) -> Tensor:
    """Each cell's neighbour, or zero at the end of an axis of directions."""
    rolled = values.roll(side, axis)
    if axis != -1 or values.shape[-1] == 1:
        rolled.select(axis, 0 if side > 0 else -1).zero_()
    return rolled
