"""Running jobs on a Dask cluster, which may grow, shrink or vanish meanwhile."""

import math
import queue
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias

from torchmix.errors import InputError, WorkersLost

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "str | Client"
_POLL_SECONDS = 1.0
_JOBS_PER_THREAD = 4  # in flight, so that no worker waits for the next


def on_cluster(
    run: Callable[[int, Any], Any], job: Callable[[int], Any], keys: Sequence[int], cluster: Cluster
) -> Generator[Any, None, None]:
    """Yield `run(key, job(key))` for each key, as they finish."""
    with _connected(cluster) as client:
        from distributed import KilledWorker

        waiting, running, finished = iter(keys), set[Any](), queue.SimpleQueue[Any]()
        threads, polled, address = -1, -math.inf, getattr(client.scheduler, "address", cluster)
        try:
            while True:
                if time.monotonic() > polled + _POLL_SECONDS:
                    before, threads, polled = threads, sum(client.nthreads().values()), time.monotonic()
                    if before and not threads:
                        warnings.warn(f"the Dask scheduler at {address} has no workers; waiting for one", stacklevel=2)
                for key in islice(waiting, max(_JOBS_PER_THREAD * max(threads, 4) - len(running), 0)):
                    running.add(future := client.submit(run, key, job(key), pure=False))
                    future.add_done_callback(finished.put)
                if not running:
                    return
                with suppress(queue.Empty):
                    running.remove(future := finished.get(timeout=_POLL_SECONDS))
                    yield future.result()
        except KilledWorker as error:
            raise WorkersLost("a job keeps killing its workers, perhaps for lack of memory") from error
        except Exception as error:
            if isinstance(error, CancelledError) or not _answers(client):
                raise WorkersLost(f"lost the Dask scheduler at {address}, or it cancelled the work") from error
            raise
        finally:
            for future in running:
                future.release()


@contextmanager
def _connected(cluster: Cluster) -> Iterator["Client"]:
    """A client that the user gave stays open."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("a cluster needs Dask: pip install distributed") from error
    if isinstance(cluster, distributed.Client):
        if cluster.status != "running":
            raise InputError(f"the Dask client is {cluster.status}")
        yield cluster
        return
    try:
        client = distributed.Client(cluster, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {cluster}: {error}") from error
    with client:
        yield client


def _answers(client: "Client") -> bool:
    with suppress(Exception):
        return client.status == "running" and client.nthreads() is not None
    return False
