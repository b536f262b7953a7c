"""The five images of the paper's 30-target scene, and how many targets each method finds over many scenes."""

from functools import partial

import numpy as np
from common import parse, print_table, scenario, targets_in_image, thirty_targets

import torchmix as tm
from torchmix.bounds.ambiguity import alias_offsets
from torchmix.plots.angle_doppler import draw_image, mark
from torchmix.plots.figures import new_figure, save_figure
from torchmix.studies.scoring import pair_up


def targets_in_result(capture: tm.Capture, result: tm.Result) -> int:
    pairs = pair_up(capture, result.targets, alias_offsets(capture.radar, capture.high_precision))
    return sum(pairing.direct for pairing in pairs.values())


def main() -> None:
    options = parse(__doc__)
    scenes, grid = 1 if options.quick else 10, tm.Grid.paper()
    outer, inner = (1, 1) if options.quick else (50, 10)
    sparse = partial(tm.mlikes, grid=grid, outer=outer, inner=inner)
    precise, one_bit, mixed = (scenario(thirty_targets(), range(count)).trials(scenes) for count in (10, 0, 1))
    imaging = {
        "Matched filter, all precise": (partial(tm.matched_filter, grid=grid), precise),
        "LIKES, all precise": (sparse, precise),
        "1bLIKES, all one-bit": (sparse, one_bit),
        "mLIKES, one precise": (sparse, mixed),
    }
    estimating = {
        "mLIKES and RELAX": partial(
            tm.estimate, method="mlikes-relax", grid=grid, max_targets=1 if options.quick else 64
        ),
        "Gridless ml": tm.estimate,
    }
    figure, panels = new_figure(3, 2, size=(5.6, 4.3))
    rows = []
    for axes, (name, (method, capture)) in zip(panels, imaging.items(), strict=False):
        images = method(capture)
        image, counts = images[0], [targets_in_image(images[n], capture.truth[n]) for n in range(scenes)]
        draw_image(axes, image, capture.radar, f"{name}: {counts[0]} of 30", span_db=50)
        mark(axes, truth=capture.truth[0])
        rows.append([name, np.mean(counts), min(counts), max(counts)])
    for axes, (name, method) in zip(panels[4:], estimating.items(), strict=True):
        results = method(mixed)
        counts = [targets_in_result(mixed[n], result) for n, result in enumerate(results)]
        draw_image(axes, image, mixed.radar, f"{name}: {counts[0]} of 30", span_db=50)
        mark(axes, results[0].targets, mixed.truth[0])
        rows.append([name, np.mean(counts), min(counts), max(counts)])
    save_figure(options.out / "paper_images.png", figure)
    print_table([f"{scenes} scenes", "mean found", "least", "most"], rows)


if __name__ == "__main__":
    main()
