"""What each fault of a radar does to the default estimator, and what it costs beside the same scenes without it."""

import math
import time
from collections import Counter
from collections.abc import Callable

import numpy as np
from common import parse, print_table, uniform_radar
from scipy.signal import lfilter

import torchmix as tm
from torchmix.bounds.ambiguity import alias_offsets
from torchmix.studies.scoring import pair_up

BOARD = (uniform_radar(2, 4, 64, "tdm"), 4, 0.1, 0.01)  # the radar, precise receivers, weak amplitude, noise
MIXED = (tm.Radar.paper(), 2, 0.01, 0.003)
TIMING = {"chirp_slope_hz_per_s": 2e13, "sample_rate_hz": 4e6, "pulse_interval_s": 6e-5, "samples_per_pulse": 64}
RAW = (tm.Radar(**vars(BOARD[0]) | TIMING), 4, 0.01, 0.05)
PULSE, SAMPLE = np.arange(64)[:, None], np.arange(64)
RNG = np.random.default_rng(0)
Change = Callable[[np.ndarray], np.ndarray]


def white(*shape: int) -> np.ndarray:
    return RNG.normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)


def gains(count: int, decibels: float, degrees: float) -> np.ndarray:
    return np.exp(RNG.normal(size=(count, 2)) @ [decibels / 8.686, 1j * math.radians(degrees)])[:, None]


def rows(x: np.ndarray, *chosen: int) -> np.ndarray:
    return np.isin(np.arange(len(x)), chosen)[:, None]


def flip(x: np.ndarray) -> np.ndarray:
    return np.where((RNG.random(x.shape) < 0.02) & ~rows(x, 0, 1), -x.conj(), x)


def less_mean(x: np.ndarray) -> np.ndarray:
    """For each of two transmitters in turn."""
    loops = x.reshape(len(x), -1, 2, *x.shape[2:])
    return (loops - loops.mean(1, keepdims=True)).reshape(x.shape)


# Each changes the code, the echo, the noise, the true thresholds or the readings.
FAULTS: dict[str, tuple[tuple, dict[str, Change]]] = {
    "a dead receiver": (BOARD, {"readings": lambda x: x * ~rows(x, 2)}),
    "4 lost pulses": (BOARD, {"readings": lambda x: x * (np.arange(64) // 4 != 3)}),
    "a burst over 3 pulses": (BOARD, {"noise": lambda x: x * np.where(np.arange(64) // 3 == 7, 400, 1)}),
    "clipping at 0.8": (BOARD, {"readings": lambda x: x.real.clip(-0.8, 0.8) + 1j * x.imag.clip(-0.8, 0.8)}),
    "a receiver 20 dB noisier": (BOARD, {"noise": lambda x: x * (1 + 9 * rows(x, 1))}),
    "gains off by 1 dB, 5°": (BOARD, {"code": lambda x: x * gains(2, 1, 5), "echo": lambda x: x * gains(4, 1, 5)}),
    "DC offsets of 0.2": (BOARD, {"echo": lambda x: x + 0.2 * white(4, 1)}),
    "an I/Q image at -24 dB": (BOARD, {"echo": lambda x: x + 0.063 * x.conj()}),
    "a Hamming window": (BOARD, {"readings": lambda x: x * np.hamming(64)}),
    "noise correlated by 0.5": (BOARD, {"noise": lambda x: lfilter([1], [1, -0.5], x)}),
    "mixed: 1% wrong bits": (MIXED, {"readings": flip}),
    "mixed: a stuck comparator": (MIXED, {"readings": lambda x: np.where(rows(x, 5), 1 + 1j, x)}),
    "mixed: offsets of 0.1": (MIXED, {"thresholds": lambda x: x + 0.1 * white(10, 1)}),
    "mixed: thresholds 5% off": (MIXED, {"thresholds": lambda x: 1.05 * x}),
    "mixed: gains off by 0.5 dB, 3°": (
        MIXED,
        {"code": lambda x: x * gains(10, 0.5, 3), "echo": lambda x: x * gains(10, 0.5, 3)},
    ),
    "no mean over the pulses": (BOARD, {"readings": less_mean}),
    "jitter of 3°": (BOARD, {"echo": lambda x: x * gains(64, 0, 3).T}),
    "raw: no mean over the pulses": (RAW, {"readings": less_mean}),
    "raw: Hann windows on both axes": (
        RAW,
        {"readings": lambda x: x * np.hanning(66)[1:-1] * np.hanning(66)[1:-1, None]},
    ),
    "raw: jitter of 3°": (RAW, {"echo": lambda x: x * gains(64, 0, 3)}),
    "raw: unequal delays": (RAW, {"echo": lambda x: x * np.exp(0.005j * RNG.normal(size=(4, 1, 1)) * (SAMPLE - 31.5))}),
    "raw: vibration": (RAW, {"echo": lambda x: x * np.exp(0.1j * np.sin(0.5 * PULSE))}),
    "raw: leakage 20 dB up": (RAW, {"echo": lambda x: x + 10 * white(4, 1, 1) * np.exp(0.02j * SAMPLE)}),
    "raw: a settling filter": (RAW, {"echo": lambda x: x + 2 * white(4, 1, 1) * 0.6**SAMPLE}),
    "raw: crossing chirps": (RAW, {"noise": lambda x: x * (1 + 200 * (abs(SAMPLE - 64 * RNG.random((64, 1))) < 3))}),
    "raw: lost packets": (RAW, {"readings": lambda x: x * ((64 * PULSE + SAMPLE) // 91 % 9 != 4)}),
    "raw: compression": (RAW, {"echo": lambda x: 2 * (np.tanh(x.real / 2) + 1j * np.tanh(x.imag / 2))}),
    "raw: a wandering tone": (RAW, {"noise": lambda x: x + 0.1 * white(4, 64, 1) * np.exp(2j * SAMPLE)}),
    "raw: a dead transmitter": (RAW, {"code": lambda x: x * [[1], [0]]}),
    "raw: cut 20 samples late": (RAW, {"readings": lambda x: np.roll(x, 20, 2)}),
}


def trial(setting: tuple, changes: dict[str, Change]) -> tm.Capture:
    radar, precise, weak, noise_std = setting

    def changed(name: str, x: object) -> np.ndarray:
        return changes.get(name, lambda same: same)(np.asarray(x))

    amplitude = np.exp(2j * np.pi * RNG.random(2)) * [1, weak]
    scene = tm.Scene([0.3, -0.55], [0.9, -0.5], amplitude, [7.3, 16.1] if radar.is_raw else None)
    echo = changed("echo", scene.echo(radar.with_code(changed("code", radar.code))))
    mask, stated = np.arange(radar.receivers) < precise, tm.level_thresholds(radar, np.mean(abs(echo) ** 2))
    readings = tm.MixedQuantizer(mask, changed("thresholds", stated))(
        echo + changed("noise", noise_std * white(*echo.shape)), raw=radar.is_raw
    )
    return tm.Capture(radar, changed("readings", readings), mask, stated, truth=scene)


def run(setting: tuple, changes: dict[str, Change], trials: int) -> tuple[float, float, str, float]:
    """The share found, false reports per trial, the commonest message with its share, and the seconds."""
    captures = [trial(setting, changes) for _ in range(trials)]
    started = time.perf_counter()
    results = [tm.estimate(capture)[0] for capture in captures]
    seconds, offsets = time.perf_counter() - started, alias_offsets(captures[0].radar, captures[0].high_precision)
    found = sum(
        p.direct for c, r in zip(captures, results, strict=True) for p in pair_up(c, r.targets, offsets).values()
    )
    names = Counter(name for result in results for name in {text.partition(":")[0] for text in result.misfit})
    message = f"{max(sorted(names), key=names.get)} ({max(names.values()) / trials:.0%})" if names else "none"
    return found / 2 / trials, (sum(len(result.targets) for result in results) - found) / trials, message, seconds


def main() -> None:
    options = parse(__doc__)
    trials, names = (1, list(FAULTS)[:1]) if options.quick else (20, list(FAULTS))
    run(BOARD, {}, 1)  # warms up
    clean = {id(setting): run(setting, {}, trials) for setting in (BOARD, MIXED, RAW)}
    table = [
        [name, *clean[id(setting)][:3], 1.0]
        for name, setting in (("none", BOARD), ("mixed: none", MIXED), ("raw: none", RAW))
    ]
    for name in names:
        *figures, seconds = run(*FAULTS[name], trials)
        table.append([name, *figures, round(seconds / clean[id(FAULTS[name][0])][3], 1)])
    print_table(["fault", "found", "false", "commonest message", "time over clean"], table)


if __name__ == "__main__":
    main()
