"""Root CRB against the amplitude ratio, for the precise, the one-bit and three mixed receivers."""

import numpy as np
import torch
from common import parse, print_table, scenario, two_targets

import torchmix as tm
from torchmix.plots.figures import new_figure, save_figure

RECEIVERS = {"one-bit": 0, "1 precise": 1, "2 precise": 2, "5 precise": 5, "all precise": 10}
LABELS = ("strong angle (deg)", "weak angle (deg)", "strong Doppler (rad)", "weak Doppler (rad)")


def root_crb(ratio: float, precise: int, draws: int) -> list[float]:
    """The median over draws of the random thresholds. With one-bit receivers alone, single draws vary hugely."""
    capture = scenario(two_targets(ratio), range(precise)).trials(draws)
    adc = tm.MixedQuantizer(capture.high_precision, capture.thresholds)
    bound = tm.crb(capture.radar, capture.truth, adc, capture.noise_std)
    return torch.cat([bound.angle_std.rad2deg(), bound.doppler_std], -1).median(0).values.tolist()


def main() -> None:
    options = parse(__doc__)
    ratios = np.logspace(0, 3, 4 if options.quick else 13)
    draws = 3 if options.quick else 101
    curves = {name: np.array([root_crb(r, count, draws) for r in ratios]) for name, count in RECEIVERS.items()}
    figure, panels = new_figure(2, 2, size=(4.8, 3.4))
    for column, (axes, label) in enumerate(zip(panels, LABELS, strict=True)):
        for name, curve in curves.items():
            axes.loglog(ratios, curve[:, column], marker="o", markersize=3, label=name)
        axes.set(xlabel="amplitude ratio", ylabel=f"root CRB, {label}")
        axes.grid(alpha=0.3)
    panels[1].legend()
    save_figure(options.out / "paper_crb.png", figure)
    decades = slice(None, None, (len(ratios) - 1) // 3)
    rows = ([name, *(curve[decades, 1] / curves["all precise"][decades, 1])] for name, curve in curves.items())
    print_table(["weak angle, root CRB over all precise", *(f"ratio {r:g}" for r in ratios[decades])], rows)


if __name__ == "__main__":
    main()
