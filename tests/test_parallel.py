import os
import signal
import time
from functools import partial

import pytest
import torch

import torchmix as tm
from tests.helpers import record, scattered, small_radar
from torchmix.parallel import run_jobs

FRAME = record(noise_std=torch.linspace(0.05, 0.5, 7))
SCENARIO = scattered(2, 10, 10, (0, 1), small_radar())


@pytest.fixture(scope="module")
def cluster():
    import dask
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as running,
    ):
        yield running.scheduler_address


@pytest.fixture(params=["workers", "cluster"])
def where(request):
    return {"workers": 2} if request.param == "workers" else {"cluster": request.getfixturevalue("cluster")}


def test_results_do_not_depend_on_where_they_are_computed(where):
    assert tm.estimate(FRAME, **where) == tm.estimate(FRAME, workers=1)
    assert tm.monte_carlo(SCENARIO, 5, **where) == tm.monte_carlo(SCENARIO, 5, workers=1)
    assert torch.equal(tm.mlikes(FRAME, outer=2, **where).amplitude, tm.mlikes(FRAME, outer=2, workers=1).amplitude)


def test_a_killed_worker_loses_nothing(where, tmp_path):
    def square_or_die(marker, number):
        if number == 5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.01)
        return number**2

    results = list(run_jobs(partial(square_or_die, tmp_path / "died"), int, range(12), **where))
    assert (tmp_path / "died").exists() and sorted(results) == [(n, n**2) for n in range(12)]


def test_only_a_few_jobs_exist_at_once(where):
    made = []
    results = run_jobs(time.sleep, lambda key: made.append(key) or 0.05, range(1000), **where)
    next(results)
    assert len(made) < 50
    results.close()
