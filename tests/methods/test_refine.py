import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_ndtr

import torchmix as tm
from tests.helpers import SCENE, literal_atom, rebuilt, record, small_radar


def nudged(scene, radar, cells=0.2):
    sine, doppler = radar.resolution
    range_m = None if scene.range_m is None else scene.range_m + cells * radar.range_resolution_m
    return tm.Scene((scene.angle.sin() + cells * sine).asin(), scene.doppler - cells * doppler, 1, range_m)


def test_it_is_the_maximum_of_the_literal_likelihood():
    capture = record(noise_std=0.3)
    samples, thresholds = (x.expand(4, 16).flatten().numpy() for x in (capture.samples, capture.thresholds))

    def cost(x):
        echo = sum(complex(*t[2:]) * literal_atom(capture.radar, *t[:2]) for t in x[:8].reshape(2, 4))
        margin = (samples.view(float) * (echo - thresholds).view(float))[32:] * np.sqrt(2) / x[8]
        return (abs(echo - samples)[:16] ** 2).sum() / x[8] ** 2 + 32 * np.log(x[8]) - log_ndtr(margin).sum()

    def vector(scene):
        return torch.stack([scene.angle, scene.doppler, scene.amplitude.real, scene.amplitude.imag], 1).flatten()

    best = minimize(cost, [*vector(SCENE), 0.3], method="L-BFGS-B", jac="3-point", tol=1e-15).x
    fitted = tm.refine(capture, nudged(SCENE, capture.radar))
    assert fitted.status == "converged" and vector(fitted).tolist() == pytest.approx(best[:8], abs=2e-6)


@pytest.mark.parametrize("raw", [False, True])
def test_a_batch_over_60_db_meets_the_bound(raw):
    timing = {"waveform": tm.fast_time_code("m-sequence", 15), "sample_rate_hz": 1e8, "pulse_interval_s": 1e-6}
    radar = small_radar(**timing if raw else {})
    scene = tm.Scene(SCENE.angle, SCENE.doppler, [1, 1e-3], [4.0, 13.0] if raw else None)
    adc = tm.MixedQuantizer(tm.switching_schedule(4, 16, 2), tm.level_thresholds(radar, 2.0))
    fitted = tm.refine(tm.simulate(radar, scene, adc, torch.full((24,), 1e-4).double()), nudged(scene, radar))
    bound = tm.crb(radar, scene, adc, 1e-4)
    errors = [(fitted.angle - scene.angle) / bound.angle_std, (fitted.doppler - scene.doppler) / bound.doppler_std]
    errors += [(fitted.range_m - scene.range_m) / bound.range_std] if raw else []
    assert (fitted.status == "converged").all() and 0.75 < torch.cat(errors).square().mean().sqrt() < 1.25


def test_a_bad_element_is_named_and_spoils_no_gradient():
    capture = record(noise_std=torch.tensor([0.05] * 3).double())
    samples = capture.samples.clone()
    samples[1, 0, 0] = torch.nan
    thresholds = capture.thresholds[0].clone().requires_grad_()
    with pytest.warns(UserWarning, match="1 of 3"):
        fitted = tm.refine(rebuilt(capture, samples, thresholds), SCENE)
    assert fitted.status.tolist() == ["converged", "invalid_input", "converged"]
    sound = tm.refine(rebuilt(capture, samples[::2], thresholds), SCENE)
    torch.testing.assert_close(*(torch.autograd.grad(x.angle.sum(), thresholds)[0] for x in (fitted, sound)))


def test_targets_that_coincide_are_no_fit():
    capture = record(scene=SCENE[:1], precise=range(4), noise_std=0.0)
    with pytest.warns(UserWarning, match="no strict maximum"):
        assert tm.refine(capture, tm.Scene([0.35, 0.35], 1.1, 0.5)).status == "max_iterations"


@pytest.mark.parametrize("case", ["one pulse", "signs alone", "inference mode", "no target"])
def test_what_the_data_leave_open_does_not_stop_it(case):
    radar = tm.Radar([0], np.arange(12) / 2, [[1]]) if case == "one pulse" else small_radar(pulses=64)
    scene = SCENE[:0] if case == "no target" else SCENE
    adc = tm.MixedQuantizer([case != "signs alone"] * radar.receivers)
    with torch.inference_mode(case == "inference mode"):
        capture = tm.simulate(radar, scene, adc, 0.5 if case == "signs alone" else 0.02)
        fitted = tm.refine(capture, nudged(scene, radar, 0.1))
    assert fitted.status == "converged" and fitted.angle.tolist() == pytest.approx(scene.angle.tolist(), abs=0.05)
