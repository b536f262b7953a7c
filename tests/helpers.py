import math
from pathlib import Path

import numpy as np
import torch

import torchmix as tm
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

ROOT = Path(__file__).resolve().parent.parent
SCENE = tm.Scene([0.35, -0.6], [1.1, -2.0], [1.0, 0.4j])
CONFIG = """\
radar:
  tx_positions: [0, 2]
  rx_positions: {count: 4, spacing: 0.5}
  code: binary
  pulses: 16
adc:
  precise_receivers: [0, 1]
scene:
  targets:
    - {angle_deg: 20, doppler_rad: 1.1, amplitude: 1}
    - {angle_deg: -35, doppler_rad: -2, power_db: -6, phase_deg: 90}
  noise_std: 0.05
"""


def small_radar(uneven=False, pulses=16, **extras):
    if uneven:
        return tm.Radar([0.2, 3.3, 1.7], [1.35, 0, 0.45, 2.1], tm.slow_time_code("complex", 3, pulses), **extras)
    return tm.Radar([0, 2], [0, 0.5, 1, 1.5], tm.slow_time_code("binary", 2, pulses), **extras)


def mask(precise, receivers=4):
    return torch.tensor([m in precise for m in range(receivers)], device="cpu")


def record(radar=None, precise=(0,), scene=SCENE, noise_std=0.05, per="pulse", seed=0):
    radar = radar or small_radar()
    power = scene.echo(radar).abs().square().mean((-2, -1)) + torch.as_tensor(noise_std, device="cpu") ** 2
    adc = tm.MixedQuantizer(mask(precise, radar.receivers), tm.level_thresholds(radar, power, per=per, seed=seed))
    return tm.simulate(radar, scene, adc, noise_std, seed=seed)


def rebuilt(capture, samples=None, thresholds=None):
    samples = capture.samples if samples is None else samples
    return tm.Capture(
        capture.radar, samples, capture.high_precision, capture.thresholds if thresholds is None else thresholds
    )


def rescaled(capture, factor):
    samples = torch.where(capture.high_precision[:, None], capture.samples * factor, capture.samples)
    return rebuilt(capture, samples, capture.thresholds * factor)


def scattered(count, range_db, snr_db, precise=(0,), radar=None):
    radar = radar or tm.Radar.paper()
    prior = ScenePrior(10 ** (-(range_db + snr_db) / 20), scattered=ScatteredTargets(count, range_db))
    return Scenario(radar, AdcLayout(mask(precise, radar.receivers)), prior)


def literal_atom(radar, angle, doppler):
    """The paper's equation for one unit target, flattened from (rx, pulse)."""
    transmit = np.exp(-2j * np.pi * radar.tx_positions.numpy() * math.sin(angle))
    receive = np.exp(-2j * np.pi * radar.rx_positions.numpy() * math.sin(angle) + 1j * radar.rx_phases.numpy())
    return np.kron(receive, (radar.code.numpy().T @ transmit) * np.exp(1j * doppler * np.arange(radar.pulses)))


def relative_error(actual, expected):
    actual, expected = (np.asarray(x.detach() if torch.is_tensor(x) else x) for x in (actual, expected))
    return np.abs(actual - expected).max() / np.abs(expected).max()


def places(result):
    return np.array([(target.angle, target.doppler) for target in result.targets])
