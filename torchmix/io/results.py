"""Estimates as JSON, CSV and .mat, and images as arrays."""

import csv
import io
import json
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchmix.errors import InputError, naming
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.io.arrays import write_arrays
from torchmix.io.atomic import PathLike, atomic_write, read_json
from torchmix.io.clouds import CLOUD_SUFFIXES, cloud_bytes
from torchmix.io.limits import (
    FIRST_VERSION,
    FOURTH_VERSION,
    SECOND_VERSION,
    THIRD_VERSION,
    require_known_version,
)
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.status import Status
from torchmix.results.columns import HEIGHT_COLUMNS, RANGE_COLUMNS, TARGET_COLUMNS, finite_or_none, target_record
from torchmix.results.result import Estimate, Result
from torchmix.results.target import Target

_RESULT_COLUMNS = ("index", "range_m", "status", "noise_std", "relative_amplitude")


def save_estimate(path: PathLike, estimate: Estimate) -> None:
    """Write .json, .csv, .mat, or a point cloud as .ply or .pcd, by the suffix. `load_estimate` reads the first."""
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        _write_text(path, json_pieces(estimate, indent=1))
    elif suffix == ".csv":
        _write_text(path, _csv(estimate))
    elif suffix == ".mat":
        write_arrays(path, _columns(estimate))
    elif suffix in CLOUD_SUFFIXES:
        cloud = cloud_bytes(estimate, suffix)
        with atomic_write(path) as file:
            file.write(cloud)
    else:
        raise InputError(f"{path}: the name must end in .json, .csv, .mat, .ply or .pcd")


def save_suspects(path: PathLike, estimate: Estimate) -> None:
    """As CSV. They have a file of their own, so that no reader of the targets takes them for such."""
    _write_text(path, _csv(estimate, suspects=True))


def _write_text(path: PathLike, pieces: Iterable[str]) -> None:
    with atomic_write(path) as file:
        file.writelines(piece.encode() for piece in pieces)


def load_estimate(path: PathLike) -> Estimate:
    """Read the JSON of `save_estimate` or of `torchmix estimate`."""
    record = read_json(path)
    with naming(path):
        try:
            require_known_version(record["format_version"], THIRD_VERSION)
            results = tuple(result_from(entry) for entry in record["results"])
            return Estimate(results, tuple(record["batch_shape"]), record["method"], tuple(record["warnings"]))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"not a torchmix result: {error!r}") from error


def json_pieces(estimate: Estimate, indent: int | None = None) -> Iterator[str]:
    """A result at a time, so that a long recording needs no more memory than a short one."""
    head = {
        "format_version": _version(estimate),
        "method": estimate.method,
        "batch_shape": list(estimate.batch_shape),
        "warnings": list(estimate.warnings),
        "misfit": list(estimate.misfit),
        "results": [None] * bool(estimate.results),
    }
    before, _, after = json.dumps(head, indent=indent).rpartition("null" if estimate.results else "\0")
    margin = "\n" + " " * (2 * indent) if indent else " "
    yield before
    for number, result in enumerate(estimate):
        yield f",{margin}" * bool(number) + json.dumps(result_record(result), indent=indent, allow_nan=False).replace(
            "\n", margin
        )
    yield after + "\n"


def _version(estimate: Estimate) -> int:
    """A reader of version 1 would drop suspects, misfit and ranges, and has no value for an unknown Doppler.

    One of version 2 would drop elevations and the propagation, and has no value for an unknown azimuth.
    """
    every = (target for result in estimate for target in (*result.targets, *result.suspects))
    is_exact = any(result.propagation != PLANE_WAVE for result in estimate)
    if is_exact or any(math.isnan(target.angle) or target.elevation is not None for target in every):
        return THIRD_VERSION
    is_new = any(
        r.suspects or r.misfit or any(math.isnan(t.doppler) or t.range_m is not None for t in r.targets)
        for r in estimate
    )
    return SECOND_VERSION if is_new else FIRST_VERSION


def result_record(result: Result) -> dict[str, Any]:
    return {
        "index": list(result.index),
        **({} if result.range_m is None else {"range_m": result.range_m}),
        "status": str(result.status),
        **({"message": result.message} if result.message else {}),
        "noise_std": finite_or_none(result.noise_std),
        "relative_amplitude": result.relative_amplitude,
        "targets": [target_record(target) for target in result.targets],
        "suspects": [target_record(target) for target in result.suspects],
        "misfit": list(result.misfit),
        "propagation": result.propagation,
    }


def result_from(record: dict[str, Any]) -> Result:
    return Result(
        status=Status(record["status"]),
        targets=tuple(_target_from(target) for target in record["targets"]),
        noise_std=_or_nan(record["noise_std"]),
        relative_amplitude=record["relative_amplitude"],
        message=record.get("message", ""),
        index=tuple(record["index"]),
        range_m=record.get("range_m"),
        suspects=tuple(_target_from(target) for target in record.get("suspects", ())),
        misfit=tuple(record.get("misfit", ())),
        propagation=record.get("propagation", PLANE_WAVE),
    )


def save_image(path: PathLike, image: Image, radar: Radar, range_m: Tensor | None, bins: list[int] | None) -> None:
    """Write .npz or .mat. `bins` are the positions of the images in the capture file, if only some were made."""
    assert isinstance(image.grid, Grid)
    doppler = image.grid.doppler * (1 if radar.pulses > 1 else math.nan)
    tensors = {name: getattr(image, name) for name in ("amplitude", "noise", "objective", "relative_amplitude")}
    tensors |= {"angle_deg": image.grid.angle.rad2deg(), "doppler_rad": doppler}
    tensors |= {"velocity_mps": radar.velocity(doppler) if radar.pulses > 1 else None, "range_m": range_m}
    arrays = {name: values.numpy(force=True) for name, values in tensors.items() if values is not None}
    plain = {"status": np.array(image.status).astype(str), "approximate": image.approximate, "bins": bins}
    plain["format_version"] = FIRST_VERSION
    if image.grid.elevation is not None:
        plain |= {"elevation_deg": image.grid.elevation.rad2deg().numpy(), "format_version": FOURTH_VERSION}
    write_arrays(path, arrays | {name: np.array(value) for name, value in plain.items() if value is not None})


def _target_from(record: dict[str, Any]) -> Target:
    return Target(
        angle=math.radians(_or_nan(record["angle_deg"])),
        doppler=_or_nan(record["doppler_rad"]),
        amplitude=complex(*record["amplitude"]),
        angle_std=math.inf if record["angle_std_deg"] is None else math.radians(record["angle_std_deg"]),
        doppler_std=math.inf if record["doppler_std_rad"] is None else record["doppler_std_rad"],
        aliases=tuple(
            zip(
                (math.radians(_or_nan(angle)) for angle in record["angle_aliases_deg"]),
                map(_or_nan, record["doppler_aliases_rad"]),
                strict=True,
            )
        ),
        extended=record["extended"],
        velocity_mps=record.get("velocity_mps"),
        reason=record.get("reason", ""),
        snr_db=record.get("snr_db"),
        range_m=record.get("range_m"),
        range_std_m=record.get("range_std_m"),
        elevation=math.radians(record["elevation_deg"]) if "elevation_deg" in record else None,
        elevation_std=math.radians(record["elevation_std_deg"]) if "elevation_deg" in record else None,
        elevation_aliases=tuple(map(math.radians, record.get("elevation_aliases_deg", ()))),
    )


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _row(result: dict[str, Any], target: dict[str, Any]) -> dict[str, Any]:
    return result | target | dict(zip(("amplitude_real", "amplitude_imag"), target.get("amplitude", ()), strict=False))


def _csv(estimate: Estimate, suspects: bool = False) -> Iterator[str]:
    """A row per target, and one without a target for each element that has none. Lists are in brackets."""
    text = io.StringIO()
    writer = csv.DictWriter(
        text,
        (
            *_RESULT_COLUMNS,
            *TARGET_COLUMNS,
            "reason" if suspects else "misfit",
            *RANGE_COLUMNS[1:],
            *HEIGHT_COLUMNS,
            "propagation",
            "snr_db",
        ),
        extrasaction="ignore",
    )
    writer.writeheader()
    for result in map(result_record, estimate):
        faults = "; ".join(dict.fromkeys(message.partition(":")[0] for message in result["misfit"]))
        for target in result["suspects"] if suspects else result["targets"] or [{}]:
            writer.writerow(_row(result, target) | {"index": " ".join(map(str, result["index"])), "misfit": faults})
        yield text.getvalue()
        text.seek(0)
        text.truncate()
    yield text.getvalue()


def _columns(estimate: Estimate) -> dict[str, np.ndarray]:
    """Columns with a row per result, and columns with a row per target; `result_row` joins them, counted from 1."""
    usual, optional = (
        ("result_row", *TARGET_COLUMNS, "snr_db"),
        {"x_m": RANGE_COLUMNS, "elevation_deg": HEIGHT_COLUMNS},
    )
    own_keys, keys = [key for key in _RESULT_COLUMNS if key != "status"], (*usual, *RANGE_COLUMNS, *HEIGHT_COLUMNS)
    blocks, present = defaultdict[tuple[str, str], list[np.ndarray]](list), set[str]()
    texts: dict[str, list[str]] = {"status": [], "propagation": [], "misfit": [], "suspect_reason": []}
    for row, result in enumerate(map(result_record, estimate), 1):
        for key in own_keys:
            blocks["result", key].append(np.array(result.get(key), float, ndmin=2))
        for prefix, kind in (("", "targets"), ("suspect_", "suspects")):
            records = [_row({"result_row": row}, target) for target in result[kind]]
            present |= {key for key in optional if any(key in record for record in records)}
            for key in keys if records else ():
                blocks[prefix, key].append(_joined([np.array(record.get(key), float, ndmin=2) for record in records]))
        for key, text in (
            ("status", result["status"]),
            ("propagation", result["propagation"]),
            ("misfit", "\n".join(result["misfit"])),
        ):
            texts[key].append(sys.intern(text))
        texts["suspect_reason"] += [sys.intern(suspect["reason"]) for suspect in result["suspects"]]
    columns = {key: _joined(blocks["result", key]) for key in own_keys}
    for prefix in ("", "suspect_"):
        columns |= {
            prefix + key: _joined(blocks[prefix, key])
            for key in (*usual, *(x for k in optional if k in present for x in optional[k]))
        }
    columns |= {
        key: np.array(values, object).reshape(-1, 1)
        for key, values in (texts | {"warnings": list(estimate.warnings)}).items()
    }
    return columns | {"method": np.array(estimate.method), "format_version": np.array(_version(estimate))}


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    """(row, entry) blocks under one another, with NaN where a value is absent or a list is short."""
    joined, first = np.full((sum(map(len, blocks)), max([1, *(block.shape[1] for block in blocks)])), np.nan), 0
    for block in blocks:
        joined[first : (first := first + len(block)), : block.shape[1]] = block
    return joined
