"""Capture and design files."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torchmix.errors import InputError, naming
from torchmix.io.arrays import Arrays, read_arrays, write_arrays
from torchmix.io.atomic import PathLike
from torchmix.io.configs import described_adc, described_radar
from torchmix.io.fields import (
    RADAR_KEYS,
    SCENE_KEYS,
    TRUTH_KEYS,
    adc_fields,
    find_fields,
    radar_fields,
    radar_from,
    scalar,
    version_of,
)
from torchmix.io.layout import Layout, axis_names, by_sample, plain_mask, read_mask, signs_from_bits, valid_mask
from torchmix.io.limits import FIRST_VERSION, MAX_FILE_GB
from torchmix.io.raw_layout import RawLayout, standard_layout
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.targets.calibration import Calibration

_UNSIGNED = "samples are unsigned integers; subtract the ADC's offset and store them as signed numbers"


def load_capture(
    path: PathLike,
    *,
    radar: PathLike | None = None,
    calibration: PathLike | None = None,
    variable: str = "samples",
    axes: str | None = None,
    steering_sign: int | None = None,
    position_unit: str = "wavelength",
    max_file_gb: float = MAX_FILE_GB,
) -> Capture:
    """Read a .npz, .npy or .mat file, in double precision.

    Args:
        radar: a YAML config or a design file, whose radar and ADC layout take the place of the file's own.
        calibration: a file of `save_calibration`, whose gains take the place of the file's own.
        variable: the name of the samples, as "name" or "struct.field".
        axes: the samples' axes, as in "rx,pulse,range". Needed only if their lengths do not tell.
        steering_sign: +1 if the recording follows exp(+2j pi x sin(angle)); the paper's is -1.
        position_unit: "m" if the positions are in metres; the file must then give carrier_hz.
        max_file_gb: refuse a file whose arrays declare more.
    """
    return load_with_gains(path, radar, calibration, variable, axes, steering_sign, position_unit, max_file_gb)[0]


def load_with_gains(
    path: PathLike,
    radar: PathLike | None,
    calibration: PathLike | None,
    variable: str,
    axes: str | None,
    steering_sign: int | None,
    position_unit: str,
    max_file_gb: float,
) -> tuple[Capture, tuple[np.ndarray, np.ndarray]]:
    """`load_capture`, and the gains of the transmitters and of the receivers that it applied."""
    if position_unit not in ("wavelength", "m"):
        raise InputError(f"position_unit must be wavelength or m, not {position_unit!r}")
    contents = read_arrays(path, max_file_gb)
    described, adc_for = ({}, None) if radar is None else _radar_file(radar)
    if calibration is not None:
        gains_file = read_arrays(calibration).arrays
        with naming(calibration):
            described |= {
                key: value for key, value in find_fields(gains_file, "rx_gains").items() if key.endswith("_gains")
            }
    with naming(path):
        fields = find_fields(contents.arrays, variable)
        if calibration is not None and _is_applied(described["rx_gains"], fields):
            raise InputError("it was written with this calibration already applied; leave the calibration out")
        fields = _overridden(fields, described)
        if steering_sign is not None:
            fields["steering_sign"] = np.array(steering_sign)
        if position_unit == "m":
            fields = {f"{key}_m" if key.endswith("_positions") else key: value for key, value in fields.items()}
        if axes is not None and contents.from_matlab:  # it drops trailing axes of one
            stored = fields["samples"]
            fields["samples"] = stored.reshape(stored.shape + (1,) * (len(axis_names(axes)) - stored.ndim))
        if np.any(fields.get("real_sampling", False)):
            fields = _without_q(fields)
        if axes is not None and "tx" in axis_names(axes):
            fields = _with_turns(fields, RawLayout.named(fields["samples"], axes))
        antennas, gains = radar_from(fields)
    adc = {} if adc_for is None else adc_for(antennas)
    with naming(path):
        fields = _overridden(fields, adc)
        capture = _capture_from(fields, antennas, gains, axes, contents.from_matlab, "thresholds" in adc)
    return capture, (fields.get("tx_gains", np.ones(1)).ravel(), gains)


def save_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write a .npz or .mat file with `tx_gains` and `rx_gains`, for `load_capture` and `--calibration`."""
    gains = {key: getattr(calibration, key).numpy(force=True) for key in ("tx_gains", "rx_gains")}
    write_arrays(path, gains | {"format_version": np.array(FIRST_VERSION)})


def save_capture(path: PathLike, capture: Capture, *, mat_version: str = "7") -> None:
    """Write a .npz or, in version "5", "7" or "7.3", a .mat file."""
    tensors = {"samples": capture.samples, "range_m": capture.range_m, "rx_gains": capture.rx_scales}
    if capture.truth is not None:
        tensors |= {f"true_{key}": values for key, values in vars(capture.truth).items()}
    tensors["true_noise_std"] = capture.noise_std
    fields = adc_fields(capture) | {key: x.numpy(force=True) for key, x in tensors.items() if x is not None}
    if not capture.thresholds.any() and capture.high_precision.all():
        del fields["thresholds"]
    _save(path, capture.radar, fields, mat_version)


def load_design(path: PathLike) -> tuple[Radar, MixedQuantizer]:
    """Read a design file: a capture file without samples."""
    contents = read_arrays(path)
    with naming(path):
        fields = find_fields(contents.arrays, "code")
        radar, gains = radar_from(fields)
        if (gains != 1).any():
            raise InputError("rx_gains calibrates a recording and has no place in a design; rx_phases has")
        adc = _stored_adc(fields, contents.from_matlab, radar)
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


def _radar_file(path: PathLike) -> tuple[Arrays, Callable[[Radar], Arrays]]:
    """Its fields for the radar as they stand, and its fields for the ADCs, which depend on the radar's size."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        return described_radar(path), partial(described_adc, path)
    contents = read_arrays(path)
    with naming(path):
        is_calibration = set(contents.arrays) <= {"tx_gains", "rx_gains", "format_version"}
        fields = find_fields(contents.arrays, "rx_gains" if is_calibration else "code")
    described = {key: value for key, value in fields.items() if key in RADAR_KEYS}
    return described, naming(path)(partial(_stored_adc, fields, contents.from_matlab))


def _stored_adc(fields: Arrays, from_matlab: bool, radar: Radar) -> Arrays:
    adc: Arrays = {key: fields[key].squeeze() for key in ("bits", "step", "full_scale") if key in fields}
    for key in (key for key in ("high_precision", "valid") if key in fields):
        if fields[key].dtype != bool and fields[key].ravel().tolist() == [0, 1]:
            raise InputError(f"{key} [0, 1] may be a mask or two indices; store it as booleans")
        shape = (radar.receivers, radar.pulses, *filter(None, [radar.samples_per_pulse]))
        adc[key] = valid_mask(fields[key], shape) if key == "valid" else plain_mask(fields[key], shape[:2], key)
    if "thresholds" in fields:
        adc["thresholds"] = standard_layout(radar).thresholds(fields["thresholds"], from_matlab)
    return adc


def _without_q(fields: Arrays) -> Arrays:
    """Real samples and thresholds as complex ones, so that no axis of two is taken for I and Q."""
    if fields["samples"].dtype.kind == "u" and np.any(fields.get("high_precision", True)):
        raise InputError(_UNSIGNED)
    return fields | {key: fields[key].astype(complex) for key in ("samples", "thresholds") if key in fields}


def _with_turns(fields: Arrays, layout: RawLayout) -> Arrays:
    """A cube with a transmitter axis is TDM, so its code need not be given."""
    assert layout.turns is not None
    loops, transmitters = layout.turns
    code = np.tile(np.eye(transmitters), loops)
    if "code" in fields and not any(np.array_equal(x != 0, code != 0) for x in (fields["code"], fields["code"].T)):
        raise InputError(
            f"the samples have {loops} loops over {transmitters} transmitters in turn, but code says otherwise"
        )
    return {"code": code} | fields


def _is_applied(gains: np.ndarray, fields: Arrays) -> bool:
    """A calibrated capture is saved with the phases of its coarse receivers in `rx_phases`."""
    phases = np.ravel(fields.get("rx_phases", 0))
    if phases.size != gains.size or phases.dtype.kind != "f" or gains.dtype.kind != "c" or not phases.any():
        return False
    return bool(np.allclose(phases[phases != 0], np.angle(gains).ravel()[phases != 0], atol=1e-9))


def _overridden(fields: Arrays, given: Arrays) -> Arrays:
    kept = dict(fields)
    for key, value in given.items():
        stem = key.removesuffix("_m")  # positions in metres and in wavelengths replace each other
        for own in [kept.pop(name) for name in (stem, f"{stem}_m") if name in kept]:
            if own.size != value.size or not any(np.allclose(x.ravel(), value.ravel()) for x in (own, own.T)):
                warnings.warn(f"the given {key} replaces a different one in the capture", stacklevel=3)
    return kept | given


def _capture_from(
    fields: Arrays, radar: Radar, gains: np.ndarray, axes: str | None, from_matlab: bool, standard_thresholds: bool
) -> Capture:
    stored, size = fields["samples"], (radar.receivers, radar.pulses)
    by_matlab = from_matlab and "format_version" not in fields
    layout: Layout | RawLayout
    if not radar.is_raw:
        layout = Layout.of(stored, size, axes, trust_order=not by_matlab)
    else:
        layout = RawLayout.guessed(stored, radar, not by_matlab) if axes is None else RawLayout.named(stored, axes)
    samples, own = layout.samples(stored), 2 + radar.is_raw
    if samples.shape[-own:][:2] != size or not samples.size:
        raise InputError(
            f"samples have shape {samples.shape} as (..., rx, pulse{', fast' * radar.is_raw}), but the radar has "
            f"{size}, and none may be 0"
        )
    bits, full_scale = scalar(fields, "bits", 1), scalar(fields, "full_scale")
    if "high_precision" not in fields and (np.any(fields.get("thresholds", 0)) or bits != 1):
        given = "thresholds" if bits == 1 else "bits"
        raise InputError(f"the file has {given}, but high_precision is missing; add the mask of precise receivers")
    valid = valid_mask(fields["valid"], samples.shape[-own:]) if "valid" in fields else None
    mask = read_mask(fields.get("high_precision"), samples, size, samples.shape[-1] if radar.is_raw else 1, valid)
    if stored.dtype.kind == "u" and mask.any():
        raise InputError(_UNSIGNED)
    if bits == 1:
        one_bit = by_sample(~mask) & (True if valid is None else by_sample(valid))
        one_bit = np.broadcast_to(one_bit if radar.is_raw else one_bit[..., 0], samples.shape[-own:])
        signs_from_bits(samples, one_bit, not radar.real_sampling)
    thresholds, scales = fields.get("thresholds"), None
    if thresholds is not None:
        thresholds = (standard_layout(radar) if standard_thresholds else layout).thresholds(thresholds, from_matlab)
    if (gains != 1).any():
        # A cell cannot be turned by a phase, so the phase of a receiver with such readings stays in the model.
        turned = mask if version_of(fields) == FIRST_VERSION else np.zeros(size[0], bool)
        radar.rx_phases = radar.rx_phases + torch.from_numpy(np.angle(gains) * ~turned)
        if version_of(fields) == FIRST_VERSION:
            samples[..., mask, :] /= gains[mask, None]
            thresholds = None if thresholds is None else thresholds / abs(gains[:, None])
        else:
            scales = abs(gains)

    batch = samples.shape[:-own]
    extras = {key: _per_element(key, fields[key], batch) for key in ("step", "range_m", *TRUTH_KEYS) if key in fields}
    if isinstance(layout, Layout) and "range_m" in extras and extras["range_m"].ndim == 1 < len(batch):
        extras["range_m"] = layout.along_range(extras["range_m"])
    truth = Scene(**{key[5:]: extras.get(key) for key in SCENE_KEYS}) if set(SCENE_KEYS[:3]) <= set(extras) else None
    return Capture(
        radar,
        samples,
        mask,
        thresholds,
        bits=cast(int, bits),
        step=extras.get("step"),
        full_scale=full_scale,
        valid=valid,
        rx_scales=scales,
        range_m=extras.get("range_m"),
        truth=truth,
        noise_std=extras.get("true_noise_std"),
    )


def _per_element(key: str, values: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """Undo the axes of one that MATLAB adds and drops."""
    values = values.astype(complex if np.iscomplexobj(values) else float)
    lengths, wanted = [n for n in values.shape if n != 1], [n for n in batch if n != 1]
    if key in SCENE_KEYS:
        fits = lengths[: len(wanted)] == wanted or not values.size
        return values.reshape(*batch, values.size // int(np.prod(batch))) if fits else values
    return values.reshape(batch) if lengths == wanted else values.squeeze()
