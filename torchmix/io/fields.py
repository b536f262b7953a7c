"""Finding a capture's fields among a file's variables, and reading those that describe the radar."""

import warnings
from typing import Any, cast

import numpy as np
from scipy.constants import speed_of_light

from torchmix.errors import InputError
from torchmix.io.arrays import Arrays
from torchmix.io.limits import (
    FIRST_VERSION,
    FOURTH_VERSION,
    SECOND_VERSION,
    THIRD_VERSION,
    closest,
    require_known_version,
)
from torchmix.io.struct_arrays import require_readable
from torchmix.model.radar import FAST_TIME_FIELDS, FAST_TIME_FLAGS, Radar
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import ADC_FIELDS, MixedQuantizer

RADAR_KEYS = (
    *("tx_positions", "rx_positions", "tx_positions_m", "rx_positions_m", "code", "carrier_hz", "pulse_interval_s"),
    *("steering_sign", "tx_gains", "rx_gains", "rx_phases", "doppler_sign", *FAST_TIME_FIELDS),
)
SCENE_KEYS = ("true_angle", "true_doppler", "true_amplitude", "true_range_m", "true_elevation")
TRUTH_KEYS = (*SCENE_KEYS, "true_noise_std")
KEYS = ("samples", "range_m", "format_version", *ADC_FIELDS, *RADAR_KEYS, *TRUTH_KEYS)
_FIRST_KNOWN = dict.fromkeys(
    ("bits", "step", "full_scale", "valid", "true_range_m", "doppler_sign", *FAST_TIME_FIELDS), SECOND_VERSION
) | dict.fromkeys(("real_sampling", "true_elevation"), THIRD_VERSION)
_FIRST_KNOWN["image_band"] = FOURTH_VERSION
_LEAST_CARRIER_HZ = 1e6
_LEAST_APERTURE = 0.2  # wavelengths; an array shorter than this was measured in metres


def find_fields(variables: Arrays, anchor: str) -> Arrays:
    """The known fields under their lower-case names, from the top level and from the struct that holds `anchor`.

    Unless it is itself a known key, `anchor` is the user's name for the samples.
    """
    wanted = anchor.lower()
    names_samples = wanted not in ("code", "rx_gains")
    holders = [name for name in variables if name.lower() == wanted]
    holders = holders or [name for name in variables if name.lower().endswith(f".{wanted}")]
    holders = [anchor] if anchor in holders and wanted not in KEYS else holders
    holders = [x for x in holders if variables[x] is not variables[holders[0]] or x == holders[0]]  # not its links
    if len(holders) != 1:
        listing = ", ".join(f"{name} {variables[name].shape}" for name in holders or list(variables)[:20]) or "nothing"
        hint = "; name the samples with --variable" if names_samples else ""
        raise InputError(f"found {'several' if holders else 'no'} {anchor!r}: the file holds {listing}{hint}")
    scope = holders[0].rpartition(".")[0]
    fields: Arrays = {}
    # An older version left newer names to the user, whose own `step` or `valid` must not change how it is read.
    stated = [
        value
        for name, value in variables.items()
        if name.lower() in ("format_version", f"{scope.lower()}.format_version")
    ]
    older = [v for v in range(FIRST_VERSION, FOURTH_VERSION) if stated and np.array_equal(stated[0].ravel(), [v])]
    known = {key for key in KEYS if not older or _FIRST_KNOWN.get(key, FIRST_VERSION) <= older[0]}
    strangers, elsewhere = [], {}
    for name, value in variables.items():
        place, _, key = name.rpartition(".")
        key = "samples" if name == holders[0] and names_samples else key.lower()
        if key == "samples" and name != holders[0]:
            continue
        if place not in ("", scope):
            elsewhere[key] = name
        elif key not in known:
            strangers.append(key)
        elif value.dtype.kind not in "biufc":
            require_readable(value)
            raise InputError(f"{name!r} must be a plain numeric array, not text, a cell or a struct")
        elif key in fields and not np.array_equal(fields[key], value):
            raise InputError(f"{key!r} is given twice with different values, the second time as {name!r}")
        elif value.size or key == "samples" or key in TRUTH_KEYS:  # MATLAB's [] stands for "absent"
            fields[key] = value
    for key in elsewhere.keys() & known - set(fields):
        warnings.warn(f"{elsewhere[key]!r} is ignored; move it beside {holders[0]!r}", stacklevel=3)
    for place in {name.rpartition(".")[0] for name in variables} - {scope}:
        if place.rpartition(".")[0] in ("", scope) and place.rpartition(".")[2].lower() in known - set(fields):
            warnings.warn(f"{place!r} is ignored, because it is a struct; store it as a plain array", stacklevel=3)
    for stranger in strangers:
        if stranger in KEYS:
            warnings.warn(
                f"{stranger!r} is ignored, because format_version is {older[0]}; it needs {_FIRST_KNOWN[stranger]}",
                stacklevel=3,
            )
        elif meant := closest(stranger, known - set(fields) - set(TRUTH_KEYS), cutoff=0.75):
            warnings.warn(f"the variable {stranger!r} is ignored; rename it if it is meant as {meant!r}", stacklevel=3)
    version = scalar(fields, "format_version", FIRST_VERSION)
    require_known_version(version)
    if version_of(fields) < cast(int, version):
        raise InputError(
            f"format_version is {version:g}, but the file has none of the variables that need it. One may be misspelt, "
            "or be known only to a newer torchmix; if neither is so, leave format_version out"
        )
    return fields


def version_of(fields: Arrays) -> int:
    """The oldest format that holds a capture's or a design's fields."""
    sides = [_is_planar(fields, side) for side in ("tx", "rx")]
    is_down = np.any(np.asarray(fields.get("chirp_slope_hz_per_s", 0)).real < 0)
    least = SECOND_VERSION if _is_matrix(fields.get("high_precision")) else FIRST_VERSION
    if any(sides) or is_down or _is_matrix(fields.get("waveform")) or np.ndim(fields.get("valid", 0)) > 2:
        least = THIRD_VERSION
    return max([least, *(_FIRST_KNOWN.get(key, least) for key in fields)])


def antenna_count(fields: Arrays, side: str) -> int:
    """Of "tx" or "rx"."""
    return _stored_positions(fields, side).size // (1 + _is_planar(fields, side))


def _is_matrix(values: np.ndarray | None) -> bool:
    return values is not None and values.size != max(values.shape, default=1)


def _stored_positions(fields: Arrays, side: str) -> np.ndarray:
    return fields.get(f"{side}_positions", fields.get(f"{side}_positions_m", np.zeros(0)))


def _is_planar(fields: Arrays, side: str) -> bool:
    """Whether the positions of "tx" or "rx" hold x and z.

    A row or a column of two is two antennas, as MATLAB saves a vector, unless the code or the samples show that there
    is one. Where they are absent, it is one if the other side has x and z.
    """
    positions = _stored_positions(fields, side)
    if positions.ndim != 2 or positions.size != 2:
        return _is_matrix(positions)
    if side == "tx":
        return 2 not in fields["code"].shape if "code" in fields else _is_matrix(_stored_positions(fields, "rx"))
    if "samples" not in fields:
        return _is_planar(fields, "tx") and np.shape(fields.get("high_precision", 0))[:1] != (2,)
    samples = fields["samples"]
    has_iq_axis = not np.iscomplexobj(samples) and not np.any(fields.get("real_sampling", False))
    return samples.shape.count(2) <= has_iq_axis


def scalar(fields: Arrays, key: str, default: float | None = None) -> float | None:
    if key not in fields:
        return default
    if fields[key].size != 1 or np.iscomplexobj(fields[key]):
        raise InputError(f"{key} must be one real number, but has shape {fields[key].shape}")
    return fields[key].item()


def vector(fields: Arrays, key: str, length: int | None = None) -> np.ndarray:
    """From a row, a column or a scalar."""
    values = fields[key]
    if values.size != max(values.shape, default=1) or length not in (None, values.size):
        raise InputError(
            f"{key} must be a vector{f' of {length} entries' if length else ''}, but has shape {values.shape}"
        )
    return values.reshape(-1).astype(complex if np.iscomplexobj(values) else float)


def radar_from(fields: Arrays) -> tuple[Radar, np.ndarray]:
    """The radar in this package's conventions, with the transmit gains in its code, and the (rx,) receive gains."""
    carrier, sign = scalar(fields, "carrier_hz"), scalar(fields, "steering_sign", -1)
    if carrier is not None and 0 < carrier < _LEAST_CARRIER_HZ:
        raise InputError(f"carrier_hz is {carrier:g}; it is in hertz, as in 77e9")
    if sign not in (-1, 1):
        raise InputError(f"steering_sign must be -1, as in the paper, or +1, not {sign}")
    tx, rx = (_positions(fields, side, carrier) * (1 if sign == -1 else -1) for side in ("tx", "rx"))
    if "code" not in fields:
        raise InputError("code is missing; add the (tx, pulse) slow-time code, or give the radar with --radar")
    code = np.atleast_2d(fields["code"])
    if code.ndim == 2 and len(code) != len(tx) and code.shape[1] == len(tx):
        code = code.T
    code = code.astype(complex if np.iscomplexobj(code) else float)
    if "tx_gains" in fields and len(code) == len(tx):
        code = code * _gains(fields, "tx_gains", len(tx))[:, None]
    radar = Radar(
        tx,
        rx,
        code,
        carrier_hz=carrier,
        pulse_interval_s=scalar(fields, "pulse_interval_s"),
        rx_phases=vector(fields, "rx_phases") if "rx_phases" in fields else None,
        doppler_sign=cast(int | None, scalar(fields, "doppler_sign")),
        **_fast_time(fields),
    )
    return radar, _gains(fields, "rx_gains", len(rx)) if "rx_gains" in fields else np.ones(len(rx))


def _fast_time(fields: Arrays) -> dict[str, Any]:
    if "waveform" not in fields and "chirp_slope_hz_per_s" not in fields and "range_m" in fields:
        return {}  # range bins, beside which the ADC's rate is a mere note
    settings: dict[str, Any] = {key: scalar(fields, key) for key in FAST_TIME_FIELDS if key != "waveform"}
    if (count := settings["samples_per_pulse"]) is not None and float(count).is_integer():
        settings["samples_per_pulse"] = int(count)
    if not _is_matrix(chips := fields.get("waveform")):
        return settings | {"waveform": None if chips is None else vector(fields, "waveform")}
    assert chips is not None
    is_transposed = len(chips) != antenna_count(fields, "tx") == chips.shape[-1]
    return settings | {"waveform": (chips.T if is_transposed else chips).astype(np.result_type(chips, float))}


def radar_fields(radar: Radar) -> Arrays:
    tensors = {
        key: getattr(radar, key).detach().cpu().numpy() for key in ("tx_positions", "rx_positions", "code", "rx_phases")
    }
    if max(radar.tx_positions.ndim, radar.rx_positions.ndim) == 2:  # both, so that a lone antenna is read as one
        tensors["tx_positions"], tensors["rx_positions"] = (side.mT.numpy(force=True) for side in radar.antennas)
    if not tensors["rx_phases"].any():
        del tensors["rx_phases"]
    if radar.waveform is not None:
        tensors["waveform"] = radar.waveform.numpy(force=True)
    numbers = {
        key: getattr(radar, key) for key in ("carrier_hz", "pulse_interval_s", *FAST_TIME_FIELDS) if key != "waveform"
    }
    numbers |= {key: vars(radar).get(key) for key in ("doppler_sign", *FAST_TIME_FLAGS)}
    return tensors | {key: np.array(value) for key, value in numbers.items() if value is not None}


def adc_fields(source: Capture | MixedQuantizer) -> Arrays:
    """Those that differ from what their absence means."""
    tensors = {name: getattr(source, name) for name in ADC_FIELDS if name != "bits"}
    fields = {name: values.numpy(force=True) for name, values in tensors.items() if values is not None}
    return fields | ({"bits": np.array(source.bits)} if source.bits > 1 else {})


def _positions(fields: Arrays, side: str, carrier: float | None) -> np.ndarray:
    """(antenna,) or (antenna, 2), in wavelengths."""
    key, in_metres = f"{side}_positions", f"{side}_positions_m" in fields
    if in_metres and (key in fields or carrier is None):
        raise InputError(f"positions in metres, as in {key}_m, need carrier_hz, and replace {key}")
    if not in_metres and key not in fields:
        raise InputError(f"{key} is missing; add it in wavelengths, or give the radar with --radar")
    stored = _stored_positions(fields, side)
    if not _is_planar(fields, side):
        positions = vector(fields, key + "_m" * in_metres)
    elif stored.ndim == 2 and 2 in stored.shape:
        positions = (stored if stored.shape[1] == 2 else stored.T).astype(np.result_type(stored, float))
    else:
        raise InputError(f"{key} must be a vector, or (antenna, 2) with x and z, but has shape {stored.shape}")
    if in_metres and carrier is not None:
        return positions * carrier / speed_of_light
    if 0 < (span := np.ptp(positions.real, 0).max()) < _LEAST_APERTURE:
        raise InputError(
            f"{key} spans only {span:.3g} wavelengths. If it is in metres, name it {key}_m or pass "
            "--position-unit m, with carrier_hz"
        )
    return positions


def _gains(fields: Arrays, key: str, length: int) -> np.ndarray:
    gains = vector(fields, key, length)
    if not (np.isfinite(gains).all() and gains.all()):
        raise InputError(f"{key} must be finite and not zero")
    return gains
