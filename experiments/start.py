"""Starts for mLIKES, on the paper's 30-target scene."""

from dataclasses import replace
from functools import partial

import numpy as np
from common import parse, print_table, scenario, targets_in_image, thirty_targets, two_targets

import torchmix as tm
from torchmix.imaging.classical import Solver
from torchmix.imaging.sizes import plan_for
from torchmix.imaging.weightings import MLIKES, Start
from torchmix.parallel import run_jobs

CHANGES = ({"noise": 0.001}, {"noise": 0.1}, {"noise": 1.0}, {"power": 1e-5}, {"power": 1.0}, {"contrast": 0.0})


def imaged(start: Start, outer: int, capture: tm.Capture) -> int:
    grid = tm.Grid.paper()
    solver = Solver(grid, plan_for(capture, grid), replace(MLIKES, outer=outer, start=start))
    return targets_in_image(solver.one(capture), capture.truth)


def main() -> None:
    options = parse(__doc__)
    prior, scenes, outer = (two_targets(10), 1, 1) if options.quick else (thirty_targets(), 16, 50)
    starts = [Start(), *(Start(**change) for change in CHANGES[: 1 if options.quick else None])]

    def counts(work: partial) -> list[float]:
        found = [count for _, count in run_jobs(work, scenario(prior).trial, range(scenes))]
        return [np.mean(found), min(found), max(found)]

    print_table(
        [*Start._fields, "mean found", "least", "most"], ([*s, *counts(partial(imaged, s, outer))] for s in starts)
    )


if __name__ == "__main__":
    main()
