from functools import partial

import numpy as np
import pytest
import torch

import torchmix as tm
from tests import dense
from tests.helpers import record, relative_error, small_radar
from torchmix.imaging.iterative import RefinedCovariance, SingleCovariance
from torchmix.imaging.live import LiveAtoms, LiveCovariance
from torchmix.imaging.problem import Problem


@pytest.fixture(params=[(False, (0,), 16), (True, (1, 3), 37), (True, (), 24), (False, (0, 1, 2, 3), 48)], ids=str)
def case(request):
    uneven, precise, dopplers = request.param
    radar, grid = (
        small_radar(uneven, rx_phases=[0, 1, 0, 2] if uneven else None),
        tm.Grid(np.linspace(-1.4, 1.3, 11), dopplers),
    )
    problem = Problem(record(radar, precise), grid)
    matrix = dense.dictionary(radar, grid).reshape(4, 16, -1)[problem.likelihood.order].reshape(64, -1)
    return problem, torch.from_numpy(matrix), grid.shape


def draw(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


def test_dictionary_matches_the_dense_matrix(case):
    problem, a, shape = case
    images, columns, cells = draw(3, *shape), draw(3, 4, 16), torch.tensor([0, 17, 150])
    assert relative_error(problem.dictionary.forward(images).flatten(1), images.flatten(1) @ a.T) < 1e-12
    correlations = columns.flatten(1) @ a.conj()
    assert relative_error(problem.dictionary.adjoint(columns).flatten(1), correlations) < 1e-12
    assert relative_error(problem.dictionary.energy(columns).flatten(), correlations.abs().square().sum(0)) < 1e-12
    across, along = problem.dictionary.factors(cells)
    assert relative_error((across[..., None] * along[:, None]).flatten(1), a.T[cells]) < 1e-12


@pytest.mark.parametrize("form", ["dense", "live", "live by FFT"])
def test_covariances_match_the_dense_matrix(case, form):
    problem, a, shape = case
    cells, border = torch.arange(3, 170, 7), problem.likelihood.precise_rows % 4
    power = torch.zeros(shape).double().flatten().index_fill(0, cells, 1) * draw(a.shape[1]).abs()
    variance = torch.where(torch.arange(4) < border, 0.01, 0.3).double()
    if form == "dense":
        covariance = problem.dense(power.view(shape), variance)
    else:
        atoms = LiveAtoms(problem.dictionary, problem.lags if form == "live" else None, cells, border)
        covariance = LiveCovariance(atoms, power.view(shape), variance)
    inverse = torch.linalg.inv((a * power) @ a.mH + torch.diag(variance.repeat_interleave(16)))
    samples, weights = draw(4, 16), covariance.weights()
    assert relative_error(covariance.solve(samples).flatten(), inverse @ samples.flatten()) < 1e-10
    assert relative_error(weights.atoms.flatten(), (a.conj() * (inverse @ a)).sum(0).real) < 1e-10
    assert relative_error(weights.rows, inverse.diagonal().real.view(4, 16).sum(1)) < 1e-10
    assert relative_error(covariance.log_det(), -inverse.logdet().real) < 1e-10


@pytest.mark.parametrize("code", ["bpm", "binary"])
def test_matched_filter_peaks_at_a_lone_target(code):
    grid, radar = tm.Grid.even_in_sine(20, 32), tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code(code, 2, 16))
    image = tm.matched_filter(record(radar, range(4), tm.Scene(grid.angle[7], grid.doppler[20], 3 - 4j), 0.0), grid)
    assert image.amplitude.abs().argmax() == 7 * 32 + 20
    assert code != "bpm" or image.amplitude[7, 20].item() == pytest.approx(3 - 4j)


def test_grids():
    assert tm.Grid.paper().angle[82].rad2deg() == pytest.approx(25.3125)
    default = tm.Grid.for_radar(tm.Radar.paper())
    assert default.shape == (200, 256) and relative_error(default.angle.sin().diff(), 0.01) < 1e-12


@pytest.mark.parametrize("rough", ["single", "strong atoms", "useless"])
def test_a_rough_factor_is_refined_to_the_exact_solution_or_given_up(case, rough):
    problem, a, shape = case
    power = 10 ** (-3 - draw(a.shape[1]).abs()).index_fill(0, torch.arange(3, 170, 17), 0)
    power, variance = power.view(shape) / 100, torch.where(torch.arange(4) < 1, 0.01, 0.3).double()
    cells = torch.arange(3, 170, 17) if rough == "strong atoms" else torch.tensor([0])
    factorize = partial(LiveCovariance, LiveAtoms(problem.dictionary, None, cells, 1))
    factorize = partial(SingleCovariance, problem.dictionary, problem.lags) if rough == "single" else factorize
    exact = []
    refined = RefinedCovariance(
        problem.dictionary, factorize, lambda *x: exact.append(1) or problem.dense(*x), power, variance
    )
    expected = torch.linalg.solve(
        (a * power.flatten()) @ a.mH + torch.diag(variance.repeat_interleave(16)), draw(4, 16).flatten()
    )
    assert relative_error(refined.solve(draw(4, 16)).flatten(), expected) < 1e-8 and len(exact) == (rough == "useless")
