"""Capture and design files."""

from pathlib import Path

import numpy as np
import torch

from torchmix.errors import InputError, naming
from torchmix.io.arrays import Arrays, read_arrays, write_arrays
from torchmix.io.atomic import PathLike
from torchmix.io.configs import receiver_fields
from torchmix.io.fields import TRUTH_KEYS, find_fields, radar_fields, radar_from
from torchmix.io.layout import Layout, plain_mask, read_mask, signs_from_bits
from torchmix.io.limits import FORMAT_VERSION, MAX_FILE_GB
from torchmix.model.capture import Capture
from torchmix.model.quantizer import MixedQuantizer
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene


def load_capture(
    path: PathLike,
    *,
    radar: PathLike | None = None,
    variable: str = "samples",
    axes: str | None = None,
    steering_sign: int | None = None,
    position_unit: str = "wavelength",
    max_file_gb: float = MAX_FILE_GB,
) -> Capture:
    """Read a .npz, .npy or .mat file, in double precision.

    Args:
        radar: a YAML config or a design file, whose radar and ADC layout take the place of the file's own.
        variable: the name of the samples, as "name" or "struct.field".
        axes: the samples' axes, as in "rx,pulse,range". Needed only if their lengths do not tell.
        steering_sign: +1 if the recording follows exp(+2j pi x sin(angle)); the paper's is -1.
        position_unit: "m" if the positions are in metres; the file must then give carrier_hz.
        max_file_gb: refuse a file whose arrays declare more.
    """
    if position_unit not in ("wavelength", "m"):
        raise InputError(f"position_unit must be wavelength or m, not {position_unit!r}")
    contents = read_arrays(path, max_file_gb)
    given = {} if radar is None else _radar_file(radar)
    with naming(path):
        fields = find_fields(contents.arrays, variable)
        for key in ("tx_positions", "rx_positions"):
            if key in given or f"{key}_m" in given:
                fields = {name: value for name, value in fields.items() if not name.startswith(key)}
        fields |= given | ({} if steering_sign is None else {"steering_sign": np.array(steering_sign)})
        if position_unit == "m":
            fields = {f"{key}_m" if key.endswith("_positions") else key: value for key, value in fields.items()}
        return _capture_from(fields, axes, contents.from_matlab, "thresholds" in given)


def save_capture(path: PathLike, capture: Capture, *, mat_version: str = "7") -> None:
    """Write a .npz or, in version "5", "7" or "7.3", a .mat file."""
    tensors = {"samples": capture.samples, "high_precision": capture.high_precision, "range_m": capture.range_m}
    if capture.thresholds.any() or not capture.high_precision.all():
        tensors["thresholds"] = capture.thresholds
    if capture.truth is not None:
        tensors |= {f"true_{key}": values for key, values in vars(capture.truth).items()}
    _save(path, capture.radar, tensors | {"true_noise_std": capture.noise_std}, mat_version)


def load_design(path: PathLike) -> tuple[Radar, MixedQuantizer]:
    """Read a design file: a capture file without samples."""
    contents = read_arrays(path)
    with naming(path):
        fields = find_fields(contents.arrays, "code")
        radar, _ = radar_from(fields)
        if "high_precision" not in fields:
            raise InputError("a design needs high_precision")
        stored = fields["high_precision"]
        if stored.dtype != bool and stored.ravel().tolist() == [0, 1]:
            raise InputError("high_precision [0, 1] may be a mask or two indices; store it as booleans")
        mask = plain_mask(stored, radar.receivers)
        if "thresholds" not in fields and not mask.all():
            raise InputError("a design with one-bit receivers needs thresholds")
        layout = Layout((radar.receivers, radar.pulses), 0, 1, None)
        return radar, MixedQuantizer(
            mask, layout.thresholds(fields.get("thresholds", np.zeros(())), contents.from_matlab)
        )


def save_design(path: PathLike, radar: Radar, adc: MixedQuantizer) -> None:
    adc.require_fit((radar.receivers, radar.pulses))
    _save(path, radar, {"high_precision": adc.high_precision, "thresholds": adc.thresholds}, "7")


def _save(path: PathLike, radar: Radar, tensors: dict[str, torch.Tensor | None], mat_version: str) -> None:
    arrays = {key: values.numpy(force=True) for key, values in tensors.items() if values is not None}
    write_arrays(path, radar_fields(radar) | arrays | {"format_version": np.array(FORMAT_VERSION)}, mat_version)


def _radar_file(path: PathLike) -> Arrays:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        return receiver_fields(path)
    radar, adc = load_design(path)
    return radar_fields(radar) | {"high_precision": adc.high_precision.numpy(), "thresholds": adc.thresholds.numpy()}


def _capture_from(fields: Arrays, axes: str | None, from_matlab: bool, standard_thresholds: bool) -> Capture:
    radar, gains = radar_from(fields)
    stored, size = fields["samples"], (radar.receivers, radar.pulses)
    by_matlab = from_matlab and "format_version" not in fields
    layout = Layout.of(stored, size, axes, trust_order=not by_matlab)
    samples = layout.samples(stored)
    if samples.shape[-2:] != size or not samples.size:
        raise InputError(
            f"samples have shape {samples.shape} as (..., rx, pulse), but the radar has {size}, and none may be 0"
        )
    mask = read_mask(fields.get("high_precision"), samples)
    if stored.dtype.kind == "u" and mask.any():
        raise InputError("samples are unsigned integers; subtract the ADC's offset and store them as signed numbers")
    signs_from_bits(samples, mask)
    thresholds = fields.get("thresholds")
    if thresholds is not None:
        thresholds = (Layout(size, 0, 1, None) if standard_thresholds else layout).thresholds(thresholds, from_matlab)
    if (gains != 1).any():
        # A sign cannot be turned by a phase, so a one-bit receiver's phase stays in the model.
        samples[..., mask, :] /= gains[mask, None]
        thresholds = None if thresholds is None else thresholds / abs(gains[:, None])
        radar.rx_phases = radar.rx_phases + torch.from_numpy(np.angle(gains) * ~mask)

    batch = samples.shape[:-2]
    extras = {key: _per_element(key, fields[key], batch) for key in ("range_m", *TRUTH_KEYS) if key in fields}
    truth = Scene(*(extras[key] for key in TRUTH_KEYS[:3])) if set(TRUTH_KEYS[:3]) <= set(extras) else None
    return Capture(
        radar,
        samples,
        mask,
        thresholds,
        range_m=extras.get("range_m"),
        truth=truth,
        noise_std=extras.get("true_noise_std"),
    )


def _per_element(key: str, values: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """Undo the axes of one that MATLAB adds and drops."""
    values = values.astype(complex if np.iscomplexobj(values) else float)
    lengths, wanted = [n for n in values.shape if n != 1], [n for n in batch if n != 1]
    if key in TRUTH_KEYS[:3]:
        fits = lengths[: len(wanted)] == wanted or not values.size
        return values.reshape(*batch, values.size // int(np.prod(batch))) if fits else values
    return values.reshape(batch) if lengths == wanted else values.squeeze()
