"""What the two shortcuts cost: float32 as the dynamic range grows, and the approximate mLIKES for large arrays."""

from collections.abc import Iterator

import numpy as np
import torch
from common import parse, print_table, scenario, targets_in_image, thirty_targets, uniform_radar

import torchmix as tm
from torchmix.bounds.ambiguity import alias_offsets
from torchmix.scenes.prior import ListedTarget, ScatteredTargets, ScenePrior
from torchmix.studies.scoring import score
from torchmix.studies.summary import summarize


def difference(image: tm.Image, reference: tm.Image) -> float:
    """The median over the batch of the largest difference, as a share of the peak."""
    largest = (image.amplitude - reference.amplitude).abs().amax((-2, -1))
    return float((largest / reference.amplitude.abs().amax((-2, -1))).median())


def float32_rows(ranges_db: list[int], trials: int, outer: int) -> Iterator[list]:
    """Two targets on the paper's grid and two precise receivers. Each cell is float64 / float32."""
    grid, cells = tm.Grid.paper(), ((80, 181), (82, 185))
    for range_db in ranges_db:
        weak = 10 ** (-range_db / 20)
        targets = (
            ListedTarget(float(grid.angle[a]), float(grid.doppler[d]), size)
            for (a, d), size in zip(cells, (1, weak), strict=True)
        )
        capture = scenario(ScenePrior(weak / 10**0.5, tuple(targets)), (0, 1)).trials(trials)
        offsets, figures = alias_offsets(capture.radar, capture.high_precision), []
        for version in (capture, capture.to(torch.float32)):
            summary = summarize(
                [score(n, capture[n], result, offsets, 2) for n, result in enumerate(tm.estimate(version))]
            )
            imaged = float(tm.mlikes(version[0], grid, outer).amplitude[cells[1]].abs()) / weak
            figures.append([summary["found"], summary["rmse_over_crb"], summary["error_over_std"], imaged])
        yield [range_db, *(f"{double:.2f} / {single:.2f}" for double, single in zip(*figures, strict=True))]


def approximation_row(name: str, capture: tm.Capture, grid: tm.Grid | None, outer: int) -> list:
    images = [tm.mlikes(capture, grid, outer, tol=0, exact=exact) for exact in (False, True)]
    found = [np.mean([targets_in_image(part, capture.truth[n]) for n, part in enumerate(image)]) for image in images]
    return [name, difference(*images), *found]


def main() -> None:
    options = parse(__doc__)
    ranges_db, trials, outer = ([20], 2, 1) if options.quick else ([0, 20, 30, 40, 50, 60, 70, 80], 60, 50)
    columns = ["range (dB)", "found", "RMSE / CRB", "error / std", "weak amplitude in the image, over truth"]
    print_table(columns, float32_rows(ranges_db, trials, outer))

    street = ScenePrior(0.003, scattered=ScatteredTargets(30, 40))
    cases = {
        "4 x 16 samples": (
            scenario(ScenePrior(0.1, scattered=ScatteredTargets(2)), (0,), uniform_radar(2, 4, 16)).trials(1),
            None,
        )
    }
    if not options.quick:
        cases = {
            "10 x 64 samples, the paper's 30": (scenario(thirty_targets()).trials(3), tm.Grid.paper()),
            "12 x 128 samples, 30 off the grid": (scenario(street, (0,), uniform_radar(6, 12, 128)).trials(1), None),
        }
    rows = (approximation_row(name, capture, grid, outer) for name, (capture, grid) in cases.items())
    print_table(["problem", "image difference", "found, approximate", "found, exact"], rows)


if __name__ == "__main__":
    main()
