"""The angle error against the ADCs' power, for one to eight coarse bits and none to all of them precise. It resumes."""

import math

import numpy as np
from common import parse, print_table

import torchmix as tm

RADAR = tm.Radar([0, 4], np.arange(8) / 2, tm.slow_time_code("binary", 2, 32))


def scenes(rng: np.random.Generator) -> tm.Scene:
    """Two targets 40 dB apart."""
    angle, doppler = rng.uniform(0.1, 0.8, 2) * [-1, 1], rng.uniform(-math.pi, math.pi, 2)
    return tm.Scene(angle, doppler, np.array([1, 0.01]) * np.exp(2j * math.pi * rng.random(2)))


def main() -> None:
    options = parse(__doc__)
    placements = [[], [0], "switched", "switched 2", list(range(8))]
    placements, bits, trials = (placements[-2:], [1], 2) if options.quick else (placements, [1, 2, 4, 6, 8], 100)
    scenario = tm.make_scenario(RADAR, scenes, np.arange(8) < 1, noise_std=0.01)
    done = tm.sweep(scenario, trials, placement=placements, bits=bits, out=options.out / "error_against_power")
    tm.plots.plot(done, x="power_w").savefig(options.out / "error_against_power.png", dpi=110)
    table, columns = (
        done.table(),
        ["placement", "bits", "power_w", "found", "angle_rmse_deg", "angle_crb_deg", "is_best"],
    )
    print_table(columns, zip(*(table[column] for column in columns), strict=True))


if __name__ == "__main__":
    main()
