import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmix as tm
from tests.helpers import SCENE, mask, relative_error, small_radar
from torchmix.bounds.ambiguity import alias_offsets, alias_warning

RADAR = small_radar(uneven=True)
THRESHOLDS = tm.level_thresholds(RADAR, 4.0, per="both")


def test_one_target_has_the_textbook_bounds():
    radar = tm.Radar([0], np.arange(6) / 2, np.ones((1, 20)))
    bound = tm.crb(radar, tm.Scene(0.4, 1.0, 3j), tm.MixedQuantizer([True] * 6), 0.5)
    snr = 9 / 0.25
    assert bound.doppler_std.item() ** 2 == pytest.approx(6 / (snr * 6 * 20 * (20**2 - 1)))
    assert bound.angle_std.item() ** 2 == pytest.approx(
        6 / (snr * 20 * 6 * (6**2 - 1) * (math.pi * math.cos(0.4)) ** 2)
    )
    assert bound.noise_level_std.item() ** 2 == pytest.approx(0.25 / (4 * 120))


def test_thresholds_on_the_echo_lose_two_over_pi():
    precise = tm.fisher_information(RADAR, SCENE, tm.MixedQuantizer(mask(range(4))), 0.3, known_noise=True)
    one_bit = tm.fisher_information(RADAR, SCENE, tm.MixedQuantizer(mask([]), SCENE.echo(RADAR)), 0.3, known_noise=True)
    assert relative_error(one_bit, 2 / math.pi * precise) < 1e-13


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_ordered(seed, known_noise):
    thresholds = tm.level_thresholds(RADAR, 4.0, seed=seed)
    cases = [(range(4), "exact"), ([2], "lower"), ([2], "exact"), ([2], "upper"), ([], "upper")]
    bounds = [
        tm.crb(RADAR, SCENE, tm.MixedQuantizer(mask(p), thresholds), 0.8, known_noise, bound=kind) for p, kind in cases
    ]
    for better, worse in pairwise(bounds):
        assert torch.linalg.eigvalsh((worse.matrix - better.matrix)[:8, :8]).min() > 0


@pytest.mark.parametrize("precise", [(), (1,), (0, 1, 2, 3)])
def test_information_is_the_covariance_of_the_score(precise):
    adc, rows = tm.MixedQuantizer(mask(precise), THRESHOLDS), mask(precise).numpy()
    samples = tm.simulate(RADAR, SCENE, adc, np.full(3000, 0.8)).samples.numpy()

    def log_likelihood(x):
        echo, sigma = tm.Scene(x[:2], x[2:4], x[4:6] + 1j * x[6:8]).echo(RADAR).numpy(), x[8] / np.sqrt(2)
        gap = echo - THRESHOLDS.numpy()
        return sum(
            norm.logpdf(part(samples - echo)[:, rows], scale=sigma).sum((1, 2))
            + norm.logcdf((part(samples) * part(gap))[:, ~rows] / sigma).sum((1, 2))
            for part in (np.real, np.imag)
        )

    truth = np.array([0.35, -0.6, 1.1, -2.0, 1, 0, 0, 0.4, 0.8])
    scores = np.array([(log_likelihood(truth + d) - log_likelihood(truth - d)) / 2e-6 for d in 1e-6 * np.eye(9)])
    information = tm.fisher_information(RADAR, SCENE, adc, 0.8).numpy()
    unit = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert np.abs((np.cov(scores) - information) / unit).max() < 0.09


def test_gradients_in_thresholds_placement_code_and_scene():
    radar = small_radar(uneven=True, pulses=6)

    def bound(thresholds, weights, code, angle, doppler, amplitude, noise_std):
        changed = tm.Radar(radar.tx_positions, radar.rx_positions, code)
        result = tm.crb(changed, tm.Scene(angle, doppler, amplitude), tm.MixedQuantizer(weights, thresholds), noise_std)
        return torch.cat([result.angle_std, result.doppler_std, result.real_std])

    weights, noise_std = torch.tensor([0.9, 0.2, 0.4, 0.5]).double(), torch.tensor(0.8).double()
    inputs = (
        tm.level_thresholds(radar, 4.0),
        weights,
        radar.code,
        SCENE.angle,
        SCENE.doppler,
        SCENE.amplitude,
        noise_std,
    )
    assert torch.autograd.gradcheck(bound, [x.clone().requires_grad_() for x in inputs])


def test_a_batch_is_its_elements_and_marks_only_the_singular_one():
    scenes = tm.Scene([[0.35, -0.6, 0.9], [0.2, 0.2, 0.9]], [[1.1, -2.0, 0.0], [0.5, 0.5, 0.0]], [1, 0.4j, 1])
    adc = tm.MixedQuantizer(mask([0]), THRESHOLDS)
    bound = tm.crb(RADAR, scenes, adc, [0.5, 0.7])
    assert relative_error(bound.matrix[0], tm.crb(RADAR, scenes[0], adc, 0.5).matrix) < 1e-12
    assert bound.singular.tolist() == [False, True] and "singular" in bound.warnings[0]
    assert bound.angle_std[1].isinf().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("scene", "adc"),
    [
        (tm.Scene([0.2, 0.2 + 1e-5], 0.5, 1), tm.MixedQuantizer(mask(range(4)))),
        (tm.Scene(0.2, 0.5, 0), tm.MixedQuantizer(mask(range(4)))),
        (tm.Scene(math.pi / 2, 0.5, 1), tm.MixedQuantizer(mask(range(4)))),
        (tm.Scene(0.2, 0.5, 1), tm.MixedQuantizer(mask([]), 1e3 + 1e3j)),
    ],
    ids=["nearly coincident", "no amplitude", "endfire", "saturated"],
)
def test_a_singular_problem_gives_no_plausible_number(scene, adc):
    bound = tm.crb(RADAR, scene, adc, 0.1)
    assert bound.singular and bound.angle_std.isinf().all()


def test_zero_thresholds_leave_the_scale_undetermined_but_not_the_angles():
    adc = tm.MixedQuantizer(mask([]))
    bound, known = tm.crb(RADAR, SCENE, adc, 0.8), tm.crb(RADAR, SCENE, adc, 0.8, known_noise=True)
    assert bound.singular and bound.real_std[0].isinf() and not known.singular
    assert relative_error(bound.angle_std, known.angle_std) < 1e-8


def test_aliases_follow_from_the_geometry():
    offsets = alias_offsets(tm.Radar.paper(), mask([0], 10))
    assert sorted(offsets[:, 0].tolist()) == pytest.approx([k / 5 for k in range(-10, 11) if k], abs=1e-6)
    tdm = tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 32))
    assert alias_offsets(tdm, mask([0]))[0].abs().tolist() == pytest.approx([0.25, math.pi, 1], abs=1e-4)


def test_only_layouts_that_are_prone_to_aliases_are_warned_of():
    assert "second precise receiver" in alias_warning(tm.Radar.paper(), mask([0], 10))
    assert not alias_warning(tm.Radar.paper(), mask([0, 1], 10))
    assert "array itself" in alias_warning(tm.Radar([0], [0, 1, 2, 3], np.ones((1, 8))), mask(range(4)))
