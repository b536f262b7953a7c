import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmix as tm
from tests.helpers import ROOT, SCENE, mask, rebuilt, record, relative_error, scattered, small_radar

GRID = tm.Grid.even_in_sine(16, 32)


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("precise", [(2,), (), (0, 1, 2, 3)])
def test_it_starts_as_the_classical_solver(precise, learnable):
    capture = record(small_radar(True), precise, noise_std=torch.tensor([0.2, 0.4]))
    image = tm.UnrolledMLIKES(capture.radar, GRID, 5, 4, learnable=learnable)(capture)
    classical = tm.mlikes(capture, GRID, 5, 4, tol=0, workers=1)
    assert relative_error(image.amplitude, classical.amplitude) < 1e-8
    assert relative_error(image.objective, classical.objective) < 1e-8


@pytest.mark.parametrize("precise", [(1,), ()])
def test_gradients_match_finite_differences(precise):
    capture = record(small_radar(True, pulses=4), precise, noise_std=0.5)
    net = tm.UnrolledMLIKES(capture.radar, tm.Grid.even_in_sine(6, 5), 2, 3, learnable=True)
    names = [name for name, _ in net.named_parameters()]

    def image(samples, thresholds, *parameters):
        changed = rebuilt(capture, samples, thresholds)
        return torch.func.functional_call(net, dict(zip(names, parameters, strict=True)), changed).amplitude

    inputs = [x.detach().clone().requires_grad_() for x in (capture.samples, capture.thresholds, *net.parameters())]
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True)


def test_thresholds_also_get_the_gradient_that_passes_through_the_sign():
    radar = small_radar()
    adc = tm.MixedQuantizer(mask([0]), tm.level_thresholds(radar, 2.0), learnable=True)
    capture = tm.simulate(radar, SCENE, adc, 0.1)
    loss = tm.UnrolledMLIKES(radar, GRID)(capture).amplitude.abs().square().sum()
    total, by_samples, direct = torch.autograd.grad(loss, [adc.threshold_real, capture.samples, capture.thresholds])
    assert by_samples[1:].abs().min() > 0
    analog = tm.simulate(radar, SCENE, tm.MixedQuantizer(mask(range(4))), 0.1).samples
    rise = 2 * norm.pdf((analog - adc.thresholds).real.detach(), scale=0.1 / 8**0.5)
    assert relative_error(total, direct.real - (by_samples.real * torch.from_numpy(rise))[1:].sum(0)) < 1e-12


@pytest.mark.parametrize("case", ["60 dB", "dead atoms", "silence", "transmit null"])
def test_gradients_stay_finite_in_hard_cases(case):
    capture = {
        "60 dB": lambda: record(scene=tm.Scene([0.35, -0.6], [1.1, -2], [1, 1e-3]), noise_std=3e-4),
        "dead atoms": lambda: record(scene=tm.Scene(GRID.angle[3], GRID.doppler[5], 1), noise_std=0.0),
        "silence": lambda: tm.Capture(small_radar(), np.zeros((4, 16))),
        "transmit null": lambda: record(tm.Radar([0, 2], np.arange(4) / 2, np.ones((2, 16)) * [[1], [-1]])),
    }[case]()
    samples, net = (
        capture.samples.clone().requires_grad_(),
        tm.UnrolledMLIKES(capture.radar, GRID, 12, 8, learnable=True),
    )
    image = net(rebuilt(capture, samples))
    image.amplitude.abs().sum().backward()
    assert image.amplitude.abs().min() < 1e-12
    assert all(x.grad.isfinite().all() for x in (samples, *net.parameters()))
    assert case == "silence" or 0 < samples.grad.abs().max() < 1e6


def test_the_shipped_network_beats_the_classical_solver_of_equal_depth():
    radar = tm.Radar([0, 3, 6, 9], np.arange(6) / 2, tm.slow_time_code("binary", 4, 32, seed=5))
    capture, net = scattered(5, 20, 0, radar=radar).trials(6), tm.UnrolledMLIKES(radar)
    targets = tm.Scene(net.grid.angle[:, None], 0.0, 1.0).echo(radar)
    rotation = torch.exp(1j * net.grid.doppler[:, None] * torch.arange(32))

    def error():
        return (
            torch.einsum("ban,amn->bmn", net(capture).amplitude @ rotation, targets) - capture.truth.echo(radar)
        ).norm()

    classical = error()
    state = torch.load(ROOT / "checkpoints" / "unrolled.ckpt", weights_only=True)["state_dict"]
    net.load_state_dict({name.removeprefix("net."): value for name, value in state.items()})
    assert error() < 0.8 * classical


def test_another_radar_is_refused():
    with pytest.raises(tm.InputError, match="different radars"):
        tm.UnrolledMLIKES(small_radar(True))(record())
