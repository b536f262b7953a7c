"""Images by mLIKES and its relatives, of the samples as the paper has it or of what a gridless fit leaves."""

from dataclasses import replace
from functools import partial

import torch

from torchmix.cluster import Cluster
from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.errors import MAX_MEMORY_GB, InputError
from torchmix.imaging.chunks import chunk_size, image_in_chunks
from torchmix.imaging.classical import TOLERANCE, Solver
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid, nearest_cells
from torchmix.imaging.image import Image, stacked_images
from torchmix.imaging.sizes import checked_grid, checked_plan
from torchmix.imaging.weightings import MLIKES, weighting_of
from torchmix.methods.estimator import Estimator
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.model.scene import scene_of
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture, standalone


def mlikes(
    capture: Capture,
    grid: Grid | Dictionary | None = None,
    outer: int = MLIKES.outer,
    inner: int = MLIKES.inner,
    tol: float = TOLERANCE,
    *,
    snapshots: bool = False,
    off_grid: bool = False,
    nesterov: bool = True,
    exact: bool | None = None,
    max_memory_gb: float = MAX_MEMORY_GB,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Image:
    """The paper's sparse image: LIKES if every receiver is precise, 1bLIKES if none is. `image` has the arguments."""
    return image(
        capture,
        MLIKES.name,
        grid,
        outer,
        inner,
        tol,
        snapshots=snapshots,
        off_grid=off_grid,
        nesterov=nesterov,
        exact=exact,
        max_memory_gb=max_memory_gb,
        workers=workers,
        cluster=cluster,
        progress=progress,
    )


@without_autocast()
def image(
    capture: Capture,
    method: str = "mlikes",
    grid: Grid | Dictionary | None = None,
    outer: int | None = None,
    inner: int | None = None,
    tol: float = TOLERANCE,
    *,
    snapshots: bool = False,
    off_grid: bool = False,
    nesterov: bool = True,
    exact: bool | None = None,
    max_memory_gb: float = MAX_MEMORY_GB,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Image:
    """An image of each range bin, for any ADCs. It records no gradients; `UnrolledMLIKES` and `nn` do.

    Args:
        method: "mlikes", "spice", "slim" or "iaa".
        grid: a `Grid` or a `Dictionary`; `Grid.for_radar(capture.radar)` by default.
        outer, inner: the most outer iterations, and the inner iterations in each. Each method has its own defaults.
        tol: stop when an outer iteration changes the atoms' powers by less than this share of their norm.
        snapshots: the elements of the last batch axis share their powers and noise levels, and keep their amplitudes.
        off_grid: fit the point targets without a grid first, image what they leave, and put each in its nearest cell.
            `noise` and `objective` are then those of that rest.
        nesterov: extrapolate the inner iterations. Without it the objective cannot rise, except that of IAA.
        exact: by default, true for a periodic code, and for others up to 2048 samples per batch element. Larger
            problems approximate the early iterations.
        max_memory_gb: refuse a problem whose work for one element, or whose result, would need more.
        workers, cluster: local processes, or a Dask `Client` or address, for the elements of a batch.
    """
    weighting = weighting_of(method)
    grid = checked_grid(grid, capture.radar, weighting.title)
    refuse_derivatives(weighting.name, "use UnrolledMLIKES", capture, capture.radar, grid)
    if snapshots and not capture.batch_shape:
        raise InputError(
            "snapshots lie along the last batch axis, but the capture has none: give (snapshot, rx, pulse)"
        )
    if off_grid and (snapshots or isinstance(grid, Dictionary)):
        raise InputError("off_grid fits plane waves to each element alone, so it takes no snapshots and no dictionary")
    plan = checked_plan(capture, grid, exact, max_memory_gb, capture.batch_shape[-1] if snapshots else 1)
    weighting = replace(
        weighting, outer=weighting.outer if outer is None else outer, inner=weighting.inner if inner is None else inner
    )
    portable = Dictionary(grid.atoms.detach().cpu()) if cluster and isinstance(grid, Dictionary) else grid
    solver = Solver(portable, plan, weighting, tol, nesterov, snapshots)
    run = partial(image_in_chunks, max_memory_gb=max_memory_gb, workers=workers, cluster=cluster, progress=progress)
    if not off_grid:
        return replace(run(capture, solver, solver.batch, chunk_size(capture, solver, max_memory_gb)), grid=grid)
    estimator = make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE, max_memory_gb=max_memory_gb)
    return run(capture, solver, partial(_off_grid, estimator, solver), 1)


@torch.inference_mode()
def _off_grid(estimator: Estimator, solver: Solver, chunk: Capture, progress: bool = False) -> Image:
    """For a chunk of one. Extended targets, suspects and whatever else is no sure point are left to the image."""
    ((_, result),) = run_jobs(estimator, lambda _: standalone(chunk[0]), [0], workers=1)
    if not (points := [target for target in result.targets if not target.extended]):
        return solver.batch(chunk, progress=progress)
    grid = solver.grid
    assert isinstance(grid, Grid)
    scene = scene_of(points)
    rest = solver.one(chunk[0], scene.echo(chunk.radar).to(chunk.samples), progress)
    cells, is_shown = nearest_cells(grid, scene)
    # Points that share a cell add their powers, since their phases are those of other places.
    power = scene.angle.new_zeros(rest.amplitude.numel())
    power.index_put_((cells,), scene.amplitude.abs().square() * is_shown, accumulate=True)
    phase = torch.zeros_like(power)
    for k in range(len(points))[::-1]:
        phase[cells[k]] = scene.amplitude[k].angle()
    amplitude = rest.amplitude + torch.polar(power.sqrt(), phase).view(grid.shape).to(rest.amplitude)
    status = rest.status if result.status == Status.CONVERGED else result.status
    return stacked_images([replace(rest, amplitude=amplitude, status=status)])
