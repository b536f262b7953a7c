"""The picture of a sweep."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchmix.plots.figures import new_figure
from torchmix.studies.sweeps import Sweep

_AXES = {"snr_db": "SNR of the weakest target (dB)", "bits": "coarse bits", "placement": "precise receivers"}
_ERRORS = {
    "angle error (deg)": ("angle_rmse_deg", "angle_crb_deg"),
    "Doppler error (rad)": ("doppler_rmse_rad", "doppler_crb_rad"),
}


def sweep_figure(sweep: Sweep, given: Any = None) -> Figure:
    """The last of the swept columns runs along each panel, and each combination of the others has a colour."""
    figure, panels = new_figure(1, 3, size=(4.4, 4.2), axes=given)
    table, swept = sweep.table(), list(sweep.settings[0])
    along, is_numeric = table[swept[-1]], table[swept[-1]].dtype.kind in "if"
    names = np.array([", ".join(f"{key} {table[key][row]}" for key in swept[:-1]) for row in range(len(along))])
    for number, name in enumerate(dict.fromkeys(names)):
        rows = np.flatnonzero(names == name)
        rows = rows[along[rows].argsort()] if is_numeric else rows
        colour, marker = f"C{number % 10}", "os^vD"[number % 5]
        for axes, (error, bound) in zip(panels, _ERRORS.values(), strict=False):
            axes.plot(along[rows], table[error][rows], marker, color=colour, fillstyle="none", label=name)
            axes.plot(
                along[rows],
                table[bound][rows],
                "-_" if is_numeric else "_",
                color=colour,
                markersize=4 if is_numeric else 22,
            )
        for axes in panels[2:]:
            axes.plot(along[rows], table["found"][rows], marker + "-" * is_numeric, color=colour, fillstyle="none")
            axes.set(ylabel="share of targets found", ylim=(0, 1.03))
    for axes, label in zip(panels, _ERRORS, strict=False):
        axes.set(ylabel=label, title="RMSE of the found targets; lines are the CRB")
        axes.title.set_fontsize("medium")
        if any((line.get_ydata() > 0).any() for line in axes.lines):
            axes.set_yscale("log")
    for axes in panels:
        axes.set_xlabel(_AXES.get(swept[-1], swept[-1]))
        axes.grid(alpha=0.25)
        if not is_numeric:
            axes.margins(x=0.2)
            axes.tick_params("x", labelrotation=20)
        elif swept[-1] == "bits":
            axes.set_xticks(np.unique(along))
    if len(swept) > 1 and given is None:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    elif len(swept) > 1:
        panels[0].legend(fontsize="small")
    return figure
