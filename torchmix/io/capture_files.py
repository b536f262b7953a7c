"""From the variables of a file, and what the user says of them, to captures."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import torch

from torchmix.errors import InputError, naming
from torchmix.io.arrays import Arrays, Contents, read_arrays, reading
from torchmix.io.atomic import PathLike
from torchmix.io.configs import described_adc, described_radar
from torchmix.io.fields import RADAR_KEYS, SCENE_KEYS, TRUTH_KEYS, find_fields, radar_from, scalar, version_of
from torchmix.io.layout import Layout, axis_names, by_sample, plain_mask, read_mask, signs_from_bits, valid_mask
from torchmix.io.lazy import Stored
from torchmix.io.limits import FIRST_VERSION, MAX_FILE_GB, Allowance
from torchmix.io.raw_layout import RawLayout, standard_layout
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.receiver.capture import Capture

_UNSIGNED = "samples are unsigned integers; subtract the ADC's offset and store them as signed numbers"


@dataclass(frozen=True)
class Reading:
    """How to read a file. `load_capture` explains these."""

    radar: PathLike | None = None
    board: PathLike | None = None
    calibration: PathLike | None = None
    variable: str = "samples"
    axes: str | None = None
    steering_sign: int | None = None
    position_unit: str = "wavelength"
    max_file_gb: float = MAX_FILE_GB
    reordered: bool = False

    def gains(self) -> Arrays:
        """Those of the calibration file."""
        if self.calibration is None:
            return {}
        arrays = read_arrays(self.calibration).arrays
        with naming(self.calibration):
            return {key: value for key, value in find_fields(arrays, "rx_gains").items() if key.endswith("_gains")}


class CaptureFile:
    """If `lazily`, large samples stay in the file until `frame` reads a part of them.

    Attributes:
        gains: of the transmitters and of the receivers, which the captures have in their model.
    """

    def __init__(self, path: PathLike, how: Reading, lazily: bool) -> None:
        if how.position_unit not in ("wavelength", "m"):
            raise InputError(f"position_unit must be wavelength or m, not {how.position_unit!r}")
        if how.reordered:
            raise InputError("the option for reordered is for a TI board's recording, which needs --board")
        self._path, self._max_gb, contents = Path(path), how.max_file_gb, read_arrays(path, how.max_file_gb, lazily)
        described, adc_for = ({}, None) if how.radar is None else _radar_file(how.radar)
        described |= how.gains()
        with naming(path):
            fields = find_fields(contents.arrays, how.variable)
            self._large = self._large_fields(fields, contents)
            has_frames = any(
                x is fields["samples"] and name.rpartition(".")[0] in contents.struct_arrays
                for name, x in contents.arrays.items()
            )
            if how.calibration is not None and _is_applied(described["rx_gains"], fields):
                raise InputError("it was written with this calibration already applied; leave the calibration out")
            fields = _overridden(fields, described)
            if how.steering_sign is not None:
                fields["steering_sign"] = np.array(how.steering_sign)
            if how.position_unit == "m":
                fields = {f"{key}_m" if key.endswith("_positions") else key: value for key, value in fields.items()}
            axes = f"frame,{how.axes}" if has_frames and how.axes and "frame" not in axis_names(how.axes) else how.axes
            if axes is not None and contents.from_matlab and not self._large:  # it drops trailing axes of one
                stored = fields["samples"]
                fields["samples"] = stored.reshape(stored.shape + (1,) * (len(axis_names(axes)) - stored.ndim))
            self._is_unsigned = fields["samples"].dtype.kind == "u"
            self._is_real = bool(np.any(fields.get("real_sampling", False)))
            # Real samples count as complex, so that no axis of two is taken for I and Q.
            outline = np.broadcast_to(0j, fields["samples"].shape) if self._is_real else fields["samples"]
            if axes is not None and "tx" in axis_names(axes):
                fields = _with_turns(fields, RawLayout.named(outline, axes))
            self.radar, rx_gains = radar_from(fields)
        adc = {} if adc_for is None else adc_for(self.radar)
        with naming(path):
            self._fields, self.gains = _overridden(fields, adc), (fields.get("tx_gains", np.ones(1)).ravel(), rx_gains)
            self._from_matlab, self._thresholds_are_given = contents.from_matlab, "thresholds" in adc
            trust_order = not contents.from_matlab or "format_version" in fields
            self._layout = _layout_of(outline, self.radar, axes, trust_order, has_frames)
        self._batch_axes = self._layout.batch_axes
        self.batch_shape = tuple(self._layout.shape[axis] for axis in self._batch_axes)

    @property
    def is_large(self) -> bool:
        return bool(self._large and self.batch_shape)

    def whole(self) -> Capture:
        with reading(self._path):
            fields = self._fields | {key: self._read(key, x) for key, x in self._large.items() if self._is_own(key)}
            return self._capture(fields, self._layout, None)

    def frame(self, number: int) -> Capture:
        """At one place along the first batch axis."""
        axis, layout, fields = self._batch_axes[0], self._layout, dict(self._fields)
        stored_axis = axis + (layout.iq is not None and layout.iq <= axis)
        with reading(self._path):
            for key, stored in ((key, x) for key, x in self._large.items() if self._is_own(key)):
                Allowance(self._max_gb).claim(key, 16 * math.prod(stored.shape) // self.batch_shape[0])
                fields[key] = stored.take(stored_axis, number)
            layout = replace(layout, shape=(*layout.shape[:axis], 1, *layout.shape[axis + 1 :]))
            return self._capture(fields, layout, number)[0]

    def _is_own(self, key: str) -> bool:
        return key != "thresholds" or not self._thresholds_are_given

    def _read(self, key: str, stored: Stored) -> np.ndarray:
        Allowance(self._max_gb).claim(key, math.prod(stored.shape) * max(stored.dtype.itemsize, 8))
        return stored.whole()

    def _large_fields(self, fields: Arrays, contents: Contents) -> dict[str, Stored]:
        """The samples, and thresholds of their shape. Other large fields are read at once, in place."""
        large = {
            key: stored
            for key in fields
            for name, stored in contents.large.items()
            if fields[key] is contents.arrays[name]
        }
        kept = {
            key: x
            for key, x in large.items()
            if key in ("samples", "thresholds") and "samples" in large and x.shape == large["samples"].shape
        }
        fields.update({key: self._read(key, stored) for key, stored in large.items() if key not in kept})
        return kept

    def _capture(self, fields: Arrays, layout: Layout | RawLayout, number: int | None) -> Capture:
        """`number` is that of the one frame which the large fields and `layout` have been cut down to."""
        radar, gains = copy.copy(self.radar), self.gains[1]
        size, own = (radar.receivers, radar.pulses), 2 + radar.is_raw
        if self._is_real:
            fields = fields | {key: fields[key].astype(complex) for key in ("samples", "thresholds") if key in fields}
        samples = layout.samples(fields["samples"])

        def own_part(values: np.ndarray, rank: int) -> np.ndarray:
            """Of what has the batch axes and so many more."""
            has_axis = number is not None and values.ndim == len(self.batch_shape) + rank and len(values) > 1
            return values[number : number + 1] if has_axis and number is not None else values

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
        if self._is_unsigned and mask.any():
            raise InputError(_UNSIGNED)
        if bits == 1:
            one_bit = by_sample(~mask) & (True if valid is None else by_sample(valid))
            one_bit = np.broadcast_to(one_bit if radar.is_raw else one_bit[..., 0], samples.shape[-own:])
            signs_from_bits(samples, one_bit, not radar.real_sampling)
        thresholds, scales = fields.get("thresholds"), None
        if thresholds is not None and self._thresholds_are_given:
            thresholds = standard_layout(radar).thresholds(thresholds, self._from_matlab)
        elif thresholds is not None and "thresholds" in self._large:
            thresholds = layout.thresholds(thresholds, self._from_matlab)
        elif thresholds is not None:
            thresholds = own_part(self._layout.thresholds(thresholds, self._from_matlab), own)
        if (gains != 1).any():
            # A cell cannot be turned by a phase, so the phase of a receiver with such readings stays in the model.
            turned = mask if version_of(fields) == FIRST_VERSION else np.zeros(size[0], bool)
            radar.rx_phases = radar.rx_phases + torch.from_numpy(np.angle(gains) * ~turned)
            if version_of(fields) == FIRST_VERSION:
                samples[..., mask, :] /= gains[mask, None]
                thresholds = None if thresholds is None else thresholds / abs(gains[:, None])
            else:
                scales = abs(gains)

        batch = self.batch_shape
        extras = {
            key: _per_element(key, fields[key], batch) for key in ("step", "range_m", *TRUTH_KEYS) if key in fields
        }
        if isinstance(self._layout, Layout) and "range_m" in extras and extras["range_m"].ndim == 1 < len(batch):
            extras["range_m"] = self._layout.along_range(extras["range_m"])
        extras = {key: own_part(values, key in SCENE_KEYS) for key, values in extras.items()}
        truth = (
            Scene(**{key[5:]: extras.get(key) for key in SCENE_KEYS}) if set(SCENE_KEYS[:3]) <= set(extras) else None
        )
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


def _layout_of(
    stored: np.ndarray, radar: Radar, axes: str | None, trust_order: bool, has_frames: bool
) -> Layout | RawLayout:
    """If it `has_frames`, its first axis is known to count them."""
    if has_frames and axes is None:
        one = _layout_of(stored[0], radar, None, trust_order, False)
        shape, iq = (len(stored), *one.shape), None if one.iq is None else one.iq + 1
        if isinstance(one, RawLayout):
            return RawLayout(shape, tuple(axis + 1 for axis in one.own), iq)
        return Layout(shape, one.rx + 1, one.pulse + 1, iq)
    if not radar.is_raw:
        return Layout.of(stored, (radar.receivers, radar.pulses), axes, trust_order)
    return RawLayout.guessed(stored, radar, trust_order) if axes is None else RawLayout.named(stored, axes)


def _radar_file(path: PathLike) -> tuple[Arrays, Callable[[Radar], Arrays]]:
    """Its fields for the radar as they stand, and its fields for the ADCs, which depend on the radar's size."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        return described_radar(path), partial(described_adc, path)
    contents = read_arrays(path)
    with naming(path):
        is_calibration = set(contents.arrays) <= {"tx_gains", "rx_gains", "format_version"}
        fields = find_fields(contents.arrays, "rx_gains" if is_calibration else "code")
    described = {key: value for key, value in fields.items() if key in RADAR_KEYS}
    return described, naming(path)(partial(stored_adc, fields, contents.from_matlab))


def stored_adc(fields: Arrays, from_matlab: bool, radar: Radar) -> Arrays:
    adc: Arrays = {key: fields[key].squeeze() for key in ("bits", "step", "full_scale") if key in fields}
    for key in (key for key in ("high_precision", "valid") if key in fields):
        if fields[key].dtype != bool and fields[key].ravel().tolist() == [0, 1]:
            raise InputError(f"{key} [0, 1] may be a mask or two indices; store it as booleans")
        shape = (radar.receivers, radar.pulses, *filter(None, [radar.samples_per_pulse]))
        adc[key] = valid_mask(fields[key], shape) if key == "valid" else plain_mask(fields[key], shape[:2], key)
    if "thresholds" in fields:
        adc["thresholds"] = standard_layout(radar).thresholds(fields["thresholds"], from_matlab)
    return adc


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


def _per_element(key: str, values: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """Undo the axes of one that MATLAB adds and drops."""
    values = values.astype(complex if np.iscomplexobj(values) else float)
    lengths, wanted = [n for n in values.shape if n != 1], [n for n in batch if n != 1]
    if key in SCENE_KEYS:
        fits = lengths[: len(wanted)] == wanted or not values.size
        return values.reshape(*batch, values.size // int(np.prod(batch))) if fits else values
    return values.reshape(batch) if lengths == wanted else values.squeeze()
