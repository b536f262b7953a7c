"""From a board and its recording to frames."""

from pathlib import Path

import numpy as np
import torch
from scipy.constants import speed_of_light

from torchmix.errors import InputError
from torchmix.io.capture_files import Reading
from torchmix.io.description import describe
from torchmix.io.fields import radar_from
from torchmix.io.makers.boards import INFINEON, find_board
from torchmix.io.makers.infineon import open_infineon
from torchmix.io.makers.ti import open_ti
from torchmix.receiver.capture import Capture
from torchmix.receiver.recording import Recording

_ONE_BEAM = (
    "the {} transmitters send together, so they count as one: only the receivers measure angles, and the amplitudes "
    "include the transmitters' beam"
)


def open_board_recording(path: Path, how: Reading) -> tuple[Recording, tuple[np.ndarray, np.ndarray]]:
    """Also the gains of the transmitters and of the receivers, which the frames have in their model."""
    if unused := [
        name for name in ("variable", "axes", "position_unit") if getattr(how, name) != getattr(Reading, name)
    ]:
        raise InputError(f"the option for {unused[0]} has no effect with a board; leave it out")
    board = find_board(how.board or "")
    if board.maker == INFINEON:
        if how.reordered:
            raise InputError("the option for reordered is for a TI board's recording; leave it out")
        source = open_infineon(path, Path(how.radar or path.with_name("config.json")), board, how.max_file_gb)
    elif how.radar is None:
        raise InputError(
            "a TI recording needs its settings as --radar: the .cfg, or mmWave Studio's log or mmwave.json"
        )
    else:
        source = open_ti(path, Path(how.radar), board, how.reordered)
    # The radar's own right is the left of someone who faces it. Where each side lies on the board is not known.
    spacing = 0.5 if board.spacing_m is None else board.spacing_m * source.timing["carrier_hz"] / speed_of_light
    sides = [(x - x.mean(0)) * [-spacing, spacing] for x in (board.tx[source.transmitters], board.rx[source.receivers])]
    gains = source.gains or (np.ones(len(source.code)), np.array(board.rx_signs, float)[source.receivers])
    fields, notes = {"code": source.code, "tx_gains": gains[0], "rx_gains": gains[1]} | how.gains(), source.notes
    if len(source.code) > 1 and np.linalg.matrix_rank(source.code) == 1:
        # Their beam is one more factor of each amplitude. In the model, its nulls would make echoes of any size.
        notes = [*notes, _ONE_BEAM.format(len(source.code))]
        sides[0], fields["code"] = np.zeros((1, 2)), source.code[:1]
        fields["tx_gains"] = np.ones(1)
    tx, rx = sides if any(side[:, 1].any() for side in sides) else (side[:, 0] for side in sides)
    fields |= {key: np.array(x) for key, x in (source.timing | {"steering_sign": how.steering_sign or -1}).items()}
    # The samples' shape tells one antenna's (x, z) from two antennas.
    fields |= {"tx_positions": tx, "rx_positions": rx, "samples": np.broadcast_to(0j, (len(rx), 1, 1))}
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
        read, range(source.frames), (), description, tuple(notes), how.max_file_gb, source.frame_period_s
    )
    return recording, (fields["tx_gains"].ravel(), rx_gains)
