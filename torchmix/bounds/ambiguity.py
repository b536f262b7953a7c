"""Aliases: other places where a target would look nearly the same to the precise samples.

Only the coarse samples tell such places apart, and beside a strong target few of them carry information.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.model.codes import code_period
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering, cells_apart, wrap
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.receiver.adcs import per_pulse

_CANDIDATE = 0.7  # coherence from which a search may settle in the wrong lobe
_AMBIGUOUS = 0.99  # coherence from which noise may prefer the wrong lobe
_MAX_OFFSETS = 128
_GENERAL_SINE = 0.0137  # a place of no symmetry
_REFERENCES = 8


class Lobes(NamedTuple):
    """Places (2, lobe), and how the atom at each matches the one that it is an alias of."""

    place: Tensor
    ratio: Tensor  # the amplitude that mimics a unit target best
    coherence: Tensor


def alias_offsets(radar: Radar, high_precision: Tensor, valid: Tensor | None = None) -> Tensor:
    """(offset, 3) on the CPU: the shift in sin(angle), the shift in Doppler and the coherence of each lobe.

    A coherence of 1 marks a lobe that every target has, at exactly this shift. The others depend on the angle, as with
    DDM and BPM, and `nearest_lobes` finds them for a given target. With no precise sample, the lobes are those of all.
    """
    tx, rx = tuple(radar.tx_positions.tolist()), tuple(radar.rx_positions.tolist())
    code = radar.code.detach().to("cpu", torch.complex128).numpy().tobytes()
    return _offsets(tx, rx, code, _seen(radar, high_precision, valid).numpy().tobytes())


def nearest_lobes(steering: Steering, seen: Tensor, place: Tensor, start: Tensor, steps: int) -> Lobes:
    """Climb from `start` to where an atom best mimics the one at `place`, both (2, lobe), on the `seen` samples."""
    wanted = steering.atoms(*place) * seen
    spans = (
        steering.tx_slope.std(correction=0) + steering.rx_slope.std(correction=0),
        steering.pulse.std(correction=0),
    )
    reach = 0.5 / torch.stack(spans).clamp_min(1)  # about a quarter of a cell
    for step in range(steps + 1):
        atom, slopes = steering.echo_and_jacobian(
            start[0, :, None], start[1, :, None], torch.ones_like(wanted[:, :1, 0])
        )
        energy = abs_squared(atom * seen).sum((1, 2)).clamp_min(1e-30)
        ratio = (atom.conj() * wanted).sum((1, 2)) / energy
        if step < steps:
            rows = real_parts(slopes * seen * ratio[:, None, None, None])
            system = rows @ rows.mT
            system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(1e-9)
            move = torch.linalg.solve_ex(system, rows @ real_parts(wanted - ratio[:, None, None] * atom)[..., None])
            start = start + move.result[:, :2, 0].clamp(-reach, reach).mT
    return Lobes(start, ratio, ratio.abs() * (energy / abs_squared(wanted).sum((1, 2)).clamp_min(1e-30)).sqrt())


def folded_lobes(steering: Steering, seen: Tensor, place: Tensor, period: int, cell: float) -> tuple[Tensor, Tensor]:
    """The targets (lobe,) and places (axis, lobe) of the lobes at the folded Dopplers of (axis, target) places.

    A fold swaps the transmitters of DDM, which mirrors the angle when there are two. No table of shifts holds that.
    """
    sines = torch.linspace(-1, 1, math.ceil(8 / cell) + 1, dtype=place.dtype, device=place.device)
    grid = torch.cartesian_prod(torch.arange(1, period).to(place) * (2 * math.pi / period), sines).mT.flip(0)
    own, others = ((steering.atoms(*x) * seen).flatten(1) for x in ((place[0], 0 * place[0]), grid))
    norms = (abs_squared(own).sum(1, keepdim=True) * abs_squared(others).sum(1)).sqrt().clamp_min(1e-30)
    coherence = ((own @ others.mH).abs() / norms).unflatten(1, (period - 1, -1))
    padded = torch.nn.functional.pad(coherence, (1, 1))
    is_top = (coherence > _CANDIDATE) & (coherence >= padded[..., :-2]) & (coherence > padded[..., 2:])
    target, top = is_top.flatten(1).nonzero().mT
    new = place[:, target]
    new[0], new[1] = grid[0, top], new[1] + grid[1, top]
    if len(target):
        new[:2] = nearest_lobes(steering, seen, place[:2, target], new[:2], 3).place
    return target, new


def alias_warning(radar: Radar, high_precision: Tensor, valid: Tensor | None = None, sine: Tensor | None = None) -> str:
    """What to tell the user if the layout is prone to aliases, anywhere or at the given sines; else an empty string."""
    shifts = _ambiguous(radar, high_precision, valid, sine)
    if not len(shifts):
        return ""
    across, along = shifts[shifts[:, 0].abs().argmin()].abs().tolist()
    shift = " and ".join(
        [f"sin(angle) by {across:.3g}"] * (across > 1e-3) + [f"Doppler by {along:.3g}"] * (along > 1e-3)
    )
    everyone = torch.ones_like(high_precision)
    if not high_precision.any() or len(_ambiguous(radar, everyone, valid, sine)) >= len(shifts):
        return f"the array itself has aliases: shifting {shift} leaves an echo the same, which the CRB does not show"
    cure = "Switching the precise ADC between the receivers in random order cures it"
    if high_precision.ndim == 1:
        another = "a second" if high_precision.sum() == 1 else "another"
        cure += f" at no extra ADC, and so does {another} precise receiver about half a wavelength from the first"
    return (
        f"this layout is prone to aliases: shifting {shift} looks the same to the precise samples, so a weak target "
        f"beside a strong one may come out at the wrong angle, which the CRB does not show. {cure}"
    )


def _seen(radar: Radar, high_precision: Tensor, valid: Tensor | None) -> Tensor:
    present = per_pulse(high_precision.new_ones(1) if valid is None else valid).cpu()
    present = present.expand(radar.receivers, radar.pulses)
    precise = per_pulse(high_precision).cpu() & present
    return precise if precise.any() else present


def _ambiguous(radar: Radar, high_precision: Tensor, valid: Tensor | None, sine: Tensor | None) -> Tensor:
    """The (shift, 2) offsets that leave an echo nearly the same."""
    offsets = alias_offsets(radar, high_precision, valid)
    # A shift of two only joins the two ends of the field of view.
    offsets = offsets[offsets[:, 0].abs() < 2 - radar.resolution[0]]
    shifts, others = offsets[offsets[:, 2] > _AMBIGUOUS, :2], offsets[offsets[:, 2] <= _AMBIGUOUS, :2]
    if sine is None or not len(others) or not sine.numel():
        return shifts
    steering, seen = _steering(radar), _seen(radar, high_precision, valid)
    spacing = radar.resolution[0] / 32  # finer than any lobe changes, and it bounds the work for a large batch
    for target in (sine.detach().cpu().double() / spacing).round().unique() * spacing:
        place = torch.stack([target, 0 * target])[:, None].expand(-1, len(others))
        lobes = nearest_lobes(steering, seen, place, place + others.mT, 3)
        found = (lobes.coherence > _AMBIGUOUS) & (lobes.place[0].abs() <= 1)
        if found.any():
            return torch.cat([shifts, (lobes.place - place).mT[found]])
    return shifts


def _steering(radar: Radar) -> Steering:
    with torch.no_grad():
        return Steering.of(radar, torch.device("cpu"), torch.float64).centred()


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _offsets(tx: tuple[float, ...], rx: tuple[float, ...], code: bytes, mask: bytes) -> Tensor:
    radar = Radar(tx, rx, np.frombuffer(code, complex).reshape(len(tx), -1))
    seen = torch.from_numpy(np.frombuffer(mask, bool).reshape(len(rx), -1).copy())
    steering, cell = _steering(radar), radar.resolution
    # What is sent changes with the angle only as the transmitters' phases turn against each other.
    turn = 1 / max(float(np.diff(np.unique(tx)).min(initial=np.inf)), 0.5) if code_period(radar.code) > 1 else 0
    references = [_GENERAL_SINE, *(np.arange(_REFERENCES) * turn / _REFERENCES if turn else [])]
    left = torch.cat([_high_places(steering, seen, cell, sine) for sine in references], 1)
    lobes = left.new_zeros(3, 1)
    while lobes.shape[1] <= _MAX_OFFSETS // 2:
        left = left[:, cells_apart(cell, left[:2], lobes[:2, -1:])[:, 0] > 0.99]
        if not left.shape[1]:
            break
        lobes = torch.cat([lobes, left[:, :1]], 1)
    if lobes.shape[1] == 1:
        return lobes.new_zeros(0, 3)
    place = torch.stack([lobes[2, 1:], 0 * lobes[2, 1:]])
    shift = nearest_lobes(steering, seen, place, place + lobes[:2, 1:], 8).place - place
    general = shift.new_tensor([[_GENERAL_SINE], [0]]).expand_as(shift)
    peaks = torch.stack(
        [shift[0], wrap(shift[1]), nearest_lobes(steering, seen, general, general + shift, 0).coherence], -1
    )
    mirrored = peaks[peaks[:, 0] > cell[0] / 8] * peaks.new_tensor([-1, -1, 1])
    return torch.cat([peaks, mirrored])


def _high_places(steering: Steering, seen: Tensor, cell: tuple[float, float], sine: float) -> Tensor:
    """(3, place), highest first: the shifts on a grid at which an atom is coherent with that at `sine`, and `sine`."""
    shifts = torch.linspace(0, 2, math.ceil(8 / cell[0]) + 1, dtype=torch.float64, device="cpu")
    across, along = steering.factors(shifts[:1] + sine, shifts[:1])
    count, places, heights = seen.sum(0).double(), [], []
    for part in shifts.split(64):
        moved_across, moved_along = steering.factors(part + sine, 0 * part)
        energy = ((abs_squared(along) @ count) * (abs_squared(moved_along) @ count)).clamp_min(1e-24)
        overlap = (moved_across * across.conj()) @ seen.to(across) * moved_along * along.conj() / energy.sqrt()[:, None]
        coherence = torch.fft.ifft(overlap, n=4 * len(count), norm="forward").abs()
        rows, columns = (coherence > _CANDIDATE).nonzero().mT
        places.append(torch.stack([part[rows], columns.double() * (cell[1] / 4), 0 * part[rows] + sine]))
        heights.append(coherence[rows, columns])
    return torch.cat(places, 1)[:, torch.cat(heights).round(decimals=9).argsort(descending=True, stable=True)]
