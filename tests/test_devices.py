"""With meta as the default device, a tensor that does not follow its inputs cannot be combined with them."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import default_collate

import torchmix as tm
from tests.helpers import SCENE, mask, places, record, relative_error, small_radar
from torchmix import parallel
from torchmix.imaging import forms, live, problem
from torchmix.imaging.classical import Solver
from torchmix.imaging.sizes import plan_for
from torchmix.imaging.weightings import MLIKES, Start
from torchmix.methods import frames
from torchmix.model.steering import Steering

GRID = tm.Grid.even_in_sine(16, 32)
ADC = tm.MixedQuantizer(mask([0]), tm.level_thresholds(small_radar(), 2.0))
SECTOR = tm.Grid(np.linspace(0, 0.6, 6), 16)
DICTIONARY = tm.Dictionary(np.random.default_rng(0).normal(size=(4, 16, 30)))
TDM = tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 64))
CALLS = {
    "mlikes": lambda capture: tm.mlikes(capture, GRID, 12).amplitude,
    "periodic code": lambda capture: tm.mlikes(periodic(capture), outer=3).amplitude,
    "slim": lambda capture: tm.image(capture, "slim", GRID, 3, 2).amplitude,
    "spice": lambda capture: tm.image(capture, "spice", GRID, 3, 2).amplitude,
    "iaa": lambda capture: tm.image(capture, "iaa", GRID, 3, 2).amplitude,
    "dictionary": lambda capture: tm.mlikes(capture, DICTIONARY, 3, 2).amplitude,
    "snapshots": lambda capture: tm.mlikes(default_collate([capture] * 2), GRID, 3, 2, snapshots=True).amplitude,
    "sector": lambda capture: tm.mlikes(capture, SECTOR, 3, 2).amplitude,
    "peaks": lambda capture: tm.mlikes(capture, GRID, 3, 2).peaks(2).angle,
    "approximate": lambda capture: tm.mlikes(capture, GRID, 3, 2, exact=False).amplitude,
    "off grid": lambda capture: tm.mlikes(capture, GRID, 3, 2, off_grid=True).amplitude,
    "prediction": tm.predict_thresholds,
    "matched filter": lambda capture: tm.matched_filter(capture).amplitude,
    "ml": lambda capture: places(tm.estimate(capture)),
    "mlikes-relax": lambda capture: places(tm.estimate(capture, "mlikes-relax", grid=GRID)),
    "crb": lambda capture: tm.crb(capture.radar, on(capture.samples.device), ADC, 0.1).matrix,
    "simulate": lambda capture: tm.simulate(capture.radar, on(capture.samples.device), ADC, 0.1).samples,
}


def periodic(capture):
    samples, thresholds = (x.repeat(1, 4) for x in (capture.samples, capture.thresholds))
    return tm.Capture(TDM, samples, capture.high_precision, thresholds)


def on(device):
    return tm.Scene(SCENE.angle.to(device), SCENE.doppler, SCENE.amplitude)


@pytest.mark.parametrize("precise", [(0,), ()])
@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_on_the_default_device(name, precise, monkeypatch):
    monkeypatch.setattr(forms, "MAX_LIVE_ATOMS", 40)
    capture = record(precise=precise, noise_std=0.2)
    with torch.device("meta"):
        result = CALLS[name](capture)
    assert np.array_equal(result, CALLS[name](capture))


@pytest.mark.parametrize("precise", [(1,), (), (0, 1, 2, 3)])
@pytest.mark.parametrize("radar", [small_radar(), TDM], ids=["dense", "Toeplitz"])
def test_the_iterations_run_on_a_device_whose_values_cannot_be_read(precise, radar):
    capture = record(radar, precise, noise_std=torch.tensor([0.1, 0.2])).to("meta")
    net = tm.UnrolledMLIKES(radar, tm.Grid.even_in_sine(16, 2 * radar.pulses), 2, 2, learnable=True).to("meta")
    image = net(capture)
    image.amplitude.abs().sum().backward()
    assert image.amplitude.is_meta and image.amplitude.shape == (2, 16, 2 * radar.pulses) and net.log_start.grad.is_meta


def test_the_live_atoms_inner_loop_never_reads_a_value():
    capture = record().to("meta")
    task = problem.Problem(capture, GRID, plan_for(capture, GRID))
    split = live.Split(task.atoms, task.likelihood.precise, task.likelihood.present)
    form = forms.Direct(partial(live.LiveCovariance, live.LiveAtoms(task.atoms, torch.arange(9, device="meta"), split)))
    state = task.steps.start(Start())
    covariance = form.factorize(state.power, task.steps.sample_variance(state))
    state = task.steps.outer(state, covariance.weights(), form.solver(covariance), [0.0], True)
    assert state.power.is_meta and state.power.shape == (16 * 32,)


class Readbacks(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.__name__.startswith(("_local_scalar_dense", "nonzero", "item", "is_nonzero"))
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("radar", [small_radar(), TDM], ids=["dense", "Toeplitz"])
def test_the_waits_on_the_host_do_not_grow_with_the_batch(radar):
    counts, grid = [], tm.Grid.even_in_sine(16, 64)
    for bins in (2, 12):
        batch = default_collate([record(radar, noise_std=0.2)] * bins)
        with Readbacks() as mode:
            Solver(grid, plan_for(batch, grid), replace(MLIKES, outer=3, inner=3)).batch(batch)
        counts.append(mode.count)
    assert 0 < counts[1] <= counts[0]


def test_the_bound_and_the_simulation_follow_the_scene_to_its_device():
    assert tm.crb(small_radar(), on("meta"), ADC, 0.1).angle_std.is_meta
    assert tm.simulate(small_radar(), on("meta"), ADC, 0.1).samples.is_meta


def test_gains_on_one_device_apply_to_a_capture_that_has_gains_on_another():
    capture = tm.Calibration(torch.ones(2) + 0j, torch.full((4,), 2) + 0j).apply(record())
    gains = tm.Calibration(torch.ones(2) + 0j, torch.ones(4, device="meta") + 0j)
    capture.radar.rx_phases = capture.radar.rx_phases.to("meta")
    assert gains.apply(capture).rx_scales.is_meta


class UnrepeatableOperations(TorchDispatchMode):
    """Those that deterministic mode refuses on CUDA, or whose sums have no fixed order there."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__
        assert not name.startswith(("put", "median.dim", "nanmedian.dim", "kthvalue")), name
        assert not name.startswith("index_add") or len(args[2].unique()) == len(args[2])
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("name", CALLS)
def test_deterministic_mode_gives_the_same_result_and_no_sum_lacks_an_order(name):
    capture = record(precise=(0, 1), noise_std=0.2)
    expected = CALLS[name](capture)
    torch.use_deterministic_algorithms(True)
    try:
        with UnrepeatableOperations():
            assert np.allclose(CALLS[name](capture), expected, rtol=1e-6, atol=1e-9)
    finally:
        torch.use_deterministic_algorithms(False)


def test_the_approximate_inner_iterations_upload_nothing(monkeypatch):
    made, split = [], problem.Split
    monkeypatch.setattr(forms, "MAX_LIVE_ATOMS", 40)
    monkeypatch.setattr(problem, "Split", lambda *arguments: made.append(1) or split(*arguments))
    assert CALLS["approximate"](record()).isfinite().all() and made == [1]


@pytest.mark.parametrize("name", ["mlikes", "ml", "crb", "prediction"])
def test_tf32_is_off_inside_the_solvers_and_bounds_and_comes_back(name, monkeypatch):
    seen, factors, capture = set(), Steering._phasors, record()
    monkeypatch.setattr(Steering, "_phasors", lambda *a: seen.add(torch.get_float32_matmul_precision()) or factors(*a))
    torch.set_float32_matmul_precision("high")
    try:
        CALLS[name](capture)
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_what_goes_to_a_cluster_is_on_the_cpu(monkeypatch):
    devices = []
    monkeypatch.setattr(frames, "standalone", lambda capture, device: devices.append(device) or capture)
    monkeypatch.setattr(parallel, "on_cluster", lambda run, job, keys, _: (run(key, job(key)) for key in keys))
    tm.estimate(record(), cluster="elsewhere")
    assert devices == ["cpu"]


def test_overlapping_jobs_in_two_threads_leave_the_number_of_threads_as_it_was():
    before, started, may_end, after = torch.get_num_threads(), threading.Event(), threading.Event(), []
    torch.set_num_threads(3)

    def second():
        list(parallel.run_jobs(lambda _: started.set() or may_end.wait(), int, [0], workers=1))
        after.append(torch.get_num_threads())

    thread = threading.Thread(target=second)
    list(parallel.run_jobs(lambda _: thread.start() or started.wait(), int, [0], workers=1))
    may_end.set()
    thread.join()
    after.append(torch.get_num_threads())
    torch.set_num_threads(before)
    assert after == [3, 3]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", CALLS)
def test_cuda_agrees_with_the_cpu(name):
    capture = record(noise_std=0.2)
    result = CALLS[name](capture.to("cuda"))
    assert relative_error(result.cpu() if torch.is_tensor(result) else result, CALLS[name](capture)) < 1e-4
