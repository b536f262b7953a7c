"""Words on what was understood of a recording."""

import math

import torch

from torchmix.model.axes import DOPPLER, Axes, U, W
from torchmix.model.codes import code_period
from torchmix.model.radar import Radar


def describe(radar: Radar, frames: int, period_s: float | None = None) -> str:
    """The frames, the array, and the limit and resolution of each axis."""
    beams = _with_beams(radar)
    axes = Axes.measured(beams, torch.ones(radar.receivers, radar.pulses, dtype=torch.bool, device="cpu"))
    size, carrier = f"{radar.pulses} pulses", f" at {radar.carrier_hz / 1e9:.4g} GHz" if radar.carrier_hz else ""
    if radar.is_raw:
        size += f" of {radar.sample_shape[2]} {'real' if radar.real_sampling else 'complex'} samples"
    apart = f", {period_s * 1e3:.4g} ms apart" if period_s else ""
    together = f" that send as {beams.transmitters}" * (beams.transmitters < radar.transmitters)
    lines = [
        f"{frames} frame{'s' * (frames != 1)}{apart}, each with {size}",
        f"  array: {radar.transmitters} transmitter{'s' * (radar.transmitters > 1)}{together} and {radar.receivers} "
        f"receiver{'s' * (radar.receivers > 1)}{carrier}",
    ]
    for name, axis in (("azimuth", U), ("elevation", W)):
        lines[-1] += f", {math.degrees(axes.cell_of(axis)):.0f} degrees a cell in {name}" * (axis in axes)
    if radar.is_raw:
        lines.append(f"  range: up to {radar.max_range_m:.3g} m, {radar.range_resolution_m:.3g} m a cell")
    if DOPPLER not in axes:
        lines.append("  speed: not measured, since no transmitter sends twice in a frame")
    elif (fastest := radar.velocity(torch.tensor(math.pi, device="cpu"))) is not None:
        limit, period = abs(float(fastest)), code_period(radar.code)
        lines.append(f"  speed: up to {limit:.3g} m/s either way, {2 * limit / radar.pulses:.3g} m/s a cell")
        lines[-1] += f"; beyond {limit / period:.3g} m/s only the array tells it from its aliases" * (period > 1)
    return "\n".join(lines)


def _with_beams(radar: Radar) -> Radar:
    """Transmitters whose codes differ only by a factor cannot be told apart, and count as one at their middle."""
    if radar.waveform is not None and radar.waveform.ndim == 2:
        return radar
    rows = torch.nn.functional.normalize(radar.code.detach().cpu().to(torch.complex128), dim=1)
    is_alike = ((rows @ rows.mH).abs() > 1 - 1e-9).fill_diagonal_(True)
    leaders = is_alike.int().argmax(1).unique()
    members = is_alike[leaders].double()
    middles = members @ radar.tx_positions.detach().cpu().double().reshape(len(rows), -1) / members.sum(1, keepdim=True)
    return Radar(middles.squeeze(1), radar.rx_positions, rows[leaders])
