import multiprocessing
import os
import signal
import threading
import time
from functools import partial
from itertools import islice
from pathlib import Path

import pytest
import torch

import torchmix as tm
from tests.children import Child, in_place_of_spawn
from tests.helpers import record, scattered, small_radar
from torchmix.errors import WorkersLost
from torchmix.fitting import gram
from torchmix.parallel import run_jobs
from torchmix.studies import monte_carlo

FRAME = record(noise_std=torch.linspace(0.05, 0.5, 7))
SCENARIO = scattered(2, 10, 10, (0, 1), small_radar())


@pytest.fixture(scope="module")
def cluster():
    import dask
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        in_place_of_spawn(),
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


def test_by_default_slow_jobs_move_to_a_worker_for_each_core(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr("torchmix.parallel._POOL_START_SECONDS", 0)
    monkeypatch.setattr("torchmix.parallel._pool_is_warm", False)
    places = dict(run_jobs(lambda seconds: time.sleep(seconds) or os.getpid(), lambda key: 0.4 * (key == 0), range(4)))
    assert [places[key] == os.getpid() for key in range(4)] == [True, False, False, False]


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


def test_a_client_is_taken_and_stays_open(cluster):
    from distributed import Client

    with Client(cluster, set_as_default=False) as client:
        assert tm.estimate(FRAME, cluster=client) == tm.estimate(FRAME, workers=1) and client.status == "running"


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_may_start_empty_and_grow_and_its_loss_is_named():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=12, processes=False, **loopback) as empty,
        Client(empty.scheduler_address, timeout=1, set_as_default=False) as client,
    ):
        made = []
        results = run_jobs(time.sleep, lambda key: made.append(key) or 0.2, range(10**4), cluster=client)
        threading.Timer(0.3, empty.scale, [1]).start()
        with pytest.warns(UserWarning, match="no workers"):
            next(results)
        assert any(len(made) - done >= 48 for done, _ in enumerate(islice(results, 200), 1))
        empty.sync(empty.scheduler.close)
        with pytest.raises(WorkersLost, match="lost the Dask scheduler"):
            list(results)


def test_a_raw_frame_is_the_same_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(gram, "BLOCK_ENTRIES", 1 << 10)
    radar = small_radar(waveform=tm.fast_time_code("m-sequence", 63), sample_rate_hz=1e9, pulse_interval_s=1e-5)
    frame = scattered(4, 20, 0, (0, 1), radar).trial(0)
    alone = tm.estimate(frame, workers=1)
    assert len(alone.targets) == 4 and alone == tm.estimate(frame, workers=2) == tm.estimate(frame, workers=5)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_workers_end_with_their_study_even_if_it_is_killed(cli):
    line = "study scene.yaml --trials 100000 --workers 2 --out out"
    script = f"""
from joblib.externals.loky.backend.context import set_start_method
from torchmix.cli.main import main
set_start_method("fork")  # so the workers start at once, and inherit the pipe
main({line.split()})
"""
    listening, held = multiprocessing.Pipe(duplex=False)
    run = Child(target=exec, args=(script, {"held": held}))
    run.start()
    held.close()
    while run.is_alive() and len(list(Path("out").glob("trials/*.json"))) < 20:
        time.sleep(0.1)
    run.kill()
    assert listening.poll(60)  # the pipe closes only when the last worker has gone
    run.join()
    assert run.exitcode == -signal.SIGKILL


def test_sigterm_ends_a_study_with_its_status_and_its_trials_kept(cli, monkeypatch):
    def trial(*args, real=monte_carlo._trial):
        return signal.raise_signal(signal.SIGTERM) if args[-1] == 2 else real(*args)

    monkeypatch.setattr(monte_carlo, "_trial", trial)
    run = cli("study scene.yaml --workers 1 --out out")
    assert run.code == 143 and "the same command goes on" in run.err and len(list(Path("out/trials").iterdir())) == 2
