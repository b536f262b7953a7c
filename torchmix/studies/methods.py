"""Whatever a study can judge, as one kind of thing: a function from a simulated capture to a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import alias_offsets
from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import MATCHED_FILTER
from torchmix.imaging.matched import matched_filter
from torchmix.imaging.sizes import checked_grid
from torchmix.imaging.weightings import WEIGHTINGS
from torchmix.methods.frames import METHODS, make_estimator
from torchmix.methods.mlikes import image
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.results.result import Estimate, Result
from torchmix.results.target import Target

IMAGE_METHODS = (*WEIGHTINGS, MATCHED_FILTER)
NAMES = (*METHODS, *IMAGE_METHODS)
Choice = str | Callable[[Capture], Any]


@dataclass(frozen=True)
class Method:
    """`offsets` are the aliases of the layout. `find` raises nothing."""

    find: Callable[[Capture], Result]
    offsets: Tensor


def name_of(method: Choice) -> str:
    if isinstance(method, partial):
        return name_of(method.func)
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def takes_grid(method: Choice) -> bool:
    return method in ("mlikes-relax", *IMAGE_METHODS)


def method_for(example: Capture, method: Choice, false_alarm_rate: float, grid: Grid | None) -> Method:
    """For captures with the example's radar and ADC layout."""
    if not callable(method) and (not isinstance(method, str) or method not in NAMES):
        choices = f"{', '.join(NAMES)}, or give a function from a Capture to a Scene"
        raise InputError(f"unknown method {method!r:.60}; choose from {choices}")
    if isinstance(method, str) and method in METHODS:
        estimator = make_estimator(example, method, false_alarm_rate, grid=grid)
        return Method(estimator, estimator.offsets)
    if isinstance(method, str):
        if not isinstance(grid := checked_grid(grid, example.radar, method), Grid):  # type: ignore[assignment]
            raise InputError("a study scores angles and Dopplers, so it needs a Grid and not a Dictionary")
        method = partial(_highest_peaks, method, grid)
    elif grid is not None:
        raise InputError("a function of your own takes no grid from the study; give it one yourself")
    return Method(partial(_guarded, method), alias_offsets(example.radar, example.high_precision, example.valid))


def result_of(found: Any, radar: Radar) -> Result:
    """From an unbatched scene, which has no error bars, or from an estimate of one element."""
    if isinstance(found, Estimate) and len(found.results) == 1:
        return found.results[0]
    if isinstance(found, Result):
        return found
    if not isinstance(found, Scene) or math.prod(found.angle.shape[:-1]) != 1:
        raise InputError(f"a method must return the Scene of one capture, but returned {found!r:.60}")
    if radar.is_raw and found.range_m is None:
        raise InputError("a method for raw frames must return a Scene with range_m")
    fields = {name: x.flatten().tolist() for name, x in (vars(found) | {"doppler": wrap(found.doppler)}).items()}
    unknown = {"angle_std": math.inf, "doppler_std": math.inf}
    if radar.is_raw:
        unknown["range_std_m"] = math.inf
    else:
        fields.pop("range_m", None)
    if "elevation" in fields:
        unknown["elevation_std"] = math.inf
    rows: list[dict[str, Any]] = [
        dict(zip(fields, row, strict=True)) | unknown for row in zip(*fields.values(), strict=True)
    ]
    targets = sorted((Target(**row) for row in rows if row["amplitude"]), key=lambda target: -abs(target.amplitude))
    return Result(Status(str(getattr(found, "status", Status.CONVERGED))), tuple(targets))


def _guarded(method: Callable[[Capture], Any], capture: Capture) -> Result:
    try:
        return result_of(method(capture), capture.radar)
    except Exception as error:  # one trial must not cost the others
        return Result(Status.FAILED, message=f"{type(error).__name__}: {error}")


@torch.no_grad()
def _highest_peaks(method: str, grid: Grid, capture: Capture) -> Result:
    """An image does not say how many targets there are, so it is told."""
    assert capture.truth is not None
    own = matched_filter(capture, grid) if method == MATCHED_FILTER else image(capture, method, grid)
    count = capture.truth.angle.shape[-1]
    targets = result_of(own.peaks(count), capture.radar).targets if count else ()
    return Result(Status(str(own.status)), targets)
