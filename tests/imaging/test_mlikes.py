import math

import numpy as np
import pytest
import torch

import torchmix as tm
from tests import dense
from tests.helpers import mask, rebuilt, record, relative_error, rescaled, small_radar
from torchmix.imaging import forms
from torchmix.imaging.weightings import Start
from torchmix.receiver.likelihood import Likelihood

GRID = tm.Grid.even_in_sine(16, 32)
ON_GRID = tm.Scene(GRID.angle[[11, 4]], GRID.doppler[[21, 6]], [1, 0.4j])
LAYOUTS = [(False, (0,)), (True, (2,)), (True, (1, 3)), (False, ()), (True, (0, 1, 2, 3))]


@pytest.mark.parametrize("nesterov", [False, True])
@pytest.mark.parametrize(("uneven", "precise"), LAYOUTS)
def test_iterates_match_the_literal_algorithm(uneven, precise, nesterov):
    capture = record(small_radar(uneven), precise, noise_std=0.3, per="both" if uneven else "pulse")
    scale = float(Likelihood(capture).scale)
    amplitude, noise, objective = dense.mlikes(capture, GRID, Start(), scale, 4, 5, nesterov)
    image, present = tm.mlikes(capture, GRID, 4, 5, 0, nesterov=nesterov), [len(precise) > 0, len(precise) < 4]
    assert relative_error(image.amplitude, amplitude * scale) < 1e-8
    assert relative_error(image.objective, objective) < 1e-8
    assert image.noise[present].tolist() == pytest.approx(np.array(noise)[present] * scale, rel=1e-7)


@pytest.mark.parametrize("precise", [(0,), (), (1, 2)])
def test_a_long_run_among_the_live_atoms_still_matches(precise, monkeypatch):
    made = []
    monkeypatch.setattr(forms, "LiveAtoms", lambda *args, real=forms.LiveAtoms: made.append(1) or real(*args))
    capture = record(precise=precise, noise_std=0.3)
    scale = float(Likelihood(capture).scale)
    expected = dense.mlikes(capture, GRID, Start(), scale, 16, 10, True)[0] * scale
    assert relative_error(tm.mlikes(capture, GRID, 16, 10, 0).amplitude, expected) < 1e-8
    assert len(made) >= 4


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("uneven", "precise"), LAYOUTS)
def test_without_nesterov_the_objective_never_rises(uneven, precise, seed):
    objective = tm.mlikes(record(small_radar(uneven), precise, seed=seed), GRID, 20, 4, 0, nesterov=False).objective
    assert objective.diff().max() < 1e-7 and objective[-1] < objective[0] - 10


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("precise", [(0,), (), (0, 1, 2, 3)])
def test_scaling_the_data_scales_the_answer(precise, factor):
    capture = record(precise=precise, noise_std=0.3)
    image, scaled = (tm.mlikes(c, GRID, 10, 5) for c in (capture, rescaled(capture, factor)))
    assert relative_error(scaled.amplitude / factor, image.amplitude) < 1e-8
    assert relative_error(scaled.objective, image.objective) < 1e-8 and scaled.status == image.status


@pytest.mark.parametrize("options", [{}, {"exact": False}, {"dtype": torch.float32}], ids=str)
def test_targets_on_the_grid_are_imaged_at_their_amplitudes(options, monkeypatch):
    monkeypatch.setattr(forms, "MAX_LIVE_ATOMS", 40)
    capture = record(scene=ON_GRID, noise_std=0.02).to(dtype=options.get("dtype"))
    image = tm.mlikes(capture, GRID, exact=options.get("exact"))
    assert image.amplitude[[11, 4], [21, 6]].tolist() == pytest.approx([1, 0.4j], abs=0.05)
    assert image.approximate == ("exact" in options) and image.amplitude.dtype == capture.samples.dtype


def test_status_tells_convergence_from_the_limit():
    capture = record(precise=range(4), scene=ON_GRID)
    assert (tm.mlikes(capture, GRID).status, tm.mlikes(capture, GRID, outer=1).status) == (
        "converged",
        "max_iterations",
    )


def test_a_batch_is_its_elements_and_a_bad_one_spoils_no_other():
    capture = record(noise_std=torch.tensor([[0.1, 0.2, 0.3]]))
    samples = capture.samples.clone()
    samples[0, 1, 0, 3] = math.nan
    image = tm.mlikes(rebuilt(capture, samples), GRID, 3, 3, workers=1)
    assert image.status.tolist() == [["max_iterations", "invalid_input", "max_iterations"]]
    for other in (tm.matched_filter, tm.UnrolledMLIKES(capture.radar, GRID, 1, 1)):
        assert (other(rebuilt(capture, samples)).status == "invalid_input").tolist() == [[False, True, False]]
    assert relative_error(image[0, 2].amplitude, tm.mlikes(capture[0, 2], GRID, 3, 3).amplitude) < 1e-10


def test_zero_thresholds_give_places_and_relative_amplitudes():
    image = tm.mlikes(tm.simulate(small_radar(), ON_GRID, tm.MixedQuantizer(mask([])), 0.7), GRID, 10)
    assert image.relative_amplitude and image.amplitude.abs().argmax() == 11 * 32 + 21


def test_silence_gives_an_empty_image():
    assert tm.mlikes(tm.Capture(small_radar(), np.zeros((4, 16))), GRID).amplitude.abs().max() == 0


def test_a_broken_factorization_is_reported():
    assert tm.mlikes(rebuilt(record(), thresholds=1e200), GRID, 3).status == "non_finite"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": tm.Grid.even_in_sine(100_000, 100_000)}, r"would need [\d.e+]+ GB"),
        ({"grid": tm.Grid.even_in_sine(8, 8)}, "fewer than the 16 pulses"),
        ({"outer": 0}, "outer must be"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.mlikes(record(), **options)
