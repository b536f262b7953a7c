"""What does not fit the model, as data. `diagnosis/wording.py` puts it into words."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, NamedTuple


class Fault(StrEnum):
    """Each value starts the fault's sentence, and is the `reason` of the suspects that it explains."""

    # Samples that are left out.
    DEAD_RECEIVERS = "dead receivers"
    LOST_PULSES = "lost pulses"
    LOST_SAMPLES = "lost samples"
    STUCK_COMPARATORS = "stuck comparators"
    INTERFERENCE = "interference"
    CONTRARY_READINGS = "coarse readings that contradict the precise ones"
    BREAK_IN_THE_SWEEP = "a break in the sweep"
    BREAK_IN_THE_FRAME = "a break in the frame"
    # Readings that are taken otherwise.
    SATURATION = "saturation"
    REMOVED_MEAN = "a removed mean"
    WRONG_BITS = "wrong bits"
    UNEQUAL_NOISE = "unequal noise"
    CHANGING_NOISE = "changing noise"
    # Hardware terms.
    CHANNEL_ERRORS = "channel errors"
    CHANNEL_FILTERS = "channel filters"
    WINDOW = "a window"
    PHASE_NOISE = "phase noise"
    CHANGING_GAIN = "a changing gain"
    UNEVEN_SWEEP = "an uneven sweep"
    UNEVEN_PULSE = "an uneven pulse"
    DC_OFFSETS = "DC offsets"
    COMPARATOR_OFFSETS = "comparator offsets"
    THRESHOLD_SCALE = "a wrong threshold scale"
    LEAKAGE = "leakage"
    TRANSIENT = "a transient"
    COMPRESSION = "compression"
    IMBALANCE = "I/Q imbalance"
    # A radar that is not as described.
    DEAD_TRANSMITTERS = "dead transmitters"
    INVERTED_TRANSMITTER = "an inverted transmitter"
    INVERTED_RECEIVER = "an inverted receiver"
    WRONG_ORDER = "antennas in another order"
    SWAPPED_IQ = "I and Q perhaps swapped"
    # What a finished fit shows.
    NO_PLANE_WAVES = "echoes that are no plane waves"
    OUTSIDE = "echoes outside the stated angles or speeds"
    SWEEP_SIDEBANDS = "sidebands from the sweep"
    VIBRATION_SIDEBANDS = "sidebands from vibration"
    RAISED_FLOOR = "a raised noise floor"
    COLOURED_NOISE = "coloured noise"
    DIRECTIONAL_NOISE = "noise from a direction"
    UNDERSTATED_NOISE = "understated noise"
    UNEXPLAINED = "unexplained"


class Finding(NamedTuple):
    kind: Fault
    size: float = math.nan  # in the unit that its sentence states
    evidence: Mapping[str, Any] = {}  # further facts, by the names that its sentence has for them


def split_sentence(sentence: str) -> tuple[str, str]:
    """The fault's name and the rest. Results and their files hold findings as sentences."""
    kind, _, account = sentence.partition(": ")
    return kind, account
