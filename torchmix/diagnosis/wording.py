"""What a result says of each fault: what was seen and done, and what the user can do."""

from collections.abc import Iterable

from torchmix.model.finding import Fault, Finding

_MOST_LISTED = 8
_LEFT_OUT = ". These samples were left out. Check the hardware, and mark them in valid"
_BREAK = (
    "the echoes jump at {unit} {size:.0f}, and the weaker side was left out. Check where the frame was cut{also}. "
    "After a wrong cut the antennas may be out of order too"
)
_GAIN = "the gain of all echoes changes {span} by {size:.2%} in level and {degrees:.2g} degrees RMS. That was fitted. "
_OSCILLATOR = _GAIN + "Check the oscillator, the supply and the radar's mounting"
_SWEEP = _GAIN + "Check the sweep, and that sampling starts and ends within it"
_OFFSETS = "constant offsets reach {size:.2g}, in {receiver}. They were fitted. "
_INVERTED = (
    "the echoes make sense only with the sign of {which} reversed. {doubt}. State it in the radar's gains, or run "
    "torchmix calibrate with a reflector"
)
_SIDEBANDS = (
    "{points} points lie in equal pairs about stronger ones, {size:.0f} dB or more below them. They are suspects. "
)
_WIDENED = ". Error bars were widened, and points that it explains as well are suspects. "

_ACCOUNTS = {
    Fault.DEAD_RECEIVERS: "no signal reaches {receiver}" + _LEFT_OUT,
    Fault.LOST_PULSES: "there are only zeros in {pulse}" + _LEFT_OUT,
    Fault.LOST_SAMPLES: "there are runs of zeros in {pulse}, as lost packets leave them" + _LEFT_OUT,
    Fault.STUCK_COMPARATORS: "the I or Q reading never changes in {receiver}" + _LEFT_OUT,
    Fault.CONTRARY_READINGS: "no remedy made sense of {receiver}" + _LEFT_OUT,
    Fault.INTERFERENCE: (
        "samples lie far from all others in {pulse}. These samples were left out. Look for another radar nearby or a "
        "glitch, and mark them in valid"
    ),
    Fault.BREAK_IN_THE_SWEEP: _BREAK.replace("{unit}", "sample").replace(
        "{also}", ", and that the sweep lasts as long as the sampling"
    ),
    Fault.BREAK_IN_THE_FRAME: _BREAK.replace("{unit}", "pulse").replace("{also}", ""),
    Fault.SATURATION: (
        "{size:.0f} precise I or Q values pile up at a limit, and were taken as clipped. State full_scale, or lower "
        "the gain"
    ),
    Fault.REMOVED_MEAN: (
        "the samples have no mean over the pulses, as after static clutter removal. That was allowed for, but still "
        "targets are gone. Give the samples as recorded, since torchmix needs no such step"
    ),
    Fault.WRONG_BITS: (
        "about {size:.0f} of the {readings} coarse readings contradict the rest, and were discounted. Check the "
        "comparators and the data link"
    ),
    Fault.UNEQUAL_NOISE: (
        "{receiver} fits {size:.0f} dB worse than the best, so each was weighted by its own noise. Check its gain and, "
        "if it is coarse, its thresholds"
    ),
    Fault.CHANGING_NOISE: (
        "its level varies by {size:.0f} dB {span}, and the samples were weighted by it. Give samples without a window, "
        "and look for interference"
    ),
    Fault.CHANNEL_ERRORS: (
        "the channels' gains are off by up to {size:.1f} dB and {degrees:.1f} degrees, or a target is in the near "
        "field. The error bars include that. Run torchmix calibrate"
    ),
    Fault.CHANNEL_FILTERS: (
        "the receivers' gains drift apart {span} by {size:.2g} degrees RMS or its equal in level, as unequal delays or "
        "filters make them. That was fitted. Check the lines' lengths"
    ),
    Fault.WINDOW: (
        "the echoes' strength changes {span}, to {size:.2f} of its middle value at the ends. That was fitted. Give "
        "samples without a window, which torchmix does not need"
    ),
    Fault.PHASE_NOISE: _OSCILLATOR,
    Fault.CHANGING_GAIN: _OSCILLATOR,
    Fault.UNEVEN_SWEEP: _SWEEP,
    Fault.UNEVEN_PULSE: _SWEEP,
    Fault.DC_OFFSETS: _OFFSETS + "Measure them with no signal, and subtract them",
    Fault.COMPARATOR_OFFSETS: _OFFSETS + "Subtract them, or add them to the thresholds",
    Fault.THRESHOLD_SCALE: (
        "the thresholds act as {size:.3f} times the stated ones. That was fitted. Correct the thresholds, or the gain "
        "of their DAC"
    ),
    Fault.LEAKAGE: (
        "still signals from the radar itself, which are no plane waves, reach {size:.2g} and hide still targets in the "
        "first range cells. This is usual, and needs no cure"
    ),
    Fault.TRANSIENT: (
        "every pulse starts with the same disturbance, which reaches {size:.2g}, in {receiver}. It was fitted. Start "
        "sampling later in the pulse"
    ),
    Fault.COMPRESSION: (
        "the receivers are not linear, and add products {size:.0f} dB below the signal. Their curve was fitted. Lower "
        "the gain"
    ),
    Fault.IMBALANCE: (
        "each echo has a mirror image {size:.0f} dB below it. That was fitted. Balance the gains and phases of I and Q"
    ),
    Fault.DEAD_TRANSMITTERS: (
        "no echo comes from {transmitter}. The others were used alone, which widens the beam and can leave speeds "
        "ambiguous. Check that it is switched on"
    ),
    Fault.INVERTED_TRANSMITTER: _INVERTED.replace("{which}", "transmitter {either}"),
    Fault.INVERTED_RECEIVER: _INVERTED.replace("{which}", "receiver {either}"),
    Fault.WRONG_ORDER: (
        "the echoes are plane waves only if the {side} at the stated positions are numbers {order}. As stated, the "
        "angles are wrong, so all points are suspects. Check the order of the {side}, and where the frame was cut"
    ),
    Fault.SWAPPED_IQ: (
        "the echoes lie beyond {size:.0f}% of the largest range, and the strongest is among the farthest. If that is "
        "not so, ranges, angles and speeds are all mirrored. Exchange I and Q, and check the sign of the chirp's slope"
    ),
    Fault.NO_PLANE_WAVES: (
        "in {size:.0f} of the range-Doppler cells only the main directions are targets, with error bars that allow for "
        "the rest{error}. This is usual on a real radar, with its clutter, leakage and multipath. "
        "torchmix calibrate may lessen it"
    ),
    Fault.OUTSIDE: "{size:.0f} of them, listed as suspects. Check the limits, and the antennas' positions",
    Fault.SWEEP_SIDEBANDS: _SIDEBANDS + "Check the linearity of the sweep",
    Fault.VIBRATION_SIDEBANDS: _SIDEBANDS + "A target or the radar may be shaking",
    Fault.RAISED_FLOOR: (
        "it is {size:.0f} dB higher at {place} than at most ranges, as a receiver's filter, a tone or phase noise "
        "makes it. Each point was judged against the noise around it. If this is new, look at the supply and for other "
        "transmitters"
    ),
    Fault.COLOURED_NOISE: (
        "what the targets leave is correlated by {size:.2f} from pulse to pulse, as clutter, phase noise or a filter "
        "makes it" + _WIDENED + "Leave out any filter over the pulses"
    ),
    Fault.DIRECTIONAL_NOISE: (
        "what the targets leave is correlated by up to {size:.2f} between receivers, as a jammer, a passive source or "
        "crosstalk makes it" + _WIDENED + "Such a source has no Doppler and is not located; use a method for passive "
        "arrays"
    ),
    Fault.UNDERSTATED_NOISE: "the residual is {size:.2g} times the given noise_std" + _WIDENED + "Leave noise_std out",
    Fault.UNEXPLAINED: (
        "what the targets leave stands {size:.0f} dB above the noise at {place}, and no known fault accounts for it. "
        "Points that it could have made are suspects. Look at the range-Doppler map, and check the radar's settings"
    ),
}


def sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    """One for each kind, from its first finding."""
    first: dict[Fault, Finding] = {}
    for finding in findings:
        first.setdefault(finding.kind, finding)
    return tuple(f"{kind}: {_ACCOUNTS[kind].format(**_phrases(finding))}" for kind, finding in first.items())


def _phrases(finding: Finding) -> dict[str, object]:
    facts, antennas = finding.evidence, finding.evidence.get("antennas", ())
    units = {"range_m": "{:.3g} m", "speed_mps": "{:z.3g} m/s", "doppler": "a Doppler of {:z.2f} rad"}
    error = facts.get("array_error_deg")
    return {
        **facts,
        **{noun: _listed(noun, facts[noun]) for noun in ("receiver", "transmitter", "pulse") if noun in facts},
        "size": finding.size,
        "span": "within each pulse" if facts.get("is_within_pulses") else "over the pulses",
        "place": " and ".join(unit.format(facts[key]) for key, unit in units.items() if key in facts) or "this range",
        "either": " or ".join(map(str, antennas)),
        "order": ", ".join(map(str, antennas)),
        "doubt": "That was assumed"
        if len(antennas) < 2
        else "The data cannot tell which, so each point lists the other angles",
        "error": f", and for the array's error of {error:.0f} degrees RMS or its equal in gain" if error else "",
    }


def _listed(noun: str, numbers: list[int]) -> str:
    more = f" and {len(numbers) - _MOST_LISTED} more" * (len(numbers) > _MOST_LISTED)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_LISTED]))}{more}"
