"""The log of mmWave Studio: among other lines, each call with its fields and then its status."""

import re

from torchmix.errors import naming
from torchmix.io.makers.json_settings import Node
from torchmix.io.makers.ti_settings import Commands, Frame, Profile, Settings, Sweep, obey, synthesizer_steps

LOG_CALL = re.compile(r"API\s*:\s*(\w+)\s*,(.*)")
_HARMLESS = re.compile(
    r"select_\w+|update_\w+|Sensor(Start|Stop)|LowPowerConfig|LvdsClkConfig|SetHsiClock|RfInit|RfEnable|Power(On|Off)",
    re.IGNORECASE,
)


def parse_log(text: str, band_ghz: int) -> Settings:
    settings, has_recorded = Settings(), False
    commands = _commands(settings, *synthesizer_steps(band_ghz))
    for number, line in enumerate(text.splitlines(), 1):
        if not (call := LOG_CALL.search(line)):
            continue
        name, (*fields, status) = call[1], call[2].rstrip(", \t").split(",")
        if name.lower() not in commands:
            has_recorded |= name.lower() == "sensorstart"
            if not _HARMLESS.fullmatch(name):
                settings.meet_unknown(name)
            continue
        with naming(f"line {number}"):
            has_failed = Node(status, f"the status of {name}").number() != 0
            failure = f"{name} failed in line {number} of the log, with status {status.strip():.20}, and was left out"
            settings.remark(name, has_failed, failure)
            if not has_failed:
                obey(commands, name, fields)
                again = "the log sets the radar up again after a capture, and its last settings were taken"
                settings.remark("captures", has_recorded, again)
    return settings


def _commands(settings: Settings, start_step: float, slope_step: float) -> Commands:
    put = vars(settings).update

    def profile(x: list[float]) -> None:
        times = (x[2] * 1e-8, x[3] * 1e-8, x[4] * 1e-8)
        sweep = Sweep(x[1] * start_step, *times, x[7] * slope_step, x[9], x[10] * 1e3, tuple(x[11:14]))
        settings.profiles[x[0]] = Profile(sweep, x[5], x[6])

    def frame(x: list[float]) -> None:
        settings.frame = Frame(x[0], x[1], x[3], x[2], x[4] * 5e-9)
        settings.refuse("mode", False, "")

    def advanced_frame(x: list[float]) -> None:
        """Studio also logs each plain frame as this: one subframe, with one burst of the same chirps."""
        is_plain = x[0] == 1 and settings.frame is not None
        if settings.frame is not None and len(x) >= 10:
            first, last, loops = settings.frame[:3]
            is_plain &= (x[1], *x[3:6], *x[8:10]) == (0, first, last - first + 1, loops, 1, 1)
        cause = "AdvancedFrameConfig sets an advanced frame, but only plain frames are one waveform"
        settings.refuse("mode", not is_plain, cause)

    def bpm(x: list[float]) -> None:
        cause = "the BPM settings in a log are not read; give Studio's mmwave.json"
        settings.refuse(f"bpm {x[:2]}", any(x[2:]), cause)

    synthetic = "the test source is on, so the samples are made up by the chip"
    return {
        "channelconfig": (2, lambda x: put(transmitters=x[0], receivers=x[1])),
        "adcoutconfig": (2, lambda x: put(bits=x[0], sample_format=x[1])),
        "datafmtconfig": (5, lambda x: put(receivers=x[0], bits=x[1], sample_format=x[2], swap=x[3], interleave=x[4])),
        "datapathconfig": (3, lambda x: settings.set_packets(x[1], x[2])),
        "laneconfig": (1, lambda x: put(lanes=x[0])),
        "lvdslaneconfig": (2, lambda x: settings.set_lane_format(x[0], x[1])),
        "profileconfig": (11, profile),
        "chirpconfig": (8, settings.add_chirps),
        "frameconfig": (5, frame),
        "advancedframeconfig": (1, advanced_frame),
        "bpmconfig": (3, bpm),
        "enabletestsource": (1, lambda x: settings.remark("test source", x[0], synthetic)),
    }
