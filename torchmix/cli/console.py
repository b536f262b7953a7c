"""Tables for standard output, and notes for standard error."""

import json
import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from torchmix.model.status import Status
from torchmix.results.result import Result
from torchmix.results.target import Target

_MOST_ALIASES = 9  # in a table; the files have all


def note(text: str) -> None:
    print(text, file=sys.stderr)


def warn(text: str) -> None:
    note(f"torchmix: warning: {text}")


def print_json(record: Any) -> None:
    print(json.dumps(record, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = ()) -> None:
    """Columns are aligned right, except those in `left`."""
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        cells = (text.ljust(widths[i]) if i in left else text.rjust(widths[i]) for i, text in enumerate(line))
        print("  ".join(cells).rstrip())


def warn_of_statuses(statuses: Iterable[Status]) -> int:
    """Say how many elements did not converge, and why. Returns the exit code: 1 if none has an answer."""
    counts = Counter(statuses)
    for status, count in counts.items():
        if status != Status.CONVERGED:
            warn(f"{status} in {count} of {counts.total()}: {status.advice}")
    return int(set(counts) <= {Status.NON_FINITE, Status.INVALID_INPUT, Status.FAILED})


def element_name(index: tuple[int, ...], range_m: float | None, raw: bool = False) -> str:
    name = f"{'frame' if raw else 'bin'} {', '.join(map(str, index))}" if index else "capture"
    return name if range_m is None else f"{name} at {range_m:.2f} m"


def print_result(result: Result, with_suspects: bool = False, raw: bool = False) -> None:
    noise = (
        f", noise_std {result.noise_std:.4g}"
        if math.isfinite(result.noise_std) and not result.relative_amplitude
        else ""
    )
    count = f"{len(result.targets)} target{'s' * (len(result.targets) != 1)}"
    count += f", {len(result.suspects)} suspect{'s' * (len(result.suspects) != 1)}" * bool(result.suspects)
    message = f" ({result.message})" if result.message else ""
    model = f", {result.propagation} propagation" * (raw and math.isfinite(result.noise_std))
    print(f"{element_name(result.index, result.range_m, raw)}: {count}{noise}{model}, {result.status}{message}")
    _print_targets(result.targets, result.relative_amplitude)
    if result.suspects and with_suspects:
        print("suspects:")
        _print_targets(result.suspects, result.relative_amplitude)


def target_notes(target: Target) -> str:
    heights = [f"/{math.degrees(x):.1f}" for x in target.elevation_aliases] or [""] * len(target.aliases)
    places = [
        f"{math.degrees(angle):.1f}{height}".replace("nan", "any")
        + (f" at {doppler:.2f}" if abs(doppler - target.doppler) > 0.01 else "")
        for (angle, doppler), height in zip(target.aliases[:_MOST_ALIASES], heights, strict=False)
    ]
    places += [f"and {len(target.aliases) - _MOST_ALIASES} more"] * (len(target.aliases) > _MOST_ALIASES)
    notes = (target.reason, "extended" * target.extended, f"or angle {', '.join(places)}" * bool(places))
    return "; ".join(filter(None, notes))


def _print_targets(targets: Sequence[Target], relative: bool) -> None:
    if targets:
        columns = [_cells(target, relative) for target in targets]
        header = [name.strip() for name in columns[0]]
        print_table(header, (list(cells.values()) for cells in columns), left=[len(header) - 1])


def _cells(target: Target, relative: bool) -> dict[str, str]:
    cells = {}
    if target.range_m is not None:
        cells = {"range (m)": f"{target.range_m:.4f}", "std  ": f"{target.range_std_m:.2g}"}
        position = {"x (m)": target.x_m, "y (m)": target.y_m, "z (m)": target.z_m}
        cells |= {name: f"{x:z.2f}" for name, x in position.items() if x is not None and not math.isnan(x)}
    if not math.isnan(target.angle):
        cells |= {"angle (deg)": f"{target.angle_deg:z.4f}", "std": f"{math.degrees(target.angle_std):.2g}"}
    if target.elevation_std is not None:
        cells |= {"elevation": f"{target.elevation_deg:z.4f}", "std   ": f"{math.degrees(target.elevation_std):.2g}"}
    if not math.isnan(target.doppler):
        cells |= {"Doppler (rad)": f"{target.doppler:z.5f}", "std ": f"{target.doppler_std:.2g}"}
    if target.velocity_mps is not None:
        cells["m/s"] = f"{target.velocity_mps:z.2f}"
    return cells | {"rel. dB" if relative else "power (dB)": f"{target.power_db:z.1f}", "notes": target_notes(target)}
