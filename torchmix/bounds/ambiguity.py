"""Aliases: other places where a target would look nearly the same to the precise samples.

Only the coarse samples tell such places apart, and beside a strong target few of them carry information. Aliases share
a range, so coordinates here have only the directions and the Doppler.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.model.axes import DIRECTIONS, DOPPLER, Axes, U, W
from torchmix.model.codes import code_period
from torchmix.model.fast_time import FastTime
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.adcs import per_pulse, pulses_present

_CANDIDATE = 0.7  # coherence from which a search may settle in the wrong lobe
_AMBIGUOUS = 0.99  # coherence from which noise may prefer the wrong lobe
_MAX_OFFSETS = 128
_GENERAL_SINE = 0.0137  # a place of no symmetry
_REFERENCES = 8
_SHIFT_NAMES = {U: "sin(angle)", W: "sin(elevation)", DOPPLER: "Doppler"}


class Lobes(NamedTuple):
    """Coordinates (axis, lobe), and how the atom at each matches the one that it is an alias of."""

    coords: Tensor
    coherence: Tensor


def alias_axes(axes: Axes) -> Axes:
    return axes.only((*DIRECTIONS, DOPPLER))


def slow_time(steering: Steering) -> Steering:
    """The slow factor of a plane wave. Where the transmitters have their own waveforms, those count as orthogonal."""
    axes = alias_axes(steering.axes)
    return steering if axes is steering.axes else replace(steering, axes=axes, paths=None)


def alias_offsets(radar: Radar, high_precision: Tensor, valid: Tensor | None = None) -> Tensor:
    """(offset, axis + 1) on the CPU: each lobe's shift along the `alias_axes` that are measured, and its coherence.

    A coherence of 1 marks a lobe that every target has, at exactly this shift. The others can depend on the angle, as
    with DDM and BPM, and `nearest_lobes` finds them for a given target. With no precise sample, they are those of all.
    """
    present, seen = _masks(radar, high_precision, valid)
    tx, rx = (tuple(map(tuple, side.mT.tolist())) for side in radar.antennas)
    code = radar.code.detach().to("cpu", torch.complex128).numpy().tobytes()
    own_waveforms = radar.waveform is not None and radar.waveform.ndim == 2
    return _offsets(tx, rx, code, seen.numpy().tobytes(), alias_axes(Axes.measured(radar, present)), own_waveforms)


def nearest_lobes(steering: Steering, seen: Tensor, coords: Tensor, start: Tensor, steps: int) -> Lobes:
    """Climb from `start` to where an atom best mimics the one at `coords`, both (axis, lobe), on the `seen` samples."""
    wanted, reach = (steering.factors(coords).slow * seen).flatten(1), coords.new_tensor(steering.axes.cell) / 4
    for step in range(steps + 1):
        factors = steering.factors(start, slopes=step < steps)
        atom, *slopes = ((x * seen).flatten(1) for x in (factors.slow, *factors.slopes) if x is not None)
        energy = abs_squared(atom).sum(1).clamp_min(1e-30)
        ratio = (torch.linalg.vecdot(atom, wanted) / energy)[:, None]
        if step < steps:
            rows = real_parts(torch.stack([*(slope * ratio for slope in slopes), atom, 1j * atom], 1), 1)
            system = rows @ rows.mT
            system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(1e-9)
            move = torch.linalg.solve_ex(system, rows @ real_parts(wanted - ratio * atom, 1)[..., None])
            start = start + move.result[:, :-2, 0].clamp(-reach, reach).mT
    return Lobes(start, ratio[:, 0].abs() * (energy / abs_squared(wanted).sum(1).clamp_min(1e-30)).sqrt())


def folded_lobes(steering: Steering, seen: Tensor, coords: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The targets (lobe,) and coordinates (axis, lobe) of the lobes at the folded Dopplers of (axis, target) targets.

    A fold swaps the transmitters of DDM, which mirrors the angle when there are two. No table of shifts holds that.
    """
    axes, lines = steering.axes, _closed_grid(steering.axes, -1, 1)
    folds = torch.arange(1, period, dtype=torch.float64, device="cpu") * (2 * math.pi / period)
    grid, still = _product([*lines, folds]).to(coords), torch.cat([coords[:-1], 0 * coords[-1:]])
    own, others = ((steering.factors(x).slow * seen).flatten(1) for x in (still, grid))
    norms = (abs_squared(own).sum(1, keepdim=True) * abs_squared(others).sum(1)).sqrt().clamp_min(1e-30)
    coherence = ((own @ others.mH).abs() / norms).unflatten(1, (*map(len, lines), period - 1))
    is_top = coherence > _CANDIDATE
    for axis in range(1, 1 + axes.directions):
        padded = torch.nn.functional.pad(coherence.movedim(axis, -1), (1, 1))
        is_top &= ((padded[..., 1:-1] >= padded[..., :-2]) & (padded[..., 1:-1] > padded[..., 2:])).movedim(-1, axis)
    target, top = is_top.flatten(1).nonzero().mT
    new = grid[:, top] + (coords - still)[:, target]
    return target, nearest_lobes(steering, seen, coords[:, target], new, 3).coords if len(target) else new


def alias_warning(radar: Radar, high_precision: Tensor, valid: Tensor | None = None, scene: Scene | None = None) -> str:
    """A warning if the layout is prone to aliases, anywhere or at a scene's angles; else an empty string."""
    axes, shifts = _ambiguous(radar, high_precision, valid, scene)
    if not len(shifts):
        return ""
    least = shifts[shifts[:, : axes.directions].square().sum(1).argmin()].abs().tolist()
    shift = " and ".join(
        f"{_SHIFT_NAMES[name]} by {x:.3g}" for name, x in zip(axes.names, least, strict=True) if x > 1e-3
    )
    everyone = torch.ones_like(high_precision)
    if not high_precision.any() or len(_ambiguous(radar, everyone, valid, scene)[1]) >= len(shifts):
        return f"the array itself has aliases: shifting {shift} leaves an echo the same, which the CRB does not show"
    cure = "Switching the precise ADC between the receivers in random order cures it"
    if high_precision.ndim == 1:
        another = "a second" if high_precision.sum() == 1 else "another"
        cure += f" at no extra ADC, and so does {another} precise receiver about half a wavelength from the first"
    return (
        f"this layout is prone to aliases: shifting {shift} looks the same to the precise samples, so a weak target "
        f"beside a strong one may come out at the wrong angle, which the CRB does not show. {cure}"
    )


def _masks(radar: Radar, high_precision: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """(rx, pulse): the samples that are present, and those of them that must tell the lobes apart."""
    present = pulses_present(radar, valid)
    precise = per_pulse(high_precision).cpu() & present
    return present, precise if precise.any() else present


def _ambiguous(radar: Radar, high_precision: Tensor, valid: Tensor | None, scene: Scene | None) -> tuple[Axes, Tensor]:
    """The (shift, axis) offsets that leave an echo nearly the same."""
    offsets, (present, seen) = alias_offsets(radar, high_precision, valid), _masks(radar, high_precision, valid)
    axes = alias_axes(Axes.measured(radar, present))
    # A shift of two only joins the two ends of the field of view.
    ends = 2 - offsets.new_tensor(axes.cell[: axes.directions])
    offsets = offsets[(offsets[:, : axes.directions].abs() < ends).all(1)]
    is_exact = offsets[:, -1] > _AMBIGUOUS
    shifts, others = offsets[is_exact, :-1], offsets[~is_exact, :-1].mT
    if scene is None or not others.numel() or not scene.angle.numel() or not axes.directions:
        return axes, shifts
    with torch.no_grad():
        steering = slow_time(Steering.of(radar, torch.device("cpu"), torch.float64, axes).centred())
        cosines = scene.coordinates(replace(steering, fast=None))[..., : axes.directions, :].movedim(-2, -1)
    spacing = min(axes.cell[: axes.directions]) / 32  # finer than any lobe changes; it bounds the work for a batch
    for direction in (cosines.flatten(0, -2) / spacing).round().unique(dim=0) * spacing:
        coords = torch.nn.functional.pad(direction, (0, len(axes) - len(direction)))[:, None].expand_as(others)
        lobes = nearest_lobes(steering, seen, coords, coords + others, 3)
        found = (lobes.coherence > _AMBIGUOUS) & (lobes.coords[: axes.directions].square().sum(0) <= 1)
        found &= axes.apart(lobes.coords, coords[:, :1])[:, 0] > 0.5  # a low lobe can climb back to the main one
        if found.any():
            return axes, torch.cat([shifts, (lobes.coords - coords).mT[found]])
    return axes, shifts


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _offsets(tx: tuple, rx: tuple, code: bytes, mask: bytes, axes: Axes, own_waveforms: bool) -> Tensor:
    radar, cpu = Radar(tx, rx, np.frombuffer(code, complex).reshape(len(tx), -1)), torch.device("cpu")
    seen = torch.from_numpy(np.frombuffer(mask, bool).reshape(len(rx), -1).copy())
    steering = Steering.of(radar, cpu, torch.float64, axes).centred()
    if own_waveforms:
        steering = replace(steering, fast=FastTime(steering.pulse[:1], steering.code[:, :1], 0, 0, 1))
    # What is sent changes with the angle only as simultaneous transmitters' phases turn against each other.
    depends = code_period(radar.code) > 1 and (radar.code != 0).sum(0).max() > 1 and not own_waveforms
    turn = 1 / max(float(np.diff(np.unique(np.array(tx)[:, 0])).min(initial=np.inf)), 0.5) if depends else 0
    references = [_GENERAL_SINE, *(np.arange(_REFERENCES) * turn / _REFERENCES if turn else [])]
    left = torch.cat([_high_shifts(steering, seen, sine) for sine in references], 1)
    lobes = left.new_zeros(len(axes) + 1, 1)
    while lobes.shape[1] <= _MAX_OFFSETS // 2:
        left = left[:, axes.apart(left[:-1], lobes[:-1, -1:])[:, 0] > 0.99]
        if not left.shape[1]:
            break
        lobes = torch.cat([lobes, left[:, :1]], 1)
    if lobes.shape[1] == 1:
        return lobes.new_zeros(0, len(axes) + 1)
    coords, general = (axes.stack({U: sine}, sine) for sine in (lobes[-1, 1:], 0 * lobes[-1, 1:] + _GENERAL_SINE))
    shift = nearest_lobes(steering, seen, coords, coords + lobes[:-1, 1:], 8).coords - coords
    shift[axes.directions :] = wrap(shift[axes.directions :])
    peaks = torch.cat([shift, nearest_lobes(steering, seen, general, general + shift, 0).coherence[None]]).mT
    peaks = peaks[axes.apart(shift, 0 * shift[:, :1])[:, 0] > 0.5]  # a shoulder of the main lobe climbs back to it
    mirrored = peaks[peaks[:, 0] > axes.cell[0] / 8] if axes.directions else peaks[:0]
    return torch.cat([peaks, mirrored * peaks.new_tensor([-1] * len(axes) + [1])])


def _high_shifts(steering: Steering, seen: Tensor, sine: float) -> Tensor:
    """(axis + 1, shift), highest first: the shifts on a grid at which an atom is coherent with that at `sine`.

    The last row is `sine`. Shifts along the first direction are positive, since the others mirror them.
    """
    axes = steering.axes
    lines = [*_closed_grid(axes, 0, 2)[:1], *_closed_grid(axes, -2, 2)[1:]]
    shifts = _product([*lines, *[torch.zeros(1, dtype=torch.float64, device="cpu")] * (DOPPLER in axes)])
    reference = axes.stack({U: shifts.new_tensor([sine])}, shifts.new_zeros(1))
    (across, along), count, found = steering.vectors(reference), seen.sum(0).double(), []
    bins = 4 * len(count)
    for part in shifts.split(256, 1):
        moved_across, moved_along = steering.vectors(reference + part)
        energy = ((abs_squared(along).sum(1) @ count) * (abs_squared(moved_along).sum(1) @ count)).clamp_min(1e-24)
        overlap = (moved_across * across.conj()) @ seen.to(across) * (moved_along * along.conj()).sum(1)
        overlap = overlap / energy.sqrt()[:, None]
        is_open = (overlap.abs().sum(1) > _CANDIDATE).nonzero()[:, 0]  # no Doppler can raise the others that far
        if len(is_open):
            coherence = torch.fft.ifft(overlap[is_open], n=bins, norm="forward").abs()
            rows, columns = (coherence[:, : bins if DOPPLER in axes else 1] > _CANDIDATE).nonzero().mT
            doppler = columns.double() * (2 * math.pi / bins)
            coords = part[:, is_open[rows]] + axes.stack({DOPPLER: doppler}, doppler)
            found.append(torch.cat([coords, 0 * doppler[None] + sine, coherence[rows, columns][None]]))
    table = torch.cat([shifts.new_zeros(len(axes) + 2, 0), *found], 1)
    return table[:-1, table[-1].round(decimals=9).argsort(descending=True, stable=True)]


def _closed_grid(axes: Axes, low: float, high: float) -> list[Tensor]:
    """Four points to a cell along each direction axis."""
    counts = (math.ceil(4 * (high - low) / cell) + 1 for cell in axes.cell[: axes.directions])
    return [torch.linspace(low, high, count, dtype=torch.float64, device="cpu") for count in counts]


def _product(lines: list[Tensor]) -> Tensor:
    """(axis, point)."""
    if not lines:
        return torch.zeros(0, 1, dtype=torch.float64, device="cpu")
    return torch.stack(torch.meshgrid(lines, indexing="ij")).flatten(1)
