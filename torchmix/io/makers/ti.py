"""A TI board's recording from a DCA1000, with its settings."""

from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from torchmix.errors import InputError, naming
from torchmix.io.arrays import reading
from torchmix.io.makers.boards import Board
from torchmix.io.makers.dca1000 import Stream, parts_of
from torchmix.io.makers.json_settings import whole, within
from torchmix.io.makers.source import MAX_FRAME_SAMPLES, Source, fmcw_timing, settings_text
from torchmix.io.makers.ti_settings import Frame, Profile, Settings, parse_settings
from torchmix.io.makers.ti_words import Words

_BANDS_HZ = {60: (56e9, 65e9), 77: (75e9, 82e9)}
_CHECKED_WORDS = 1 << 17


class Waveform:
    """Settings that are whole, that fit the board, and that one waveform expresses."""

    def __init__(self, settings: Settings, board: Board) -> None:
        if cause := next(filter(None, settings.refusals.values()), ""):
            raise InputError(cause)
        needed = {"receivers": "channelCfg", "sample_format": "adcCfg", "swap": "adcbufCfg", "frame": "frameCfg"}
        if missing := [command for name, command in needed.items() if getattr(settings, name) is None]:
            raise InputError(
                f"it lacks the settings of {', '.join(missing)}; give the .cfg, or the log or mmwave.json of "
                "mmWave Studio, with which the recording was made"
            )
        assert settings.frame is not None and settings.receivers is not None
        self.frame, self.notes = settings.frame, list[str]()
        self.receivers = _antennas(f"the mask of the {board.name}'s receivers", settings.receivers, len(board.rx), 1)
        profile, loop = _loop(settings, self.frame, board)
        self.transmitters = np.flatnonzero(loop.any(1)).tolist()
        self.words, self.timing = _words(settings, profile, board, len(self.receivers)), _timing(profile, board)
        loops = whole("the number of loops", self.frame.loops, 1, 1 << 16)
        if loops * loop.shape[1] * self.words.per_chirp > 2 * MAX_FRAME_SAMPLES:
            raise InputError(
                f"a frame of {loops * loop.shape[1]} chirps is over the limit of {MAX_FRAME_SAMPLES} samples"
            )
        self.code = np.tile(loop[self.transmitters], loops)
        self.bias_m, self.gains = self._compensation(settings.compensation, board)
        self.timing |= {"real_sampling": True} if self.words.is_real else {}
        if settings.sample_format == 2:
            self.notes.append("the image band was kept, so points beyond half of the largest range are no echoes")

    def _compensation(self, fields: list[float], board: Board) -> tuple[float, tuple[np.ndarray, np.ndarray] | None]:
        """Factors that are not all alike were measured, or are the board's signs, so they take the signs' place."""
        bias = within("the range bias in metres", fields[0], -10, 10) if fields else 0.0
        if bias and self.words.is_real:
            self.notes.append(f"real samples cannot be shifted, so subtract the range bias of {bias:g} m yourself")
        if len(set(zip(fields[1::2], fields[2::2], strict=False))) < 2:
            return bias, None
        if len(fields) < 1 + 2 * len(board.tx) * len(board.rx):
            raise InputError(
                f"compRangeBiasAndRxChanPhase needs a factor for each of the {len(board.tx) * len(board.rx)} pairs"
            )
        pairs = np.array(fields[1 : 1 + 2 * len(board.tx) * len(board.rx)]).view(complex).reshape(len(board.tx), -1)
        pairs = pairs[self.transmitters][:, self.receivers]
        if not (abs(pairs).min() > 1e-3 * abs(pairs).max() > 1e-9 and abs(pairs).max() < 1e6):
            raise InputError("compRangeBiasAndRxChanPhase has a factor of zero, or one out of all proportion")
        left, sizes, right = np.linalg.svd(1 / pairs)
        if (rest := np.linalg.norm(sizes[1:]) / sizes[0]) > 0.05:
            self.notes.append(
                f"the channels' compensation is no product of transmit and receive gains, "
                f"and {rest:.0%} of it was left out"
            )
        if not (abs(left[:, 0]).min() > 1e-3 and abs(right[0]).min() > 1e-3):
            raise InputError("compRangeBiasAndRxChanPhase is far from any product of transmit and receive gains")
        return bias, (left[:, 0] / left[0, 0], right[0] / right[0, 0])


def open_ti(path: Path, settings_path: Path, board: Board) -> Source:
    with naming(settings_path):
        waveform = Waveform(parse_settings(settings_text(settings_path), board.band_ghz), board)
    words, timing, notes = waveform.words, waveform.timing, waveform.notes
    size = 2 * words.per_chirp * waveform.code.shape[1]
    with reading(path):
        if "_hdr_" in path.name.lower():
            raise InputError("its name says that it has HSI headers, which are not read; record with them off")
        stream = Stream(parts_of(path))
        words.require_agreement(
            stream.read(0, min(stream.size // 2, _CHECKED_WORDS) * 2)[0].view("<i2")
            if stream.size > 1
            else np.zeros(0, "<i2")
        )
        (frames, rest), stated = divmod(stream.size, size), waveform.frame.frames
        if not frames or 0 < stated < frames:
            wanted = f"{stated:g} frames" if frames else "a frame"
            raise InputError(
                f"it has {stream.size} bytes, but the settings make {wanted} of {size} bytes, from "
                f"{len(waveform.receivers)} receivers, {waveform.code.shape[1]} chirps and {words.samples} "
                f"{'real' if words.is_real else 'complex'} samples; they may be those of another recording"
            )
    notes += [f"the last frame is cut short at {rest / size:.0%}, and was left out"] * bool(rest)
    notes += [f"the settings say {stated:g} frames, but the file has {frames}; check that they are its own"] * (
        frames + bool(rest) < stated
    )
    beat = 4 * np.pi * timing["chirp_slope_hz_per_s"] * waveform.bias_m / speed_of_light / timing["sample_rate_hz"]

    def read(number: int) -> tuple[np.ndarray, np.ndarray | None]:
        with reading(path):
            data, arrived = stream.read(number * size, size)
            samples, valid = words.decoded(data.view("<i2")), words.parts(arrived[::2] & arrived[1::2]).all(-1)
        samples = samples * np.exp(-1j * beat * np.arange(words.samples)) if beat and not words.is_real else samples
        return samples, None if valid.all() else np.asarray(valid)

    period = waveform.frame.period_s if 0 < waveform.frame.period_s < 1e6 else None
    return Source(
        frames, read, waveform.transmitters, waveform.receivers, waveform.code, timing, period, notes, waveform.gains
    )


def _antennas(name: str, mask: float, count: int, least: int = 0) -> list[int]:
    return [k for k in range(count) if whole(name, mask, least, 2**count - 1) >> k & 1]


def _loop(settings: Settings, frame: Frame, board: Board) -> tuple[Profile, np.ndarray]:
    """The profile, and what the board's transmitters send in one loop (tx, chirp)."""
    first = whole("the frame's first chirp", frame.first, 0, 511)
    numbers = range(first, whole("the frame's last chirp", frame.last, first, 511) + 1)
    if missing := [number for number in numbers if number not in settings.chirps]:
        raise InputError(f"the frame sends chirp {missing[0]}, which no line defines")
    chirps = [settings.chirps[number] for number in numbers]
    if missing_profiles := [chirp.profile for chirp in chirps if chirp.profile not in settings.profiles]:
        raise InputError(f"a chirp uses profile {missing_profiles[0]:g}, which no line defines")
    if len(profiles := {settings.profiles[chirp.profile] for chirp in chirps}) > 1:
        raise InputError("the frame's chirps use different profiles, which one waveform cannot express")
    if any(chirp.has_offsets for chirp in chirps):
        raise InputError("a chirp has offsets to its start, slope or timing, which one waveform cannot express")
    name, loop = f"a mask of the {board.name}'s transmitters", np.zeros((len(board.tx), len(chirps)))
    for column, (number, chirp) in enumerate(zip(numbers, chirps, strict=True)):
        sending = _antennas(name, chirp.transmitters, len(board.tx))
        if not set(sending) <= set(_antennas(name, settings.transmitters or 0, len(board.tx))):
            raise InputError(f"chirp {number} sends on a transmitter that the channels' mask has switched off")
        loop[sending, column] = 1
        if number == settings.negated_chirp:
            if len(sending) != 2:
                raise InputError(f"bpmCfg is on, but chirp {number} does not send on two transmitters")
            loop[sending[1], column] = -1
    if not loop.any():
        raise InputError("no chirp of the frame has a transmitter switched on")
    if settings.has_studio_bpm and (loop.sum(0) > 1).any():
        raise InputError("the BPM settings of mmWave Studio are not read; give a .cfg with bpmCfg")
    return profiles.pop(), loop


def _timing(profile: Profile, board: Board) -> dict[str, float]:
    low, high = _BANDS_HZ[board.band_ghz]
    if not low <= profile.start_hz <= high:
        raise InputError(
            f"the sweep starts at {profile.start_hz / 1e9:.4g} GHz, but the {board.name} works at {board.band_ghz} GHz"
        )
    for name, seconds in (
        ("idle time", profile.idle_s),
        ("ADC start", profile.adc_start_s),
        ("ramp's end", profile.ramp_end_s),
    ):
        within(f"the {name} in microseconds", seconds * 1e6, 0, 1e7)
    within("the size of the slope in MHz/us", abs(profile.slope) / 1e12, 0.01, 1000)
    rate, samples = 1e3 * within("the sample rate in ksps", profile.rate_hz / 1e3, 100, 1e5), int(profile.samples)
    if (end := profile.adc_start_s + samples / rate) > profile.ramp_end_s + 5e-8:
        raise InputError(
            f"sampling lasts until {end * 1e6:.4g} us, but the ramp ends at {profile.ramp_end_s * 1e6:.4g} us"
        )
    if abs(profile.slope) * end > high - low:
        raise InputError(
            f"the sweep would span {abs(profile.slope) * end / 1e9:.3g} GHz, more than the {board.name}'s band"
        )
    return fmcw_timing(
        profile.start_hz, profile.slope, profile.adc_start_s, samples, rate, profile.idle_s + profile.ramp_end_s
    )


def _words(settings: Settings, profile: Profile, board: Board, receivers: int) -> Words:
    is_real = whole("the ADC's format", settings.sample_format or 0, 0, 2) == 0
    if settings.buffer_is_real not in (None, is_real):
        raise InputError("adcCfg and adcbufCfg disagree on whether the samples are real")
    if settings.interleave != (board.lanes == 2):
        raise InputError(
            f"the interleave field is {settings.interleave:g}, "
            f"but with {board.lanes} lanes it must be {int(board.lanes == 2)}"
        )
    lanes = _antennas(
        f"the mask of the {board.name}'s lanes",
        2**board.lanes - 1 if settings.lanes is None else settings.lanes,
        board.lanes,
        1,
    )
    samples = whole("the number of samples", profile.samples, 2, 1 << 16)
    if board.lanes == 4 and len(lanes) < receivers:
        raise InputError(f"{receivers} receivers are on, but only {len(lanes)} lanes")
    if board.lanes == 2 and (len(lanes) != 2 or receivers == 3 or samples % 2):
        raise InputError(
            "a board with two lanes is read with both on, with 1, 2 or 4 receivers and an even number of samples"
        )
    bits, q_first = (
        12 + 2 * whole("the ADC's bits field", settings.bits, 0, 2),
        whole("the I/Q swap", settings.swap or 0, 0, 1),
    )
    return Words(
        receivers, samples, is_real, bool(q_first), bits, tuple(lanes[:receivers]) if board.lanes == 4 else None
    )
