"""Both methods beside the FFT and CFAR chain of xwr, on the same precise frames of a 2 x 4 TDM board.

`pip install xwr` adds its rows. It does not unfold Dopplers, so all targets are slow, and only range and Doppler are
scored. A target is found by a report within a cell, and a report is false if no target lies within two.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from common import board, parse, print_table
from measured import cells, clear_peaks, share_near
from torch import Tensor

import torchmix as tm

Chain = Callable[[tm.Capture], Tensor]


def own(method: str, frame: tm.Capture) -> Tensor:
    return cells(frame, tm.estimate(frame, method))


def xwr_chain() -> Chain:
    """Hann windows, cell-averaging CFAR at its default threshold, and 64 beams."""
    from xwr.rsp.numpy import CACFAR, AWR1642Boost

    chain = AWR1642Boost(window={"range": True, "doppler": True}, size={"azimuth": 64})
    cfar = CACFAR(discard_range=(2, 2))

    def run(frame: tm.Capture) -> Tensor:
        # Its CFAR adds 1 to each cell's power, as suits integer samples.
        samples = frame.samples.unflatten(1, (-1, 2)).permute(1, 2, 0, 3).numpy() * (1e3 / frame.samples.std().item())
        spectrum = chain.doppler_range(np.ascontiguousarray(samples[None], np.complex64))
        rows, columns = cfar(np.abs(spectrum)).mask[0].nonzero()
        np.abs(chain.elevation_azimuth(spectrum)[0, columns, 0, :, rows]).argmax(1)  # the angles, for their time
        return torch.tensor(np.stack([rows, columns - len(samples) // 2], 1)).float()

    return run


def timed(chain: Chain, frames: list[tm.Capture]) -> tuple[float, list[Tensor]]:
    """The seconds for a frame, once plans and caches exist, and the reports."""
    chain(frames[0])
    started = time.perf_counter()
    reports = [chain(frame) for frame in frames]
    return (time.perf_counter() - started) / len(frames), reports


def true_cells(frame: tm.Capture) -> Tensor:
    radar, truth = frame.radar, frame.truth
    places = truth.range_m / radar.range_resolution_m, truth.doppler * radar.pulses / (2 * math.pi)
    return torch.stack(places, 1).float()


def main() -> None:
    options = parse(__doc__, measured="a capture file of one frame from such a board, whose clear peaks are scored")
    chains = {method: partial(own, method) for method in ("ml", "fft-cfar")}
    chains |= {"xwr": xwr_chain()} if find_spec("xwr") else {}
    scenario = board(3, 32) if options.quick else board(20, 256)
    frames, rows = [scenario.trial(k) for k in range(1 if options.quick else 5)], []
    for name, chain in chains.items():
        seconds, reports = timed(chain, frames)
        pairs = list(zip(map(true_cells, frames), reports, strict=True))
        found = np.mean([share_near(truth, points, 1) for truth, points in pairs])
        false = np.mean([len(points) * (1 - share_near(points, truth, 2)) for truth, points in pairs])
        rows.append([f"simulated, {name}", seconds, round(np.mean(list(map(len, reports)))), f"{found:.0%}", false])
    for frame in map(tm.load_capture, options.measured or ()):
        for name, chain in chains.items():
            seconds, (points, *_) = timed(chain, [frame] * 3)
            found = share_near(clear_peaks(frame), points, 1.5)
            rows.append([f"measured, {name}", seconds, len(points), f"{found:.0%}", math.nan])
    print_table(["frames", "seconds", "reports", "found", "false"], rows)


if __name__ == "__main__":
    main()
