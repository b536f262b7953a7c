"""The one way that independent jobs run: in this process, on local workers or on a Dask cluster.

Each operation of a job gets one thread, wherever it runs, because the order of a threaded sum changes its last bits. A
job that has the machine to itself spreads its own fixed blocks over the cores instead, with `map_blocks`.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import ContextVar
from itertools import islice
from typing import Any, TypeVar

import joblib
import torch
from tqdm import tqdm

from torchmix.errors import InputError, require_count

_POOL_START_SECONDS = 3.0  # new workers must import torch; shorter work stays in this process
_MAX_POOL_LOSSES = 3
_pool_is_warm = False
_spare_cores: ContextVar[ThreadPoolExecutor | None] = ContextVar("spare_cores", default=None)
Block, Outcome = TypeVar("Block"), TypeVar("Outcome")


def run_jobs(
    work: Callable[[Any], Any],
    job: Callable[[int], Any],
    keys: Sequence[int],
    *,
    workers: int | None = None,
    cluster: str | None = None,
    progress: str | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield `(key, work(job(key)))` once for each key, as they finish. Only a few jobs exist at any time.

    Args:
        workers: local processes. By default all cores, if there is enough work to repay starting them.
        cluster: the address of a running Dask scheduler, to use in their place.
        progress: the label of a progress bar on standard error.
    """
    if workers is not None:
        require_count("workers", workers)
    results = _on_cluster(work, job, keys, cluster) if cluster else _locally(work, job, keys, workers)
    yield from tqdm(results, desc=progress, total=len(keys), disable=None if progress else True, leave=False)


def map_blocks(work: Callable[[Block], Outcome], blocks: Iterable[Block]) -> list[Outcome]:
    """In order, and on threads if the running job has cores to spare. The work must need no gradients."""
    threads, blocks = _spare_cores.get(), list(blocks)
    if threads is None or len(blocks) < 2:
        return list(map(work, blocks))
    return list(threads.map(torch.inference_mode(torch.is_inference_mode_enabled())(work), blocks))


def _run(work: Callable[[Any], Any], key: int, argument: Any, cores: int = 1) -> tuple[int, Any]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(cores, initializer=torch.set_num_threads, initargs=(1,)) as threads:
            token = _spare_cores.set(threads if cores > 1 else None)
            try:
                return key, work(argument)
            finally:
                _spare_cores.reset(token)
    finally:
        torch.set_num_threads(before)


def _locally(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], workers: int | None
) -> Iterator[tuple[int, Any]]:
    count = workers or joblib.cpu_count()
    started = time.perf_counter()
    for done, key in enumerate(keys):
        elapsed, left = time.perf_counter() - started, len(keys) - done
        ahead = elapsed / max(done, 1) * left
        pays = _pool_is_warm or (elapsed > 0.3 and ahead > _POOL_START_SECONDS)
        if count > 1 and left > 1 and (workers or pays):
            yield from _on_pool(work, job, keys[done:], count)
            return
        yield _run(work, key, job(key), count)


def _on_pool(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], workers: int
) -> Iterator[tuple[int, Any]]:
    global _pool_is_warm
    _pool_is_warm = True
    pending, losses = dict.fromkeys(keys), 0
    while pending:
        pool = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", max_nbytes=None, batch_size=1)
        try:
            for key, result in pool(joblib.delayed(_run)(work, key, job(key)) for key in list(pending)):
                del pending[key]
                losses = 0
                yield key, result
        except BrokenProcessPool as error:
            losses += 1
            if losses == _MAX_POOL_LOSSES:
                raise RuntimeError("workers keep dying, perhaps for lack of memory; try fewer workers") from error


def _on_cluster(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], address: str
) -> Iterator[tuple[int, Any]]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask: pip install distributed") from error
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        futures = (client.submit(_run, work, key, job(key), pure=False) for key in keys)
        window = 4 * max(sum(client.nthreads().values()), 4)
        running = distributed.as_completed(list(islice(futures, window)), loop=client.loop)
        for future in running:
            running.update(list(islice(futures, 1)))
            yield future.result()
