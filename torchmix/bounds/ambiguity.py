"""Aliases: other places where a target would look nearly the same to the precise samples.

Only the coarse samples tell such places apart, and beside a strong target few of them carry information.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchmix.model.radar import Radar
from torchmix.model.steering import Steering, cells_apart, wrap
from torchmix.model.tensors import abs_squared
from torchmix.receiver.adcs import per_pulse

_CANDIDATE = 0.7  # coherence from which a search may settle in the wrong lobe
_AMBIGUOUS = 0.99  # coherence from which noise may prefer the wrong lobe
_MAX_OFFSETS = 128
_REFERENCE_SINE = 0.0137  # a place of no symmetry; aliases lie at the same offsets from every other


def alias_offsets(radar: Radar, high_precision: Tensor, valid: Tensor | None = None) -> Tensor:
    """(offset, 3) on the CPU: the shift in sin(angle), the shift in Doppler and the coherence of each lobe.

    With no precise sample, the lobes are those of all valid samples.
    """
    size = (radar.receivers, radar.pulses)
    present = per_pulse(high_precision.new_ones(1) if valid is None else valid).cpu().expand(size)
    precise = per_pulse(high_precision).cpu() & present
    tx, rx = tuple(radar.tx_positions.tolist()), tuple(radar.rx_positions.tolist())
    code = radar.code.detach().to("cpu", torch.complex128).numpy().tobytes()
    return _offsets(tx, rx, code, (precise if precise.any() else present).numpy().tobytes())


@lru_cache(maxsize=32)
def _offsets(tx: tuple[float, ...], rx: tuple[float, ...], code: bytes, mask: bytes) -> Tensor:
    radar = Radar(tx, rx, np.frombuffer(code, complex).reshape(len(tx), -1))
    seen = torch.from_numpy(np.frombuffer(mask, bool).reshape(len(rx), -1).astype(float))
    overlap_with = partial(_overlap, Steering.of(radar, torch.device("cpu"), torch.float64), seen)
    cell = torch.tensor(radar.resolution, dtype=torch.float64, device="cpu")
    steps = math.ceil(8 / cell[0])
    shifts = torch.linspace(0, 2, steps + 1, dtype=torch.float64, device="cpu")
    reference = shifts.new_tensor([_REFERENCE_SINE, 0.0])
    places, heights = [], []
    for part in shifts.split(64):
        overlap = overlap_with(reference, torch.stack([part, 0 * part], -1))
        coherence = torch.fft.ifft(overlap, n=4 * radar.pulses, norm="forward").abs()
        rows, columns = (coherence > _CANDIDATE).nonzero().mT
        places.append(torch.stack([part[rows], columns.double() * (cell[1] / 4)], -1))
        heights.append(coherence[rows, columns])
    left = torch.cat(places)[torch.cat(heights).round(decimals=9).argsort(descending=True, stable=True)]
    lobes = [0 * reference]
    while len(lobes) <= _MAX_OFFSETS // 2:
        left = left[cells_apart(radar.resolution, left[:, 0], left[:, 1], lobes[-1][:1], lobes[-1][1:])[:, 0] > 0.99]
        if not len(left):
            break
        lobes.append(left[0])
    peaks = _climb(partial(overlap_with, reference), torch.stack(lobes)[1:], cell / 4)
    mirrored = peaks[peaks[:, 0] > cell[0] / 8] * peaks.new_tensor([-1, -1, 1])
    return torch.cat([peaks, mirrored])


def alias_warning(radar: Radar, high_precision: Tensor, valid: Tensor | None = None) -> str:
    """What to tell the user if the layout is prone to aliases, else an empty string."""
    offsets = _ambiguous(radar, high_precision, valid)
    if not len(offsets):
        return ""
    sine, doppler = offsets[offsets[:, 0].abs().argmin(), :2].tolist()
    shift = f"sin(angle) by {abs(sine):.3g}" + (f" and Doppler by {abs(doppler):.3g}" if abs(doppler) > 1e-3 else "")
    everyone = torch.ones_like(high_precision)
    if not high_precision.any() or len(_ambiguous(radar, everyone, valid)) >= len(offsets):
        return f"the array itself has aliases: shifting {shift} leaves an echo the same, which the CRB does not show"
    cure = "Switching the precise ADC between the receivers in random order cures it"
    if high_precision.ndim == 1:
        another = "a second" if high_precision.sum() == 1 else "another"
        cure += f" at no extra ADC, and so does {another} precise receiver about half a wavelength from the first"
    return (
        f"this layout is prone to aliases: shifting {shift} looks the same to the precise samples, so a weak target "
        f"beside a strong one may come out at the wrong angle, which the CRB does not show. {cure}"
    )


def _ambiguous(radar: Radar, high_precision: Tensor, valid: Tensor | None) -> Tensor:
    offsets = alias_offsets(radar, high_precision, valid)
    # A shift of two only joins the two ends of the field of view.
    return offsets[(offsets[:, 2] > _AMBIGUOUS) & (offsets[:, 0].abs() < 2 - radar.resolution[0])]


def _overlap(steering: Steering, seen: Tensor, reference: Tensor, shifts: Tensor) -> Tensor:
    """(..., pulse) terms of the coherence, over the `seen` samples, of one atom with shifted (..., 2) ones."""
    across, along = steering.factors(reference[:1], reference[1:])
    moved_across, moved_along = steering.factors(*(reference + shifts).unbind(-1))
    energy = (abs_squared(along) @ seen.sum(0)) * (abs_squared(moved_along) @ seen.sum(0))
    gain = (moved_across * across.conj()) @ seen.to(across) / energy.sqrt().clamp_min(1e-12)[..., None]
    return gain * moved_along * along.conj()


def _climb(overlap: Callable[[Tensor], Tensor], places: Tensor, step: Tensor) -> Tensor:
    """Move (lobe, 2) places to the tops of their lobes by halving steps, and append the coherence there."""
    moves = torch.cartesian_prod(*[step.new_tensor([0, -1, 1])] * 2)
    best = places[:, 0]
    for halving in range(1, 17):
        trials = places[:, None] + moves * step / 2**halving
        best, choice = overlap(trials).sum(-1).abs().round(decimals=13).max(-1)
        places = places + moves[choice] * step / 2**halving
    return torch.stack([places[:, 0], wrap(places[:, 1]), best], -1)
