"""Show one range bin of the paper's radar, and a raw street scene as a point cloud, in a picture."""

import math
import time
from argparse import ArgumentParser, Namespace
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
    from torchmix.plots.angle_doppler import draw_image, mark
    from torchmix.plots.figures import new_figure, save_figure

    picture = (
        options.out if options.out.suffix.lower() in (".png", ".pdf", ".svg") else options.out / "torchmix-demo.png"
    )
    check_outputs([picture], [])
    require_count("--seed", options.seed, 0)
    figure, (*street, left, right) = new_figure(3, 2, size=(6.2, 4.2))
    _street(street, options)
    radar = Radar.paper()
    listed = tuple(ListedTarget(math.radians(a), w, 10 ** (db / 20), phase_spread=math.pi) for a, w, db in _TARGETS)
    scenario = Scenario(radar, AdcLayout(torch.arange(10) == 0), ScenePrior(0.01, listed), options.seed)
    capture = scenario.trial(0).to(read_device(options))
    print(f"\n{radar}: one precise receiver, nine one-bit ones, {len(listed)} targets")

    started = time.perf_counter()
    image = mlikes(capture, progress=True)
    imaged = time.perf_counter()
    found = estimate(capture)
    print(
        f"mLIKES image in {imaged - started:.1f} s, targets in {time.perf_counter() - imaged:.2f} s ({found.status})\n"
    )
    pairs = pair_up(capture, found.targets, alias_offsets(radar, capture.high_precision))
    rows = []
    for row, (angle, doppler, power) in enumerate(_TARGETS):
        if row not in pairs:
            rows.append([f"{angle:.3f}", "-", f"{doppler:.4f}", "-", f"{power:.1f}", "-", "missed"])
            continue
        target = found.targets[pairs[row].report]
        angles = [f"{angle:.3f}", f"{target.angle_deg:.4f} +- {math.degrees(target.angle_std):.4f}"]
        dopplers = [f"{doppler:.4f}", f"{target.doppler:.5f} +- {target.doppler_std:.5f}"]
        rows.append([*angles, *dopplers, f"{power:.1f}", f"{target.power_db:z.1f}", target_notes(target)])
    print_table(
        ["true angle", "estimate (deg)", "true Doppler", "estimate (rad)", "true dB", "estimate", ""], rows, left=[6]
    )
    if extra := len(found.targets) - len(pairs):
        warn(f"{extra} reports match no true target")

    draw_image(left, matched_filter(capture), radar, "Matched filter", span_db=45)
    draw_image(right, image, radar, "mLIKES, and the gridless estimates", span_db=45)
    mark(left, truth=capture.truth)
    mark(right, found.targets, capture.truth)
    save_figure(picture, figure)
    note(f"\nwrote {picture}")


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
    print(f"{radar}: one switched precise ADC beside one-bit ones, {len(listed)} targets over 50 dB")
    offsets, rows, scale = alias_offsets(radar, capture.high_precision), [], Normalize(-45, 10)
    for column, (method, name) in enumerate((("fft-cfar", "FFTs and CFAR"), ("ml", "torchmix"))):
        started = time.perf_counter()
        result = estimate(capture.to(read_device(options)), method)[0]
        found = sum(pairing.direct for pairing in pair_up(capture, result.targets, offsets).values())
        rows.append([name, str(found), str(len(result.targets) - found), f"{time.perf_counter() - started:.1f}"])
        title = f"Raw samples, {name}: {found} of {len(listed)} found, {rows[-1][2]} false"
        above, side = panels[column], panels[2 + column]
        draw_cloud(above, result, title, truth=capture.truth, scale=scale)
        draw_cloud(side, result, "From the side", truth=capture.truth, scale=scale, view=SIDE)
        above.set(xlim=(-45, 45), ylim=(0, 78))
        side.set(xlim=(0, 78), ylim=(-20, 20))
    print_table(["method", "found", "false", "seconds"], rows, left=[0])
