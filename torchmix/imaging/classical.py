"""Classical mLIKES: the loop around the steps, and its stopping rule."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchmix.cluster import Cluster
from torchmix.derivatives import without_autocast
from torchmix.errors import InputError, require_count, require_memory
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, status_array
from torchmix.imaging.problem import MAX_EXACT_SAMPLES, Problem, memory_needed
from torchmix.imaging.steps import Start
from torchmix.model.radar import require_range_bins
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.progress import progress_bar
from torchmix.receiver.capture import Capture, standalone

OUTER, INNER, TOLERANCE = 50, 10, 1e-4  # the paper's limits and stopping rule


@without_autocast()
def image_each(
    capture: Capture,
    grid: Grid | None,
    solver: Callable[..., Image],
    *,
    outer: int,
    inner: int,
    tol: float,
    nesterov: bool,
    exact: bool | None,
    max_memory_gb: float,
    workers: int | None,
    cluster: "Cluster | None",
    progress: bool,
) -> Image:
    """The images of a batch, by a solver that takes the arguments of `solve_one`. `mlikes` explains the others."""
    require_count("outer", outer)
    require_count("inner", inner)
    if not tol >= 0:
        raise InputError(f"tol must not be negative, but is {tol}")
    grid = grid or Grid.for_radar(capture.radar)
    exact = check_size(capture, grid, exact, max_memory_gb)
    batch, count = capture.batch_shape, math.prod(capture.batch_shape)
    size = count * math.prod(grid.shape) * capture.samples.element_size()
    require_memory(f"{count} images", size, max_memory_gb, "image fewer bins at a time, or raise max_memory_gb")
    solve = partial(solver, grid=grid, outer=outer, inner=inner, tol=tol, nesterov=nesterov, exact=exact)

    real = capture.samples.real
    amplitude = capture.samples.new_full((count, *grid.shape), torch.nan)
    noise, objective = real.new_full((count, 2), torch.nan), real.new_full((count, outer + 1), torch.nan)
    relative, statuses = real.new_zeros(count, dtype=torch.bool), [Status.INVALID_INPUT] * count
    usable = capture.usable().flatten().nonzero()[:, 0].tolist()
    if count == 1 and cluster is None:  # one image may use every thread
        results = iter([(key, solve(capture.element(key), progress=progress)) for key in usable])
    else:
        workers = workers if real.is_cpu else 1
        label = "imaging" if progress else None
        results = run_jobs(
            solve,
            lambda key: standalone(capture.element(key), "cpu" if cluster else None),
            usable,
            workers=workers,
            cluster=cluster,
            progress=label,
        )
    for key, image in results:
        amplitude[key], noise[key], objective[key] = image.amplitude, image.noise, image.objective
        relative[key], statuses[key] = image.relative_amplitude, Status(str(image.status))
    return Image(
        amplitude=amplitude.view(*batch, *grid.shape),
        grid=grid,
        noise=noise.view(*batch, -1),
        objective=objective.view(*batch, -1),
        status=status_array(statuses, batch),
        relative_amplitude=relative.view(batch),
        approximate=not exact,
    )


def check_size(capture: Capture, grid: Grid, exact: bool | None, max_memory_gb: float) -> bool:
    """Refuse a problem that is too large or whose grid does not fit. Returns whether it is solved exactly."""
    require_range_bins(capture.radar, "mLIKES")
    receivers, pulses = capture.samples.shape[-2:]
    grid.require_pulses(pulses)
    if exact is None:
        exact = receivers * pulses <= MAX_EXACT_SAMPLES and memory_needed(capture, grid, True) <= max_memory_gb * 1e9
    what = f"mLIKES on {receivers} receivers x {pulses} pulses and {grid}"
    advice = "use fewer pulses or a coarser grid, or raise max_memory_gb"
    require_memory(what, memory_needed(capture, grid, exact), max_memory_gb, advice)
    return exact


@torch.inference_mode()
def solve_one(
    capture: Capture,
    grid: Grid,
    *,
    outer: int = OUTER,
    inner: int = INNER,
    tol: float = TOLERANCE,
    nesterov: bool = True,
    exact: bool = True,
    start: Start = Start(),  # noqa: B008
    progress: bool = False,
    known: Tensor | None = None,
) -> Image:
    """mLIKES on an unbatched capture, less any known echo. The host waits only between outer iterations."""
    problem = Problem(capture, grid, exact, known)
    steps = problem.steps
    state = steps.start(start)
    factorize = problem.cheapest(state.power, None)
    # The image of mere noise dies away, and would never settle against its own norm.
    least_norm = 0.0 if known is None else 1 / float(problem.dictionary.sample_power.mean())
    objective, status, change = [], Status.MAX_ITERATIONS, math.inf
    for iteration in progress_bar(range(outer + 1), "mLIKES" if progress else None, outer + 1):
        covariance = factorize(state.power, steps.row_variance(state))
        objective.append(state.fit + covariance.log_det())
        if not objective[-1].isfinite():
            status = Status.NON_FINITE
        elif change < tol:
            status = Status.CONVERGED
        if status != Status.MAX_ITERATIONS or iteration == outer:
            break
        weights = covariance.weights()
        factorize = problem.cheapest(state.power, weights.atoms)
        before, state = state.power, steps.outer(state, weights, covariance, factorize, [0.0] * (inner - 1), nesterov)
        change = float((state.power - before).norm() / before.norm().clamp_min(least_norm))
    return problem.image(state, objective + objective[-1:] * (outer + 1 - len(objective)), status)
