"""Sound radars whose echoes look like a fault, and faults that look like echoes."""

import math

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.sensors import LINE, OWN, UNEVEN, UP, Sensor
from torchmix.compensation.choice import Compensation
from torchmix.compensation.evidence import score_tests
from torchmix.fitting.distortions import Transient
from torchmix.methods.frames import make_estimator
from torchmix.receiver.likelihood import Likelihood

THREE = [0, 2, 4], LINE[1]
FOUR = [0, 3, 6, 9], [0, 0.5, 1, 1.5, 2, 2.5]
CORNER = [[0, 0]], [[0, 0], [0.5, 0], [0, 0.5]]


def estimated(sensor, rows, noise_std, pulses=24, spoil=lambda x: x, propagation="plane-wave"):
    """Rows hold the angle, the Doppler, the amplitude and the share of the greatest range."""
    radar, (angle, doppler, size, share) = sensor.radar(pulses), np.transpose(rows)
    scene = tm.Scene(angle, doppler, size, share * radar.max_range_m if radar.is_raw else None)
    echo = spoil(scene.echo(radar, propagation))
    echo = echo + noise_std * torch.randn(echo.shape, dtype=echo.dtype, generator=torch.Generator().manual_seed(0))
    capture = tm.Capture(radar, echo.real if radar.real_sampling else echo)
    return tm.estimate(tm.quantize(capture, sensor.quantizer(radar)))


def assert_only(found, rows, *names):
    assert [message.partition(":")[0] for message in found.misfit] == list(names)
    assert [target.doppler for target in found.targets] == pytest.approx([row[1] for row in rows], abs=0.02)


@pytest.mark.parametrize("angle", [-0.5, 0])
def test_the_sidelobes_of_one_echo_are_no_inverted_transmitter(angle):
    """Each transmitter's own code has sidelobes of its own sign."""
    sensor, rows = Sensor(LINE, "binary", OWN | {"waveform": OWN["waveform"][:2]}, "precise"), [(angle, 1, 1, 0.4)]
    assert_only(estimated(sensor, rows, 0.3), rows)


def test_a_fast_echo_under_bpm_is_no_dead_transmitter():
    rows = [(0.5, -2.9, 1, 0.4)]
    assert_only(estimated(Sensor(UNEVEN, "bpm", UP, "precise"), rows, 0.3), rows)


@pytest.mark.parametrize("propagation", ["plane-wave", "exact"])
def test_echoes_that_ddm_sends_in_every_fourth_pulse_are_no_interference(propagation):
    """They also have Doppler aliases that the scan's grid, or plane waves, cannot tell apart."""
    rows = [(0.95, 1.1, 1, 0.25), (-0.736, 0.6, 0.6, 0.85), (0.731, 2.8, 0.33, 0.3), (-0.95, -1.6, 0.04, 0.6)]
    found = estimated(Sensor(FOUR, "ddm", UP, "precise"), rows, 0.002, 48, propagation=propagation)
    assert_only(found, rows)
    assert [abs(target.amplitude) for target in found.targets] == pytest.approx([row[2] for row in rows], rel=0.01)


def test_an_echo_just_under_the_greatest_speed_migrates_the_right_way():
    rows = [(-0.3, 0.6, 1, 0.4), (0.58, math.pi - 0.02, 0.1, 0.7)]
    found = estimated(Sensor(LINE, "binary", UP, "precise"), rows, 0.01, propagation="exact")
    assert_only(found, rows)
    assert not found.suspects


def test_a_row_of_targets_is_no_uneven_sweep():
    rows = [(0.2, 0.5, size, 0.4 + k * 2 / 48) for k, size in enumerate((1, -0.3, 0.1))]
    assert_only(estimated(Sensor(LINE, "tdm", UP, "precise"), rows, 0.2), rows)


def test_a_spread_still_echo_is_no_transient():
    """One tone leaves the most of it at both ends of the pulse."""
    radar = Sensor(LINE, "tdm", UP, "precise").radar()
    echo = tm.Scene(0.2, 0, 1, 4.0).echo(radar)
    capture = tm.Capture(radar, echo * (1 + 0.5 * torch.linspace(-1, 1, 48) ** 4))
    compensation = Compensation(Likelihood(capture))
    detector = make_estimator(capture, "ml", 0.005, propagation="plane-wave").explainer.detector(compensation)
    kinds = [kind for kind in compensation.possible if isinstance(kind, Transient)]
    scores = score_tests(detector.first_round(detector.start()), kinds)
    assert all(score.gain > 100 and score.decoy == pytest.approx(score.gain, rel=0.2) for score in scores)
    assert not any(score.is_significant for score in scores)


def test_a_weak_echo_is_kept_where_its_direction_is_unknown():
    """One precise receiver and one transmitter show its range and its speed, but leave its phase open."""
    rows = [(-0.5, 2.3, 1, 0.25), (0.75, -1, 1e-3, 0.7)]
    assert_only(estimated(Sensor(CORNER, "tdm", UP, "mixed"), rows, 1e-3, 16), rows)


def test_a_dead_receiver_does_not_split_a_strong_echo():
    rows, is_alive = [(0.9, -1, 1, 0.3), (-0.2, 1.25, 0.01, 0.8)], torch.tensor([1, 0, 1, 1])
    found = estimated(
        Sensor(THREE, "ddm", UP, "precise"), rows, 1e-3, 48, lambda x: (x.movedim(0, -1) * is_alive).movedim(-1, 0)
    )
    assert_only(found, rows, "dead receivers")


def test_a_mirror_image_is_not_taken_with_a_batch_of_targets():
    rows = [(-0.7, -0.4, 1, 0.35), (0.1, 1.3, 0.2, 0.75), (0.9, -1.2, 0.05, 0.5)]
    found = estimated(Sensor(LINE, "tdm", UP, "precise"), rows, 0.2, spoil=lambda x: x + 0.04 * x.conj())
    assert_only(found, rows, "I/Q imbalance")


@pytest.mark.parametrize("receiver", [1, 3])
def test_an_inverted_receiver_that_another_can_stand_for_leaves_both_angles(receiver):
    """Reversing every second antenna of a half-wave array moves each sine by 1."""
    rows, signs = [(0.7, 0.5, 1, 0.2), (-0.6, -0.3, 0.7, 0.5), (0.5, 0.9, 0.5, 0.8)], torch.ones(4, 1, 1)
    signs[receiver] = -1
    found = estimated(Sensor(LINE, "tdm", UP, "precise"), rows, 0.1, spoil=lambda x: x * signs)
    assert_only(found, rows, "an inverted receiver")
    assert "receiver 1 or 3" in found.misfit[0]
    for target, (angle, *_) in zip(found.targets, rows, strict=True):
        sines = sorted(math.sin(x) for x in (target.angle, *(alias for alias, _ in target.aliases)))
        assert sines == pytest.approx(sorted([math.sin(angle), math.sin(angle) - np.sign(angle)]), abs=0.01)
