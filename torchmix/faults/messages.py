"""What a result says of each fault: its name, a colon, what was seen and done, and what the user can do."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmix.faults.residual import COLOURED, DIRECTIONAL, Colour
from torchmix.faults.screening import BURST, CONTRARY, DEAD, LOST, STUCK
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import (
    DC_OFFSETS,
    THRESHOLD_SCALE,
    USUAL_SCALE_ERROR,
    ChannelErrors,
    DiffuseLine,
    Flaw,
    Imbalance,
    Offset,
    Taper,
)
from torchmix.receiver.likelihood import Likelihood, Removal

DIFFUSE = DiffuseLine.name
_NEPER_DB = 20 / math.log(10)
_MOST_LISTED = 8


def treatment_messages(treatment: Treatment, fit: Fit) -> list[str]:
    likelihood = fit.fitter.likelihood
    removed: dict[str, Tensor] = {}
    for removal in treatment.faulty_removals(fit):
        removed[removal.name] = removal.samples | removed.get(removal.name, removal.samples)
    messages = [_removal(Removal(*item), likelihood.order) for item in removed.items()]
    if treatment.saturated and not fit.is_noise_free:
        messages.append(
            f"saturation: {treatment.saturated} precise I or Q values pile up at a limit, and were taken as clipped. "
            "State full_scale, or lower the gain"
        )
    if likelihood.readings.floor is not None:
        count = int(
            ((fit.local.terms.cost > -(2 * likelihood.readings.floor).log()) & (likelihood.readings.floor > 0)).sum()
        )
        messages.append(
            f"wrong bits: about {max(count, 1)} of the {2 * int(likelihood.coarse.sum())} coarse readings contradict "
            "the rest, and were discounted. Check the comparators and the data link"
        )
    if likelihood.quietness is not None:
        messages += _unequal_noise(likelihood)
    flaws = fit.fitter.errors_of(fit.point).items()
    return messages + [_flaw(flaw, errors, fit) for flaw, errors in flaws if not isinstance(flaw, DiffuseLine)]


def colour_message(colour: Colour) -> str:
    done = "Error bars were widened, and points that it explains as well are suspects"
    if colour.name == COLOURED:
        return (
            f"{COLOURED}: what the targets leave is correlated by {colour.strength:.2f} from pulse to pulse, as "
            f"clutter, phase noise or a filter makes it. {done}. Leave out any filter over the pulses"
        )
    if colour.name == DIRECTIONAL:
        return (
            f"{DIRECTIONAL}: what the targets leave is correlated by up to {colour.strength:.2f} between receivers, "
            "as a "
            f"jammer, a passive source or crosstalk makes it. {done}. Such a source has no Doppler and is not located; "
            "use a method for passive arrays"
        )
    return (
        f"{colour.name}: the residual is {colour.strength:.2g} times the given noise_std. {done}. Leave noise_std out"
    )


def diffuse_message(lines: int) -> str:
    return (
        f"{DIFFUSE}: on {lines} Doppler line{'s' * (lines > 1)} the array sees more than a few points can explain, as "
        "with "
        "clutter, leakage, extended or near objects, or an uncalibrated array. Only the main directions there are "
        "targets, with wider error bars and the slow Doppler unless a fast one is clear. Try torchmix calibrate"
    )


def _removal(removal: Removal, order: Tensor) -> str:
    receivers = _listed("receiver", order[removal.samples.any(1)].sort().values)
    pulses = _listed("pulse", removal.samples.any(0).nonzero()[:, 0])
    seen = {
        DEAD: f"no signal reaches {receivers}",
        CONTRARY: f"no remedy made sense of {receivers}",
        LOST: f"there are only zeros in {pulses}",
        STUCK: f"the I or Q reading never changes in {receivers}",
        BURST: f"samples lie far from all others in {pulses}",
    }
    cure = (
        "Look for another radar nearby or a glitch, and mark"
        if removal.name == BURST
        else "Check the hardware, and mark"
    )
    return f"{removal.name}: {seen[removal.name]}. These samples were left out. {cure} them in valid"


def _unequal_noise(likelihood: Likelihood) -> Iterator[str]:
    assert likelihood.quietness is not None
    present = likelihood.present
    levels = (-_NEPER_DB * likelihood.by_sample(likelihood.quietness)[..., 0].log().cpu()).masked_fill(
        ~present, math.nan
    )
    by_receiver, by_pulse = levels.nanmean(1), levels.nanmean(0)
    spreads = [float(x[~x.isnan()].max() - x[~x.isnan()].min()) for x in (by_receiver, by_pulse)]
    if spreads[0] >= min(spreads[1], 1):
        yield (
            f"unequal noise: receiver {int(likelihood.order[by_receiver.nan_to_num(-math.inf).argmax()])} fits "
            f"{spreads[0]:.0f} dB worse than the best, so each was weighted by its own noise. Check its gain and, if "
            "it is coarse, its thresholds"
        )
    if spreads[1] > min(spreads[0], 1):
        yield (
            f"changing noise: its level varies by {spreads[1]:.0f} dB over the pulses, which were weighted by it. Give "
            "samples without a window, and look for interference"
        )


def _flaw(flaw: Flaw, errors: Tensor, fit: Fit) -> str:
    likelihood = fit.fitter.likelihood
    if isinstance(flaw, ChannelErrors):
        both = torch.cat(flaw.logarithms(errors))
        return (
            f"{flaw.name}: the channels' gains are off by up to {_NEPER_DB * float(both.real.abs().max()):.1f} dB and "
            f"{math.degrees(both.imag.abs().max()):.1f} degrees, or a target is in the near field. They were fitted, "
            "and the error bars include them. Run torchmix calibrate"
        )
    if isinstance(flaw, Taper):
        window = flaw.window(errors)
        return (
            f"{flaw.name}: the echoes' strength changes over the pulses, to "
            f"{float(window[0] / window[len(window) // 2]):z.2f} "
            "of its middle value at the ends. That was fitted. Give samples without a window, which torchmix does "
            "not need"
        )
    if isinstance(flaw, Imbalance):
        return (
            f"{flaw.name}: each echo has a mirror image "
            f"{-_NEPER_DB * math.log(flaw.combined(errors).abs().max()):.0f} dB "
            "below it. That was fitted. Balance the gains and phases of I and Q"
        )
    assert isinstance(flaw, Offset)
    if flaw.name == THRESHOLD_SCALE:
        return (
            f"{flaw.name}: the thresholds act as {1 + USUAL_SCALE_ERROR * float(errors):.3f} times the stated ones. "
            "That was fitted. Correct the thresholds, or the gain of their DAC"
        )
    size = flaw.combined(errors).abs().amax(1) * likelihood.scale
    cure = (
        "Subtract them, or add them to the thresholds"
        if flaw.name != DC_OFFSETS
        else "Measure them with no signal, and subtract them"
    )
    return (
        f"{flaw.name}: constant offsets reach {float(size.max()):.2g}, in receiver "
        f"{int(likelihood.order[int(size.argmax())])}. They were fitted. {cure}"
    )


def _listed(noun: str, numbers: Tensor) -> str:
    more = f" and {len(numbers) - _MOST_LISTED} more" * (len(numbers) > _MOST_LISTED)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_LISTED].tolist()))}{more}"
