"""The one way that independent jobs run: in this process, on local workers or on a Dask cluster.

Each operation of a job gets one thread, wherever it runs, because the order of a threaded sum changes its last bits. A
job that has the machine to itself spreads its own fixed blocks over the cores instead, with `map_blocks`.
"""

import gc
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import joblib
import torch
from tqdm import tqdm

from torchmix.cluster import Cluster, on_cluster
from torchmix.errors import WorkersLost, require_count
from torchmix.progress import progress_bar, steps_on
from torchmix.threads import one_thread

_POOL_START_SECONDS = 3.0  # new workers must import torch; shorter work stays in this process
_MAX_POOL_LOSSES = 3
_MAX_THREADS = 4  # more would wait for the interpreter's lock
_pool_is_warm = False
_spare_cores: ContextVar[ThreadPoolExecutor | None] = ContextVar("spare_cores", default=None)
Block = TypeVar("Block")
Outcome = TypeVar("Outcome")


def run_jobs(
    work: Callable[[Any], Any],
    job: Callable[[int], Any],
    keys: Sequence[int],
    *,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: str | None = None,
    prefer_threads: bool = False,
) -> Iterator[tuple[int, Any]]:
    """Yield `(key, work(job(key)))` once for each key, as they finish. Only a few jobs exist at any time.

    Args:
        workers: local processes. By default all cores, if there is enough work to repay starting them.
        cluster: a Dask `Client`, or the address of a running scheduler, to use in their place.
        progress: the label of a progress bar on standard error.
        prefer_threads: the work is mostly large operations on tensors, so by default a few cores take threads, which
            start at once and share their memory.
    """
    if workers is not None:
        require_count("workers", workers)
    with progress_bar(None, progress, len(keys)) as bar:
        if cluster:
            results = on_cluster(partial(_run, work), job, keys, cluster)
        elif prefer_threads and workers is None and 1 < joblib.cpu_count() <= _MAX_THREADS:
            results = _on_threads(work, job, keys, joblib.cpu_count())
        else:
            results = _locally(work, job, keys, workers, bar)
        with closing(results):
            for result in results:
                bar.update()
                yield result


def map_blocks(work: Callable[[Block], Outcome], blocks: Iterable[Block]) -> list[Outcome]:
    """In order, and on threads if the running job has cores to spare. The work must need no gradients."""
    threads, blocks = _spare_cores.get(), list(blocks)
    if threads is None or len(blocks) < 2:  # the pool's own threads have none to spare
        return list(map(work, blocks))
    return list(threads.map(torch.inference_mode(torch.is_inference_mode_enabled())(one_thread()(work)), blocks))


def _run(work: Callable[[Any], Any], key: int, argument: Any, cores: int = 1) -> tuple[int, Any]:
    with one_thread(), ThreadPoolExecutor(cores) as threads:
        token = _spare_cores.set(threads if cores > 1 else None)
        try:
            return key, work(argument)
        finally:
            _spare_cores.reset(token)


def _locally(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], workers: int | None, bar: tqdm
) -> Generator[tuple[int, Any], None, None]:
    count = workers or joblib.cpu_count()
    started = time.perf_counter()
    for done, key in enumerate(keys):
        elapsed, left = time.perf_counter() - started, len(keys) - done
        ahead = elapsed / max(done, 1) * left
        pays = _pool_is_warm or (elapsed > 0.3 and ahead > _POOL_START_SECONDS)
        if count > 1 and left > 1 and (workers or pays):
            yield from _on_pool(work, job, keys[done:], count)
            return
        with steps_on(bar):
            result = _run(work, key, job(key), count)
        yield result


def _on_threads(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], count: int
) -> Generator[tuple[int, Any], None, None]:
    with ThreadPoolExecutor(count) as threads:
        waiting = deque[Future[tuple[int, Any]]]()
        try:
            for key in keys:
                waiting.append(threads.submit(_run, work, key, job(key)))
                if len(waiting) > 2 * count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            threads.shutdown(cancel_futures=True)


def _on_pool(
    work: Callable[[Any], Any], job: Callable[[int], Any], keys: Sequence[int], workers: int
) -> Iterator[tuple[int, Any]]:
    global _pool_is_warm
    _pool_is_warm = True
    pending, losses = dict.fromkeys(keys), 0
    while pending:
        pool = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", max_nbytes=None)
        try:
            for key, result in pool(
                joblib.delayed(_run_for)(os.getpid(), work, key, job(key)) for key in list(pending)
            ):
                del pending[key]
                losses = 0
                yield key, result
        except BrokenProcessPool as error:
            losses += 1
            if losses == _MAX_POOL_LOSSES:
                raise WorkersLost("workers keep dying, perhaps for lack of memory; try fewer workers") from error


def _run_for(parent: int, work: Callable[[Any], Any], key: int, argument: Any) -> tuple[int, Any]:
    if os.getpid() != parent:
        _follow(parent)
    return _run(work, key, argument)


@cache
def _follow(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it however that ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    gc.freeze()  # without psutil the pool collects garbage every second, and would go through all of torch each time
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere the parent may be a launcher, and its number stays after it has ended
        threading.Thread(target=watch, daemon=True).start()
