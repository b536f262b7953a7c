"""Pictures of a learned design and of its comparison with the simple rules."""

import numpy as np
from matplotlib.figure import Figure

from torchmix.model.radar import Radar
from torchmix.plots.figures import new_figure
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.quantizer import MixedQuantizer


def design_figure(radar: Radar, adc: MixedQuantizer) -> Figure:
    figure, panels = new_figure(2, size=(8, 2.8))
    levels, size = adc.thresholds.detach(), (radar.receivers, radar.pulses)
    thresholds = (levels[..., 0] if radar.is_raw else levels).expand(size).numpy()
    precise = per_pulse(adc.high_precision).expand(size).numpy()
    reach = abs(thresholds[~precise].view(thresholds.real.dtype)).max(initial=0) or 1
    for axes, name, part in zip(panels, "IQ", (thresholds.real, thresholds.imag), strict=True):
        shown = axes.imshow(np.where(precise, np.nan, part), aspect="auto", cmap="coolwarm", vmin=-reach, vmax=reach)
        axes.set(
            xlabel="pulse", ylabel="receiver", title=f"{name} thresholds; precise samples in black", facecolor="black"
        )
        axes.locator_params(integer=True)
        figure.colorbar(shown, ax=axes, label="units of the samples")
    return figure


def comparison_figure(names: list[str], columns: dict[str, list[float]]) -> Figure:
    """One bar chart per column, with a bar per design."""
    figure, panels = new_figure(1, len(columns), size=(3.7, 3))
    for axes, (label, values) in zip(panels, columns.items(), strict=True):
        bars = axes.barh(names, np.nan_to_num(values), color=["tab:orange"] + ["tab:blue"] * (len(names) - 1))
        axes.bar_label(bars, [f"{value:.3g}" for value in values], padding=2)
        axes.set(xlabel=label, xlim=(min(0, 1.3 * np.nanmin([0, *values])), 1.3 * np.nanmax([0, *values]) or 1))
        axes.invert_yaxis()
        axes.tick_params(labelleft=axes is panels[0])
    return figure
