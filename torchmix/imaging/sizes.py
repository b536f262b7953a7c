"""What follows from a problem's shape: whether its covariance is block Toeplitz, and the memory that it needs."""

import math
from typing import NamedTuple

import torch

from torchmix.derivatives import is_traced
from torchmix.errors import InputError, require_memory
from torchmix.imaging import forms
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.sectors import guard_directions
from torchmix.model.radar import Radar, require_range_bins
from torchmix.receiver.capture import Capture
from torchmix.receiver.readings import is_clipped

MAX_DENSE_SAMPLES = 2048
_SAFE_NOISE = 1e-3  # over the RMS; a condition of 1e6 times the number of samples is safe for the recursion
_LEAST_LOOPS, _LEAST_TOEPLITZ_SAMPLES = 4, 256  # below either, a dense factor is as quick as the recursion


class Plan(NamedTuple):
    period: int  # the pulses in a loop of a block Toeplitz covariance, or 0
    exact: bool
    shared_bytes: float  # upper estimates, for a whole batch and for each of its elements
    element_bytes: float
    least_noise: float = 0.0  # over the RMS, if it is to be above the floor that rounding sets


def checked_grid(grid: Grid | Dictionary | None, radar: Radar, user: str) -> Grid | Dictionary:
    require_range_bins(radar, user)
    grid = Grid.for_radar(radar) if grid is None else grid
    if not isinstance(grid, Grid | Dictionary):
        raise InputError(
            f"grid must be a Grid or a Dictionary, not a {type(grid).__name__}; give a matrix of atoms as "
            "Dictionary(atoms), with atoms (rx, pulse, cell)"
        )
    grid.require_fit(radar)
    return grid


def plan_for(capture: Capture, grid: Grid | Dictionary, exact: bool = True, snapshots: int = 1) -> Plan:
    receivers, pulses = capture.samples.shape[-2:]
    samples, cells, unit = receivers * pulses, math.prod(grid.shape), capture.samples.element_size()
    if isinstance(grid, Dictionary):
        if not exact:
            raise InputError("exact=False needs a grid; a dictionary is always solved exactly")
        element = 7 * samples**2 + 2 * samples * cells + snapshots * (3 * cells + 20 * samples)
        return Plan(0, True, 3 * samples * cells * unit, element * unit)
    directions = cells // grid.shape[-1] + guard_directions(grid, capture.radar).shape[1]
    images = (9 + 3 * snapshots) * directions * grid.shape[-1] + 20 * snapshots * samples
    if not exact:
        border = int(capture.precise.sum()) if capture.coarse.any() else 0
        return Plan(0, False, 0, (7 * (forms.MAX_LIVE_ATOMS + border) * samples + images) * unit)
    if period := _loop_period(capture):
        table = directions * pulses * period
        return Plan(period, True, 16 * table, 16 * (40 * samples * receivers * period + 4 * table) + images * unit)
    return Plan(0, True, 3 * directions * pulses**2 * unit, (7 * samples**2 + images) * unit)


def checked_plan(
    capture: Capture, grid: Grid | Dictionary, exact: bool | None, max_memory_gb: float, snapshots: int = 1
) -> Plan:
    """For the classical solver, which refuses a problem if one element is too large."""
    receivers, pulses = capture.samples.shape[-2:]
    plan = plan_for(capture, grid, exact is None or exact, snapshots)
    is_large = receivers * pulses > MAX_DENSE_SAMPLES or plan.shared_bytes + plan.element_bytes > max_memory_gb * 1e9
    if exact is None and is_large and not plan.period and isinstance(grid, Grid):
        plan = plan_for(capture, grid, False, snapshots)
    what = f"an image of {receivers} receivers x {pulses} pulses on {grid}"
    advice = "use fewer pulses or fewer cells, or raise max_memory_gb"
    require_memory(what, plan.shared_bytes + plan.element_bytes, max_memory_gb, advice)
    return plan


def fallback_plan(plan: Plan, capture: Capture) -> Plan:
    """In place of a block Toeplitz one whose recursion broke down, as it can for samples with next to no noise."""
    if capture.present.numel() <= MAX_DENSE_SAMPLES:
        return plan._replace(period=0)
    return plan._replace(least_noise=_SAFE_NOISE)


def _loop_period(capture: Capture) -> int:
    """The fewest pulses after which the ADCs repeat, and the code too but for a phase."""
    code, pulses = capture.radar.code, capture.radar.pulses
    # A change of the code breaks its period, so its gradient needs every entry of the covariance.
    if capture.present.numel() < _LEAST_TOEPLITZ_SAMPLES or code.is_meta or is_traced(code) or _clips(capture):
        return 0
    code, kinds = code.to("cpu", torch.complex128), capture.precise + 2 * capture.coarse
    for period in (size for size in range(1, pulses // _LEAST_LOOPS + 1) if pulses % size == 0):
        earlier, later = code[:, :-period], code[:, period:]
        error = later - (later * earlier.conj()).sum().sgn() * earlier
        if error.abs().max() <= 1e-12 * code.abs().max() and kinds[:, period:].equal(kinds[:, :-period]):
            return period
    return 0


def _clips(capture: Capture) -> bool:
    """A clipped sample has the coarse samples' noise level, wherever it lies."""
    if capture.full_scale is None or not capture.precise.any():
        return False
    precise = capture.per_sample(capture.precise).to(capture.samples.device)
    return capture.samples.is_meta or bool((is_clipped(capture.parts.detach(), capture.full_scale) & precise).any())
