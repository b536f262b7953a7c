import numpy as np
import pytest

import torchmix as tm
from tests.helpers import mask, scattered

RADAR = tm.Radar([0, 2, 4], np.arange(4) / 2, tm.slow_time_code("tdm", 3, 48))
POSITIONS = np.concatenate([x - x.mean() for x in (RADAR.tx_positions.numpy(), RADAR.rx_positions.numpy())])


def frame(degrees, precise=range(4)):
    """Eight bins, of which bin 3 has a reflector at 0.2 rad, and the true gains."""
    rng = np.random.default_rng(1)
    tx, rx = (10 ** (rng.normal(size=n) / 20) * np.exp(1j * np.radians(degrees * rng.normal(size=n))) for n in (3, 4))
    scene = scattered(2, 10, 0, radar=RADAR).prior.draw(RADAR, 8, rng).targets
    scene.angle[3, 0], scene.doppler[3, 0], scene.amplitude[3, 0] = 0.2, 0, 3
    samples = scene.echo(tm.Radar(RADAR.tx_positions, RADAR.rx_positions, tx[:, None] * RADAR.code.numpy())).numpy()
    samples = rx[:, None] * (samples + 0.05 * rng.normal(size=(*samples.shape, 2)) @ [1, 1j])
    adc = tm.MixedQuantizer(mask(precise), tm.level_thresholds(RADAR, np.mean(abs(samples) ** 2, (1, 2)), per="both"))
    return tm.quantize(tm.Capture(RADAR, samples), adc), tx, rx


def errors(tx_gains, rx_gains, tx, rx):
    ratios = [np.asarray(found) / true for found, true in ((tx_gains, tx), (rx_gains, rx))]
    return np.concatenate([(x := np.log(ratio / ratio.mean())) - x.mean() for ratio in ratios])


@pytest.mark.parametrize(
    ("degrees", "angle", "precise"), [(10, None, range(4)), (10, None, (1, 3)), (100, 0.2, range(4))]
)
def test_gains_come_out_within_a_tenth_of_a_decibel_and_a_degree(degrees, angle, precise):
    capture, tx, rx = frame(degrees, precise)
    found = tm.calibrate(capture, angle, workers=1)
    error = errors(found.tx_gains, found.rx_gains, tx, rx)
    if angle is None:
        error -= 1j * POSITIONS * (error.imag @ POSITIONS) / (POSITIONS @ POSITIONS)
    gain, phase = 8.686 * abs(error.real).max(), abs(error.imag).max()
    assert gain < min(0.1 if len(precise) == 4 else 0.5, 4 * found.gain_std_db)
    assert phase < min(np.radians(1), 4 * found.phase_std)
    assert not any("channel errors" in sentence for sentence in tm.estimate(found.apply(capture), workers=1).misfit)


def test_the_command_writes_gains_that_replace_those_of_the_file(cli):
    capture = frame(10)[0]
    geometry = {key: getattr(RADAR, key) for key in ("tx_positions", "rx_positions", "code")}
    np.savez("c.npz", samples=capture.samples, rx_gains=[1, 1.1j**0.1, 0.9, 1], **geometry)
    assert cli("calibrate c.npz --angle-deg 11.459 --reflector-bin 3 --bins 1: --out gains.mat --workers 1").code == 0
    with pytest.warns(UserWarning, match="rx_gains replaces"):
        found = tm.estimate(tm.load_capture("c.npz", calibration="gains.mat")[3])
    assert found.targets[0].angle == pytest.approx(0.2, abs=1e-3) and not found.misfit
    assert "channel errors" in cli("estimate c.npz --bins 3").err
    assert "channel errors" not in cli("estimate c.npz --bins 3 --calibration gains.mat").err
    assert cli("quantize c.npz --switched 1 --out mixed.npz").code == 0
    tm.save_capture("mixed.npz", tm.load_capture("mixed.npz", calibration="gains.mat"))
    with pytest.raises(ValueError, match="already applied"):
        tm.load_capture("mixed.npz", calibration="gains.mat")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle": 30}, "radians"),
        ({"index": 1}, "not its angle"),
        ({"angle": 0, "index": 9}, "not within"),
        ({}, "no echo"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(options, message):
    noise = tm.simulate(RADAR, tm.Scene(0, 0, 0), tm.MixedQuantizer(mask(range(4))), [1.0, 1.0])
    with pytest.raises(tm.InputError, match=message):
        tm.calibrate(noise, **options)
