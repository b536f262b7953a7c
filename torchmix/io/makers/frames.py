"""From a board and its recording to frames, and to words on what was understood."""

import math
from pathlib import Path

import numpy as np
import torch
from scipy.constants import speed_of_light

from torchmix.errors import InputError
from torchmix.io.capture_files import Reading
from torchmix.io.fields import radar_from
from torchmix.io.makers.boards import INFINEON, find_board
from torchmix.io.makers.infineon import open_infineon
from torchmix.io.makers.ti import open_ti
from torchmix.model.axes import DOPPLER, Axes, U, W
from torchmix.model.codes import code_period
from torchmix.model.radar import Radar
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording


def open_board_recording(path: Path, how: Reading) -> tuple[Recording, tuple[np.ndarray, np.ndarray]]:
    """Also the gains of the transmitters and of the receivers, which the frames have in their model."""
    if unused := [
        name for name in ("variable", "axes", "position_unit") if getattr(how, name) != getattr(Reading, name)
    ]:
        raise InputError(f"the option for {unused[0]} has no effect with a board; leave it out")
    board = find_board(how.board or "")
    if board.maker == INFINEON:
        source = open_infineon(path, Path(how.radar or path.with_name("config.json")), board, how.max_file_gb)
    elif how.radar is None:
        raise InputError(
            "a TI recording needs its settings as --radar: the .cfg, or mmWave Studio's log or mmwave.json"
        )
    else:
        source = open_ti(path, Path(how.radar), board)
    # The radar's own right is the left of someone who faces it. Where each side lies on the board is not known.
    spacing = 0.5 if board.spacing_m is None else board.spacing_m * source.timing["carrier_hz"] / speed_of_light
    sides = [(x - x.mean(0)) * [-spacing, spacing] for x in (board.tx[source.transmitters], board.rx[source.receivers])]
    tx, rx = sides if any(side[:, 1].any() for side in sides) else (side[:, 0] for side in sides)
    gains = source.gains or (np.ones(len(tx)), np.array(board.rx_signs, float)[source.receivers])
    fields = {"tx_positions": tx, "rx_positions": rx, "code": source.code, "tx_gains": gains[0], "rx_gains": gains[1]}
    fields |= {key: np.array(x) for key, x in (source.timing | {"steering_sign": how.steering_sign or -1}).items()}
    fields |= how.gains() | {
        "samples": np.broadcast_to(0j, (len(rx), 1, 1))
    }  # which tells one antenna's (x, z) from two
    radar, rx_gains = radar_from(fields)
    radar.rx_phases = torch.from_numpy(np.angle(rx_gains))
    scales = None if np.allclose(abs(rx_gains), 1) else abs(rx_gains)

    def read(number: int) -> Capture:
        samples, valid = source.read(number)
        if valid is not None and not valid.any():
            raise InputError(f"{path}: frame {number} holds only zeros or lost packets")
        return Capture(radar, samples, valid=valid, rx_scales=scales)

    description = f"{board.name}: {describe(radar, source.frames, source.frame_period_s)}"
    recording = Recording(
        read, range(source.frames), (), description, tuple(source.notes), how.max_file_gb, source.frame_period_s
    )
    return recording, (fields["tx_gains"].ravel(), rx_gains)


def describe(radar: Radar, frames: int, period_s: float | None = None) -> str:
    """The frames, the array, and the limit and resolution of each axis."""
    axes = Axes.measured(radar, torch.ones(radar.receivers, radar.pulses, dtype=torch.bool, device="cpu"))
    size, carrier = f"{radar.pulses} pulses", f" at {radar.carrier_hz / 1e9:.4g} GHz" if radar.carrier_hz else ""
    if radar.is_raw:
        size += f" of {radar.sample_shape[2]} {'real' if radar.real_sampling else 'complex'} samples"
    apart = f", {period_s * 1e3:.4g} ms apart" if period_s else ""
    lines = [
        f"{frames} frame{'s' * (frames != 1)}{apart}, each with {size}",
        f"  array: {radar.transmitters} transmitter{'s' * (radar.transmitters > 1)} and {radar.receivers} "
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
