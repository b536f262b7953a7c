"""The joint estimator against the usual chain of FFTs and CFAR on raw frames, as the strongest target grows."""

from dataclasses import replace

import torch
from common import ROOT, parse, print_table

import torchmix as tm
from torchmix.bounds.ambiguity import alias_offsets
from torchmix.plots.figures import new_figure, save_figure
from torchmix.scenes.scenario import AdcLayout, Scenario
from torchmix.studies.scoring import pair_up

RECEIVERS = {
    "one-bit": torch.zeros(8, dtype=torch.bool),
    "mixed": tm.switching_schedule(8, 64),
    "precise": torch.ones(8, dtype=torch.bool),
}
METHODS = {"ml": "-", "fft-cfar": "--"}


def figures(scenario: Scenario, method: str, trials: int) -> tuple[float, float]:
    """The share of targets found, and the false reports per frame."""
    frames, offsets = scenario.trials(trials), alias_offsets(scenario.radar, scenario.adc.high_precision)
    results = tm.estimate(frames, method)
    found = sum(p.direct for k, r in enumerate(results) for p in pair_up(frames[k], r.targets, offsets).values())
    return found / trials / scenario.prior.count, (sum(len(r.targets) for r in results) - found) / trials


def main() -> None:
    options = parse(__doc__)
    street = replace(tm.load_scenario(ROOT / "configs" / "street.yaml"), propagation="exact")
    powers, trials, names = ((10,), 1, ["mixed"]) if options.quick else ((0, 20, 40), 20, list(RECEIVERS))
    table = {}
    for name in names:
        for power in powers:
            truck = replace(street.prior.targets[0], amplitude=10 ** (power / 20))
            scenario = replace(street, adc=AdcLayout(RECEIVERS[name]), prior=replace(street.prior, targets=(truck,)))
            table |= {(name, method, power): figures(scenario, method, trials) for method in METHODS}

    figure, panels = new_figure(1, 2, size=(5.4, 4))
    for column, (axes, label) in enumerate(
        zip(panels, ("share of targets found", "false reports per frame"), strict=True)
    ):
        for colour, name in enumerate(names):
            for method, style in METHODS.items():
                values = [table[name, method, power][column] for power in powers]
                axes.plot(
                    [p + 40 for p in powers], values, f"C{colour}{style}{'os^'[colour]}", label=f"{name}, {method}"
                )
        axes.set(xlabel="strongest over weakest target (dB)", ylabel=label)
        axes.grid(alpha=0.25)
    panels[0].set_ylim(0, 1.03)
    panels[1].set_ylim(bottom=-0.1)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save_figure(options.out / "raw_baseline.png", figure)
    print_table(
        ["found, false", *(f"{power + 40} dB" for power in powers)],
        ([f"{n}, {m}", *("{:.0%}, {:.3g}".format(*table[n, m, p]) for p in powers)] for n in names for m in METHODS),
    )


if __name__ == "__main__":
    main()
