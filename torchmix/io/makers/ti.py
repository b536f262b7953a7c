"""A TI board's recording from a DCA1000, with its settings."""

from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from torchmix.errors import InputError, naming
from torchmix.io.arrays import reading
from torchmix.io.makers.boards import Board
from torchmix.io.makers.dca1000 import Stream, parts_of
from torchmix.io.makers.json_settings import set_bits, whole, within
from torchmix.io.makers.source import MAX_FRAME_SAMPLES, Source, fmcw_timing, settings_text
from torchmix.io.makers.ti_cfg import parse_cfg
from torchmix.io.makers.ti_checks import require_agreement, with_evident_swap
from torchmix.io.makers.ti_json import parse_json
from torchmix.io.makers.ti_log import LOG_CALL, parse_log
from torchmix.io.makers.ti_loop import read_loop
from torchmix.io.makers.ti_settings import Settings, Sweep
from torchmix.io.makers.ti_words import Words

_BANDS_HZ = {60: (56e9, 65e9), 77: (75e9, 82e9)}
_CHECKED_WORDS = 1 << 17


class Waveform:
    """Settings that are whole, that fit the board, and that one waveform expresses."""

    def __init__(self, settings: Settings, board: Board, reordered: bool) -> None:
        if cause := next(filter(None, settings.refusals.values()), ""):
            raise InputError(cause)
        needed = {"receivers": "channelCfg", "sample_format": "adcCfg", "frame": "frameCfg"}
        if missing := [command for name, command in needed.items() if getattr(settings, name) is None]:
            raise InputError(
                f"it lacks the settings of {', '.join(missing)}; give the .cfg, or the log or mmwave.json of "
                "mmWave Studio, with which the recording was made"
            )
        assert settings.frame is not None and settings.receivers is not None
        self.frame, self.notes, self.has_swap = settings.frame, settings.notes, settings.swap is not None
        self.receivers = set_bits(f"the mask of the {board.name}'s receivers", settings.receivers, len(board.rx), 1)
        sweep, loop = read_loop(settings, self.frame, board)
        self.transmitters = np.flatnonzero(loop.any(1)).tolist()
        loops = whole("the number of loops", self.frame.loops, 1, 1 << 16)
        samples = whole("the number of samples", sweep.samples, 2, 1 << 16)
        self.words = Words.of(settings, board, len(self.receivers), samples, loops * loop.shape[1], reordered)
        self.timing = _timing(sweep, board)
        if loops * loop.shape[1] * self.words.per_chirp > 2 * MAX_FRAME_SAMPLES:
            raise InputError(
                f"a frame of {loops * loop.shape[1]} chirps is over the limit of {MAX_FRAME_SAMPLES} samples"
            )
        self.code = np.tile(loop[self.transmitters], loops)
        self.bias_m, self.gains = self._compensation(settings.compensation, board)
        self.timing |= {"real_sampling": True} if self.words.is_real else {}
        self.timing |= {"image_band": True} if settings.sample_format == 2 else {}
        if board.lanes == 2 and samples % 2:
            self.notes.append("an odd number of samples is read without padding, which has not been checked on a board")
        if np.iscomplexobj(loop) and np.linalg.matrix_rank(loop) > 1:
            self.notes.append("the direction in which the transmit phases turn has not been checked on a board")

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


def open_ti(path: Path, settings_path: Path, board: Board, reordered: bool) -> Source:
    with naming(settings_path):
        waveform = Waveform(_parsed(settings_text(settings_path), board.band_ghz), board, reordered)
    words, timing, notes = waveform.words, waveform.timing, waveform.notes
    size = 2 * words.per_chirp * waveform.code.shape[1]
    with reading(path):
        if "_hdr_" in path.name.lower():
            raise InputError("its name says that it has HSI headers, which are not read; record with them off")
        stream = Stream(parts_of(path))
        first = stream.read(0, min(stream.size // 2, _CHECKED_WORDS) * 2)[0] if stream.size > 1 else np.zeros(0)
        notes += require_agreement(words, first := first.view("<i2"))
        (frames, rest), stated = divmod(stream.size, size), waveform.frame.frames
        if not frames or 0 < stated < frames:
            wanted = f"{stated:g} frames" if frames else "a frame"
            raise InputError(
                f"it has {stream.size} bytes, but the settings make {wanted} of {size} bytes, from "
                f"{len(waveform.receivers)} receivers, {waveform.code.shape[1]} chirps and {words.samples} "
                f"{'real' if words.is_real else 'complex'} samples; they may be those of another recording"
            )
        if not waveform.has_swap and not words.is_real:
            words = with_evident_swap(words, first, timing["chirp_slope_hz_per_s"])
            notes.append(
                f"the settings lack adcbufCfg, so {'IQ'[words.q_first]} was taken to come first, which puts the "
                "strongest echoes near; if they are far, everything is mirrored"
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


def _parsed(text: str, band_ghz: int) -> Settings:
    """The content tells which of the three kinds it is."""
    if text.lstrip().startswith("{") or '"mmWaveDevices"' in text:
        return parse_json(text)
    return (parse_log if LOG_CALL.search(text) else parse_cfg)(text, band_ghz)


def _timing(sweep: Sweep, board: Board) -> dict[str, float]:
    low, high = _BANDS_HZ[board.band_ghz]
    if not low <= sweep.start_hz <= high:
        raise InputError(
            f"the sweep starts at {sweep.start_hz / 1e9:.4g} GHz, but the {board.name} works at {board.band_ghz} GHz"
        )
    for name, seconds in (
        ("idle time", sweep.idle_s),
        ("ADC start", sweep.adc_start_s),
        ("ramp's end", sweep.ramp_end_s),
    ):
        within(f"the {name} in microseconds", seconds * 1e6, 0, 1e7)
    within("the size of the slope in MHz/us", abs(sweep.slope) / 1e12, 0.01, 1000)
    rate, samples = 1e3 * within("the sample rate in ksps", sweep.rate_hz / 1e3, 100, 1e5), int(sweep.samples)
    if (end := sweep.adc_start_s + samples / rate) > sweep.ramp_end_s + 5e-8:
        raise InputError(
            f"sampling lasts until {end * 1e6:.4g} us, but the ramp ends at {sweep.ramp_end_s * 1e6:.4g} us"
        )
    if abs(sweep.slope) * end > high - low:
        raise InputError(
            f"the sweep would span {abs(sweep.slope) * end / 1e9:.3g} GHz, more than the {board.name}'s band"
        )
    return fmcw_timing(sweep.start_hz, sweep.slope, sweep.adc_start_s, samples, rate, sweep.idle_s + sweep.ramp_end_s)
