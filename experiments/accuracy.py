"""Both estimators on off-grid scenes: detection, false reports, and errors against the bound."""

import math

from common import parse, print_table, scenario, thirty_targets, two_targets, uniform_radar

import torchmix as tm
from torchmix.scenes.prior import ListedTarget, ScatteredTargets, ScenePrior

COLUMNS = ("found", "covered", "flagged", "false_per_trial", "rmse_over_crb", "error_over_std")


def scattered(count: int, range_db: float, snr_db: float) -> ScenePrior:
    """`snr_db` is that of the weakest target."""
    return ScenePrior(10 ** (-(range_db + snr_db) / 20), scattered=ScatteredTargets(count, range_db))


def main() -> None:
    options = parse(__doc__)
    close = tuple(ListedTarget(math.asin(0.3 + cells / 50), 0.77, 1, phase_spread=math.pi) for cells in (0, 0.4))
    uneven = tm.Radar([0, 2.9, 7.7], [0, 0.55, 1.15, 1.9, 2.5, 3.4], tm.slow_time_code("complex", 3, 48))
    cases = {  # the scenario, and the trials of ml
        "2 targets, equal": (scenario(two_targets(1)), 200),
        "2 targets, 40 dB apart": (scenario(two_targets(100)), 200),
        "2 targets, 60 dB apart": (scenario(two_targets(1000)), 200),
        "the same, 2 precise": (scenario(two_targets(1000), (0, 1)), 200),
        "10 over 40 dB": (scenario(scattered(10, 40, 10)), 50),
        "30 over 40 dB, 2 precise": (scenario(scattered(30, 40, 10), (0, 9)), 20),
        "the paper's 30": (scenario(thirty_targets()), 20),
        "2 equal, 0.4 cells apart": (scenario(ScenePrior(1.0, close)), 200),
        "3 at -21 dB SNR": (scenario(scattered(3, 0, -21)), 200),
        "noise alone": (scenario(ScenePrior(1.0)), 2000),
        "4 over 12 dB, all one-bit": (scenario(scattered(4, 12, 0), ()), 100),
        "3 over 20 dB, TDM": (scenario(scattered(3, 20, 10), (0,), uniform_radar(3, 4, 96, "tdm")), 100),
        "4 over 20 dB, uneven, 2 precise": (scenario(scattered(4, 20, 10), (1, 4), uneven), 100),
    }

    def row(name: str) -> list[str]:
        case, trials = cases[name]
        counts = {"ml": 2, "mlikes-relax": 1} if options.quick else {"ml": trials, "mlikes-relax": 10}
        summaries = [tm.monte_carlo(case, count, method, progress=True).summary() for method, count in counts.items()]
        pairs = (" / ".join(f"{summary[key]:.3g}".replace("nan", "-") for summary in summaries) for key in COLUMNS)
        return [name, " / ".join(map(str, counts.values())), *pairs]

    print_table(["ml / mlikes-relax", "trials", *COLUMNS], map(row, list(cases)[-1:] if options.quick else cases))


if __name__ == "__main__":
    main()
