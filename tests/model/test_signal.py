import math

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import SCENE, literal_atom, mask, record, relative_error, small_radar
from torchmix.model.phases import wrap


@pytest.mark.parametrize("uneven", [False, True])
def test_echo_is_the_papers_equation(uneven):
    radar = small_radar(uneven, rx_phases=[0, 0.3, -1, 2])
    expected = literal_atom(radar, 0.35, 1.1) + 0.4j * literal_atom(radar, -0.6, -2.0)
    assert relative_error(SCENE.echo(radar).flatten(), expected) < 1e-13


def test_jacobian_matches_finite_differences():
    steering, coords, amplitude = SCENE.seen_by(small_radar(True))

    def echo(x):
        return steering.echo(x[:4].view(2, 2), torch.complex(x[4:6], x[6:]))

    point = torch.cat([*coords, amplitude.real, amplitude.imag])
    numeric = torch.stack([(echo(point + d) - echo(point - d)) / 2e-6 for d in 1e-6 * torch.eye(8).double()])
    jacobian = steering.jacobian(steering.factors(coords, slopes=True), amplitude)
    assert relative_error(jacobian.view_as(numeric), numeric) < 1e-8


@pytest.mark.parametrize("kind", ["tdm", "bpm", "ddm"])
def test_designed_codes_are_orthogonal(kind):
    code = tm.slow_time_code(kind, 4, 24)
    assert relative_error(code @ code.mH, np.eye(4) * (6 if kind == "tdm" else 24)) < 1e-14


@pytest.mark.parametrize("kind", ["binary", "complex"])
def test_random_codes_are_seeded_and_unimodular(kind):
    code = tm.slow_time_code(kind, 8, 500, seed=1)
    assert torch.equal(code, tm.slow_time_code(kind, 8, 500, seed=1))
    assert not torch.equal(code, tm.slow_time_code(kind, 8, 500, seed=2))
    assert relative_error(code.abs(), 1) < 1e-14 and code.mean().abs() < 0.05


@pytest.mark.parametrize(("per", "shape"), [("pulse", (1, 400)), ("receiver", (4, 1)), ("both", (4, 400))])
def test_thresholds_lie_on_eight_levels_up_to_the_rms_of_one_channel(per, shape):
    thresholds = tm.level_thresholds(small_radar(pulses=400), 98.0, per=per)
    levels = set(torch.view_as_real(thresholds).flatten().round(decimals=9).tolist())
    assert thresholds.shape == shape
    assert levels <= {-7, -5, -3, -1, 1, 3, 5, 7} and (per == "receiver" or len(levels) == 8)


def test_quantizer_keeps_precise_rows_and_passes_gradients_straight_through():
    samples = torch.tensor([[0.3 - 2j, 1 + 1j], [0.3 - 2j, 0.5 + 0.5j]], dtype=torch.complex128, requires_grad=True)
    adc = tm.MixedQuantizer([True, False], [[0.5 + 0.5j]], learnable=True)
    output = adc(samples)
    assert output.tolist() == [[0.3 - 2j, 1 + 1j], [-1 - 1j, 1 + 1j]]
    (output.real + 2 * output.imag).sum().backward()
    assert (samples.grad == 1 + 2j).all()
    assert (adc.threshold_real.grad.item(), adc.threshold_imag.grad.item()) == (-2, -4)


def test_changing_a_quantizers_precision_keeps_its_imaginary_parts():
    adc = tm.MixedQuantizer([False], np.complex64([[1 + 2j]]))
    assert adc.to(torch.float64).thresholds.item() == adc.float().double().thresholds.item() == 1 + 2j


def test_noise_has_the_stated_power_and_batch_axes_broadcast():
    radar = small_radar(pulses=2000)
    capture = tm.simulate(radar, SCENE, tm.MixedQuantizer(mask(range(4))), [[0.5], [2.0]])
    assert capture.batch_shape == (2, 1)
    power = (capture.samples - SCENE.echo(radar)).abs().square().mean((-2, -1))
    assert power.flatten().tolist() == pytest.approx([0.25, 4], rel=0.04)


def test_precision_follows_the_input():
    single = tm.Radar(torch.zeros(1), torch.arange(4.0) / 2, torch.ones(1, 8))
    scene = tm.Scene(*torch.ones(3, 1))
    assert tm.simulate(single, scene, tm.MixedQuantizer(mask([0])), 0.1).samples.dtype == torch.complex64
    assert tm.simulate(small_radar(), scene, tm.MixedQuantizer(mask([0])), 0.1).samples.dtype == torch.complex128


def test_wrap_never_returns_pi():
    assert wrap(torch.tensor([math.pi, np.nextafter(-math.pi, -4)], dtype=torch.float64)).tolist() == [-math.pi] * 2


def test_indexing_a_capture_selects_everything_that_has_batch_axes():
    capture = record(scene=tm.Scene([[0.1], [0.2], [0.3]], 1.0, [[1], [2], [3]]))
    part = capture[[2, 0]][0]
    assert torch.equal(part.samples, capture.samples[2]) and torch.equal(part.thresholds, capture.thresholds[2])
    assert part.truth.angle.tolist() == [0.3]


SIGNS = np.full((4, 16), 1 - 1j)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tm.Radar([0, 1], [0], np.ones((3, 8))), "code has shape"),
        (lambda: tm.Radar([0], [0, math.nan], np.ones((1, 8))), "rx_positions holds NaN"),
        (lambda: tm.Scene([30.0], [0], [1]), "radians, not degrees"),
        (lambda: tm.Scene([0, 1], [0, 1, 2], 1), "one entry per target"),
        (lambda: tm.Capture(small_radar(), SIGNS.T), r"shape \(16, 4\)"),
        (lambda: tm.Capture(small_radar(), SIGNS * math.nan), "NaN"),
        (lambda: tm.Capture(small_radar(), SIGNS, mask([0])), "thresholds are missing"),
        (lambda: tm.Capture(small_radar(), SIGNS / 2, mask([0, 2]), 0), r"receivers \[1, 3\].*not signs"),
        (lambda: tm.Capture(small_radar(), SIGNS, mask([0]), np.zeros(5)), "do not broadcast"),
        (lambda: tm.Capture(small_radar(), SIGNS, [0, 1], 0), "not a list of receiver indices"),
        (lambda: tm.MixedQuantizer([0, 3]), "not a list of receiver indices"),
        (lambda: tm.MixedQuantizer([0, 1])(SIGNS), "not a list of receiver indices"),
        (lambda: tm.MixedQuantizer([0.5] * 4)(SIGNS), "fractional"),
        (lambda: tm.quantize(record(), tm.MixedQuantizer(mask([]))), "already has one-bit"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(tm.InputError, match=message):
        make()
