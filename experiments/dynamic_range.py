"""Dynamic range against bit rate, for 1 to 4 bits and a precise ADC that is absent, fixed or switched."""

from itertools import product

import torch
from common import parse, print_table

import torchmix as tm
from torchmix.plots.figures import new_figure, save_figure
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

RADAR = tm.Radar.paper()
PRECISE_BITS = 12
MOST_DB, STEP_DB = 70, 2  # further up, the rounding of a 12-bit ADC would pass the noise
WEAK_SNR_DB, LEAST_FOUND = -10, 0.9
PLACEMENTS = {
    "absent": torch.zeros(10, dtype=torch.bool),
    "fixed": torch.arange(10) == 0,
    "switched": tm.switching_schedule(10, 64),
}


def holds(adc: AdcLayout, range_db: float, trials: int) -> bool:
    """Whether the weaker of two targets is found, in the right lobe, often enough."""
    prior = ScenePrior(10 ** (-(range_db + WEAK_SNR_DB) / 20), scattered=ScatteredTargets(2, range_db))
    study = tm.monte_carlo(Scenario(RADAR, adc, prior), trials)
    return sum(trial.outcomes[1].verdict == "found" for trial in study.trials) >= LEAST_FOUND * trials


def dynamic_range(adc: AdcLayout, trials: int) -> int:
    """By bisection."""
    good, bad = 0, MOST_DB // STEP_DB + 1
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if holds(adc, middle * STEP_DB, trials) else (good, middle)
    return good * STEP_DB


def bit_rate(bits: int, placement: str) -> int:
    """Per I or Q sampling instant. A switch leaves every receiver's coarse ADC in place, but one of them idle."""
    precise = int(placement != "absent")
    return precise * PRECISE_BITS + (RADAR.receivers - precise) * bits


def main() -> None:
    options = parse(__doc__)
    depths, trials = ((2,), 1) if options.quick else ((1, 2, 3, 4), 100)
    ranges = {(b, p): dynamic_range(AdcLayout(PLACEMENTS[p], bits=b), trials) for b, p in product(depths, PLACEMENTS)}

    figure, (axes,) = new_figure(size=(6.4, 4.2))
    for placement, marker in zip(PLACEMENTS, "os^", strict=True):
        points = [(bit_rate(bits, placement), ranges[bits, placement]) for bits in depths]
        axes.plot(*zip(*points, strict=True), marker=marker, label=f"precise ADC {placement}")
        for bits, point in zip(depths, points, strict=True):
            axes.annotate(f"{bits} bit", point, xytext=(4, -12), textcoords="offset points", fontsize="small")
    axes.axhline(MOST_DB, color="0.6", linestyle=":", label=f"the most that was tried ({PRECISE_BITS}-bit ADC)")
    axes.set(xlabel="bits per I or Q sample, over all ten receivers", ylabel="dynamic range (dB)", ylim=(0, 76))
    axes.set_xlim(5, 53)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    save_figure(options.out / "dynamic_range.png", figure)
    print_table(
        ["coarse bits", *PLACEMENTS],
        ([bits, *(f"{ranges[bits, p]} dB at {bit_rate(bits, p)} bits" for p in PLACEMENTS)] for bits in depths),
    )


if __name__ == "__main__":
    main()
