"""Pictures of a bound, and of a study's errors against it."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.bounds.cramer_rao import Bound
from torchmix.plots.figures import new_figure
from torchmix.studies.monte_carlo import Study
from torchmix.studies.scoring import FOUND


def bound_figure(bound: Bound, axes: Any = None) -> Figure:
    """A panel for each coordinate, with a dot for each target of each batch element. Infinite bounds are counted."""
    stds = {
        "angle (degrees)": bound.angle_std.rad2deg(),
        "Doppler (rad/pulse)": bound.doppler_std,
        "range (m)": bound.range_std,
        "elevation (degrees)": None if bound.elevation_std is None else bound.elevation_std.rad2deg(),
    }
    known = {label: std.numpy(force=True) for label, std in stds.items() if std is not None}
    figure, every = new_figure(1, len(known), size=(3.8, 3.6), axes=axes)
    for panel, (label, std) in zip(every, known.items(), strict=False):
        is_finite = np.isfinite(std)
        panel.plot(np.indices(std.shape)[-1][is_finite], std[is_finite], "o", markersize=4)
        title = "Root CRB" + f"; {(~is_finite).sum()} undetermined" * (not is_finite.all())
        panel.set(xlabel="target", ylabel=label, title=title, xlim=(-0.5, max(std.shape[-1], 1) - 0.5))
        panel.set_yscale("log" if (std[is_finite] > 0).any() else "linear")
        panel.locator_params("x", integer=True, min_n_ticks=1)
        panel.grid(alpha=0.25)
    return figure


def study_figure(study: Study, axes: Any = None) -> Figure:
    """The found targets' errors over their root CRB, beside the normal density of an efficient estimator."""
    figure, every = new_figure(1, 2, size=(4.8, 4), axes=axes)
    found = [outcome for trial in study.trials for outcome in trial.outcomes if outcome.verdict == FOUND]
    summary, line = study.summary(), np.linspace(-5, 5, 201)
    for column, (panel, name) in enumerate(zip(every, ("angle", "Doppler"), strict=False)):
        ratios = [x.error[column] / x.root_crb[column] for x in found if 0 < x.root_crb[column] < math.inf]
        if ratios:
            panel.hist(np.clip(ratios, -5, 5), np.linspace(-5, 5, 21), density=True, label="errors, clipped at ±5")
        panel.plot(line, np.exp(-(line**2) / 2) / math.sqrt(2 * math.pi), color="black", label="at the bound")
        panel.set(xlabel=f"{name} error over its root CRB", ylabel="density")
        panel.legend(fontsize="small", frameon=False)
    every[0].set_title(f"{summary['found']:.0%} found, {summary['false_per_trial']:.2g} false a trial")
    return figure
