"""Periodic codes, planar arrays, dictionaries, sectors and the peaks of their images."""

import numpy as np
import pytest
import torch

import torchmix as tm
from tests import dense
from tests.helpers import SCENE, mask, rebuilt, record, relative_error, small_radar
from torchmix.imaging import sizes

GRID = tm.Grid.even_in_sine(16, 32)
ATOMS = dense.dictionary(small_radar(), GRID).reshape(4, 16, -1)


def board(code="tdm", pulses=64):
    return tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code(code, 2, pulses))


@pytest.mark.parametrize(
    ("code", "precise", "valid", "period"),
    [
        ("tdm", mask([1]), None, 2),
        ("ddm", mask([]), None, 2),
        ("bpm", mask(range(4)), None, 2),
        ("tdm", torch.arange(64) % 4 == torch.arange(4)[:, None], None, 4),
        ("tdm", mask([0]), mask([0, 1, 3]), 2),
    ],
)
def test_a_periodic_code_gives_the_dense_forms_image(code, precise, valid, period, monkeypatch):
    radar, grid = board(code), tm.Grid.even_in_sine(16, 64)
    adc = tm.MixedQuantizer(precise, tm.level_thresholds(radar, 2.0), valid=valid)
    capture = tm.simulate(radar, SCENE, adc, torch.tensor([0.1, 0.3]))
    assert sizes.plan_for(capture, grid).period == period
    image, layered = tm.mlikes(capture, grid, 4, 3, 0), tm.UnrolledMLIKES(radar, grid, 4, 3)(capture)
    monkeypatch.setattr(sizes, "_loop_period", lambda capture: 0)
    expected = tm.mlikes(capture, grid, 4, 3, 0)
    for own in (image, layered):
        assert relative_error(own.amplitude, expected.amplitude) < 1e-6
        assert relative_error(own.objective, expected.objective) < 1e-6


def test_a_periodic_code_is_exact_at_any_length_in_linear_memory():
    short, long = (record(board(pulses=pulses)) for pulses in (100, 1000))
    needs = [sum(sizes.plan_for(x, tm.Grid.for_radar(x.radar))[2:4]) for x in (short, long)]
    image = tm.mlikes(long, outer=2, inner=2)
    assert needs[1] < 12 * needs[0] and not image.approximate
    assert image.peaks(1).doppler.item() == pytest.approx(1.1, abs=2e-3)


def test_each_element_of_a_batch_has_its_own_stop():
    scenes = tm.Scene(GRID.angle[11], GRID.doppler[21], torch.tensor([[1.0], [1.0], [0.0]]))
    capture = record(precise=range(4), scene=scenes, noise_std=torch.tensor([0.01, 0.1, 1.0]))
    together, alone = tm.mlikes(capture, GRID, 12, tol=3e-3), [tm.mlikes(x, GRID, 12, tol=3e-3) for x in capture]
    assert together.status.tolist() == [x.status for x in alone] and len(set(together.status)) == 2
    assert relative_error(together.amplitude, torch.stack([x.amplitude for x in alone])) < 1e-7


def test_a_planar_grid_gives_the_image_of_its_literal_atoms():
    places = np.array([[0, 0], [0.5, 0], [0.1, 0.5], [0.5, 0.6]])
    radar = tm.Radar([[0, 0], [1, 1]], places, tm.slow_time_code("binary", 2, 8))
    grid = tm.Grid(np.linspace(-1.5, 1.5, 9), 8, elevation=np.linspace(-1.3, 1.3, 7))
    elevation, angle, doppler = torch.cartesian_prod(grid.elevation, grid.angle, grid.doppler).numpy().T
    cosines = np.stack([np.sin(angle) * np.cos(elevation), np.sin(elevation)])
    sent = radar.code.numpy().T @ np.exp(-2j * np.pi * np.array([[0, 0], [1, 1]]) @ cosines)
    atoms = np.exp(-2j * np.pi * places @ cosines)[:, None] * sent * np.exp(1j * np.arange(8)[:, None] * doppler)
    capture = record(radar, scene=tm.Scene(0.3, 1.0, 1.0, elevation=0.4), noise_std=0.2)
    image, expected = (tm.mlikes(capture, x, 4, 3).amplitude for x in (grid, tm.Dictionary(atoms)))
    assert image.shape == (7, 9, 8) and relative_error(image.flatten(), expected) < 1e-7


def test_the_true_manifold_leaves_no_ghost_and_has_gradients():
    coupled = torch.from_numpy(np.einsum("ab,bpc->apc", np.eye(4) + 0.4j * np.eye(4, k=1), ATOMS))
    noise = tm.simulate(small_radar(), tm.Scene(0.0, 0.0, 0.0), tm.MixedQuantizer([True] * 4), 0.02).samples
    capture = tm.Capture(small_radar(), coupled[..., 200] + noise)
    ideal, true = (tm.mlikes(capture, tm.Dictionary(x), 10).amplitude.abs().topk(2) for x in (ATOMS, coupled))
    assert true.indices[0] == 200 and true.values[1] < 0.02 < ideal.values[1]

    def image(atoms):
        return tm.UnrolledMLIKES(capture.radar, tm.Dictionary(atoms), 2, 2)(record(noise_std=0.3)).amplitude

    assert torch.autograd.gradcheck(image, coupled[..., 190:210].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (ATOMS[0], {}, r"must be \(rx, pulse, cell\)"),
        (ATOMS[:3], {}, "calls for"),
        (ATOMS * (np.arange(512) != 7), {}, r"cells \[7\]"),
        (ATOMS * np.where(np.arange(512) == 7, np.nan, 1), {}, "finite"),
        (ATOMS, {"max_memory_gb": 1e-4}, "would need"),
    ],
)
def test_a_bad_dictionary_is_refused_by_cause(atoms, options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.mlikes(record(), tm.Dictionary(atoms), **options)


def test_a_bare_matrix_is_refused_with_advice():
    with pytest.raises(tm.InputError, match=r"Dictionary\(atoms\)"):
        tm.mlikes(record(), torch.from_numpy(ATOMS))


@pytest.mark.parametrize("precise", [range(4), (0, 1)])
def test_a_strong_echo_outside_a_sector_leaves_no_ghost_in_it(precise):
    scene = tm.Scene([0.1, 0.9], [np.pi / 4, -np.pi / 2], [1, 10])
    image = tm.mlikes(record(precise=precise, scene=scene), tm.Grid(np.linspace(-0.4, 0.4, 17), 32), 20)
    peaks = image.peaks(2)
    assert image.amplitude.shape == (17, 32) and peaks.angle[0] == pytest.approx(0.1, abs=0.03)
    assert peaks.amplitude[0].abs() == pytest.approx(1, abs=0.2) and peaks.amplitude[1].abs() < 0.4


def test_peaks_are_batched_strongest_first_and_start_refine():
    capture = record(precise=(0, 1), noise_std=torch.tensor([[0.02, 0.05, 0.05]]))
    samples = capture.samples.clone()
    samples[0, 2, 0, 0] = torch.nan
    peaks = tm.mlikes(rebuilt(capture, samples), outer=8).peaks(2)
    assert peaks.angle.shape == (1, 3, 2) and not peaks.amplitude[0, 2].any()
    assert relative_error(peaks.amplitude[0, :2], SCENE.amplitude) < 0.2
    assert relative_error(tm.refine(capture[0, :2], peaks[0, :2]).angle, SCENE.angle) < 0.01
