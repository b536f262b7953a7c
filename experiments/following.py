"""Fixed, learned, switched and following receivers as the dynamic range grows, against DAC bits and latency."""

import logging
import math
from dataclasses import replace

import numpy as np
import torch
from common import parse, print_table
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

import torchmix as tm
from torchmix.design import ReceiverDesign, SceneDataset
from torchmix.plots.figures import new_figure, save_figure
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

RADAR, FIRST = tm.Radar.paper(), torch.arange(10) == 0
RULE = tm.Following([16, 24, 32, 48])
DAC_RANGE = 8.0  # 2.5 times the RMS of a unit echo from ten transmitters


def learned(prior: ScenePrior, steps: int, following: tm.Following | None) -> AdcLayout:
    rms = math.sqrt(RADAR.transmitters)
    learn = ["thresholds", "spread"] if following else "thresholds"
    design = ReceiverDesign(
        RADAR, FIRST, rms, learn=learn, steps=steps, anneal=rms / prior.noise_std, following=following
    )
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(max_steps=steps, precision="64-true", accelerator="cpu", limit_val_batches=0, **quiet)
    trainer.fit(design, DataLoader(SceneDataset(prior, RADAR, 8 * steps, seed=1), 8))
    return AdcLayout(FIRST, design.quantizer().thresholds, following=design.following)


def receivers(prior: ScenePrior, steps: int) -> dict[str, AdcLayout]:
    def following(**changes: float) -> AdcLayout:
        return AdcLayout(FIRST, following=replace(RULE, **changes))

    return {
        "fixed": AdcLayout(FIRST),
        "learned": learned(prior, steps, None),
        "switched": AdcLayout(tm.switching_schedule(10, 64)),
        "following": following(),
        "following, learned": learned(prior, steps, RULE),
        **{f"following, {bits}-bit DAC": following(dac_bits=bits, dac_range=DAC_RANGE) for bits in (16, 12, 8)},
        **{f"following, latency {pulses}": following(latency=pulses) for pulses in (4, 12)},
    }


def figures(scenario: Scenario, trials: int) -> tuple[float, float]:
    """The share of targets found, and their angles' CRB over that of an all-precise receiver in dB."""
    study, precise = tm.monte_carlo(scenario, trials), tm.MixedQuantizer([True] * 10)
    truth = scenario.open_loop().trials(trials).truth
    own = np.array([[outcome.root_crb[0] for outcome in trial.outcomes] for trial in study.trials])
    ideal = tm.crb(RADAR, truth, precise, scenario.prior.noise_std).angle_std.numpy()
    return study.summary()["found"], float(np.mean(10 * np.log10(np.mean((own / ideal) ** 2, 1))))


def main() -> None:
    options, table = parse(__doc__), {}
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    ranges, trials, steps = ((40,), 1, 1) if options.quick else ((20, 40, 60), 30, 150)
    for decibels in ranges:
        prior = ScenePrior(1.0, scattered=ScatteredTargets(2, decibels)).at_snr(10)
        for name, adc in (
            list(receivers(prior, steps).items())[3:5] if options.quick else receivers(prior, steps).items()
        ):
            table.setdefault(name, []).append(figures(Scenario(RADAR, adc, prior), trials))

    figure, panels = new_figure(1, 2, size=(5.4, 4.6))
    labels = ("share of targets in the right lobe", "angle CRB over all-precise (dB)")
    for column, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        for name, row in table.items():
            axes.plot(ranges, [cell[column] for cell in row], "o--" if "," in name else "s-", label=name)
        axes.set(xlabel="stronger over weaker target (dB)", ylabel=label, xticks=ranges)
        axes.grid(alpha=0.25)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save_figure(options.out / "following.png", figure)
    print_table(
        ["found, loss", *(f"{decibels} dB" for decibels in ranges)],
        ([name, *("{:.0%}, {:.1f} dB".format(*cell) for cell in row)] for name, row in table.items()),
    )


if __name__ == "__main__":
    main()
