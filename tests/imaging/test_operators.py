from functools import partial

import numpy as np
import pytest
import torch

import torchmix as tm
from tests import dense
from tests.helpers import record, relative_error, small_radar
from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.covariance import DenseCovariance
from torchmix.imaging.dictionary import MatrixAtoms
from torchmix.imaging.iterative import SingleCovariance, refined_solution
from torchmix.imaging.live import LiveAtoms, LiveCovariance, Split
from torchmix.imaging.problem import Problem
from torchmix.imaging.sizes import plan_for
from torchmix.imaging.toeplitz import Loops, ToeplitzCovariance


@pytest.fixture(params=[(False, (0,), 16), (True, (1, 3), 37), (True, (), 24), (False, (0, 1, 2, 3), 48)], ids=str)
def case(request):
    uneven, precise, dopplers = request.param
    radar = small_radar(uneven, rx_phases=[0, 1, 0, 2] if uneven else None)
    grid, capture = tm.Grid(np.linspace(-1.4, 1.3, 11), dopplers), record(radar, precise)
    problem = Problem(capture, grid, plan_for(capture, grid))
    matrix = dense.dictionary(radar, grid).reshape(4, 16, -1)[problem.likelihood.order].reshape(64, -1)
    return problem, torch.from_numpy(matrix)


def draw(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


def live_form(problem, cells, border, lags=True):
    atoms = (
        problem.atoms
        if lags
        else GridAtoms(problem.likelihood.steering, problem.grid.directions, problem.grid.shape[1])
    )
    is_border = (torch.arange(4) < border)[:, None].expand(4, 16)
    return partial(LiveCovariance, LiveAtoms(atoms, cells, Split(atoms, is_border, problem.likelihood.present)))


def assert_matches(covariance, a, power, variance):
    inverse = torch.linalg.inv((a * power) @ a.mH + torch.diag(variance.flatten()))
    samples, weights = draw(2, *variance.shape), covariance.weights()
    assert relative_error(covariance.solve(samples).flatten(1), samples.flatten(1) @ inverse.T) < 1e-10
    assert relative_error(weights.atoms, (a.conj() * (inverse @ a)).sum(0).real) < 1e-10
    assert relative_error(weights.samples.flatten(), inverse.diagonal().real) < 1e-10
    assert relative_error(covariance.log_det(), -inverse.logdet().real) < 1e-10


@pytest.mark.parametrize("as_matrix", [False, True])
def test_atoms_match_the_dense_matrix(case, as_matrix):
    problem, a = case
    atoms = MatrixAtoms(a.view(4, 16, -1)) if as_matrix else problem.atoms
    images, columns, cells = draw(3, a.shape[1]), draw(11, 4, 16), torch.tensor([0, 17, 150])
    assert relative_error(atoms.forward(images).flatten(1), images @ a.T) < 1e-12
    correlations = columns.flatten(1) @ a.conj()
    assert relative_error(atoms.adjoint(columns), correlations) < 1e-12
    for count in (1, 3, 11):
        assert relative_error(atoms.energy(columns[:count]), correlations[:count].abs().square().sum(0)) < 1e-12
    across, along = problem.atoms.factors(cells)
    assert relative_error((across[..., None] * along[:, None]).flatten(1), a.T[cells]) < 1e-12


@pytest.mark.parametrize("form", ["dense", "dictionary", "live", "live by FFT"])
def test_covariances_match_the_dense_matrix(case, form):
    problem, a = case
    cells, border = torch.arange(3, 170, 7), problem.likelihood.precise_rows % 4
    power = torch.zeros(a.shape[1]).double().index_fill(0, cells, 1) * draw(a.shape[1]).abs()
    variance = torch.where(torch.arange(4) < border, 0.01, 0.3).double()[:, None].repeat(1, 16)
    factorize = {
        "dense": problem.factorize,
        "dictionary": partial(DenseCovariance, MatrixAtoms(a.view(4, 16, -1))),
    }.get(form) or live_form(problem, cells, border, form == "live")
    assert_matches(factorize(power, variance), a, power, variance)


@pytest.mark.parametrize("probed", [False, True])
@pytest.mark.parametrize(("code", "period"), [("tdm", 2), ("bpm", 2), ("ddm", 2), ("tdm", 6)])
def test_the_toeplitz_form_matches_the_dense_matrix(code, period, probed):
    radar = tm.Radar([0.2, 2.1], [0, 0.45, 1.3], tm.slow_time_code(code, 2, 24), rx_phases=[0, 1, 2])
    grid, capture = tm.Grid(np.linspace(-1.4, 1.3, 11), 37), record(radar)
    atoms, a = Problem(capture, grid, plan_for(capture, grid)).atoms, torch.from_numpy(dense.dictionary(radar, grid))
    power, variance = draw(1, a.shape[1]).abs() ** 4, (0.01 + draw(1, 3, period).abs()).repeat(1, 1, 24 // period)
    covariance = ToeplitzCovariance(Loops(atoms, period), power, variance)
    covariance.probe = draw(1, 1, 3, 24) if probed else None
    inverse = torch.linalg.inv((a * power) @ a.mH + torch.diag(variance.flatten()))
    samples, weights = draw(1, 2, 3, 24), covariance.weights()
    assert relative_error(covariance.solve(samples).flatten(2), samples.flatten(2) @ inverse.T) < 1e-10
    assert relative_error(weights.atoms, (a.conj() * (inverse @ a)).sum(0).real) < 1e-9
    assert relative_error(weights.samples.flatten(), inverse.diagonal().real) < 1e-9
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
    problem, a = case
    power = 10 ** (-3 - draw(a.shape[1]).abs()).index_fill(0, torch.arange(3, 170, 17), 0) / 100
    variance = torch.where(torch.arange(4) < 1, 0.01, 0.3).double()[:, None].repeat(1, 16)
    cells = torch.arange(3, 170, 17) if rough == "strong atoms" else torch.tensor([0])
    factorize = partial(SingleCovariance, problem.atoms, None) if rough == "single" else live_form(problem, cells, 1)
    samples, exact = draw(1, 4, 16), problem.factorize(power, variance)
    solution, is_done = refined_solution(exact, factorize(power, variance), samples, 0 * samples, 8)
    expected = torch.linalg.solve((a * power) @ a.mH + torch.diag(variance.flatten()), samples.flatten())
    assert is_done == (rough != "useless")
    assert not is_done or relative_error(solution.flatten(), expected) < 1e-7
