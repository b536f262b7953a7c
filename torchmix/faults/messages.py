"""What a result says of each fault: its name, a colon, what was seen and done, and what the user can do."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchmix.faults.compensation import Compensation
from torchmix.faults.residual import COLOURED, DIRECTIONAL, Colour
from torchmix.faults.screening import BURST, CONTRARY, DEAD, LOST, STUCK
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import NEPER_DB
from torchmix.receiver.likelihood import Likelihood, Removal

CLUTTER = "echoes that are no plane waves"


def compensation_messages(compensation: Compensation, fit: Fit) -> list[str]:
    likelihood = fit.likelihood
    removed: dict[str, Tensor] = {}
    for removal in compensation.faulty_removals(fit):
        removed[removal.name] = removal.samples | removed.get(removal.name, removal.samples)
    messages = [_removal(Removal(*item), likelihood.order) for item in removed.items()]
    if compensation.saturated and not fit.is_noise_free:
        messages.append(
            f"saturation: {compensation.saturated} precise I or Q values pile up at a limit, and were taken as "
            "clipped. State full_scale, or lower the gain"
        )
    if likelihood.readings.floor is not None:
        floor = likelihood.readings.floor
        count = int(((fit.local.expansion.cost > -(2 * floor).log()) & (floor > 0)).sum())
        messages.append(
            f"wrong bits: about {max(count, 1)} of the {2 * int(likelihood.coarse.sum())} coarse readings contradict "
            "the rest, and were discounted. Check the comparators and the data link"
        )
    if likelihood.noise_weight is not None:
        messages += _unequal_noise(likelihood)
    fitted = fit.objective.errors_of(fit.parameters).items()
    return messages + [f"{kind.name}: {kind.describe(errors, likelihood)}" for kind, errors in fitted]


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
            f"as a jammer, a passive source or crosstalk makes it. {done}. Such a source has no Doppler and is not "
            "located; use a method for passive arrays"
        )
    return (
        f"{colour.name}: the residual is {colour.strength:.2g} times the given noise_std. {done}. Leave noise_std out"
    )


def clutter_message(cells: int) -> str:
    return (
        f"{CLUTTER}: in {cells} range-Doppler cell{'s' * (cells > 1)} the array sees more than a few points can "
        "explain, as with clutter, leakage, extended objects or an uncalibrated array. Only the main directions there "
        "are targets, with wider error bars. Try torchmix calibrate"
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
    assert likelihood.noise_weight is not None
    present = likelihood.present
    levels = (-NEPER_DB * likelihood.by_sample(likelihood.noise_weight)[..., 0].log().cpu()).masked_fill(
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


def _listed(noun: str, numbers: Tensor, most: int = 8) -> str:
    more = f" and {len(numbers) - most} more" * (len(numbers) > most)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most].tolist()))}{more}"
