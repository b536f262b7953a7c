"""What a result says of each fault: what was seen and done, and what the user can do."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchmix.diagnosis.breaks import IN_THE_FRAME, IN_THE_SWEEP
from torchmix.diagnosis.compensation import Compensation
from torchmix.diagnosis.floor import RAISED
from torchmix.diagnosis.residual import COLOURED, DIRECTIONAL, Colour, Ridge
from torchmix.diagnosis.screening import BURST, CONTRARY, DEAD, GAPS, LOST, STUCK
from torchmix.diagnosis.sidebands import OF_THE_SWEEP
from torchmix.fitting.distortions import LEAKAGE, WINDOW
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import NEPER_DB
from torchmix.model.axes import DELAY, DOPPLER, RANGE_DOPPLER
from torchmix.model.finding import Finding
from torchmix.model.phases import wrap
from torchmix.receiver.likelihood import Likelihood, Removal

CLUTTER, UNEXPLAINED = "echoes that are no plane waves", "unexplained"
LEAKAGE_FINDING = Finding(
    LEAKAGE,
    "still echoes in the first range cells are no plane waves, and come from the radar itself. They are "
    "suspects. This is usual, and needs no cure",
)


def compensation_findings(compensation: Compensation, fit: Fit) -> list[Finding]:
    likelihood = fit.likelihood
    removed: dict[str, Tensor] = {}
    for removal in compensation.faulty_removals(fit):
        removed[removal.name] = removal.samples | removed.get(removal.name, removal.samples)
    findings = [_removal(Removal(*item), likelihood.order) for item in removed.items()]
    if compensation.saturated and not fit.is_noise_free:
        findings.append(
            Finding(
                "saturation",
                f"{compensation.saturated} precise I or Q values pile up at a limit, and were taken as "
                "clipped. State full_scale, or lower the gain",
            )
        )
    if likelihood.mean_period and not fit.is_noise_free:
        findings.append(
            Finding(
                "a removed mean",
                "the samples have no mean over the pulses, as after static clutter removal. That was "
                "allowed for, but still targets are gone. Give the samples as recorded, since torchmix needs no "
                "such step",
            )
        )
    if likelihood.readings.floor is not None:
        floor = likelihood.readings.floor
        count = int(((fit.local.expansion.cost > -(2 * floor).log()) & (floor > 0)).sum())
        findings.append(
            Finding(
                "wrong bits",
                f"about {max(count, 1)} of the {int(floor.count_nonzero())} coarse readings contradict "
                "the rest, and were discounted. Check the comparators and the data link",
            )
        )
    fitted = [kind.finding(errors, likelihood) for kind, errors in fit.objective.errors_of(fit.parameters).items()]
    if likelihood.noise_weight is not None:
        findings += _unequal_noise(likelihood, has_window=any(x.kind == WINDOW for x in fitted))
    return findings + fitted


def raised_finding(fit: Fit, ridge: Ridge) -> Finding:
    return Finding(
        RAISED,
        f"it is {10 * math.log10(ridge.level):.0f} dB higher at {_place(fit, ridge, DELAY)} than at most "
        "ranges, as a receiver's filter, a tone or phase noise makes it. Each point was judged against the noise "
        "around it. If this is new, look at the supply and for other transmitters",
    )


def unexplained_finding(fit: Fit, ridge: Ridge) -> Finding:
    return Finding(
        UNEXPLAINED,
        f"what the targets leave stands {10 * math.log10(ridge.level):.0f} dB above the noise at "
        f"{_place(fit, ridge, *RANGE_DOPPLER)}, and no known fault accounts for it. Points that it could have made are "
        "suspects. Look at the range-Doppler map, and check the radar's settings",
    )


def sideband_finding(name: str, shares: Tensor) -> Finding:
    cure = "Check the linearity of the sweep" if name == OF_THE_SWEEP else "A target or the radar may be shaking"
    return Finding(
        name,
        f"{int(shares.count_nonzero())} points lie in equal pairs about stronger ones, "
        f"{-10 * math.log10(shares.max()):.0f} dB or more below them. They are suspects. {cure}",
    )


def _place(fit: Fit, ridge: Ridge, *names: str) -> str:
    axes, fast, words = fit.axes.only(RANGE_DOPPLER), fit.local.steering.fast, []
    if fast and DELAY in names:
        words.append(f"{float(axes.get(ridge.site, DELAY)) * fast.metres:.3g} m")
    if DOPPLER in names and DOPPLER in axes:
        speed = fit.likelihood.radar.velocity(doppler := wrap(axes.get(ridge.site, DOPPLER)))
        words.append(f"a Doppler of {float(doppler):z.2f} rad" if speed is None else f"{float(speed):z.3g} m/s")
    return " and ".join(words) or "this range"


def colour_finding(colour: Colour) -> Finding:
    done = "Error bars were widened, and points that it explains as well are suspects"
    if colour.name == COLOURED:
        return Finding(
            COLOURED,
            f"what the targets leave is correlated by {colour.strength:.2f} from pulse to pulse, as "
            f"clutter, phase noise or a filter makes it. {done}. Leave out any filter over the pulses",
        )
    if colour.name == DIRECTIONAL:
        return Finding(
            DIRECTIONAL,
            f"what the targets leave is correlated by up to {colour.strength:.2f} between receivers, "
            f"as a jammer, a passive source or crosstalk makes it. {done}. Such a source has no Doppler and is not "
            "located; use a method for passive arrays",
        )
    return Finding(
        colour.name, f"the residual is {colour.strength:.2g} times the given noise_std. {done}. Leave noise_std out"
    )


def clutter_finding(cells: int) -> Finding:
    return Finding(
        CLUTTER,
        f"in {cells} range-Doppler cell{'s' * (cells > 1)} the array sees more than a few points can "
        "explain, as with clutter, leakage, extended objects or an uncalibrated array. Only the main directions there "
        "are targets, with wider error bars. Try torchmix calibrate",
    )


def _removal(removal: Removal, order: Tensor) -> Finding:
    if removal.name in (IN_THE_SWEEP, IN_THE_FRAME):
        is_fast = removal.name == IN_THE_SWEEP
        out = removal.samples.any(0).any(0 if is_fast else 1)
        place = f"{'sample' if is_fast else 'pulse'} {int((out != out[0]).nonzero()[0])}"
        return Finding(
            removal.name,
            f"the echoes jump at {place}, and the weaker side was left out. Check where the frame was "
            f"cut{', and that the sweep lasts as long as the sampling' * is_fast}. After a wrong cut the antennas may "
            "be out of order too",
        )
    receivers = _listed("receiver", order[removal.samples.any(2).any(1)].sort().values)
    pulses = _listed("pulse", removal.samples.any(2).any(0).nonzero()[:, 0])
    seen = {
        DEAD: f"no signal reaches {receivers}",
        CONTRARY: f"no remedy made sense of {receivers}",
        LOST: f"there are only zeros in {pulses}",
        GAPS: f"there are runs of zeros in {pulses}, as lost packets leave them",
        STUCK: f"the I or Q reading never changes in {receivers}",
        BURST: f"samples lie far from all others in {pulses}",
    }
    cure = (
        "Look for another radar nearby or a glitch, and mark"
        if removal.name == BURST
        else "Check the hardware, and mark"
    )
    return Finding(removal.name, f"{seen[removal.name]}. These samples were left out. {cure} them in valid")


def _unequal_noise(likelihood: Likelihood, has_window: bool) -> Iterator[Finding]:
    """A window shapes the noise too, which is then no fault of its own."""
    assert likelihood.noise_weight is not None
    levels = -NEPER_DB * likelihood.by_sample(likelihood.noise_weight)[..., ::2].log().cpu()
    levels = levels.masked_fill(~likelihood.present[..., None], math.nan)
    by_receiver, *others = (levels.nanmean(axes) for axes in ((1, 2), (0, 2), (0, 1)))
    spreads = [float(x[~x.isnan()].max() - x[~x.isnan()].min()) for x in (by_receiver, *others)]
    span, spreads[1] = "over the pulses" if spreads[1] > spreads[2] else "within each pulse", max(spreads[1:])
    if spreads[0] >= min(spreads[1], 1):
        yield (
            Finding(
                "unequal noise",
                f"receiver {int(likelihood.order[by_receiver.nan_to_num(-math.inf).argmax()])} fits "
                f"{spreads[0]:.0f} dB worse than the best, so each was weighted by its own noise. Check its gain and, "
                "if it is coarse, its thresholds",
            )
        )
    if spreads[1] > min(spreads[0], 1) and not has_window:
        yield (
            Finding(
                "changing noise",
                f"its level varies by {spreads[1]:.0f} dB {span}, and the samples were weighted by it. "
                "Give samples without a window, and look for interference",
            )
        )


def _listed(noun: str, numbers: Tensor, most: int = 8) -> str:
    more = f" and {len(numbers) - most} more" * (len(numbers) > most)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most].tolist()))}{more}"
