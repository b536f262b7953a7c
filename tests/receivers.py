"""Banks of ADCs to test with, and their readings and likelihood written out plainly, without the package's code."""

import numpy as np
from scipy.stats import norm

import torchmix as tm
from tests.helpers import SCENE, mask, small_radar

RADAR = small_radar(uneven=True)
SWITCHED = tm.switching_schedule(4, 16)
HOLES = np.random.default_rng(0).random((4, 16)) > 0.2
_LEVELS = tm.level_thresholds(RADAR, 2.0, per="both")
BANKS = {
    "switched": {"high_precision": SWITCHED},
    "two bits": {"high_precision": mask([]), "bits": 2, "step": 1.1},
    "five bits": {"high_precision": mask([2]), "bits": 5, "step": 0.2},
    "clipping": {"high_precision": mask(range(4)), "full_scale": 1.3},
    "dead receiver": {"high_precision": mask([1, 2]), "valid": mask([0, 2, 3])},
    "everything": {"high_precision": SWITCHED, "bits": 3, "step": 0.6, "full_scale": 1.3, "valid": HOLES},
}


def bank(name, **changes):
    return tm.MixedQuantizer(**{"thresholds": _LEVELS} | BANKS[name] | changes)


def recorded(name, noise_std=0.3, scene=SCENE, seed=0):
    return tm.simulate(RADAR, scene, bank(name), noise_std, seed)


def parts(values):
    values = np.asarray(values)
    return np.stack([values.real, values.imag], -1)


def edges(capture):
    """The lower and upper edge of each (..., rx, pulse, 2) reading. They are equal for a value."""
    samples, offsets = parts(capture.samples), parts(capture.thresholds)
    step, top = 1 if capture.step is None else capture.step.numpy()[..., None, None, None], 2**capture.bits - 1
    low = np.where(samples == -top, -np.inf, offsets + (samples - 1) / 2 * step)
    high = np.where(samples == top, np.inf, offsets + (samples + 1) / 2 * step)
    limit = np.inf if capture.full_scale is None else float(capture.full_scale)
    precise, present = capture.precise.numpy()[..., None], capture.present.numpy()[..., None]
    low = np.where(precise, np.where(samples <= -limit, -np.inf, samples), low)
    high = np.where(precise, np.where(samples >= limit, np.inf, samples), high)
    return np.where(present, low, -np.inf), np.where(present, high, np.inf)


def log_chance(low, high):
    """Of a unit Gaussian lying between the edges."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    with np.errstate(divide="ignore"):
        return norm.logcdf(high) + np.log(-np.expm1(norm.logcdf(low) - norm.logcdf(high)))


def log_likelihood(capture, echo, noise_std):
    (low, high), mean, sigma = edges(capture), parts(echo), noise_std / np.sqrt(2)
    cells = log_chance((low - mean) / sigma, (high - mean) / sigma)
    return np.where(low == high, norm.logpdf(low, mean, sigma), cells).sum((-3, -2, -1))
