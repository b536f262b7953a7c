"""mLIKES, SPICE, SLIM and IAA with their defaults, on the same scenes, for precise, mixed and one-bit ADCs."""

import math
import time

from common import parse, print_table, scenario, uniform_radar

import torchmix as tm
from torchmix.scenes.prior import ScatteredTargets, ScenePrior

METHODS = ("mlikes", "spice", "slim", "iaa")
ADCS = {"precise": range(6), "mixed": (0, 1), "one-bit": ()}
RADAR = uniform_radar(3, 6, 16)


def share_shown(peaks: tm.Scene, truth: tm.Scene) -> float:
    """Of the targets, with a peak within half a resolution cell."""
    across = (
        (truth.angle.sin()[..., None] - peaks.angle.sin()[:, None]).abs() * RADAR.transmitters * RADAR.receivers / 2
    )
    turns = (truth.doppler[..., None] - peaks.doppler[:, None]) / (2 * math.pi)
    return float(((across < 0.5) & ((turns - turns.round()).abs() * RADAR.pulses < 0.5)).any(-1).double().mean())


def main() -> None:
    options = parse(__doc__)
    targets, range_db, scenes = (2, 6, 2) if options.quick else (5, 25, 100)
    prior = ScenePrior(10 ** (-(range_db + 5) / 20), scattered=ScatteredTargets(targets, range_db))

    def cell(capture: tm.Capture, method: str) -> str:
        started = time.perf_counter()
        image = tm.image(capture, method, outer=3 if options.quick else None)
        milliseconds = 1e3 * (time.perf_counter() - started) / scenes
        return f"{share_shown(image.peaks(2 * targets), capture.truth):.0%}, {milliseconds:.0f} ms"

    captures = {name: scenario(prior, precise, RADAR).trials(scenes) for name, precise in ADCS.items()}
    print_table(["ADCs", *METHODS], ([name, *(cell(x, method) for method in METHODS)] for name, x in captures.items()))


if __name__ == "__main__":
    main()
