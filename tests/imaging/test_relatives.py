"""SPICE, SLIM and IAA, and snapshots."""

import numpy as np
import pytest
import torch

import torchmix as tm
from tests import dense
from tests.helpers import mask, record, relative_error, rescaled, small_radar
from torchmix.imaging.weightings import WEIGHTINGS

GRID = tm.Grid.even_in_sine(16, 32)
ON_GRID = tm.Scene(GRID.angle[[11, 4]], GRID.doppler[[21, 6]], [1, 0.4j])


@pytest.mark.parametrize("snapshots", [1, 3, 12])
@pytest.mark.parametrize("method", WEIGHTINGS)
def test_precise_samples_give_the_literal_iteration(method, snapshots):
    capture = record(small_radar(True), range(4), noise_std=torch.full((snapshots,), 0.3))
    a, y = dense.dictionary(capture.radar, GRID), capture.samples.flatten(1).numpy().T
    scale, start, energy = np.sqrt(np.mean(abs(y) ** 2)), WEIGHTINGS[method].start, np.sum(abs(a) ** 2, 0)
    p = (np.sum(abs(a.conj().T @ y) ** 2, 1) / energy) ** start.contrast
    alpha, p = dense.relative(method, a, y / scale, p * start.power * 64 / (p @ energy), start.noise**2, 6)
    image = tm.image(capture, method, GRID, 6, 1, 0, snapshots=True)
    if method == "iaa":
        alpha *= np.sqrt(p / np.mean(abs(alpha) ** 2, 1))[:, None]
    assert relative_error(image.amplitude.flatten(1), alpha.T * scale) < 1e-7


@pytest.mark.parametrize("adc", ["precise", "mixed", "one-bit", "two-bit"])
@pytest.mark.parametrize("method", WEIGHTINGS)
def test_the_defaults_find_two_targets_with_every_adc(method, adc):
    radar, precise = small_radar(pulses=32), {"precise": range(4), "mixed": [0]}.get(adc, [])
    cells = {"bits": 2, "step": 1.0} if adc == "two-bit" else {}
    quantizer = tm.MixedQuantizer(mask(precise), tm.level_thresholds(radar, 2.4, per="both"), **cells)
    peaks = tm.image(tm.simulate(radar, ON_GRID, quantizer, 0.3), method, GRID).peaks(2)
    assert peaks.angle.tolist() == pytest.approx(ON_GRID.angle.tolist(), abs=0.07)
    assert peaks.doppler.tolist() == pytest.approx(ON_GRID.doppler.tolist(), abs=0.1)
    assert peaks.amplitude[0].abs() == pytest.approx(1, abs=0.1 if adc == "precise" else 0.3)


@pytest.mark.parametrize("method", ["spice", "slim", "iaa"])
def test_units_do_not_matter(method):
    image, scaled = (tm.image(x, method, GRID, 5) for x in (record(), rescaled(record(), 1e-6)))
    assert relative_error(scaled.amplitude * 1e6, image.amplitude) < 1e-7


@pytest.mark.parametrize("method", ["spice", "slim"])
def test_without_nesterov_the_objective_never_rises(method):
    objective = tm.image(record(noise_std=0.3), method, GRID, 5, 3, 0, nesterov=False).objective
    assert objective.diff().max() < 1e-7 and objective[-1] < objective[0]


def test_snapshots_resolve_a_pair_within_a_beam_and_keep_their_amplitudes():
    radar, grid = tm.Radar([0], np.arange(12) / 2, np.ones((1, 1))), tm.Grid.even_in_sine(80, 1)
    amplitude = torch.randn(30, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    scene = tm.Scene(grid.angle[[50, 54]], 0.0, amplitude)
    capture = tm.simulate(radar, scene, tm.MixedQuantizer([True] * 12), 0.1)
    peaks = tm.mlikes(capture, grid, 15, snapshots=True).peaks(2)
    order = peaks.angle[0].argsort()
    assert peaks.angle[0, order].tolist() == pytest.approx(grid.angle[[50, 54]].tolist(), abs=0.01)
    assert relative_error(peaks.amplitude[:, order], amplitude) < 0.1


def test_unknown_methods_and_missing_snapshots_are_refused():
    with pytest.raises(tm.InputError, match="choose from mlikes, spice, slim, iaa"):
        tm.image(record(), "music")
    with pytest.raises(tm.InputError, match="the capture has none"):
        tm.mlikes(record(), snapshots=True)
