"""Raw frames of arrays that are not quite as described, and of echoes that are no points."""

import re

import numpy as np
import pytest

import torchmix as tm

CHIRP = {"chirp_slope_hz_per_s": 1.5e13, "sample_rate_hz": 2e6, "samples_per_pulse": 48, "pulse_interval_s": 6e-5}
TWO, THREE = (
    tm.Radar(2 * np.arange(n), np.arange(4) / 2, tm.slow_time_code("tdm", n, 24 * n), carrier_hz=77e9, **CHIRP)
    for n in (2, 3)
)
POINTS = np.array([[0.4, 0.3, 4.1], [-0.6, -2.2, 9.3], [0.1, -0.5, 14.8]])  # angle, Doppler, range; one is fast
SIZES = np.array([6, 1.5j, -0.5])
NO_PLANE_WAVES = "echoes that are no plane waves"


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def echo(radar, points=POINTS, sizes=SIZES, propagation="exact"):
    points = np.atleast_2d(points)
    return tm.Scene(*points.T[:2], sizes, points[:, 2]).echo(radar, propagation).numpy()


def coupled(samples, share=0.1j):
    return np.einsum("ab,bpf->apf", np.eye(4) + share * (np.eye(4, k=1) + np.eye(4, k=-1)), samples)


def with_patterns(rng, radar, spread=0.06):
    """Each echo sees other gains of the antenna pairs."""
    gains = 1 + spread * white(rng, len(POINTS), 4, radar.transmitters) @ radar.code.numpy()
    return sum(gain[..., None] * echo(radar, *each) for gain, *each in zip(gains, POINTS, SIZES, strict=True))


def estimated(radar, samples, seed=0):
    return tm.estimate(tm.Capture(radar, samples + white(np.random.default_rng(seed), *samples.shape)))


def places(found):
    return np.array([(target.angle, target.doppler, target.range_m) for target in found.targets])


def names(found):
    return [sentence.partition(":")[0] for sentence in found.misfit]


@pytest.mark.parametrize("radar", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("precise", [4, 2])
def test_reflectors_behind_coupled_antennas_are_trusted_points_and_one_sentence_says_why(radar, precise):
    samples = coupled(echo(radar)) + white(np.random.default_rng(0), *radar.sample_shape)
    adc = tm.MixedQuantizer(tm.switching_schedule(4, radar.pulses, precise), tm.level_thresholds(radar, 40))
    found = tm.estimate(tm.quantize(tm.Capture(radar, samples), adc))
    assert places(found) == pytest.approx(POINTS, abs=0.03) and len(found.misfit) == 1
    assert not any(target.extended for target in found.targets) and not found.targets[0].aliases


def test_error_bars_allow_for_the_arrays_error_and_the_sentence_gives_its_size():
    results = [estimated(TWO, with_patterns(np.random.default_rng(seed), TWO), seed) for seed in range(10)]
    errors = [(x.targets[k].angle - POINTS[k, 0]) / x.targets[k].angle_std for x in results for k in (0, 1)]
    assert {len(x.targets) for x in results} == {3}
    assert 0.55 < np.sqrt(np.mean(np.square(errors))) < 1.5  # 20 unit errors give 1 +- 0.16
    sizes = [float(size) for x in results for size in re.findall(r"error of (\d+) degrees", x.misfit[0])]
    assert len(sizes) > 6 and np.median(sizes) == pytest.approx(np.degrees(0.06), abs=1)


def test_a_second_reflector_in_a_cell_is_found_if_it_stands_above_the_arrays_error():
    points, sizes = np.vstack([POINTS, POINTS[0] + [-0.9, 0, 0]]), np.r_[SIZES, 3]
    found = estimated(TWO, coupled(echo(TWO, points, sizes)))
    assert places(found) == pytest.approx(points[[0, 3, 1, 2]], abs=0.04)


@pytest.mark.parametrize("radar", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("sine", [0.3, 0.45, 0.56])
def test_paths_that_cross_by_a_wall_give_no_firm_point_at_another_speed_or_direction(radar, sine):
    direct, image = np.array([0.0, 0.2, 8.0]), np.array([np.arcsin(sine), 0.16, 10.5])
    middle = (direct + image) / 2
    # An antenna at x wavelengths turns the phase by -2 pi x sine, on the way out and on the way back.
    out, back = (np.exp(-2j * np.pi * sine * x.numpy()) for x in (radar.tx_positions, radar.rx_positions))
    gains = (out + back[:, None]) @ radar.code.numpy()
    crossed = gains[..., None] * echo(radar, [0, *middle[1:]], 1, "plane-wave")
    found = estimated(radar, echo(radar, [direct, image], [4, 0.6], "plane-wave") - 1.5 * crossed)
    firm = [x for x in found.targets if not x.aliases]
    assert (firm[0].angle, firm[0].range_m) == pytest.approx((0, 8), abs=0.01) and "order" not in "".join(names(found))
    assert all(abs(x.doppler - 0.18) < 0.05 for x in firm)
    assert all(abs(np.sin(x.angle) - sine / 2) < sine / 2 + 0.12 + 3 * x.angle_std for x in firm)


@pytest.mark.parametrize("receivers", [1, 2])
def test_every_clear_peak_of_a_still_room_has_a_target_on_a_board_that_shows_no_error(receivers):
    """An uneven sweep could stand for the whole room. The receiver's filter colours the noise, as real ones do."""
    radar = tm.Radar([0], np.arange(receivers) / 2, np.ones((1, 32)), **CHIRP | {"samples_per_pulse": 96})
    rng, cells = np.random.default_rng(0), np.array([7.3, 13.6, 21.1, 28.8, 37.5])
    points = np.c_[rng.uniform(-1, 1, 5), np.zeros(5), cells * radar.range_resolution_m]
    sweep = np.exp(0.6j * np.linspace(-1, 1, 96) ** 2) * np.linspace(1.2, 0.8, 96)
    noise = white(rng, receivers, 32, 97)
    samples = echo(radar, points, [30, 10, 4, 15, 3], "plane-wave") * sweep + noise[..., 1:] + 0.8 * noise[..., :-1]
    found = tm.estimate(tm.Capture(radar, samples))
    assert np.sort(places(found)[:, 2]) / radar.range_resolution_m == pytest.approx(cells, abs=0.2)
    assert len(found.misfit) <= 1


def test_bursts_are_left_out_of_a_fit_of_cells():
    rng = np.random.default_rng(1)
    is_hit = abs(np.arange(48) - rng.integers(48, size=(48, 1))) < 2
    found = estimated(TWO, with_patterns(rng, TWO) + 200 * is_hit * white(rng, *TWO.sample_shape))
    assert places(found) == pytest.approx(POINTS, abs=0.03) and names(found) == ["interference", NO_PLANE_WAVES]


@pytest.mark.parametrize("propagation", ["plane-wave", "exact"])
def test_cells_migrate_unless_the_echoes_are_plane_waves(propagation):
    wide = tm.Radar(**vars(TWO) | {"chirp_slope_hz_per_s": 3e14})  # the fast point crosses 1.6 cells
    points = POINTS * [1, 1, 0.05]
    found = estimated(wide, coupled(echo(wide, points, SIZES, propagation)))
    assert found.propagation == propagation and places(found) == pytest.approx(points, abs=0.03)


def test_crowded_still_reflectors_give_no_firm_speed():
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(-1, 1, 6), np.zeros(6), 10 + 1.5 * TWO.range_resolution_m * rng.random(6)]
    found = estimated(TWO, echo(TWO, points, 0.2 * np.exp(6j * rng.random(6)), "plane-wave"))
    assert found.targets and all(abs(x.doppler) < 0.1 or x.aliases for x in found.targets)


def test_clutter_in_a_range_bin_gets_its_main_direction_and_no_fault_is_named():
    radar, rng = TWO.for_range_bins(), np.random.default_rng(3)
    gains = 0.4 * white(rng, 4, 2) @ radar.code.numpy()
    found = estimated(radar, 30 * (tm.Scene(0.3, 0, 1).echo(radar).numpy() + gains))
    (target,) = found.targets
    assert names(found) == [NO_PLANE_WAVES] and target.extended and abs(target.angle - 0.3) < 3 * target.angle_std
    assert abs(target.doppler) < 0.01


def test_four_points_at_grating_lobes_of_a_large_array_are_no_crossed_paths():
    radar, sines = tm.Radar.paper(), np.array([-0.494, -0.545, -0.354, -0.73])
    scene = tm.Scene(np.arcsin(sines), [0.7, 0.705, 0.66, 0.68], [3.7, 1.1j, -0.2, 0.12])
    found = estimated(radar, scene.echo(radar).numpy())
    assert np.sin([x.angle for x in found.targets]) == pytest.approx(sines, abs=0.004) and not found.misfit


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_the_sidelobes_of_a_poor_code_are_no_error_of_the_array(seed):
    rng = np.random.default_rng(seed)
    timing = {"waveform": np.repeat(rng.choice([-1.0, 1.0], 24), 2), "sample_rate_hz": 1e9, "pulse_interval_s": 48e-9}
    radar = tm.Radar(3 * np.arange(4), np.arange(6) / 2, rng.choice([-1.0, 1.0], (4, 32)), **timing)
    points = np.array([[0.4, 0.5, 2], [-0.3, 0.53, 4.4], [-0.7, 0.53, 4.45], [0.1, -2, 6]])
    samples = echo(radar, points, [3, 0.9j, -0.7, 0.5], "plane-wave") + white(rng, *radar.sample_shape)
    adc = tm.MixedQuantizer(np.arange(6) < 2, tm.level_thresholds(radar, 45))
    found = tm.estimate(tm.quantize(tm.Capture(radar, samples), adc))
    assert places(found) == pytest.approx(points, abs=0.01) and not found.misfit
