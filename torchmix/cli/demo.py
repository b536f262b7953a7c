"""Run the paper's method on one range bin, then find a street's point cloud in raw samples, and draw both."""

import math
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchmix.bounds.ambiguity import alias_offsets
from torchmix.cli.console import note, print_table, target_notes, warn
from torchmix.cli.options import add_device_option, read_device
from torchmix.errors import require_count
from torchmix.imaging.matched import matched_filter
from torchmix.io.atomic import check_outputs
from torchmix.methods.frames import estimate
from torchmix.methods.mlikes import mlikes
from torchmix.model.codes import slow_time_code
from torchmix.model.paths import EXACT
from torchmix.model.radar import Radar
from torchmix.model.waveforms import fast_time_code
from torchmix.receiver.adcs import switching_schedule
from torchmix.receiver.capture import Capture
from torchmix.results.target import Target
from torchmix.scenes.prior import ListedTarget, ScenePrior
from torchmix.scenes.scenario import AdcLayout, Scenario
from torchmix.studies.scoring import pair_up

# Degrees, radians per pulse, dB. None lies on the grid.
_TARGETS = (
    (22.5, 1.3, 0),
    (-41.2, -0.62, -6),
    (-8.4, 2.21, -12),
    (47.7, -1.93, -18),
    (25.3, 1.4, -24),
    (3.1, -2.5, -30),
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("torchmix-demo.png"), help="a .png file, or a folder for it")
    parser.add_argument("--seed", type=int, default=0)
    add_device_option(parser)


def run(options: Namespace) -> None:
    from torchmix.plots.figures import new_figure, save_figure

    picture = (
        options.out if options.out.suffix.lower() in (".png", ".pdf", ".svg") else options.out / "torchmix-demo.png"
    )
    check_outputs([picture], [])
    require_count("--seed", options.seed, 0)
    figure, panels = new_figure(2, 3, size=(5.4, 4.4))
    _range_bin(panels[:3], options)
    _street(panels[3:], options)
    save_figure(picture, figure)
    note(f"\nwrote {picture}")


def _range_bin(panels: list[Any], options: Namespace) -> None:
    """The paper's comparison: what one precise receiver adds to one-bit ones."""
    from torchmix.plots.angle_doppler import draw_image, mark

    radar, device = Radar.paper(), read_device(options)
    listed = tuple(ListedTarget(math.radians(a), w, 10 ** (db / 20), phase_spread=math.pi) for a, w, db in _TARGETS)
    one_bit, capture = (
        Scenario(radar, AdcLayout(torch.arange(10) < precise), ScenePrior(0.01, listed), options.seed)
        .trial(0)
        .to(device)
        for precise in (0, 1)
    )
    print(f"{radar}: one precise receiver, nine one-bit ones, {len(listed)} targets")
    started = time.perf_counter()
    image = mlikes(capture, progress=True)
    imaged = time.perf_counter()
    found = estimate(capture, "mlikes-relax")
    seconds = f"{imaged - started:.1f} s, targets by mLIKES and RELAX in {time.perf_counter() - imaged:.1f} s"
    print(f"mLIKES image in {seconds} ({found.status})\n")
    _print_beside_truth(capture, found.targets)

    views = (
        ("Matched filter", matched_filter(capture), ()),
        ("1bLIKES: ten one-bit receivers", mlikes(one_bit, progress=True), ()),
        ("mLIKES and RELAX: one of them precise", image, found.targets),
    )
    for axes, (title, shown, targets) in zip(panels, views, strict=True):
        draw_image(axes, shown, radar, title, span_db=45)
        mark(axes, targets, capture.truth)


def _print_beside_truth(capture: Capture, targets: Sequence[Target]) -> None:
    pairs = pair_up(capture, targets, alias_offsets(capture.radar, capture.high_precision))
    rows = []
    for row, (angle, doppler, power) in enumerate(_TARGETS):
        if row not in pairs:
            rows.append([f"{angle:.3f}", "-", f"{doppler:.4f}", "-", f"{power:.1f}", "-", "missed"])
            continue
        target = targets[pairs[row].report]
        angles = [f"{angle:.3f}", f"{target.angle_deg:.4f} +- {math.degrees(target.angle_std):.4f}"]
        dopplers = [f"{doppler:.4f}", f"{target.doppler:.5f} +- {target.doppler_std:.5f}"]
        rows.append([*angles, *dopplers, f"{power:.1f}", f"{target.power_db:z.1f}", target_notes(target)])
    print_table(
        ["true angle", "estimate (deg)", "true Doppler", "estimate (rad)", "true dB", "estimate", ""], rows, left=[6]
    )
    if extra := len(targets) - len(pairs):
        warn(f"{extra} reports match no true target")


def _street(panels: list[Any], options: Namespace) -> None:
    """A near truck, parked cars along both kerbs, traffic, people and signs on a gantry, over 50 dB."""
    from matplotlib.colors import Normalize

    from torchmix.plots.clouds import SIDE, draw_cloud

    tx, rx = [(x, z) for z in (0, 0.5, 1) for x in (0, 4)], [m / 2 for m in range(8)]
    timing: dict[str, Any] = {"sample_rate_hz": 1e9, "pulse_interval_s": 2e-5, "carrier_hz": 79e9}
    radar = Radar(tx, rx, slow_time_code("binary", 6, 64), waveform=fast_time_code("m-sequence", 511), **timing)
    # Metres across, ahead and above the radar, radians per pulse, dB.
    things: list[tuple[float, float, float, float, float]] = [
        (-3.0, 11.0, 1.0, 0.4, 10),
        (0.5, 32.0, 0.0, -0.3, -12),
        (-3.2, 48.0, 0.2, 1.5, -20),
        (5.0, 17.0, 0.5, 0.7, -36),
        (-6.5, 12.0, 0.5, 0.6, -40),
    ]
    things += [(8.0 * (-1) ** k, 13.0 + 3.1 * k, 0.0, 0.65, -8 - 1.2 * k) for k in range(16)]
    things += [(4.0 * k - 3, 40.0, 6.0, 0.65, -14) for k in range(3)]
    listed = tuple(
        ListedTarget(
            math.atan2(x, y),
            w,
            10 ** (db / 20),
            phase_spread=math.pi,
            range_m=math.hypot(x, y, z),
            elevation=math.atan2(z, math.hypot(x, y)),
        )
        for x, y, z, w, db in things
    )
    adc, prior = AdcLayout(switching_schedule(8, 64)), ScenePrior(0.5, listed)
    capture = Scenario(radar, adc, prior, options.seed, propagation=EXACT).trial(0)
    print(f"\n{radar}: one switched precise ADC beside one-bit ones, {len(listed)} targets over 50 dB")
    offsets, rows, scale = alias_offsets(radar, capture.high_precision), [], Normalize(-45, 10)
    for axes, (method, name) in zip(panels, (("fft-cfar", "FFTs and CFAR"), ("ml", "ML estimate")), strict=False):
        started = time.perf_counter()
        result = estimate(capture.to(read_device(options)), method)[0]
        found = sum(pairing.direct for pairing in pair_up(capture, result.targets, offsets).values())
        rows.append([name, str(found), str(len(result.targets) - found), f"{time.perf_counter() - started:.1f}"])
        title = f"Raw, {name}: {found} of {len(listed)} found, {rows[-1][2]} false"
        draw_cloud(axes, result, title, truth=capture.truth, scale=scale)
        axes.set(xlim=(-45, 45), ylim=(0, 78))
    draw_cloud(panels[-1], result, f"The {name} from the side", truth=capture.truth, scale=scale, view=SIDE)
    panels[-1].set(xlim=(0, 78), ylim=(-30, 30))
    print_table(["method", "found", "false", "seconds"], rows, left=[0])
