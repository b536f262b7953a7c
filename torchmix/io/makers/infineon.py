"""A recording of Infineon's Radar Fusion GUI: radar.npy, with its config.json."""

from pathlib import Path

import numpy as np

from torchmix.errors import InputError, naming
from torchmix.io.arrays import read_arrays, reading
from torchmix.io.makers.boards import Board
from torchmix.io.makers.json_settings import Node, whole, within
from torchmix.io.makers.source import MAX_FRAME_SAMPLES, Source, fmcw_timing, settings_text

# From the start frequency to the first sample. The file omits it, and this is the default of Infineon's driver, which
# spreads the stated band over this delay and the samples.
_DELAY_S = 3.1125e-6
_CODES = 4096
_NOTE = "the antennas' sides have not been checked on this board, so angles may be mirrored"


def open_infineon(path: Path, settings_path: Path, board: Board, max_gb: float) -> Source:
    with naming(settings_path):
        top = Node.parse(settings_text(settings_path))
        if "device_config" not in top or "fmcw_single_shape" not in top["device_config"]:
            raise InputError("it has no device_config.fmcw_single_shape; give the config.json beside radar.npy")
        shape = top["device_config"]["fmcw_single_shape"]
        transmitters, receivers = (
            sorted({whole(f"each of {key}", x.number(), 1, count) - 1 for x in shape[key].items()})
            for key, count in (("tx_antennas", len(board.tx)), ("rx_antennas", len(board.rx)))
        )
        is_mimo = "mimo_mode" in shape and shape["mimo_mode"].value not in ("off", 0)
        if len(transmitters) != 1 or not receivers or is_mimo:
            raise InputError("only recordings with one transmitter, a receiver or more, and mimo_mode off are read")
        start, end = (
            within(key, shape[older if older in shape and key not in shape else key].number(), 1e9, 1e12)
            for key, older in (("start_frequency_Hz", "lower_frequency_Hz"), ("end_frequency_Hz", "upper_frequency_Hz"))
        )
        samples, chirps = (
            whole(key, shape[key].number(), 1, 1 << 16) for key in ("num_samples_per_chirp", "num_chirps_per_frame")
        )
        rate = within("sample_rate_Hz", shape["sample_rate_Hz"].number(), 1e3, 1e9)
        interval = within("chirp_repetition_time_s", shape["chirp_repetition_time_s"].number(), samples / rate, 1e3)
        period = shape["frame_repetition_time_s"].number() if "frame_repetition_time_s" in shape else 0
        if samples * chirps > MAX_FRAME_SAMPLES or start == end:
            raise InputError(f"a frame needs a sweep, and at most {MAX_FRAME_SAMPLES} samples")
    contents = read_arrays(path, max_gb, lazily=True)
    stored, cube, wanted = (
        contents.large.get("samples"),
        contents.arrays.get("samples"),
        (len(receivers), chirps, samples),
    )
    if cube is None or cube.dtype.kind != "u" or cube.shape[1:] != wanted or not len(cube):
        held = "no bare array" if cube is None else f"{cube.dtype} of shape {cube.shape}"
        raise InputError(f"{path} holds {held}, but its settings make uint16 (frame, {', '.join(map(str, wanted))})")

    def read(number: int) -> tuple[np.ndarray, None]:
        with reading(path):
            if (codes := cube[number] if stored is None else stored.take(0, number)[0]).max() >= _CODES:
                raise InputError(f"frame {number} holds {codes.max()}, but the ADC has only {_CODES} codes")
        return codes - (_CODES - 1) / 2, None

    timing = fmcw_timing(start, (end - start) / (samples / rate + _DELAY_S), _DELAY_S, samples, rate, interval)
    timing["real_sampling"] = True
    return Source(
        len(cube), read, transmitters, receivers, np.ones((1, chirps)), timing, period if period > 0 else None, [_NOTE]
    )
