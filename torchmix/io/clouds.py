"""Point clouds as PLY and PCD. The array lies along x, broadside is y, and z is upwards."""

import math

import numpy as np

from torchmix.errors import InputError
from torchmix.results.result import Estimate

CLOUD_SUFFIXES = (".ply", ".pcd")
_FIELDS = ("x", "y", "z", "intensity", "velocity_mps", "doppler_rad", "frame")


def has_ranges(estimate: Estimate) -> bool:
    return all(
        result.range_m is not None or target.range_m is not None for result in estimate for target in result.targets
    )


def cloud_bytes(estimate: Estimate, suffix: str) -> bytes:
    """The targets, without the suspects. `intensity` is the power in dB, and `frame` counts the results from 0.

    z is zero without an elevation, and x and y are NaN without an azimuth.
    """
    if not has_ranges(estimate):
        raise InputError("a point cloud needs ranges: raw samples, or range bins with range_m")
    blocks = []
    for frame, result in enumerate(estimate):
        rows = []
        for target in result.targets:
            distance = (result.range_m if target.range_m is None else target.range_m) or 0.0
            speed = math.nan if target.velocity_mps is None else target.velocity_mps
            rows.append((*target.position(distance), target.power_db, speed, target.doppler, frame))
        blocks.append(np.array(rows, "<f4").reshape(-1, len(_FIELDS)))
    names, count = list(_FIELDS), sum(map(len, blocks))
    if suffix == ".ply":
        # CloudCompare loads as scalar fields only properties with this prefix.
        names += [f"scalar_{name}" for name in _FIELDS[3:]]
        blocks = [np.hstack([block, block[:, 3:]]) for block in blocks]
        header = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
        header += [*(f"property float {name}" for name in names), "end_header"]
    else:
        header = ["# .PCD v0.7", "VERSION 0.7", f"FIELDS {' '.join(names)}"]
        header += [key + f" {value}" * len(names) for key, value in (("SIZE", 4), ("TYPE", "F"), ("COUNT", 1))]
        header += [f"WIDTH {count}", "HEIGHT 1", "VIEWPOINT 0 0 0 1 0 0 0", f"POINTS {count}", "DATA binary"]
    return "\n".join([*header, ""]).encode() + b"".join(block.tobytes() for block in blocks)
