"""The settings of a TI radar: an SDK's .cfg, or the log or the mmwave.json of mmWave Studio."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmix.errors import InputError, naming
from torchmix.io.makers.json_settings import Node, whole

_LAST_CHIRP = 511
_VCO_HZ = {77: 3.6e9, 60: 2.7e9}  # by the band, which sets the synthesizer's steps
_LOG_LINE = re.compile(r"API\s*:\s*(\w+)\s*,(.*)")


class Profile(NamedTuple):
    start_hz: float
    idle_s: float
    adc_start_s: float
    ramp_end_s: float
    slope: float  # hertz per second
    samples: float
    rate_hz: float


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
    lanes: float | None = None  # a mask
    frame: Frame | None = None
    profiles: dict[float, Profile] = field(default_factory=dict)
    chirps: dict[int, Chirp] = field(default_factory=dict)
    negated_chirp: float | None = None  # of BPM
    compensation: list[float] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # by the command that causes each
    has_studio_bpm: bool = False

    def add_chirps(self, fields: list[float]) -> None:
        """From first, last, profile, four offsets and the mask."""
        first, last = (whole("a chirp's index", x, 0, _LAST_CHIRP) for x in fields[:2])
        self.chirps |= dict.fromkeys(range(first, last + 1), Chirp(fields[2], any(fields[3:7]), fields[7]))

    def refuse(self, command: str, is_refused: object, cause: str) -> None:
        """A later line of the same command can take it back."""
        self.refusals[command] = cause * bool(is_refused)


def parse_settings(text: str, band_ghz: int) -> Settings:
    """The content tells which of the three it is."""
    if text.lstrip().startswith("{") or '"mmWaveDevices"' in text:
        return _from_json(Node.parse(text))
    start_step = _VCO_HZ[band_ghz] / 2**26
    steps = start_step, start_step * 900e6
    return _from_log(text, *steps) if _LOG_LINE.search(text) else _from_cfg(text, steps[1])


def _from_cfg(text: str, slope_step: float) -> Settings:
    settings = Settings()

    def profile(x: list[float]) -> None:
        slope = math.trunc(max(-1e9, min(x[7], 1e9)) * 1e12 / slope_step + math.copysign(1e-9, x[7])) * slope_step
        settings.profiles[x[0]] = Profile(x[1] * 1e9, x[2] * 1e-6, x[3] * 1e-6, x[4] * 1e-6, slope, x[9], x[10] * 1e3)

    def buffer(x: list[float]) -> None:  # some SDKs leave the subframe out
        settings.buffer_is_real, settings.swap, settings.interleave = x[-4:-1]

    def stream(x: list[float]) -> None:
        settings.refuse(
            "header", x[1], "lvdsStreamCfg asks for HSI headers, which are not read; set its second field to 0"
        )
        settings.refuse("format", x[2] != 1, "lvdsStreamCfg must send the samples alone; set its third field to 1")

    def mode(x: list[float]) -> None:
        settings.refuse(
            "mode", x[0] != 1, f"dfeDataOutputMode is {x[0]:g}, but only plain frames, mode 1, are one waveform"
        )

    put = vars(settings).update
    commands: dict[str, tuple[int, Callable[[list[float]], object]]] = {
        "flushcfg": (0, lambda x: put(vars(Settings()))),
        "dfedataoutputmode": (1, mode),
        "channelcfg": (2, lambda x: put(receivers=x[0], transmitters=x[1])),
        "adccfg": (2, lambda x: put(bits=x[0], sample_format=x[1])),
        "adcbufcfg": (4, buffer),
        "profilecfg": (11, profile),
        "chirpcfg": (8, settings.add_chirps),
        "framecfg": (5, lambda x: put(frame=Frame(x[0], x[1], x[2], x[3], x[4] * 1e-3))),
        "lvdsstreamcfg": (3, stream),
        "bpmcfg": (4, lambda x: put(negated_chirp=x[3] if x[1] else None)),
        "comprangebiasandrxchanphase": (1, lambda x: put(compensation=x)),
    }
    for number, line in enumerate(text.splitlines(), 1):
        # A terminal's prompt ends in >.
        if words := re.split("%|#|//", line, maxsplit=1)[0].rpartition(">")[2].split():
            _obey(commands, number, words[0], words[1:])
    return settings


def _from_log(text: str, start_step: float, slope_step: float) -> Settings:
    settings = Settings()

    def profile(x: list[float]) -> None:
        times = (x[2] * 1e-8, x[3] * 1e-8, x[4] * 1e-8)
        settings.profiles[x[0]] = Profile(x[1] * start_step, *times, x[7] * slope_step, x[9], x[10] * 1e3)

    put = vars(settings).update
    commands: dict[str, tuple[int, Callable[[list[float]], object]]] = {
        "channelconfig": (2, lambda x: put(transmitters=x[0], receivers=x[1])),
        "adcoutconfig": (2, lambda x: put(bits=x[0], sample_format=x[1])),
        "datafmtconfig": (5, lambda x: put(receivers=x[0], bits=x[1], sample_format=x[2], swap=x[3], interleave=x[4])),
        "laneconfig": (1, lambda x: put(lanes=x[0])),
        "profileconfig": (11, profile),
        "chirpconfig": (8, settings.add_chirps),
        "frameconfig": (5, lambda x: put(frame=Frame(x[0], x[1], x[3], x[2], x[4] * 5e-9))),
    }
    for number, line in enumerate(text.splitlines(), 1):
        if call := _LOG_LINE.search(line):
            settings.has_studio_bpm |= "bpm" in call[1].lower()
            _obey(commands, number, call[1], call[2].strip().rstrip(",").split(","))
    return settings


def _obey(
    commands: dict[str, tuple[int, Callable[[list[float]], object]]], line: int, name: str, words: list[str]
) -> None:
    if name.lower() not in commands:
        return
    least, action = commands[name.lower()]
    with naming(f"line {line}"):
        if len(words) < least:
            raise InputError(f"{name} needs {least} fields, but has {len(words)}")
        action([Node(word, f"each field of {name}").number() for word in words])


def _from_json(top: Node) -> Settings:
    if "mmWaveDevices" not in top:
        raise InputError("it has no mmWaveDevices; give the file that ends in .mmwave.json, not .setup.json")
    if len(devices := top["mmWaveDevices"].items()) != 1:
        raise InputError(f"it describes {len(devices)} devices, and only recordings of one are read")
    radio, capture, settings = devices[0]["rfConfig"], devices[0]["rawDataCaptureConfig"], Settings()
    kind = radio["waveformType"].value if "waveformType" in radio else "legacyFrameChirp"
    settings.refuse(
        "mode", kind != "legacyFrameChirp", f"waveformType is {kind!s:.40}, but only plain frames are one waveform"
    )
    settings.receivers, settings.transmitters = radio["rlChanCfg_t"].numbers("rxChannelEn", "txChannelEn")
    settings.bits, settings.sample_format = radio["rlAdcOutCfg_t"]["fmt"].numbers("b2AdcBits", "b2AdcOutFmt")
    settings.swap, settings.interleave = capture["rlDevDataFmtCfg_t"].numbers("iqSwapSel", "chInterleave")
    settings.lanes = capture["rlDevLaneEnable_t"]["laneEn"].number()
    settings.has_studio_bpm = "rlBpmChirps" in radio and bool(radio["rlBpmChirps"].value)

    def optional(node: Node, key: str) -> float:
        return node[key].number() if key in node else 0

    for entry in (item["rlProfileCfg_t"] for item in radio["rlProfiles"].items()):
        start, idle, delay, end = entry.numbers(
            "startFreqConst_GHz", "idleTimeConst_usec", "adcStartTimeConst_usec", "rampEndTime_usec"
        )
        slope, samples, rate = entry.numbers("freqSlopeConst_MHz_usec", "numAdcSamples", "digOutSampleRate")
        settings.profiles[optional(entry, "profileId")] = Profile(
            start * 1e9, idle * 1e-6, delay * 1e-6, end * 1e-6, slope * 1e12, samples, rate * 1e3
        )
    others = ("profileId", "startFreqVar_MHz", "freqSlopeVar_KHz_usec", "idleTimeVar_usec", "adcStartTimeVar_usec")
    for entry in (item["rlChirpCfg_t"] for item in radio["rlChirps"].items()):
        span = entry.numbers("chirpStartIdx", "chirpEndIdx")
        settings.add_chirps([*span, *(optional(entry, key) for key in others), entry["txEnable"].number()])
    frame = radio["rlFrameCfg_t"]
    first, last, loops = frame.numbers("chirpStartIdx", "chirpEndIdx", "numLoops")
    settings.frame = Frame(
        first, last, loops, optional(frame, "numFrames"), optional(frame, "framePeriodicity_msec") * 1e-3
    )
    return settings
