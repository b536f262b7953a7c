"""The .cfg of TI's mmWave SDK: a command a line."""

import math
import re
from collections.abc import Callable

from torchmix.errors import InputError, naming
from torchmix.io.makers.ti_settings import Commands, DemoBpm, Frame, Profile, Settings, Sweep, obey, synthesizer_steps

# These run the sensor, monitor it, or steer what the demos compute from the samples. A terminal answers Done.
_HARMLESS = re.compile(
    r"""sensor(Start|Stop|Position) | version | queryDemoStatus | configDataPort | lowPower | calibData | Done | Skipped
    | advFrameCfg | subFrameCfg | contModeCfg | testFmkCfg
    | \w*Mon(itor|Cfg) | monCalibReportCfg | measureRangeBiasAndRxChanPhase | calibDcRangeSig
    | \w*(cfar|fov|doa|Angle)Cfg | peakGrouping | multiObjBeamForming | clutterRemoval | extendedMaxVelocity
    | nearFieldCfg | compressionCfg | intfMitigCfg | localMaxCfg | antGeometry(0|1|Cfg) | antPhaseRot
    | trackingCfg | \w*boundaryBox | (state|gating|allocation|scenery|variation|acceleration)Param | maxAcceleration
    | staticDetectionCfg | heatmapGenCfg | vitalSignsCfg | motionDetection | rangeLimitCfg | dbscanCfg""",
    re.IGNORECASE | re.VERBOSE,
)
_LOW_POWER_CHIPS = ("chirpcomncfg", "chirptimingcfg")


def parse_cfg(text: str, band_ghz: int) -> Settings:
    settings = Settings()
    commands = _commands(settings, synthesizer_steps(band_ghz)[1])
    for number, line in enumerate(text.splitlines(), 1):
        # A terminal's prompt ends in >.
        if not (words := re.split("%|#|//", line, maxsplit=1)[0].rpartition(">")[2].split()):
            continue
        name, *fields = words
        if name.lower() in commands:
            with naming(f"line {number}"):
                obey(commands, name, fields)
        elif name.lower() in _LOW_POWER_CHIPS:
            raise InputError(f"{name} is a command of the xWRL6432 and xWRL1432, whose recordings are not supported")
        elif name.lower() == "setprofilecfg":  # of the SDK's streaming test: header, content, the user's own data
            is_plain = [x.lower() for x in fields] == ["disable", "adc", "disable"]
            settings.refuse("stream", not is_plain, f"{name} must send the samples alone: disable ADC disable")
        elif len(name) > 40 or not _HARMLESS.fullmatch(name):
            settings.meet_unknown(name)
    return settings


def _commands(settings: Settings, slope_step: float) -> Commands:
    put = vars(settings).update

    def profile(x: list[float]) -> None:
        slope = math.trunc(max(-1e9, min(x[7], 1e9)) * 1e12 / slope_step + math.copysign(1e-9, x[7])) * slope_step
        sweep = Sweep(x[1] * 1e9, x[2] * 1e-6, x[3] * 1e-6, x[4] * 1e-6, slope, x[9], x[10] * 1e3, tuple(x[11:14]))
        settings.profiles[x[0]] = Profile(sweep, x[5], x[6])

    def frame(x: list[float]) -> None:
        settings.may_be_ddm = len(x) >= 8  # the AWR2944 has the number of samples before the period
        settings.frame = Frame(x[0], x[1], x[2], x[3], x[4 + settings.may_be_ddm] * 1e-3)

    def buffer(x: list[float]) -> None:
        settings.buffer_is_real, settings.swap, settings.interleave, settings.chirp_threshold = x[:4]

    def stream(x: list[float]) -> None:
        header, content, has_own_data = x[0], x[1], any(x[2:3])
        cause = "lvdsStreamCfg asks for HSI headers, which are not read; set its second field to 0"
        settings.refuse("header", header and content, cause)
        cause = "lvdsStreamCfg must send the samples alone; set its third field to 1, and its fourth to 0"
        settings.refuse("stream", content not in (0, 1) or has_own_data, cause)
        text = "lvdsStreamCfg has streaming off, so check that these are the settings of the recording"
        settings.remark("stream", not content, text)

    def mode(x: list[float]) -> None:
        cause = f"dfeDataOutputMode is {x[0]:g}, but only plain frames, mode 1, are one waveform"
        settings.refuse("mode", x[0] != 1, cause)

    def of_subframe(effect: Callable[[list[float]], object]) -> Callable[[list[float]], object]:
        """The first field names a subframe, or with -1 all. A plain frame is subframe 0."""
        return lambda x: x[0] <= 0 and effect(x[1:])

    ddm = "ddmPhaseShiftAntOrder asks for DDM, whose phases the firmware chooses, and which is not read"
    return {
        "flushcfg": (0, lambda x: put(vars(Settings()))),
        "dfedataoutputmode": (1, mode),
        "channelcfg": (2, lambda x: put(receivers=x[0], transmitters=x[1])),
        "adccfg": (2, lambda x: put(bits=x[0], sample_format=x[1])),
        "adcbufcfg": (4, lambda x: buffer(x) if len(x) == 4 else of_subframe(buffer)(x)),  # older SDKs have none
        "profilecfg": (11, profile),
        "chirpcfg": (8, settings.add_chirps),
        "framecfg": (5, frame),
        "lvdsstreamcfg": (3, of_subframe(stream)),
        "bpmcfg": (4, of_subframe(lambda x: put(demo_bpm=DemoBpm(*x[:3])))),
        "bpmcfgadvanced": (3, settings.add_bpm),
        "ddmphaseshiftantorder": (0, lambda x: settings.refuse("ddm", True, ddm)),
        "comprangebiasandrxchanphase": (1, lambda x: put(compensation=x)),
    }
