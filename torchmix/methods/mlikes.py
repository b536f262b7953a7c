"""mLIKES images, of the samples as the paper has it or of what a gridless fit leaves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchmix.cluster import Cluster
from torchmix.derivatives import refuse_derivatives
from torchmix.errors import MAX_MEMORY_GB
from torchmix.imaging.classical import INNER, OUTER, TOLERANCE, image_each, solve_one
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.methods.estimator import Estimator
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.model.phases import wrap
from torchmix.model.radar import require_range_bins
from torchmix.model.scene import scene_of
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture, standalone


def mlikes(
    capture: Capture,
    grid: Grid | None = None,
    outer: int = OUTER,
    inner: int = INNER,
    tol: float = TOLERANCE,
    *,
    off_grid: bool = False,
    nesterov: bool = True,
    exact: bool | None = None,
    max_memory_gb: float = MAX_MEMORY_GB,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Image:
    """The paper's sparse angle-Doppler image: LIKES if every receiver is precise, 1bLIKES if none is.

    It records no gradients; `UnrolledMLIKES` does.

    Args:
        grid: `Grid.for_radar(capture.radar)` by default.
        outer, inner: the most outer iterations, and the inner iterations in each.
        tol: stop when an outer iteration changes the atoms' powers by less than this share of their norm.
        off_grid: fit the point targets without a grid first, image what they leave, and put each in its nearest cell.
            `noise` and `objective` are then those of that rest.
        nesterov: extrapolate the inner iterations. Without it the objective cannot rise.
        exact: by default, true up to 2048 samples per batch element; larger problems approximate the early iterations.
        max_memory_gb: refuse a problem whose work for one element, or whose result, would need more.
        workers, cluster: local processes, or a Dask `Client` or address, for the elements of a batch.
    """
    refuse_derivatives("mlikes", "use UnrolledMLIKES", capture, capture.radar)
    require_range_bins(capture.radar, "mLIKES")
    solver: Any = solve_one
    if off_grid:
        solver = partial(
            _off_grid, make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE, max_memory_gb=max_memory_gb)
        )
    return image_each(
        capture,
        grid,
        solver,
        outer=outer,
        inner=inner,
        tol=tol,
        nesterov=nesterov,
        exact=exact,
        max_memory_gb=max_memory_gb,
        workers=workers,
        cluster=cluster,
        progress=progress,
    )


@torch.inference_mode()
def _off_grid(estimator: Estimator, capture: Capture, grid: Grid, **settings: Any) -> Image:
    """Extended targets, suspects and whatever else is no sure point are left to the image."""
    ((_, result),) = run_jobs(estimator, lambda _: standalone(capture), [0], workers=1)
    if not (points := [target for target in result.targets if not target.extended]):
        return solve_one(capture, grid, **settings)
    scene = scene_of(points)
    angle, doppler = scene.angle, scene.doppler
    image = solve_one(capture, grid, known=scene.echo(capture.radar).to(capture.samples), **settings)
    rows, columns = (angle[:, None] - grid.angle).abs().argmin(1), wrap(doppler[:, None] - grid.doppler).abs().argmin(1)
    is_shown = (grid.angle_edges[0] <= angle) & (angle <= grid.angle_edges[-1])
    # Points that share a cell add their powers, since their phases are those of other places.
    power = torch.zeros(grid.shape, dtype=torch.float64, device="cpu")
    power.index_put_((rows, columns), scene.amplitude.abs().square() * is_shown, accumulate=True)
    phase = torch.zeros_like(power)
    for k in range(len(points))[::-1]:
        phase[rows[k], columns[k]] = math.atan2(points[k].amplitude.imag, points[k].amplitude.real)
    status = image.status if result.status == Status.CONVERGED else result.status
    return replace(
        image, amplitude=image.amplitude + torch.polar(power.sqrt(), phase).to(image.amplitude), status=status
    )
