"""What the experiment scripts share."""

import argparse
import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import torch

import torchmix as tm
from torchmix.imaging.peaks import find_peaks
from torchmix.model.phases import wrap
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario

ROOT = Path(__file__).resolve().parent.parent


def parse(description: str | None, **lists: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a run of seconds that only shows that the script works")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for files; default %(default)s")
    for name, meaning in lists.items():
        parser.add_argument(f"--{name}", nargs="+", help=meaning)
    return parser.parse_args()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (("-" if math.isnan(x) else f"{x:.3g}") if isinstance(x, float) else str(x) for x in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def scenario(prior: ScenePrior, precise: Iterable[int] = (0,), radar: tm.Radar | None = None) -> Scenario:
    radar = radar or tm.Radar.paper()
    return Scenario(radar, AdcLayout(torch.tensor([m in precise for m in range(radar.receivers)])), prior)


def uniform_radar(transmitters: int, receivers: int, pulses: int, code: str = "binary") -> tm.Radar:
    """Its virtual array is filled at half a wavelength."""
    tx, rx = [receivers * t / 2 for t in range(transmitters)], [m / 2 for m in range(receivers)]
    return tm.Radar(tx, rx, tm.slow_time_code(code, transmitters, pulses))


def board(targets: int, pulses: int, samples: int = 128) -> Scenario:
    """A precise 2 x 4 TDM board at 77 GHz, with true path lengths and slow targets over 40 dB.

    The weakest is 20 dB above the noise after all integration.
    """
    timing = {"chirp_slope_hz_per_s": 6e13, "sample_rate_hz": samples * 2e4, "pulse_interval_s": 9e-5}
    code = tm.slow_time_code("tdm", 2, pulses)
    radar = tm.Radar([0, 2], [0, 0.5, 1, 1.5], code, carrier_hz=77e9, samples_per_pulse=samples, **timing)
    noise_std = 1e-3 * math.sqrt(math.prod(radar.sample_shape))
    prior = ScenePrior(noise_std, scattered=ScatteredTargets(targets, 40, max_doppler=1.4, min_range_m=0.5))
    return replace(scenario(prior, range(4), radar), propagation="exact")


def two_targets(ratio: float) -> ScenePrior:
    """The paper's first example: the second target is `ratio` times weaker, and 10 dB above the noise."""
    prior = tm.load_scenario(ROOT / "configs" / "two-targets.yaml").prior
    strong, weak = prior.targets
    weak = replace(weak, amplitude=cmath.rect(1 / ratio, math.pi / 4))
    return replace(prior, targets=(strong, weak), noise_std=1 / ratio / math.sqrt(10))


def thirty_targets() -> ScenePrior:
    """The paper's second example."""
    return tm.load_scenario(ROOT / "configs" / "thirty-targets.yaml").prior


def targets_in_image(image: tm.Image, truth: tm.Scene) -> int:
    """True targets within one grid step of one of the image's highest peaks, taking twice as many peaks as targets."""
    cells, is_peak = find_peaks(image.amplitude.abs(), 2, 2 * len(truth.angle))
    rows, columns = torch.unravel_index(cells[is_peak], image.grid.shape)
    nearest_row = (truth.angle[:, None] - image.grid.angle).abs().argmin(-1)
    nearest_column = wrap(truth.doppler[:, None] - image.grid.doppler).abs().argmin(-1)
    column_steps = (nearest_column[:, None] - columns + 1) % image.grid.shape[1]
    return int((((nearest_row[:, None] - rows).abs() <= 1) & (column_steps <= 2)).any(-1).sum())
