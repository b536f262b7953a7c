"""The weak target's RMSE against its root CRB, with one precise receiver. Studies in --out resume."""

import math

import numpy as np
from common import parse, print_table, scenario, two_targets

import torchmix as tm
from torchmix.plots.figures import new_figure, save_figure
from torchmix.studies.monte_carlo import Study

LABELS = ("angle (deg)", "Doppler (rad)", "real part", "imaginary part")
UNITS = np.array([180 / math.pi, 1, 1, 1])


def rms(rows: list) -> np.ndarray:
    return UNITS * np.sqrt(np.mean(np.square(rows), 0)) if rows else np.full(4, np.nan)


def measure(study: Study) -> dict[str, np.ndarray]:
    weak = [trial.outcomes[1] for trial in study.trials]
    return {
        "crb": rms([outcome.root_crb for outcome in weak]),
        "right lobe": rms([outcome.error for outcome in weak if outcome.verdict == "found"]),
        "any lobe": rms([outcome.error for outcome in weak if outcome.verdict != "missed"]),
        "wrong lobe": np.mean([outcome.verdict == "wrong_lobe" for outcome in weak]),
        "missed": np.mean([outcome.verdict == "missed" for outcome in weak]),
        "covered": np.mean([outcome.covered for outcome in weak]),
    }


def main() -> None:
    options = parse(__doc__)
    ratios = [1] if options.quick else [1, 3, 10, 30, 100, 300, 1000]
    counts = {"ml": 4, "mlikes-relax": 1} if options.quick else {"ml": 500, "mlikes-relax": 100}
    figure, panels = new_figure(2, 3, size=(4.3, 3.4))
    rows = []
    for (method, trials), colour, shares in zip(counts.items(), ("tab:blue", "tab:red"), panels[4:], strict=True):
        grid, points = None if method == "ml" else tm.Grid.paper(), []
        for ratio in ratios:
            case, folder = scenario(two_targets(ratio)), options.out / "paper_rmse" / f"{method}-{ratio}"
            points.append(measure(tm.monte_carlo(case, trials, method, grid=grid, out=folder, progress=True)))
        curve = {key: np.array([point[key] for point in points]) for key in points[0]}
        for column, (axes, label) in enumerate(zip(panels, LABELS, strict=False)):
            if method == "ml":
                axes.loglog(ratios, curve["crb"][:, column], "k", label="root CRB")
            axes.loglog(ratios, curve["right lobe"][:, column], "o", color=colour, label=f"{method}, right lobe")
            axes.loglog(ratios, curve["any lobe"][:, column], ":", color=colour, label=f"{method}, any lobe")
            axes.set(xlabel="amplitude ratio", ylabel=f"RMSE, {label}")
        for key, style in (("wrong lobe", "o-"), ("missed", "s--"), ("covered", "^:")):
            shares.semilogx(ratios, curve[key], style, color=colour, label=key)
        shares.set(
            xlabel="amplitude ratio", ylabel="share of trials", ylim=(-0.05, 1.05), title=f"{method}, {trials} trials"
        )
        shares.legend(fontsize="small")
        for ratio, point in zip(ratios, points, strict=True):
            over_crb = point["right lobe"] / point["crb"]
            rows.append([method, ratio, *over_crb[:2], point["wrong lobe"], point["missed"], point["covered"]])
    panels[1].set_ylim(1e-4, 2e-3)
    panels[0].legend(fontsize="small")
    save_figure(options.out / "paper_rmse.png", figure)
    print_table(["method", "ratio", "angle RMSE / CRB", "Doppler RMSE / CRB", "wrong lobe", "missed", "covered"], rows)


if __name__ == "__main__":
    main()
