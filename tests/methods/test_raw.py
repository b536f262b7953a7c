"""Raw frames, against a signal that is written out from the geometry."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.constants import speed_of_light

import torchmix as tm
from tests.helpers import literal_atom, mask, relative_error
from torchmix.compensation.priors import possible_impairments
from torchmix.fitting.cells import CellObjective
from torchmix.fitting.gram import GramObjective
from torchmix.receiver.information import of_readings, sign_keeps
from torchmix.receiver.likelihood import Likelihood
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

ARRAYS = ([0, 2], np.arange(4) / 2)
PMCW = tm.Radar(
    *ARRAYS,
    tm.slow_time_code("binary", 2, 24),
    waveform=tm.fast_time_code("gold", 31, samples_per_chip=2),
    sample_rate_hz=1e9,
    pulse_interval_s=62e-9,
    carrier_hz=79e9,
)
FMCW = tm.Radar(
    *ARRAYS,
    tm.slow_time_code("tdm", 2, 32),
    chirp_slope_hz_per_s=2e13,
    sample_rate_hz=1.25e6,
    samples_per_pulse=64,
    pulse_interval_s=6e-5,
    carrier_hz=77e9,
)
BOTH = pytest.mark.parametrize("radar", [PMCW, FMCW], ids=["pmcw", "fmcw"])
SCENE = tm.Scene([0.3, -0.5, 0.1], [1.1, -0.7, 2.6], [3, 0.5j, -0.1], range_m=[2.13, 5.4, 7.77])
TRUTH = np.stack([SCENE.range_m, SCENE.angle, SCENE.doppler], 1)


def literal_echo(radar, range_m, angle, doppler):
    count = radar.samples_per_pulse
    time, delay = np.arange(count) / radar.sample_rate_hz, 2 * range_m / speed_of_light
    if radar.waveform is None:
        fast = np.exp(2j * np.pi * radar.chirp_slope_hz_per_s * delay * time)
    else:
        tones = np.fft.fftfreq(count, 1 / radar.sample_rate_hz)
        fast = np.exp(2j * np.pi * np.outer(time - delay, tones)) @ np.fft.fft(radar.waveform) / count
    fast = fast * np.exp(1j * doppler * time / radar.pulse_interval_s)
    return np.outer(literal_atom(radar, angle, doppler), fast).reshape(radar.sample_shape)


def recorded(radar, precise=(0, 1), scene=SCENE, noise_std=0.3, extra=0, **adc):
    analog = tm.simulate(radar, scene, tm.MixedQuantizer(mask(range(4))), noise_std).samples + torch.as_tensor(extra)
    levels = tm.level_thresholds(radar, analog.abs().square().mean(), per="both")
    return tm.quantize(tm.Capture(radar, analog), tm.MixedQuantizer(mask(precise), levels, **adc))


def rebuilt_raw(radar, rx, code, tx=ARRAYS[0]):
    names = (
        "waveform",
        "chirp_slope_hz_per_s",
        "samples_per_pulse",
        "sample_rate_hz",
        "pulse_interval_s",
        "carrier_hz",
    )
    return tm.Radar(tx, rx, code, **{name: getattr(radar, name) for name in names})


def assert_right(result, truth=TRUTH):
    found = np.array([(t.range_m, t.angle, t.doppler) for t in result.targets])
    stds = np.array([(t.range_std_m, t.angle_std, t.doppler_std) for t in result.targets])
    assert found.shape == truth.shape and (abs(found - truth) < 4 * stds).all() and stds.max() < 0.05


@BOTH
def test_the_echo_is_that_of_the_geometry(radar):
    expected = sum(
        size * literal_echo(radar, *place) for size, place in zip(SCENE.amplitude.numpy(), TRUTH, strict=True)
    )
    assert relative_error(SCENE.echo(radar), expected) < 1e-11


@BOTH
def test_a_closing_target_has_a_positive_speed(radar):
    """The carrier's phase is -4 pi range / wavelength for PMCW. FMCW's positive beat frequency is its conjugate's."""
    step = 0.004 * speed_of_light / radar.carrier_hz / radar.pulse_interval_s
    time = (
        np.arange(radar.pulses)[:, None] * radar.pulse_interval_s
        + np.arange(radar.samples_per_pulse) / radar.sample_rate_hz
    )
    delay = 2 * (4.0 - 10 * step * time) / speed_of_light
    carrier = np.exp(2j * np.pi * radar.carrier_hz * delay * (-1 if radar.waveform is not None else 1))
    (target,) = tm.estimate(tm.Capture(radar, literal_echo(radar, 4.0, 0.2, 0) * carrier)).targets
    assert (target.velocity_mps, target.range_m) == pytest.approx((10 * step, 4.0), rel=1e-4)


@BOTH
@pytest.mark.parametrize("adc", [{"bits": 1}, {"bits": 2, "step": 2.0, "full_scale": 3.0}], ids=str)
def test_the_information_is_that_of_the_literal_jacobian(radar, adc):
    quantizer = tm.MixedQuantizer(tm.switching_schedule(4, radar.pulses), tm.level_thresholds(radar, 9.0), **adc)

    def echo(x):
        places = zip(x[12:], x[:3], x[3:6], x[6:9] + 1j * x[9:12], strict=True)
        return sum(size * literal_echo(radar, r, a, w) for r, a, w, size in places)

    truth = np.r_[TRUTH[:, 1], TRUTH[:, 2], SCENE.amplitude.real, SCENE.amplitude.imag, TRUTH[:, 0]]
    rows = np.array([(echo(truth + d) - echo(truth - d)).ravel().view(float) / 2e-6 for d in 1e-6 * np.eye(15)])
    mean, level = (torch.view_as_real(torch.as_tensor(x)) * 2**0.5 / 0.7 for x in (echo(truth), quantizer.thresholds))
    precise, coarse = of_readings(quantizer, mean, mean - level, torch.tensor(2**0.5 / 0.7), 0, sign_keeps)
    kept = torch.where(quantizer.high_precision[..., None, None], precise.signal, coarse.signal).flatten().numpy()
    actual = tm.fisher_information(radar, SCENE, quantizer, 0.7, known_noise=True).numpy()
    expected = 2 / 0.7**2 * (rows * kept) @ rows.T
    assert abs((actual - expected) / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))).max() < 1e-6


def test_the_bound_is_batched_and_differentiable():
    def bound(range_m, thresholds, waveform):
        radar = tm.Radar(**vars(PMCW) | {"waveform": waveform})
        scene = tm.Scene(SCENE.angle, SCENE.doppler, SCENE.amplitude, range_m)
        return tm.crb(radar, scene, tm.MixedQuantizer(mask([0]), thresholds), [0.7, 2.0]).range_std

    inputs = (SCENE.range_m, tm.level_thresholds(PMCW, 9.0), PMCW.waveform)
    assert bound(*inputs).shape == (2, 3)
    assert torch.autograd.gradcheck(bound, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


def test_the_fits_gradient_matches_finite_differences_with_every_impairment():
    likelihood, rng = Likelihood(recorded(FMCW, bits=2, step=2.0)), torch.Generator().manual_seed(0)
    objective = GramObjective(likelihood, likelihood.fitted_steering(), None, possible_impairments(likelihood))
    start = 0.3 * torch.rand(10 + objective.errors + 1, dtype=torch.float64, generator=rng)
    assert_gradient(objective, start, [10, *(kind.size for kind in objective.impairments), 1])


@pytest.mark.parametrize("propagation", ["plane-wave", "exact"])
def test_the_gradient_of_a_fit_of_cells_matches_finite_differences(propagation):
    likelihood, rng = Likelihood(recorded(FMCW, bits=2, step=2.0)), torch.Generator().manual_seed(0)
    objective = CellObjective(likelihood, likelihood.steering_on(likelihood.axes, propagation).centred())
    places = torch.tensor([0, 0, 0.3, -1, 1, 2.5]).double()  # two cells' unused directions, Dopplers and delays
    assert_gradient(objective, torch.cat([places, 0.3 * torch.rand(33, generator=rng).double()]), [6, 32, 1])


def assert_gradient(objective, start, sizes):
    some = torch.cat([block[:: 1 + 2 * (len(block) // 24)] for block in torch.arange(len(start)).split(sizes)])
    steps = 1e-6 * torch.eye(len(start)).double()[some]
    costs = [[objective.evaluate(start + d * side, 10, 0).cost for side in (1, -1)] for d in steps]
    numeric = (torch.tensor(costs) @ start.new_tensor([1, -1])) / 2e-6
    assert relative_error(objective.evaluate(start, 10, 0).gradient[some], numeric) < 2e-3


@pytest.mark.parametrize(
    ("radar", "adc"),
    [
        (PMCW, AdcLayout(tm.switching_schedule(4, 24))),
        (FMCW, AdcLayout(mask([0, 1]), full_scale=torch.tensor(1.5))),
        (FMCW, AdcLayout(mask([]), bits=2)),
    ],
    ids=["switched", "clipping", "two bits"],
)
def test_errors_meet_the_bound_and_the_reported_deviations(radar, adc):
    prior = ScenePrior(0.3, scattered=ScatteredTargets(5, 22, separation_cells=3, max_doppler=3))
    figures = tm.monte_carlo(Scenario(radar, adc, prior), 6, workers=1).summary()
    assert figures["found"] == 1 and figures["false_per_trial"] == 0 and figures["range_rmse_m"] < 0.02
    assert 0.8 < figures["rmse_over_crb"] < 1.2 and 0.8 < figures["error_over_std"] < 1.2


def test_a_weak_point_of_a_batch_is_moved_to_its_best_alias():
    scene = tm.Scene([0.3, -0.1], [1.1, 2.4], [30, 0.05], range_m=[2.13, 5.4])
    weak = tm.estimate(recorded(FMCW, (0,), scene, 0.1)).targets[1]
    assert (weak.angle, weak.doppler) == pytest.approx((-0.1, 2.4), abs=0.05)


def test_false_alarms_come_at_about_the_rate_asked_for():
    empty = Scenario(FMCW, AdcLayout(mask([0])), ScenePrior(1.0)).trials(200)
    alarms = [bool(r.targets) for r in tm.estimate(empty, false_alarm_rate=0.3, workers=1)]
    assert 0.08 < np.mean(alarms[:100]) < 0.4
    # Three binomial deviations. The threshold's formula errs on the safe side: 400 frames give 0.23.
    assert np.mean(alarms) == pytest.approx(0.3, abs=3 * (0.3 * 0.7 / 200) ** 0.5)


@BOTH
def test_amplitudes_have_their_phase_at_the_first_sample(radar):
    for method, tolerance in (("ml", 0.03), ("fft-cfar", 0.1)):
        scene = tm.Scene(0, 0, 3j, radar.max_range_m / 2) if method == "fft-cfar" else SCENE
        found = tm.estimate(recorded(radar, range(4), scene), method).targets[0]
        assert found.amplitude == pytest.approx(complex(scene.amplitude[0]), abs=tolerance)
    assert (found.x_m, found.y_m) == pytest.approx((0, radar.max_range_m / 2))


@BOTH
def test_leakage_stays_at_its_own_range(radar):
    gains = 5 * np.random.default_rng(0).normal(size=(4, 2, 2)) @ [1, 1j]
    fast = literal_echo(tm.Radar(**vars(radar) | {"code": np.ones((2, radar.pulses))}), 0.37, 0, 0)[0, 0] / 2
    found = tm.estimate(recorded(radar, extra=(gains @ radar.code.numpy())[..., None] * fast))[0]
    assert_right(replace(found, targets=[t for t in found.targets if abs(t.range_m - 0.37) > 0.1]))
    assert "no plane waves" in found.misfit[0]


@pytest.mark.parametrize(
    "fault", ["dead receivers", "stuck comparators", "wrong bits", "interference", "channel errors", "DC offsets"]
)
def test_faults_are_mended_and_named_as_in_a_range_bin(fault):
    rng, clean = np.random.default_rng(0), SCENE.echo(PMCW).numpy()
    extra = {
        "interference": 20 * rng.normal(size=clean.shape) * (np.arange(24) == 5)[:, None],
        "channel errors": clean * np.array([0.1, -0.1j, -0.15, 0.1j])[:, None, None],
        "DC offsets": np.array([0.3, -0.2j, 0, 0])[:, None, None],
    }
    capture = recorded(PMCW, (0, 1, 2) if fault == "dead receivers" else (0, 1), extra=extra.get(fault, 0))
    samples = capture.samples.numpy().copy()
    if fault == "wrong bits":
        samples[2:] *= np.where(rng.random(samples[2:].shape) < 0.01, -1, 1)
    elif fault not in extra:
        samples[2] = 0 if fault == "dead receivers" else 1 + 1j
    found = tm.estimate(tm.Capture(PMCW, samples, capture.high_precision, capture.thresholds))[0]
    assert_right(found)
    assert [sentence.partition(":")[0] for sentence in found.misfit] == [fault]


def test_range_bins_hold_the_targets_and_none_of_the_harmonics():
    scene = tm.Scene([0.3, -0.5], [0.2, -0.7], [3, 0.2], FMCW.max_range_m * np.array([9, 40]) / 64)
    capture = tm.simulate(FMCW, scene, tm.MixedQuantizer(mask([0])), 0.3)
    bins, naive = tm.range_bins(capture), torch.fft.fft(capture.samples[1:]).abs().square().mean((0, 1))
    power = bins.samples[:, 1:].abs().square().mean((1, 2))
    assert naive[-27] > naive[9] / 20 and power[-27] < power[9] / 1000  # the third harmonic
    assert bins.range_m[9] == scene.range_m[0] and tm.estimate(bins[9]).targets[0].power_db == pytest.approx(
        9.5, abs=0.3
    )


def test_the_baseline_reports_harmonics_where_the_joint_fit_does_not():
    capture = tm.simulate(FMCW, SCENE, tm.MixedQuantizer(mask([0, 1])), 0.3)
    assert_right(tm.estimate(capture))
    assert len(tm.estimate(capture, "fft-cfar").targets) > 10


@BOTH
@pytest.mark.parametrize("pulses", [1, 32])
def test_the_baseline_keeps_the_strongest_target(radar, pulses):
    radar = rebuilt_raw(radar, rx=ARRAYS[1], code=tm.slow_time_code("binary", 2, pulses))
    strongest = tm.estimate(recorded(radar, [0], tm.Scene(0.05, 0, 1, 4.0), 0.1), "fft-cfar").targets[0]
    assert strongest.range_m == pytest.approx(4, abs=0.15)


@BOTH
@pytest.mark.parametrize("kind", ["tdm", "ddm"])
@pytest.mark.parametrize("tx", [[0, 2], [0, 0.5]], ids=str)
def test_one_receiver_reports_a_target_once_with_all_its_aliases(radar, kind, tx):
    radar = rebuilt_raw(radar, tx=tx, rx=[0], code=tm.slow_time_code(kind, 2, 32))
    (target,) = tm.estimate(tm.simulate(radar, tm.Scene(0.1, 0.4, 1, 4.0), tm.MixedQuantizer([True]), 0.05)).targets
    places = np.array([(target.angle, target.doppler), *target.aliases])
    assert abs(places - [0.1, 0.4]).max(1).min() < 0.02
    # The turn within a PMCW pulse tells the folded Dopplers apart.
    assert radar.waveform is not None or len(places) == 4 * tx[1]


def test_an_echo_that_the_code_nulls_in_most_pulses_is_no_burst():
    radar = rebuilt_raw(PMCW, rx=ARRAYS[1], code=tm.slow_time_code("binary", 2, 16))
    found = tm.estimate(recorded(radar, range(4), tm.Scene([0.3, -0.5], [0.4, -1], [1, 0.3], [2.0, 5.0]), 0.1))
    assert not found.misfit and [t.power_db for t in found.targets] == pytest.approx([0, -10.46], abs=0.3)


@BOTH
def test_a_target_at_zero_range_is_not_reported_at_the_far_end(radar):
    for seed in range(4):
        capture = tm.simulate(radar, tm.Scene(0.3, 0.4, 1, 0.0), tm.MixedQuantizer([True] * 4), 0.1, seed=seed)
        assert 0 <= tm.estimate(capture).targets[0].range_m < 0.01


@pytest.mark.parametrize(
    ("kind", "chips", "bound"), [("m-sequence", 63, 1), ("gold", 63, 17), ("gold", 127, 17), ("kasami", 255, 17)]
)
def test_codes_have_their_families_correlations(kind, chips, bound):
    first, second = (np.fft.fft(tm.fast_time_code(kind, chips, index=index)) for index in (0, 3))
    others = [] if kind == "m-sequence" else np.fft.ifft(first * second.conj())
    assert abs(np.r_[np.fft.ifft(abs(first) ** 2)[1:], others]).max() == pytest.approx(bound)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tm.fast_time_code("gold", 255), "no multiple of 4"),
        (lambda: tm.fast_time_code("m-sequence", 1024), "such as 1023"),
        (lambda: tm.Capture(PMCW, np.zeros((4, 24, 31))), "62 samples, but a pulse has 31.*repeat each chip"),
        (lambda: tm.Radar(**vars(PMCW) | {"sample_rate_hz": None}), "need sample_rate_hz"),
        (lambda: tm.Radar(**vars(PMCW) | {"sample_rate_hz": 1e3}), "hertz and seconds"),
        (lambda: tm.Scene(0, 0, 1).echo(PMCW), "range_m"),
        (lambda: tm.mlikes(recorded(PMCW)), "range_bins"),
        (lambda: tm.estimate(recorded(PMCW), "mlikes-relax"), "range_bins"),
        (lambda: tm.estimate(recorded(PMCW), max_memory_gb=0.001), r"would need [\d.]+ GB"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(tm.InputError, match=message):
        make()


@BOTH
@pytest.mark.parametrize("real_target", [False, True])
def test_the_image_of_a_lone_target_is_a_fault_unless_another_target_has_none(radar, real_target):
    scene = tm.Scene([0.3, -0.1], [0.9, -2.0], [1, 0.8], [0.3 * radar.max_range_m, 0.55 * radar.max_range_m])
    samples = tm.simulate(radar, scene[: 1 + real_target], tm.MixedQuantizer([True] * 4), 0.05).samples
    found = tm.estimate(tm.Capture(radar, samples + 0.05 * scene[:1].echo(radar).conj()))
    assert len(found.targets) == (3 if real_target else 1)
    assert [message[:13] for message in found.misfit] == ([] if real_target else ["I/Q imbalance"])
