"""With meta as the default device, a tensor that does not follow its inputs cannot be combined with them."""

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import SCENE, mask, places, record, relative_error, small_radar
from torchmix.imaging import problem

GRID = tm.Grid.even_in_sine(16, 32)
ADC = tm.MixedQuantizer(mask([0]), tm.level_thresholds(small_radar(), 2.0))
CALLS = {
    "mlikes": lambda capture: tm.mlikes(capture, GRID, 12).amplitude,
    "approximate": lambda capture: tm.mlikes(capture, GRID, 3, exact=False).amplitude,
    "matched filter": lambda capture: tm.matched_filter(capture).amplitude,
    "ml": lambda capture: places(tm.estimate(capture)),
    "mlikes-relax": lambda capture: places(tm.estimate(capture, "mlikes-relax", grid=GRID)),
    "crb": lambda capture: tm.crb(capture.radar, on(capture.samples.device), ADC, 0.1).matrix,
    "simulate": lambda capture: tm.simulate(capture.radar, on(capture.samples.device), ADC, 0.1).samples,
}


def on(device):
    return tm.Scene(SCENE.angle.to(device), SCENE.doppler, SCENE.amplitude)


@pytest.mark.parametrize("precise", [(0,), ()])
@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_on_the_default_device(name, precise, monkeypatch):
    monkeypatch.setattr(problem, "_MAX_LIVE_ATOMS", 40)
    capture = record(precise=precise, noise_std=0.2)
    with torch.device("meta"):
        result = CALLS[name](capture)
    assert np.array_equal(result, CALLS[name](capture))


@pytest.mark.parametrize("precise", [(1,), (), (0, 1, 2, 3)])
def test_the_iterations_run_on_a_device_whose_values_cannot_be_read(precise):
    capture = record(precise=precise, noise_std=torch.tensor([0.1, 0.2])).to("meta")
    net = tm.UnrolledMLIKES(capture.radar, GRID, 2, 2, learnable=True).to("meta")
    image = net(capture)
    image.amplitude.abs().sum().backward()
    assert image.amplitude.is_meta and image.amplitude.shape == (2, 16, 32) and net.log_start.grad.is_meta


def test_the_live_atoms_inner_loop_never_reads_a_value():
    task = problem.Problem(record().to("meta"), GRID)
    atoms = problem.LiveAtoms(task.dictionary, task.lags, torch.arange(9, device="meta"), 1)
    state = task.steps.start(tm.imaging.steps.Start())
    covariance = problem.LiveCovariance(atoms, state.power, task.steps.row_variance(state))
    state = task.steps.outer(
        state, covariance.weights(), covariance, lambda *x: problem.LiveCovariance(atoms, *x), [0.0], True
    )
    assert state.amplitude.is_meta and state.amplitude.shape == GRID.shape


def test_the_bound_and_the_simulation_follow_the_scene_to_its_device():
    assert tm.crb(small_radar(), on("meta"), ADC, 0.1).angle_std.is_meta
    assert tm.simulate(small_radar(), on("meta"), ADC, 0.1).samples.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", CALLS)
def test_cuda_agrees_with_the_cpu(name):
    capture = record(noise_std=0.2)
    result = CALLS[name](capture.to("cuda"))
    assert relative_error(result.cpu() if torch.is_tensor(result) else result, CALLS[name](capture)) < 1e-4
