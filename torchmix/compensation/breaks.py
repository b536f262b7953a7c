"""A jump at one place in all pulses, or between two pulses, as when a frame is cut at the wrong place.

Echoes are tones, so each sample follows from those before it and from those after it. At a break both predictions fail
at the same place. A burst or a glitch has a length, and they fail at its two ends.
"""

import torch
from torch import Tensor

from torchmix.model.codes import leaves_tones
from torchmix.model.finding import Fault
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood, Removal

_ORDER = 8  # tones that a prediction can follow; weaker ones do not matter
_MOST_SERIES = 64


def breaks(likelihood: Likelihood) -> list[Removal]:
    """The weaker side of each, in a raw frame with whole precise receivers."""
    radar, period, rows = likelihood.radar, likelihood.period, likelihood.precise_rows
    if not radar.is_raw or not rows or likelihood.has_gaps:
        return []
    samples, found, present = likelihood.reference[:rows], [], likelihood.present[..., None]
    if radar.waveform is None and (kept := _kept_side(samples.flatten(0, 1))) is not None:
        found.append(Removal(Fault.BREAK_IN_THE_SWEEP, present & ~kept, is_certain=True))
    elif leaves_tones(radar.code) and radar.pulses % period == 0:
        loops = samples.unflatten(1, (-1, period)).movedim(1, -1)
        if (kept := _kept_side(loops.flatten(0, 2))) is not None:
            found.append(
                Removal(Fault.BREAK_IN_THE_FRAME, present & ~kept.repeat_interleave(period)[:, None], is_certain=True)
            )
    return found


def _kept_side(series: Tensor) -> Tensor | None:
    """(sample,) on the CPU: the side of a break in (series, sample) that tells a tone better, if there is a break."""
    series, length = series[:: 2 * (len(series) // (2 * _MOST_SERIES)) + 1].to("cpu", torch.complex128), series.shape[1]
    if (order := min(_ORDER, length // 6)) < 2 or len(series) < 8:
        return None
    forward, backward = (_first_failure(x, order) for x in (series, series.flip(1)))
    if forward is None or backward is None or forward + backward != length:
        return None
    energy, is_early = abs_squared(series).sum(0), torch.arange(length, device="cpu") < forward
    # The information on a tone's frequency grows with its energy, and with the square of its length.
    is_better = energy[is_early].sum() * forward**2 > energy[~is_early].sum() * backward**2
    return is_early if is_better else ~is_early


def _first_failure(series: Tensor, order: int) -> int | None:
    """Where a linear prediction first misses by a tenth of the signal's power, and by far more than usual."""
    windows = series.unfold(1, order + 1, 1)
    gram = windows.flatten(0, 1).mH @ windows.flatten(0, 1)
    gram.diagonal().mul_(1 + 1e-9).add_(1e-30)
    weights = torch.linalg.solve_ex(gram[:-1, :-1], gram[:-1, -1]).result
    errors = abs_squared(windows[..., -1] - windows[..., :-1] @ weights).median(0).values
    fails = (errors > 10 * errors.median()) & (errors > abs_squared(series).mean() / 10)
    return order + int(fails.nonzero()[0]) if fails.any() and not fails[0] else None
