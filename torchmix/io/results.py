"""Estimates as JSON, CSV and .mat, and images as arrays."""

import csv
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchmix.errors import InputError, naming
from torchmix.imaging.image import Image
from torchmix.io.arrays import write_arrays
from torchmix.io.atomic import PathLike, atomic_write, read_json, write_json
from torchmix.io.limits import FIRST_VERSION, require_known_version
from torchmix.model.radar import Radar
from torchmix.model.status import Status
from torchmix.targets.result import Estimate, Result, Target

_RESULT_COLUMNS = ("index", "range_m", "status", "noise_std", "relative_amplitude")
_TARGET_COLUMNS = (
    *("angle_deg", "doppler_rad", "velocity_mps", "power_db", "amplitude_real", "amplitude_imag"),
    *("angle_std_deg", "doppler_std_rad", "extended", "angle_aliases_deg", "doppler_aliases_rad"),
)


def save_estimate(path: PathLike, estimate: Estimate) -> None:
    """Write .json, .csv or .mat, by the suffix. `load_estimate` reads the first."""
    record, suffix = estimate_record(estimate), Path(path).suffix.lower()
    if suffix == ".json":
        write_json(path, record)
    elif suffix == ".csv":
        with atomic_write(path) as file:
            file.write(_csv(record["results"]).encode())
    elif suffix == ".mat":
        write_arrays(path, _columns(estimate, record["results"]))
    else:
        raise InputError(f"{path}: the name must end in .json, .csv or .mat")


def load_estimate(path: PathLike) -> Estimate:
    """Read the JSON of `save_estimate` or of `torchmix estimate`."""
    record = read_json(path)
    with naming(path):
        try:
            require_known_version(record["format_version"])
            results = tuple(result_from(entry) for entry in record["results"])
            return Estimate(results, tuple(record["batch_shape"]), record["method"], tuple(record["warnings"]))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"not a torchmix result: {error!r}") from error


def estimate_record(estimate: Estimate) -> dict[str, Any]:
    return {
        "format_version": FIRST_VERSION,
        "method": estimate.method,
        "batch_shape": list(estimate.batch_shape),
        "warnings": list(estimate.warnings),
        "results": [result_record(result) for result in estimate],
    }


def result_record(result: Result) -> dict[str, Any]:
    return {
        "index": list(result.index),
        **({} if result.range_m is None else {"range_m": result.range_m}),
        "status": str(result.status),
        **({"message": result.message} if result.message else {}),
        "noise_std": finite_or_none(result.noise_std),
        "relative_amplitude": result.relative_amplitude,
        "targets": [_target_record(target) for target in result.targets],
    }


def result_from(record: dict[str, Any]) -> Result:
    return Result(
        status=Status(record["status"]),
        targets=tuple(_target_from(target) for target in record["targets"]),
        noise_std=math.nan if record["noise_std"] is None else record["noise_std"],
        relative_amplitude=record["relative_amplitude"],
        message=record.get("message", ""),
        index=tuple(record["index"]),
        range_m=record.get("range_m"),
    )


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return value if math.isfinite(value) else None


def save_image(path: PathLike, image: Image, radar: Radar, range_m: Tensor | None, bins: list[int] | None) -> None:
    """Write .npz or .mat. `bins` are the positions of the images in the capture file, if only some were made."""
    tensors = {name: getattr(image, name) for name in ("amplitude", "noise", "objective", "relative_amplitude")}
    tensors |= {"angle_deg": image.grid.angle.rad2deg(), "doppler_rad": image.grid.doppler}
    tensors |= {"velocity_mps": radar.velocity(image.grid.doppler), "range_m": range_m}
    arrays = {name: values.numpy(force=True) for name, values in tensors.items() if values is not None}
    plain = {"status": np.array(image.status).astype(str), "approximate": image.approximate, "bins": bins}
    plain["format_version"] = FIRST_VERSION
    write_arrays(path, arrays | {name: np.array(value) for name, value in plain.items() if value is not None})


def _target_record(target: Target) -> dict[str, Any]:
    return {
        "angle_deg": target.angle_deg,
        "doppler_rad": target.doppler,
        **({} if target.velocity_mps is None else {"velocity_mps": target.velocity_mps}),
        "amplitude": [target.amplitude.real, target.amplitude.imag],
        "power_db": finite_or_none(target.power_db),
        "angle_std_deg": math.degrees(target.angle_std),
        "doppler_std_rad": target.doppler_std,
        "angle_aliases_deg": [math.degrees(angle) for angle, _ in target.aliases],
        "doppler_aliases_rad": [doppler for _, doppler in target.aliases],
        "extended": target.extended,
    }


def _target_from(record: dict[str, Any]) -> Target:
    return Target(
        angle=math.radians(record["angle_deg"]),
        doppler=record["doppler_rad"],
        amplitude=complex(*record["amplitude"]),
        angle_std=math.radians(record["angle_std_deg"]),
        doppler_std=record["doppler_std_rad"],
        aliases=tuple(zip(map(math.radians, record["angle_aliases_deg"]), record["doppler_aliases_rad"], strict=True)),
        extended=record["extended"],
        velocity_mps=record.get("velocity_mps"),
    )


def _row(result: dict[str, Any], target: dict[str, Any]) -> dict[str, Any]:
    return result | target | dict(zip(("amplitude_real", "amplitude_imag"), target.get("amplitude", ()), strict=False))


def _csv(results: list[dict[str, Any]]) -> str:
    """A row per target, and one without a target for each element that has none. Lists are in brackets."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _RESULT_COLUMNS + _TARGET_COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for result in results:
        for target in result["targets"] or [{}]:
            writer.writerow(_row(result, target) | {"index": " ".join(map(str, result["index"]))})
    return text.getvalue()


def _columns(estimate: Estimate, results: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Columns with a row per result, and columns with a row per target; `result_row` joins them, counted from 1."""
    targets = [_row({"result_row": row}, t) for row, result in enumerate(results, 1) for t in result["targets"]]

    def column(records: list[dict[str, Any]], key: str) -> np.ndarray:
        """Padded with NaN where a value is absent or a list is short."""
        rows = [np.array(record.get(key), float, ndmin=1) for record in records]
        width = max([1, *map(len, rows)])
        return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows]).reshape(-1, width)

    columns = {key: column(results, key) for key in _RESULT_COLUMNS if key != "status"}
    columns |= {key: column(targets, key) for key in ("result_row", *_TARGET_COLUMNS)}
    texts = {"status": [result["status"] for result in results], "warnings": estimate.warnings}
    columns |= {key: np.array(values, object).reshape(-1, 1) for key, values in texts.items()}
    return columns | {"method": np.array(estimate.method), "format_version": np.array(FIRST_VERSION)}
