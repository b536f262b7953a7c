"""The mmwave.json of mmWave Studio."""

import re

from torchmix.errors import InputError
from torchmix.io.makers.json_settings import Node
from torchmix.io.makers.ti_settings import Frame, Profile, Settings, Sweep, chirp_numbers

_READ = {
    *("waveformType", "rlChanCfg_t", "rlAdcOutCfg_t", "rlProfiles", "rlChirps", "rlFrameCfg_t", "rlBpmChirps"),
    *("rlRfPhaseShiftCfgs", "rlRfMiscConf_t", "rlDevDataFmtCfg_t", "rlDevLaneEnable_t", "rlDevDataPathCfg_t"),
    "rlDevLvdsLaneCfg_t",
}
# Labels, power, clocks and calibration, and what only another waveformType uses.
_HARMLESS = re.compile(
    r"""summary | MIMOScheme | rlCalibrationDataFile | rl(LowPowerModeCfg|DynPwrSave|RfLdoBypassCfg|TestSource)_t
    | rl(RfInitCalConf|RunTimeCalibConf|RfCalMon\w+|DevDataPathClkCfg|DevHsiClk|DevCsi2Cfg)_t
    | rl(AdvFrameCfg|ContModeCfg)_t | rlLoopbackBursts""",
    re.VERBOSE,
)


def parse_json(text: str) -> Settings:
    if "mmWaveDevices" not in (top := Node.parse(text)):
        raise InputError("it has no mmWaveDevices; give the file that ends in .mmwave.json, not .setup.json")
    if len(devices := top["mmWaveDevices"].items()) != 1:
        raise InputError(f"it describes {len(devices)} devices, and only recordings of one are read")
    radio, capture, settings = devices[0]["rfConfig"], devices[0]["rawDataCaptureConfig"], Settings()
    if "waveformType" in radio and (kind := radio["waveformType"].value) != "legacyFrameChirp":
        raise InputError(f"waveformType is {kind!s:.40}, but only plain frames are one waveform")
    settings.receivers, settings.transmitters = radio["rlChanCfg_t"].numbers("rxChannelEn", "txChannelEn")
    settings.bits, settings.sample_format = radio["rlAdcOutCfg_t"]["fmt"].numbers("b2AdcBits", "b2AdcOutFmt")
    _read_link(settings, capture)
    _read_chirps(settings, radio)
    _read_phases(settings, radio)
    for name, value in (radio.value | capture.value).items():
        if value and name not in _READ and not _HARMLESS.fullmatch(name):
            settings.meet_unknown(name)
    return settings


def _read_link(settings: Settings, capture: Node) -> None:
    settings.swap, settings.interleave = capture["rlDevDataFmtCfg_t"].numbers("iqSwapSel", "chInterleave")
    settings.lanes = capture["rlDevLaneEnable_t"]["laneEn"].number()
    if "rlDevDataPathCfg_t" in capture:
        settings.set_packets(*capture["rlDevDataPathCfg_t"].numbers("transferFmtPkt0", "transferFmtPkt1"))
    if "rlDevLvdsLaneCfg_t" in capture:
        settings.set_lane_format(*capture["rlDevLvdsLaneCfg_t"].numbers("laneFmtMap", "laneParamCfg"))


def _read_chirps(settings: Settings, radio: Node) -> None:
    for entry in _entries(radio, "rlProfiles", "rlProfileCfg_t"):
        start, idle, delay, end = entry.numbers(
            "startFreqConst_GHz", "idleTimeConst_usec", "adcStartTimeConst_usec", "rampEndTime_usec"
        )
        slope, samples, rate = entry.numbers("freqSlopeConst_MHz_usec", "numAdcSamples", "digOutSampleRate")
        baseband = tuple(_optional(entry, "hpfCornerFreq1", "hpfCornerFreq2", "rxGain_dB"))
        sweep = Sweep(start * 1e9, idle * 1e-6, delay * 1e-6, end * 1e-6, slope * 1e12, samples, rate * 1e3, baseband)
        number, backoffs, phases = _optional(entry, "profileId", "txOutPowerBackoffCode", "txPhaseShifter")
        settings.profiles[number] = Profile(sweep, backoffs, phases)
    others = ("profileId", "startFreqVar_MHz", "freqSlopeVar_KHz_usec", "idleTimeVar_usec", "adcStartTimeVar_usec")
    for entry in _entries(radio, "rlChirps", "rlChirpCfg_t"):
        settings.add_chirps([*_span(entry), *_optional(entry, *others), entry["txEnable"].number()])
    frame = radio["rlFrameCfg_t"]
    frames, period, dummies = _optional(frame, "numFrames", "framePeriodicity_msec", "numDummyChirpsAtEnd")
    settings.frame = Frame(*_span(frame), frame["numLoops"].number(), frames, period * 1e-3)
    settings.refuse("dummies", dummies, "numDummyChirpsAtEnd leaves chirps out of each frame, which is not read")


def _read_phases(settings: Settings, radio: Node) -> None:
    for entry in _entries(radio, "rlBpmChirps", "rlBpmChirpCfg_t"):
        settings.add_bpm([*_span(entry), entry["constBpmVal"].number()])
    for entry in _entries(radio, "rlRfPhaseShiftCfgs", "rlRfPhaseShiftCfg_t"):
        steps = entry.numbers("tx0PhaseShift", "tx1PhaseShift", "tx2PhaseShift") + _optional(entry, "tx3PhaseShift")
        settings.phase_steps |= dict.fromkeys(chirp_numbers(_span(entry)), steps)
    if "rlRfMiscConf_t" in radio and not int(radio["rlRfMiscConf_t"]["miscCtl"].number()) & 1:
        text = "the phases in rlRfPhaseShiftCfgs were left out, since miscCtl has the per-chirp phase shifter off"
        settings.remark("phases", any(map(any, settings.phase_steps.values())), text)
        settings.phase_steps = {}


def _entries(radio: Node, plural: str, singular: str) -> list[Node]:
    return [item[singular] for item in radio[plural].items()] if plural in radio and radio[plural].value else []


def _span(entry: Node) -> tuple[float, float]:
    return entry["chirpStartIdx"].number(), entry["chirpEndIdx"].number()


def _optional(entry: Node, *keys: str) -> list[float]:
    return [entry[key].number() if key in entry else 0 for key in keys]
