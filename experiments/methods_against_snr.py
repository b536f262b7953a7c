"""The four image methods, the paper's two steps and gridless ML against the SNR, with the CRB. It resumes."""

import math

import numpy as np
from common import parse, print_table

import torchmix as tm

RADAR = tm.Radar([0, 4], np.arange(8) / 2, tm.slow_time_code("binary", 2, 16))
PRECISE = np.arange(8) < 2
METHODS = ["mlikes", "spice", "slim", "iaa", "mlikes-relax", "ml"]


def scenes(rng: np.random.Generator) -> tm.Scene:
    """Two equal targets at one Doppler and one resolution cell apart, and a third that is 20 dB stronger."""
    sine = rng.uniform(-0.6, -0.2) + np.array([0, RADAR.resolution[0], rng.uniform(0.5, 0.9)])
    doppler = rng.uniform(-math.pi, math.pi, 2)[[0, 0, 1]]
    return tm.Scene(np.arcsin(sine), doppler, np.array([0.1, 0.1, 1]) * np.exp(2j * math.pi * rng.random(3)))


def main() -> None:
    options = parse(__doc__)
    methods, snr_db, trials = (METHODS[-3:], [20], 2) if options.quick else (METHODS, range(-10, 31, 8), 60)
    scenario = tm.make_scenario(RADAR, scenes, PRECISE, noise_std=0.1)
    done = tm.sweep(scenario, trials, methods, snr_db=snr_db, out=options.out / "methods_against_snr", progress=True)
    tm.plots.plot(done).savefig(options.out / "methods_against_snr.png", dpi=110)
    table, columns = done.table(), ["method", "snr_db", "found", "resolved", "angle_rmse_deg", "angle_crb_deg"]
    print_table(columns, zip(*(table[column] for column in columns), strict=True))


if __name__ == "__main__":
    main()
