"""The settings of a TI radar, whichever kind of file they come from.

A command is applied, refused, or known to leave the samples alone. Any other is named in a note.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmix.errors import InputError
from torchmix.io.makers.json_settings import Node, whole

LAST_CHIRP = 511
_VCO_HZ = {77: 3.6e9, 60: 2.7e9}  # by the band
_CHANGES_CHIRPS = re.compile("bpm|phaseshift|phshft|advchirp|advancedchirp|dynchirp|dynamicchirp", re.IGNORECASE)
_MOST_NAMED = 8

Commands = dict[
    str, tuple[int, Callable[[list[float]], object]]
]  # by lower-case name: the least fields, and the effect


class Sweep(NamedTuple):
    """What all chirps of a frame must share."""

    start_hz: float
    idle_s: float
    adc_start_s: float
    ramp_end_s: float
    slope: float  # hertz per second
    samples: float
    rate_hz: float
    baseband: tuple[float, ...]  # the receivers' two high-pass corners and their gain


class Profile(NamedTuple):
    sweep: Sweep
    backoffs: float  # a byte for each transmitter, in dB
    phases: float  # a byte for each transmitter, whose upper six bits count steps of the phase shifter


class Chirp(NamedTuple):
    profile: float
    has_offsets: bool
    transmitters: float  # a mask


class Frame(NamedTuple):
    first: float
    last: float
    loops: float
    frames: float  # 0 for no end
    period_s: float


class DemoBpm(NamedTuple):
    is_on: float
    plain_chirp: float
    negated_chirp: float


@dataclass
class Settings:
    """As they stand after the last line. None where the file does not say."""

    receivers: float | None = None  # a mask
    transmitters: float | None = None
    bits: float = 2  # 0, 1 and 2 stand for 12, 14 and 16
    sample_format: float | None = None  # 0 is real, 1 complex, and 2 complex with the image band
    buffer_is_real: float | None = None
    swap: float | None = None
    interleave: float | None = None
    chirp_threshold: float = 1  # the chirps that the ADC buffer gathers; 0 for as many as fit
    lanes: float | None = None  # a mask
    frame: Frame | None = None
    may_be_ddm: bool = False  # the demos of this chip shift phases by themselves
    profiles: dict[float, Profile] = field(default_factory=dict)
    chirps: dict[int, Chirp] = field(default_factory=dict)
    demo_bpm: DemoBpm | None = None
    bpm_bits: dict[int, float] = field(default_factory=dict)  # by chirp; bit 2 k + 1 negates transmitter k
    phase_steps: dict[int, list[float]] = field(default_factory=dict)  # by chirp, for each transmitter
    compensation: list[float] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # by the command that causes each
    remarks: dict[str, str] = field(default_factory=dict)
    unknown: dict[str, None] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        notes, names = [text for text in self.remarks.values() if text], [ascii(x)[1:-1][:40] for x in self.unknown]
        if names:
            listing = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
                len(names) > _MOST_NAMED
            )
            notes.append(f"these settings are not known, and were taken to leave the samples alone: {listing}")
        return notes

    def add_chirps(self, fields: list[float]) -> None:
        """From first, last, profile, four offsets and the mask."""
        self.chirps |= dict.fromkeys(chirp_numbers(fields), Chirp(fields[2], any(fields[3:7]), fields[7]))

    def add_bpm(self, fields: list[float]) -> None:
        """From first, last and the bits."""
        self.bpm_bits |= dict.fromkeys(chirp_numbers(fields), fields[2])

    def set_packets(self, first: float, second: float) -> None:
        """The contents of the two packets that follow each chirp, in their lower six bits."""
        cause = "the data path sends chirp parameters or quality data among the samples; record ADC data only"
        self.refuse("packets", (first % 64, second % 64) != (1, 0), cause)

    def set_lane_format(self, order: float, options: float) -> None:
        """Bit 0 of the options puts the highest bit first, and bit 2 adds a CRC."""
        cause = "the LVDS lanes are read in format 0, with the highest bit first and no CRC"
        self.refuse("lane format", order or int(options) & 0b101 != 1, cause)

    def refuse(self, command: str, is_refused: object, cause: str) -> None:
        """A later line of the same command can take it back."""
        self.refusals[command] = cause * bool(is_refused)

    def remark(self, command: str, applies: object, text: str) -> None:
        """Likewise."""
        self.remarks[command] = text * bool(applies)

    def meet_unknown(self, name: str) -> None:
        if _CHANGES_CHIRPS.search(name):
            self.refuse(name, True, f"{name:.40} changes the chirps or their phases in a way that is not read")
        self.unknown[name] = None


def synthesizer_steps(band_ghz: int) -> tuple[float, float]:
    """Of the start in hertz, and of the slope in hertz per second."""
    start = _VCO_HZ[band_ghz] / 2**26
    return start, start * 900e6


def chirp_numbers(fields: Sequence[float]) -> range:
    """From the first and the last."""
    first, last = (whole("a chirp's index", x, 0, LAST_CHIRP) for x in fields[:2])
    return range(first, last + 1)


def obey(commands: Commands, name: str, words: list[str]) -> None:
    least, effect = commands[name.lower()]
    if len(words) < least:
        raise InputError(f"{name} needs {least} fields, but has {len(words)}")
    effect([Node(word, f"each field of {name}").number() for word in words])
