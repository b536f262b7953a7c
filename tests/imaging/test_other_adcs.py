import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import norm

import torchmix as tm
from tests import dense
from tests.helpers import mask, relative_error
from tests.receivers import BANKS, RADAR, bank, edges, log_chance, recorded
from torchmix.imaging import forms
from torchmix.imaging.weightings import Start
from torchmix.receiver.likelihood import Likelihood

GRID = tm.Grid.even_in_sine(24, 16)
ON_GRID = tm.Scene(GRID.angle[[15, 6]], GRID.doppler[[11, 3]], [1, 0.4j])


def literal(capture, scale, outer, inner):
    """The extended iterations without extrapolation, from the moments of truncated Gaussians and dense matrices."""
    present = capture.present.numpy().ravel()
    a, (low, high) = dense.dictionary(RADAR, GRID), (x.reshape(-1, 2)[present] / scale for x in edges(capture))
    energy, a = np.sum(abs(a) ** 2, 0), a[present]
    value, closed = low == high, np.isfinite(high - low) & (low < high)
    coarse, edge = ~value.all(1), np.where(np.isfinite(low), low, high)

    def state(alpha, sigma, eta):
        """The echo, each part's mean and variance given its reading, and the misfit."""
        echo, std = (a @ alpha)[:, None].view(float), np.where(coarse, 1 / eta, sigma)[:, None] / np.sqrt(2)
        below, above = (low - echo) / std, (np.where(value, np.inf, high) - echo) / std
        chance, ends = log_chance(below, above), np.stack([below, above]).clip(-1e100, 1e100)
        density = np.exp(norm.logpdf(ends) - chance)
        shift, stretch = density[0] - density[1], ends[0] * density[0] - ends[1] * density[1]
        mean, variance = echo + std * shift, std**2 * (1 + stretch - shift**2)
        misfit = np.where(value, below**2 / 2, -chance).sum() + np.log((above - below)[closed] / 2).sum()
        return np.where(value, low, mean), variance, misfit

    def covariance():
        return (a * p) @ a.conj().T + np.diag(np.where(coarse, eta**-2, sigma**2))

    alpha, sigma, eta, objective = np.zeros(a.shape[1], complex), Start().noise, 1 / Start().noise, []
    p = abs(a.conj().T @ (state(alpha, 1, 1)[0] @ [1, 1j])) ** 2 / energy
    p *= Start().power * len(present) / (p @ energy)
    for _ in range(outer):
        inverse = np.linalg.inv(covariance())
        objective.append(state(alpha, sigma, eta)[2] + np.sum(abs(alpha) ** 2 / p) - np.linalg.slogdet(inverse)[1])
        w, diagonal = np.sum(a.conj() * (inverse @ a), 0).real, inverse.diagonal().real
        for _ in range(inner):
            mean, variance, _ = state(alpha, sigma, eta)
            alpha = p * (a.conj().T @ np.linalg.solve(covariance(), mean @ [1, 1j]))
            p, echo = abs(alpha) / np.sqrt(w), (a @ alpha)[:, None].view(float)
            if not coarse.all():
                error = np.sum((echo - low)[~coarse] ** 2)
                sigma = max((error / diagonal[~coarse].sum()) ** 0.25, np.sqrt(20 * len(present) * 2.0**-52))
            r, g = echo - edge, eta * (mean - edge)
            second = np.where(closed, (echo - mean) ** 2 + variance, r**2)[coarse].sum()
            terms = (second, np.where(closed, 0, r * g)[coarse].sum(), diagonal[coarse].sum())
            eta = brentq(lambda x, s, o, c: s * x**4 - o * x**3 - c, 1e-6, 1e9, terms, xtol=1e-14)
    return alpha.reshape(GRID.shape) * scale, np.array(objective)


@pytest.mark.parametrize("name", BANKS)
def test_iterates_match_the_dense_form_also_among_the_live_atoms(name, monkeypatch):
    made = []
    monkeypatch.setattr(forms, "LiveAtoms", lambda *args, real=forms.LiveAtoms: made.append(1) or real(*args))
    capture = recorded(name, scene=ON_GRID)
    amplitude, objective = literal(capture, float(Likelihood(capture).scale), 14, 8)
    image = tm.mlikes(capture, GRID, 14, 8, 0, nesterov=False)
    assert relative_error(image.amplitude, amplitude) < 1e-7
    assert relative_error(image.objective[:-1], objective) < 1e-7
    assert image.objective.diff().max() < 1e-7


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", BANKS)
def test_targets_on_the_grid_are_imaged_at_their_amplitudes(name, exact, monkeypatch):
    monkeypatch.setattr(forms, "MAX_LIVE_ATOMS", 40)
    image = tm.mlikes(recorded(name, 0.05, ON_GRID), GRID, 20, exact=exact)
    assert image.amplitude[[15, 6], [11, 3]].tolist() == pytest.approx([1, 0.4j], abs=0.1)


def test_eight_bits_give_the_image_of_a_precise_receiver():
    precise = tm.simulate(RADAR, ON_GRID, tm.MixedQuantizer(mask(range(4))), 0.3)
    coarse = tm.quantize(precise, tm.MixedQuantizer(mask([]), bits=8, step=0.03))
    assert relative_error(*(tm.mlikes(c, GRID, 3, 5).amplitude for c in (coarse, precise))) < 0.02


@pytest.mark.parametrize("name", BANKS)
def test_the_network_is_the_classical_solver_and_has_the_right_gradients(name):
    scenes = tm.Scene(ON_GRID.angle, ON_GRID.doppler, ON_GRID.amplitude * torch.tensor([[1], [0.1]]))  # one never clips
    capture, net = recorded(name, 0.1, scenes), tm.UnrolledMLIKES(RADAR, GRID, 2, 2)
    assert relative_error(net(capture).amplitude, tm.mlikes(capture, GRID, 2, 2, 0, workers=1).amplitude) < 1e-9
    free = capture.precise & (torch.view_as_real(capture.samples).abs() < 1.29).all(-1)

    def image(change, thresholds):
        adc = bank(name, thresholds=thresholds)
        return net(tm.Capture(RADAR, capture.samples + free * change, **adc.description())).amplitude

    inputs = (torch.zeros_like(capture.samples), capture.thresholds.clone())
    assert torch.autograd.gradcheck(image, [x.requires_grad_() for x in inputs], fast_mode=True)
