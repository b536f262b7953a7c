"""The paper's mLIKES image beside the off-grid one, for targets that ignore the grid."""

import time

import numpy as np
from common import parse, print_table, scenario, uniform_radar

import torchmix as tm
from torchmix.model.axes import Axes
from torchmix.plots.angle_doppler import draw_image, mark
from torchmix.plots.figures import new_figure, save_figure
from torchmix.scenes.prior import ScatteredTargets, ScenePrior


def figures(image: tm.Image, capture: tm.Capture) -> tuple[float, float]:
    """The share of targets with a cell nearby within 6 dB of them, and the highest other cell over the weakest."""
    truth, (across, along), size = capture.truth, Axes.of(capture.radar).cell, image.amplitude.abs()
    rows = (image.grid.angle.sin() - truth.angle.sin()[:, None]).abs() < across
    columns = (image.grid.doppler - truth.doppler[:, None]).cos() > np.cos(along)
    near = rows[:, :, None] & columns[:, None]
    shown = ((size * near).amax((1, 2)) / truth.amplitude.abs()).log2().abs() < 1
    return float(shown.double().mean()), float(20 * (size[~near.any(0)].max() / truth.amplitude.abs().min()).log10())


def main() -> None:
    options, rows = parse(__doc__), []
    count, trials, radar = (3, 1, uniform_radar(2, 4, 16)) if options.quick else (30, 3, None)
    street = scenario(ScenePrior(1.0, scattered=ScatteredTargets(count, 40)).at_snr(10), (0, 1), radar)
    figure, panels = new_figure(1, 2, size=(6.4, 4.8))
    for axes, name in zip(panels, ("the paper's", "off_grid=True"), strict=True):
        captures, started = [street.trial(number) for number in range(trials)], time.perf_counter()
        images = [tm.mlikes(capture, off_grid=axes is panels[1]) for capture in captures]
        seconds = (time.perf_counter() - started) / trials
        rows.append([name, *np.mean(list(map(figures, images, captures)), 0), seconds])
        draw_image(axes, images[0], street.radar, f"mLIKES, {name}")
        mark(axes, truth=captures[0].truth)
    save_figure(options.out / "off_grid.png", figure)
    print_table(["image", "shown", "ghost (dB)", "time over the paper's"], ([*x[:3], x[3] / rows[0][3]] for x in rows))


if __name__ == "__main__":
    main()
