"""Opening a file of samples, whether it holds named arrays or is a board's own recording."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchmix.errors import InputError
from torchmix.io.atomic import PathLike
from torchmix.io.capture_files import CaptureFile, Reading
from torchmix.io.description import describe
from torchmix.io.limits import MAX_FILE_GB
from torchmix.io.makers.frames import open_board_recording
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording


class Opened(NamedTuple):
    """Long files are recordings. The gains are those of the transmitters and of the receivers, already in the model."""

    source: Capture | Recording
    gains: tuple[np.ndarray, np.ndarray]


def load_capture(
    path: PathLike,
    *,
    radar: PathLike | None = None,
    board: PathLike | None = None,
    reordered: bool = False,
    calibration: PathLike | None = None,
    variable: str = "samples",
    axes: str | None = None,
    steering_sign: int | None = None,
    position_unit: str = "wavelength",
    max_file_gb: float = MAX_FILE_GB,
) -> Capture:
    """Read a .npz, .npy, .mat or HDF5 file, or a board's own recording, in double precision.

    Args:
        radar: a YAML config or a design file, whose radar and ADC layout take the place of the file's own. With
            `board`, the settings of the recording: a .cfg, a log or mmwave.json of mmWave Studio, or a config.json.
        board: the name of the board that made the recording, or a YAML file that describes it.
        reordered: the DCA1000's command line has reordered the words, as it does unless reorderEnable is 0.
        calibration: a file of `save_calibration`, whose gains take the place of the file's own.
        variable: the name of the samples, as "name" or "struct.field".
        axes: the samples' axes, as in "rx,pulse,range". Needed only if their lengths do not tell.
        steering_sign: +1 if the recording follows exp(+2j pi x sin(angle)); the paper's is -1.
        position_unit: "m" if the positions are in metres; the file must then give carrier_hz.
        max_file_gb: refuse a file whose arrays declare more.
    """
    how = Reading(radar, board, calibration, variable, axes, steering_sign, position_unit, max_file_gb, reordered)
    return (
        CaptureFile(path, how, lazily=False).whole()
        if board is None
        else open_board_recording(Path(path), how)[0].load()
    )


def open_recording(path: PathLike, **reading: object) -> Recording:
    """A file of any length, whose frames are read as they are needed. It takes the keywords of `load_capture`."""
    source = open_file(path, Reading(**reading)).source  # type: ignore[arg-type]
    if isinstance(source, Recording):
        return source
    if not source.batch_shape:
        raise InputError(f"{path} holds one capture and no frames; load_capture reads it")
    return Recording(
        source.__getitem__, range(len(source)), source.batch_shape[1:], describe(source.radar, len(source))
    )


def open_file(path: PathLike, how: Reading) -> Opened:
    if how.board is not None:
        return Opened(*open_board_recording(Path(path), how))
    if how.radar is not None and Path(how.radar).suffix.lower() in (".cfg", ".txt"):
        raise InputError(f"{how.radar} holds a board's settings, which need --board")
    file = CaptureFile(path, how, lazily=True)
    if not file.is_large:
        return Opened(file.whole(), file.gains)
    frames = Recording(file.frame, range(file.batch_shape[0]), file.batch_shape[1:], max_gb=how.max_file_gb)
    return Opened(replace(frames, description=describe(frames.radar, len(frames))), file.gains)
