"""Each fault gives the right targets and its own name, and data that obey the model get no message."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.signal import lfilter

import torchmix as tm
from tests.helpers import mask, places

BOARD = tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 48))
MIXED = tm.Radar([0, 4, 8], np.arange(8) / 2, tm.slow_time_code("binary", 3, 48))
SCENE = tm.Scene([0.25, -0.45], [0.9, -0.5], [1, 0.06j])
TRUTH = np.array([[0.25, 0.9], [-0.45, -0.5]])
NOISE = 0.01


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def changed(x, where, value):
    x = x.copy()
    x[where] = value
    return x


def captured(radar=BOARD, echo=None, noise=None, analog=None, levels=None, digital=None, seed=0):
    rng, adc = np.random.default_rng(seed), mask(range(4 if radar is BOARD else 2), radar.receivers)
    x, stated = SCENE.echo(radar).numpy() if echo is None else echo(rng), tm.level_thresholds(radar, 3.0).numpy()
    x = x + NOISE * (noise or (lambda rng, w: w))(rng, white(rng, *x.shape))
    x = tm.MixedQuantizer(adc, levels(rng, stated) if levels else stated)(analog(rng, x) if analog else x).numpy()
    return tm.Capture(radar, digital(rng, x) if digital else x, adc, stated)


def with_gains(radar, spread=0.1):
    def echo(rng):
        tx, rx = (np.exp(spread * np.sqrt(2) * white(rng, count, 1)) for count in (radar.transmitters, radar.receivers))
        return rx * SCENE.echo(tm.Radar(radar.tx_positions, radar.rx_positions, tx * radar.code.numpy())).numpy()

    return echo


def flipped(rng, x):
    return np.where((rng.random(x.shape) < 0.02) & (np.arange(8) > 1)[:, None], -x.conj(), x)


FAULTS = {
    "dead": ("dead receivers: .* receiver 2", {"digital": lambda rng, x: changed(x, 2, 0)}),
    "noise alone": ("dead receivers: .* receiver 1", {"analog": lambda rng, x: changed(x, 1, NOISE * white(rng, 48))}),
    "lost": ("lost pulses: .* pulses 7, 8, 9", {"digital": lambda rng, x: changed(x, np.s_[:, 7:10], 0)}),
    "burst": (
        "interference: .* pulses 20, 21",
        {"analog": lambda rng, x: changed(x, np.s_[:, 20:22], 3 * white(rng, 4, 2))},
    ),
    "saturated": ("saturation", {"digital": lambda rng, x: x.real.clip(-0.85, 0.85) + 1j * x.imag.clip(-0.85, 0.85)}),
    "noisy": ("unequal noise: receiver 3 fits (19|2[01]) dB", {"noise": lambda rng, w: w * [[1], [1], [1], [10]]}),
    "gains": ("channel errors", {"echo": with_gains(BOARD)}),
    "dc": (
        "DC offsets: .* reach 0.3, in receiver 1",
        {"analog": lambda rng, x: x + np.array([[0.1], [0.3j], [-0.2], [0]])},
    ),
    "iq": ("I/Q imbalance: .* 26 dB", {"analog": lambda rng, x: x + 0.05j * x.conj()}),
    "window": ("a window: .* 0.08 ", {"digital": lambda rng, x: x * np.hamming(48)}),
    "coloured": ("coloured noise", {"noise": lambda rng, w: lfilter([1], [1, -0.6], w)}),
    "jammer": (
        "noise from a direction",
        {"noise": lambda rng, w: w + 2 * np.exp(2j * np.arange(4))[:, None] * white(rng, 48)},
    ),
    "flips": ("wrong bits", {"radar": MIXED, "digital": flipped}),
    "stuck": (
        "stuck comparators: .* receiver 6",
        {"radar": MIXED, "digital": lambda rng, x: changed(x, 6, x[6].real - 1j)},
    ),
    "offsets": ("comparator offsets", {"radar": MIXED, "levels": lambda rng, h: h + 0.3 * white(rng, 8, 1)}),
    "scale": (r"a wrong threshold scale: .* 1\.(18|19|20|21)", {"radar": MIXED, "levels": lambda rng, h: 1.2 * h}),
    "mixed gains": ("channel errors", {"radar": MIXED, "echo": with_gains(MIXED, 0.06)}),
    "inverted": (
        "coarse readings that contradict",
        {"radar": MIXED, "digital": lambda rng, x: changed(x, np.s_[2:], -x[2:])},
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_the_targets_are_right(name):
    message, fault = FAULTS[name]
    found = tm.estimate(captured(**fault))
    assert any(re.match(message, sentence) for sentence in found.misfit), found.misfit
    stds = np.array([(target.angle_std, target.doppler_std) for target in found.targets])
    assert len(stds) == 2 and (abs(places(found) - TRUTH) < 4 * stds).all() and stds.max() < 0.03


@pytest.mark.parametrize("radar", [BOARD, MIXED], ids=["precise", "mixed"])
def test_clean_data_gets_no_message(radar):
    results = [tm.estimate(captured(radar, seed=seed))[0] for seed in range(15)]
    assert [(len(r.targets), r.suspects, r.misfit) for r in results] == [(2, (), ())] * 15


def test_error_bars_include_the_channels_errors_and_their_ghosts_are_suspects():
    results = [tm.estimate(captured(echo=with_gains(BOARD), seed=seed))[0] for seed in range(16)]
    # The RMS of 16 unit errors is 1 +- 0.18, and the deviations are themselves estimates from seven errors.
    assert 0.6 < np.sqrt(np.mean([((r.targets[0].angle - 0.25) / r.targets[0].angle_std) ** 2 for r in results])) < 1.7
    assert {suspect.reason for result in results for suspect in result.suspects} == {"channel errors"}


def test_a_mirror_image_is_a_suspect():
    mirror = tm.estimate(captured(**FAULTS["iq"][1])).suspects[0]
    assert (mirror.reason, mirror.angle, mirror.doppler) == (
        "I/Q imbalance",
        *map(pytest.approx, (-0.25, -0.9), [0.02] * 2),
    )


def test_understated_noise_is_named():
    assert tm.estimate(captured(), noise_std=NOISE / 1.3).misfit[0].startswith("understated noise")


@pytest.mark.parametrize("doppler", [0.0, 0.4])
def test_clutter_is_reported_by_its_main_direction_at_the_slow_doppler(doppler):
    def echo(rng):
        rest = 0.25 * white(rng, 4, 2) @ BOARD.code.numpy() * np.exp(1j * doppler * np.arange(48))
        return tm.Scene([0.1, -0.5], [doppler, 2.3], [1, 0.1]).echo(BOARD).numpy() + rest

    for seed in range(4):
        found = tm.estimate(captured(echo=echo, seed=seed))
        main, fast = found.targets[0], [target for target in found.targets if abs(target.doppler) > np.pi / 2]
        assert found.misfit and abs(main.angle - 0.1) < 3 * main.angle_std and abs(main.doppler - doppler) < 0.01
        assert [target.doppler for target in fast] == pytest.approx([2.3], abs=0.01)


def test_a_frame_is_summed_up_once_and_its_files_keep_suspects_apart(cli):
    samples = np.stack([captured(**FAULTS[name][1]).samples for name in ("iq", "dead", "iq")])
    tm.save_capture("c.npz", tm.Capture(BOARD, samples))
    run = cli("estimate c.npz --out found --workers 1 --suspects")
    assert run.err.count("I/Q imbalance") == 1 and "I/Q imbalance, in 2 of 3" in run.err and "suspects:" in run.out
    assert json.loads(Path("found/targets.json").read_text())["format_version"] == 2
    stored, found = tm.load_estimate("found/targets.json"), tm.estimate(tm.load_capture("c.npz"), workers=1)
    assert stored.misfit == found.misfit and stored[0].suspects[0].doppler == found[0].suspects[0].doppler
    targets, suspects = (
        list(csv.DictReader(Path(f"found/{name}.csv").read_text().splitlines())) for name in ("targets", "suspects")
    )
    assert [row["misfit"] for row in targets[1:3]] == ["I/Q imbalance", "dead receivers"] and len(targets) == 6
    matlab = scipy.io.loadmat("found/targets.mat", simplify_cells=True)
    assert matlab["suspect_reason"].tolist() == [row["reason"] for row in suspects] != []
