"""Writing captures and calibrations, and design files."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.errors import InputError, naming
from torchmix.io.arrays import Arrays, read_arrays, write_arrays
from torchmix.io.atomic import PathLike, writing
from torchmix.io.capture_files import stored_adc
from torchmix.io.fields import (
    TRUTH_KEYS,
    adc_fields,
    find_fields,
    radar_fields,
    radar_from,
    scalar,
    version_of,
)
from torchmix.io.limits import FIRST_VERSION
from torchmix.io.spool import spooled
from torchmix.methods.calibration import Calibration
from torchmix.model.radar import Radar
from torchmix.receiver.capture import PER_ELEMENT, Capture
from torchmix.receiver.quantizer import MixedQuantizer


def save_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write a .npz or .mat file with `tx_gains` and `rx_gains`, for `load_capture` and `--calibration`."""
    gains = {key: getattr(calibration, key).numpy(force=True) for key in ("tx_gains", "rx_gains")}
    write_arrays(path, gains | {"format_version": np.array(FIRST_VERSION)})


def save_capture(path: PathLike, capture: Capture, *, mat_version: str = "7") -> None:
    """Write a .npz or, in version "5", "7" or "7.3", a .mat file."""
    _save(path, capture.radar, _capture_fields(capture), mat_version)


def save_frames(path: PathLike, frames: Iterator[Capture], mat_version: str) -> Capture:
    """Write captures with the same masks as one, along a further first axis, a frame at a time. Returns the first."""
    first = next(frames)
    shared = radar_fields(first.radar) | _capture_fields(first)
    if first.high_precision.all():  # no reading depends on them, and a frame's may be absent
        shared.pop("thresholds", None)
    own = [key for key in shared if key in ("samples", "thresholds", *PER_ELEMENT, *TRUTH_KEYS)]
    each = ({key: fields[key] for key in own} for fields in map(_capture_fields, chain([first], frames)))
    with writing(path), spooled(Path(path), each) as stacks:
        write_arrays(path, {**shared, **stacks, "format_version": np.array(version_of(shared))}, mat_version)
    return first


def _capture_fields(capture: Capture) -> Arrays:
    tensors = {"samples": capture.samples, "range_m": capture.range_m, "rx_gains": capture.rx_scales}
    if capture.truth is not None:
        tensors |= {f"true_{key}": values for key, values in vars(capture.truth).items()}
    tensors["true_noise_std"] = capture.noise_std
    fields = adc_fields(capture) | {key: x.numpy(force=True) for key, x in tensors.items() if x is not None}
    if not capture.thresholds.any() and capture.high_precision.all():
        del fields["thresholds"]
    return fields


def load_design(path: PathLike) -> tuple[Radar, MixedQuantizer]:
    """Read a design file: a capture file without samples."""
    contents = read_arrays(path)
    with naming(path):
        fields = find_fields(contents.arrays, "code")
        radar, gains = radar_from(fields)
        if (gains != 1).any():
            raise InputError("rx_gains calibrates a recording and has no place in a design; rx_phases has")
        adc = stored_adc(fields, contents.from_matlab, radar)
        if "high_precision" not in adc or ("thresholds" not in adc and not adc["high_precision"].all()):
            raise InputError("a design needs high_precision, and thresholds if any receiver is coarse")
        settings: dict[str, Any] = adc | {key: scalar(adc, key) for key in ("bits", "full_scale") if key in adc}
        return radar, MixedQuantizer(**settings)


def save_design(path: PathLike, radar: Radar, adc: MixedQuantizer) -> None:
    adc.require_fit(radar.sample_shape, radar.is_raw)
    _save(path, radar, adc_fields(adc), "7")


def _save(path: PathLike, radar: Radar, fields: Arrays, mat_version: str) -> None:
    fields = radar_fields(radar) | fields
    write_arrays(path, fields | {"format_version": np.array(version_of(fields))}, mat_version)
