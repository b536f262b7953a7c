"""Imaging a whole batch, in chunks that suit the device, on all cores or on a cluster."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch

from torchmix.cluster import Cluster
from torchmix.errors import require_memory
from torchmix.imaging.classical import Solver
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, status_array
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.progress import progress_bar
from torchmix.receiver.batching import elements_at
from torchmix.receiver.capture import Capture, standalone
from torchmix.threads import one_thread

_CPU_CHUNK_BYTES = 1.1e8  # of the plan's estimate; beyond it the cache is lost, and so is what a batch gains
_MOST_SERIAL_BLOCK = 16  # samples in a loop; such small products are quicker on one thread
_MOST_BATCHED_DENSE_SAMPLES = 128  # on the CPU; larger images gain more from dropping their own dead atoms


def chunk_size(capture: Capture, solver: Solver, max_memory_gb: float) -> int:
    """How many images are solved together. It must not depend on the workers, or the last bits would."""
    plan, on_cpu = solver.plan, capture.samples.is_cpu
    is_dense = isinstance(solver.grid, Grid) and not plan.period
    if not plan.exact or (on_cpu and is_dense and capture.present.numel() > _MOST_BATCHED_DENSE_SAMPLES):
        return 1
    budget = min(max_memory_gb * 1e9 - plan.shared_bytes, _CPU_CHUNK_BYTES if on_cpu else math.inf)
    return max(1, int(min(budget / plan.element_bytes, capture.samples.numel())))


def image_in_chunks(
    capture: Capture,
    solver: Solver,
    work: Callable[..., Image],
    size: int,
    *,
    max_memory_gb: float,
    workers: int | None,
    cluster: "Cluster | None",
    progress: bool,
) -> Image:
    """By `work`, which takes a chunk and `progress` as `Solver.batch` does. Unusable elements get NaN."""
    batch, grid, real = capture.batch_shape, solver.grid, capture.samples.real
    shared = batch[len(batch) - solver.snapshots :]
    count = math.prod(batch) // math.prod(shared)
    result_bytes = math.prod(batch) * math.prod(grid.shape) * capture.samples.element_size()
    require_memory(
        f"{math.prod(batch)} images", result_bytes, max_memory_gb, "image fewer bins at a time, or raise max_memory_gb"
    )
    fields = {
        "amplitude": capture.samples.new_full((count, *shared, *grid.shape), torch.nan),
        "noise": real.new_full((count, *shared, 2), torch.nan),
        "objective": real.new_full((count, *shared, solver.weighting.outer + 1), torch.nan),
        "relative_amplitude": real.new_zeros((count, *shared), dtype=torch.bool),
    }
    statuses = np.ravel(status_array([Status.INVALID_INPUT] * math.prod(batch), (-1,))).reshape(count, *shared)
    usable = capture.usable().view(count, -1).all(1).cpu().nonzero()[:, 0]
    pieces = math.ceil(len(usable) / size)
    pieces += real.is_cpu and pieces % 2 and size / 8 < len(usable) > pieces  # so that two cores end together
    chunks = usable.tensor_split(pieces) if pieces else ()

    def job(key: int) -> Capture:
        return standalone(elements_at(capture, chunks[key], len(shared)), "cpu" if cluster else None)

    is_alone = len(chunks) == 1 and cluster is None and (count == 1 or not real.is_cpu)
    if is_alone:  # it may use every thread
        is_small = 0 < solver.plan.period * capture.radar.receivers <= _MOST_SERIAL_BLOCK
        with one_thread() if is_small else nullcontext():
            results = iter([(0, work(job(0), progress=progress))])
    else:
        workers = workers if real.is_cpu else 1
        results = run_jobs(work, job, range(len(chunks)), workers=workers, cluster=cluster, prefer_threads=size > 1)
    with progress_bar(None, "imaging" if progress and not is_alone else None, len(usable)) as bar:
        for key, part in results:
            for name, values in fields.items():
                values.index_copy_(0, chunks[key].to(real.device), getattr(part, name).to(real.device))
            statuses[chunks[key].numpy()] = part.status
            bar.update(len(chunks[key]))
    amplitude, noise, objective, relative = (x.view((*batch, *x.shape[1 + len(shared) :])) for x in fields.values())
    image = Image(amplitude, grid, noise, objective, statuses.reshape(batch)[()], relative, not solver.plan.exact)
    return replace(image, radar=capture.radar, method=solver.weighting.name, snapshots=solver.snapshots)
