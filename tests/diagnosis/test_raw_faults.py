"""Each mechanism mends a fault of a raw frame and names it, and slips in reading or describing one are named."""

import re

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.diagnosis.test_faults import BOARD, SCENE, TRUTH, captured, changed, white
from tests.helpers import places

TIMING = {"chirp_slope_hz_per_s": 2e13, "sample_rate_hz": 4e6, "pulse_interval_s": 5e-5, "samples_per_pulse": 48}
RADAR = tm.Radar([0, 2, 4], np.arange(4) / 2, tm.slow_time_code("tdm", 3, 48), **TIMING)
POINTS = np.array([[0.3, 0.5, 5.2], [-0.5, -0.7, 11.3], [0.7, 0.2, 17.1], [-0.1, -0.3, 23.4]])
SIZES = np.array([20, 5j, -2, 0.5])
PULSE, SAMPLE = np.arange(48)[:, None], np.arange(48)


def echo(radar=RADAR, points=POINTS, sizes=SIZES):
    return tm.Scene(*points.T[:2], sizes, points[:, 2]).echo(radar).numpy()


def frame(analog=lambda rng, x: x, digital=lambda rng, x: x, clean=None, seed=0):
    rng, clean = np.random.default_rng(seed), echo() if clean is None else clean
    return digital(rng, analog(rng, clean) + white(rng, *clean.shape))


def assert_right(found, points=POINTS):
    got = np.array([(t.angle, t.doppler, t.range_m) for t in found.targets])
    std = np.array([(t.angle_std, t.doppler_std, t.range_std_m) for t in found.targets])
    assert got.shape == points.shape and (abs(got - points) < 5 * std + [2e-3, 2e-3, 5e-3]).all(), got


def names(found):
    return [sentence.partition(":")[0] for sentence in found.misfit]


def shaken(rng, x):
    """The strongest echo alone."""
    return x + echo(points=POINTS[:1], sizes=SIZES[:1]) * np.expm1(0.08j * np.sin(0.6 * PULSE))


def hit(rng, x):
    """Every third pulse, for three samples."""
    is_hit = (abs(SAMPLE - rng.integers(48, size=(48, 1))) < 2) & (PULSE % 3 == 0)
    return x + 300 * is_hit * white(rng, *x.shape)


FAULTS = {
    "Kaiser window": ("a window", {"digital": lambda rng, x: x * np.kaiser(48, 4)}),
    "drifting gain": ("a changing gain", {"analog": lambda rng, x: x * (1 + 0.3 * np.exp(-PULSE / 9))}),
    "jitter": ("phase noise", {"analog": lambda rng, x: x * np.exp(0.1j * rng.uniform(-1, 1, (48, 1)))}),
    "bent sweep": ("an uneven sweep", {"analog": lambda rng, x: x * np.exp(0.5j * (SAMPLE / 24 - 1) ** 3)}),
    "one slow filter": ("channel filters", {"analog": lambda rng, x: changed(x, 2, x[2] * (1.2 - SAMPLE / 120))}),
    "ringing": ("a transient", {"analog": lambda rng, x: x + 15 * white(rng, 4, 1, 1) * (-0.6) ** SAMPLE}),
    "near radome": ("leakage", {"analog": lambda rng, x: x + 90 * white(rng, 4, 1, 1) * np.exp(0.03j * SAMPLE)}),
    "pulsed interference": ("interference", {"analog": hit}),
    "lost runs": ("lost samples", {"digital": lambda rng, x: changed(x, np.s_[1:3, 5:40:7, 10:30], 0)}),
    "soft limiter": ("compression", {"digital": lambda rng, x: (60 * np.arctan(x.view(float) / 60)).view(complex)}),
    "mean of all pulses": ("a removed mean", {"digital": lambda rng, x: x - x.mean(1, keepdims=True)}),
    "vibration": ("sidebands from vibration", {"analog": shaken}),
    "hum": ("a raised noise floor", {"analog": lambda rng, x: x + 2 * white(rng, 4, 48, 1) * np.exp(1.8j * SAMPLE)}),
    "dead transmitter": ("dead transmitters", {"analog": lambda rng, x: x * (PULSE % 3 != 2)}),
    "inverted receiver": ("an inverted receiver", {"analog": lambda rng, x: changed(x, 1, -x[1])}),
    "cut in a pulse": ("a break in the sweep", {"analog": lambda rng, x: np.roll(x, 12, 2)}),
    "cut between frames": ("a break in the frame", {"analog": lambda rng, x: np.roll(x, 15, 1)}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_alone_and_the_points_are_right(name):
    cause, fault = FAULTS[name]
    found = tm.estimate(tm.Capture(RADAR, frame(**fault)))
    assert names(found) == [cause]
    assert_right(found)


@pytest.mark.parametrize("name", ["jitter", "near radome", "pulsed interference"])
def test_the_same_faults_are_mended_behind_one_bit_adcs(name):
    cause, fault = FAULTS[name]
    samples = frame(**fault, clean=echo(sizes=[8, 3j, -2, 1]))
    adc = tm.MixedQuantizer(tm.switching_schedule(4, 48, 2), tm.level_thresholds(RADAR, np.median(abs(samples) ** 2)))
    found = tm.estimate(tm.quantize(tm.Capture(RADAR, samples), adc))
    assert cause in names(found)
    assert_right(found)


BIN_FAULTS = {
    "a removed mean": {"digital": lambda rng, x: x - np.tile(x.reshape(4, -1, 2).mean(1), 24)},
    "phase noise": {"echo": lambda rng: SCENE.echo(BOARD).numpy() * np.exp(0.06j * rng.normal(size=48))},
    "compression": {"analog": lambda rng, x: np.sin(0.7 * x.view(float)).view(complex)},
}


@pytest.mark.parametrize("cause", BIN_FAULTS)
def test_the_mechanisms_serve_range_bins_too(cause):
    found = tm.estimate(captured(**BIN_FAULTS[cause]))
    assert names(found) == [cause] and places(found) == pytest.approx(TRUTH, abs=0.01)


def test_a_slow_target_keeps_its_doppler_and_strength_without_its_mean():
    samples = captured(echo=lambda rng: tm.Scene(0.3, 0.04, 1).echo(BOARD).numpy(), **BIN_FAULTS["a removed mean"])
    (target,) = tm.estimate(samples).targets
    assert abs(target.doppler - 0.04) < 3 * target.doppler_std and abs(target.amplitude) == pytest.approx(1, abs=0.03)


def test_error_bars_and_snr_follow_the_noise_at_each_range():
    def hum(rng, x):  # at the last point's range, 12 dB over the rest
        return x + np.sqrt(15 / 48) * white(rng, 4, 48, 1) * np.exp(2j * np.pi * 23.4 / RADAR.max_range_m * SAMPLE)

    plain, noisy = (tm.estimate(tm.Capture(RADAR, frame(analog))).targets for analog in (lambda rng, x: x, hum))
    expected = 10 * np.log10(abs(SIZES) ** 2 * 4 * 48 * 48)
    assert [t.snr_db for t in plain] == pytest.approx(expected, abs=0.5)
    assert [t.snr_db for t in noisy] == pytest.approx(expected - [0, 0, 0, 12], abs=1.7)
    assert noisy[3].angle_std / plain[3].angle_std == pytest.approx(4, rel=0.25)


def test_what_nothing_explains_is_called_so_with_its_place():
    def wandering(rng, x):  # at one Doppler and all ranges, but never the same in two receivers
        return x + 0.45 * white(rng, 4, 1, 48) * np.exp(2j * np.pi * 13 / 48 * PULSE)

    found = tm.estimate(tm.Capture(RADAR, frame(wandering)))
    assert re.search(r"unexplained: .* \d+ dB above the noise at .* a Doppler of 1.70", " ".join(found.misfit))
    assert_right(found)


def words(x, kind=np.int16):
    return np.stack([x.real, x.imag], -1).round().astype(np.int16).view(kind)


@pytest.mark.parametrize(
    ("cause", "misread"),
    [
        ("read as unsigned", lambda x: words(x, np.uint16)),
        ("sign of their 12 bits", lambda x: words(x) % 4096),
        ("byte order", lambda x: words(x).byteswap()),
        ("Q is a copy of I", lambda x: words(x)[..., [0, 0]]),
        ("Q holds nothing", lambda x: words(x.real)),
    ],
)
def test_misread_words_are_refused_and_cost_only_their_own_frame(cause, misread):
    good = 9 * frame()
    bad = misread(good) @ [1, 1j]
    with pytest.raises(tm.InputError, match=cause):
        tm.estimate(tm.Capture(RADAR, bad))
    both = tm.estimate(tm.Capture(RADAR, np.stack([bad, good])), "fft-cfar", workers=1)
    assert [result.status for result in both] == ["invalid_input", "converged"] and cause in both[0].message


@pytest.mark.parametrize(
    "change", [lambda w: w + 2048, lambda w: w * 16, lambda w: (w // 64) * 256, lambda w: w // 150]
)
def test_offset_binary_shifted_and_tiny_words_are_no_slip(change):
    assert tm.estimate(tm.Capture(RADAR, change(words(9 * frame())) @ [1, 1j]), "fft-cfar").targets


@pytest.mark.parametrize(
    ("cause", "fields"),
    [
        ("slope", {"chirp_slope_hz_per_s": 2e7}),
        ("slope", {"chirp_slope_hz_per_s": 2e19}),
        ("interval", {"pulse_interval_s": 50}),
        ("carrier", {"carrier_hz": 77}),
        ("sample rate is", {"sample_rate_hz": 4, "pulse_interval_s": 50}),
    ],
)
def test_a_wrong_unit_is_warned_of(cause, fields):
    found = tm.estimate(tm.Capture(tm.Radar(**vars(RADAR) | fields), frame()), "fft-cfar")
    assert any(cause in warning for warning in found.warnings)


def test_transmitters_in_another_order_leave_only_suspects():
    found = tm.estimate(tm.Capture(RADAR, frame(clean=echo(RADAR.with_code(RADAR.code[[0, 2, 1]])))))
    assert not found.targets and re.match("antennas in another order: .* transmitters .* 0, 2, 1", found.misfit[0])


def test_swapped_i_and_q_are_suspected_of_a_scene_at_the_far_end():
    samples = frame(clean=echo(points=POINTS * [1, 1, 0.25] + [0, 0, 0.6]))
    assert names(tm.estimate(tm.Capture(RADAR, samples))) == []
    assert names(tm.estimate(tm.Capture(RADAR, 1j * samples.conj()))) == ["I and Q perhaps swapped"]


def test_channel_errors_do_not_settle_an_alias():
    """Two pulses and a pause of six: the next alias differs by a phase that ordinary hardware can have."""
    code = np.tile(np.eye(2, 8), 12)
    radar = tm.Radar([0, 2], np.arange(4) / 2, code)
    scene = tm.Scene([0.3, -0.4], [0.1, -0.2], [1, 0.3j])
    samples = scene.echo(tm.Radar([0, 2], np.arange(4) / 2, code * np.exp([[0], [0.7j]]))).numpy()
    samples = samples + 0.01 * white(np.random.default_rng(0), 4, 96)
    found = tm.estimate(tm.Capture(radar, samples, valid=np.tile(code.any(0), (4, 1))))
    assert [t.doppler for t in found.targets] == pytest.approx([0.1, -0.2], abs=1e-3)
    assert all(any(abs(doppler - t.doppler - np.pi / 4) < 0.01 for _, doppler in t.aliases) for t in found.targets)


def test_a_lobe_that_climbs_back_to_the_main_one_is_no_alias():
    scene, adc = tm.Scene(torch.linspace(-1.2, 1.2, 25)[:, None], 0.3, 1), tm.MixedQuantizer([True] * 4)
    for seed in range(6):
        radar = tm.Radar([0, 2], [0, 0.5, 1, 1.5], tm.slow_time_code("binary", 2, 16, seed=seed))
        assert not any("shifting  " in warning for warning in tm.crb(radar, scene, adc, 0.1).warnings)


def test_calibration_of_mixed_raw_frames_states_its_own_errors():
    errors, adc = [], tm.MixedQuantizer(tm.switching_schedule(4, 48), tm.level_thresholds(RADAR, 40))
    for seed in range(6):
        gains = np.exp(0.08 * white(np.random.default_rng(seed), 4))
        samples = frame(clean=echo(sizes=[5, 3j, -2, 1]) * gains[:, None, None], seed=seed)
        found = tm.calibrate(tm.quantize(tm.Capture(RADAR, samples), adc), workers=1)
        levels = 20 * np.log10(abs(found.rx_gains.numpy() / gains))
        errors += list((levels - levels.mean()) / found.gain_std_db)
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5  # 18 degrees of freedom give 1 +- 0.17
