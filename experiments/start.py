"""Starts for mLIKES, and mLIKES as the start of the gridless estimator, on the paper's 30-target scene."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from common import parse, print_table, scenario, targets_in_image, thirty_targets, two_targets

import torchmix as tm
from torchmix.detection.report import report
from torchmix.diagnosis.compensation import Compensation
from torchmix.fitting.settings import ROUGH
from torchmix.imaging.classical import Solver
from torchmix.imaging.sizes import plan_for
from torchmix.imaging.weightings import MLIKES, Start
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.methods.relax import coarse_targets
from torchmix.parallel import run_jobs
from torchmix.receiver.likelihood import Likelihood
from torchmix.studies.scoring import pair_up

CHANGES = ({"noise": 0.001}, {"noise": 0.1}, {"noise": 1.0}, {"power": 1e-5}, {"power": 1.0}, {"contrast": 0.0})


def imaged(start: Start, outer: int, capture: tm.Capture) -> int:
    grid = tm.Grid.paper()
    solver = Solver(grid, plan_for(capture, grid), replace(MLIKES, outer=outer, start=start))
    return targets_in_image(solver.one(capture), capture.truth)


@torch.no_grad()
def estimated(seeds: int, outer: int, capture: tm.Capture) -> int:
    """With that many of the image's highest peaks as the first targets."""
    settings = make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE)
    detector = settings.detector(Compensation(Likelihood(capture)))
    start = detector.start()
    if seeds:
        image = tm.mlikes(capture, outer=outer)
        start = coarse_targets(start.objective, image, seeds, seeds)[0].polished(ROUGH)
    found = report(detector.solve(start), settings.thresholds, tm.Status.CONVERGED)
    pairs = pair_up(capture, found.targets, settings.offsets)
    return sum(pairing.direct for pairing in pairs.values())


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
    print_table(
        ["mLIKES peaks as seeds", "mean found", "least", "most"],
        ([n, *counts(partial(estimated, n, outer))] for n in (0, 20)),
    )


if __name__ == "__main__":
    main()
