"""Targets under the names and in the units of files and tables."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchmix.results.target import Target

RANGE_COLUMNS = ("range_m", "range_std_m", "x_m", "y_m")
HEIGHT_COLUMNS = ("elevation_deg", "elevation_std_deg", "elevation_aliases_deg", "z_m")
TARGET_COLUMNS = (
    *("angle_deg", "doppler_rad", "velocity_mps", "power_db", "amplitude_real", "amplitude_imag"),
    *("angle_std_deg", "doppler_std_rad", "extended", "angle_aliases_deg", "doppler_aliases_rad"),
)


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return value if math.isfinite(value) else None


def target_record(target: Target) -> dict[str, Any]:
    has_no_speed = target.range_m is not None and math.isnan(target.doppler)
    return {
        **({} if target.range_m is None else {key: finite_or_none(getattr(target, key)) for key in RANGE_COLUMNS}),
        "angle_deg": finite_or_none(target.angle_deg),
        "doppler_rad": finite_or_none(target.doppler),
        **({"velocity_mps": target.velocity_mps} if target.velocity_mps is not None or has_no_speed else {}),
        "amplitude": [target.amplitude.real, target.amplitude.imag],
        "power_db": finite_or_none(target.power_db),
        "angle_std_deg": finite_or_none(math.degrees(target.angle_std)),
        "doppler_std_rad": finite_or_none(target.doppler_std),
        "angle_aliases_deg": [finite_or_none(math.degrees(angle)) for angle, _ in target.aliases],
        "doppler_aliases_rad": [finite_or_none(doppler) for _, doppler in target.aliases],
        "extended": target.extended,
        **({} if target.snr_db is None else {"snr_db": target.snr_db}),
        **({"reason": target.reason} if target.reason else {}),
        **_height_record(target),
    }


def _height_record(target: Target) -> dict[str, Any]:
    if target.elevation is None or target.elevation_std is None:
        return {}
    values = (
        target.elevation_deg,
        math.degrees(target.elevation_std),
        list(map(math.degrees, target.elevation_aliases)),
        target.z_m,
    )
    return {key: value for key, value in zip(HEIGHT_COLUMNS, values, strict=True) if value is not None}


def table(results: Iterable[tuple[float | None, Iterable[Target]]], suspects: bool) -> dict[str, np.ndarray]:
    """From each result's range and points. Columns of ranges and heights are there only if some row has them."""
    rows = [
        {"result": number, "range_m": range_m, "aliases": len(target.aliases)}
        | {"amplitude_real": target.amplitude.real, "amplitude_imag": target.amplitude.imag}
        | target_record(target)
        for number, (range_m, targets) in enumerate(results)
        for target in targets
    ]
    optional = [key for key in (*RANGE_COLUMNS, *HEIGHT_COLUMNS) if any(row.get(key) is not None for row in rows)]
    names = ["result", *optional, *TARGET_COLUMNS, "snr_db", "aliases", *["reason"] * suspects]
    kinds = {"result": int, "aliases": int, "extended": bool, "reason": str}
    return {
        name: np.array([row.get(name) for row in rows], kinds.get(name, float))
        for name in names
        if "_aliases_" not in name
    }
