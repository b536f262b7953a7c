"""Times, ratios and memory, all from one run. Each measurement has a process of its own.

G is the time of one dense product `A diag(p) A^H` at the paper's size. A literal mLIKES forms one for each inner
iteration, and a product of the same size for each outer iteration's weights.
"""

import multiprocessing
import platform
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import torch
from common import board, parse, print_table, scenario, thirty_targets, two_targets, uniform_radar
from measured import compressed, mixed

import torchmix as tm
from torchmix.scenes.prior import ScatteredTargets, ScenePrior

Work = Callable[[], object]
STREET = ScenePrior(0.003, scattered=ScatteredTargets(30, 40))


def dense_product(atoms: int) -> Work:
    dictionary = torch.randn(640, atoms, dtype=torch.complex128)
    return lambda: dictionary @ dictionary.mH


def imaging(prior: ScenePrior, precise: tuple[int, ...], outer: int, dtype: torch.dtype = torch.float64) -> Work:
    return partial(tm.mlikes, scenario(prior, precise).trial(0).to(dtype), tm.Grid.paper(), outer, tol=0)


def large_image() -> Work:
    capture = scenario(thirty_targets(), (0,), uniform_radar(10, 16, 400)).trial(0)
    return partial(tm.mlikes, capture, tm.Grid.even_in_sine(206, 1600), tol=0)


def estimating(prior: ScenePrior, precise: tuple[int, ...], scenes: int, method: str = "ml") -> Work:
    return partial(tm.estimate, scenario(prior, precise).trials(scenes), method)


def periodic_image(pulses: int) -> Work:
    capture = scenario(
        ScenePrior(0.1, scattered=ScatteredTargets(5, 20)), (0,), uniform_radar(2, 4, pulses, "tdm")
    ).trial(0)
    return partial(tm.mlikes, capture, outer=10, tol=0)


def training_step(radar: tm.Radar) -> Work:
    batch = scenario(ScenePrior(0.1, scattered=ScatteredTargets(5, 20)), (0,), radar).trials(4)
    net = tm.UnrolledMLIKES(radar, learnable=True)
    return lambda: net(batch).amplitude.abs().sum().backward()


def snapshot_image(snapshots: int) -> Work:
    case = scenario(ScenePrior(0.1, scattered=ScatteredTargets(5, 20)), (0,), uniform_radar(4, 8, 16))
    return partial(tm.mlikes, case.trials(snapshots), outer=10, tol=0, snapshots=True)


def raw_frame(targets: int, method: str = "ml") -> Work:
    """The paper's arrays with an m-sequence of 1023 chips. The weakest target is 40 dB below the noise."""
    timing = {"waveform": tm.fast_time_code("m-sequence", 1023), "sample_rate_hz": 1e9, "pulse_interval_s": 8e-6}
    radar = tm.Radar(**vars(uniform_radar(10, 10, 64)) | timing)
    prior = ScenePrior(10 ** (-1 / 2), scattered=ScatteredTargets(targets, 50))
    return partial(tm.estimate, scenario(prior, (0,), radar).trial(0), method)


def board_frame(targets: int, samples: int, method: str = "ml") -> Work:
    return partial(tm.estimate, board(targets, 256, samples).trial(0), method)


def calibrating(path: str) -> Work:
    return partial(tm.calibrate, tm.load_capture(path))


def measured_frame(path: str, method: str = "ml") -> Work:
    return partial(tm.estimate, tm.load_capture(path), method)


def mixed_bins(path: str) -> tm.Capture:
    return mixed(compressed(tm.load_capture(path)))


def measured_bins(path: str, method: str = "ml") -> Work:
    return partial(tm.estimate, mixed_bins(path), method)


def measured_image(path: str) -> Work:
    """Of the bin in which the most moves."""
    bins = mixed_bins(path)
    by_transmitter = bins.samples[:, 0].unflatten(1, (-1, bins.radar.transmitters))
    return partial(tm.mlikes, bins[int(by_transmitter.var(1).sum(1).argmax())])


def measured_images(path: str, method: str) -> Work:
    return partial(tm.image, mixed_bins(path)[4::16], method)


def measure(prepare: Callable[[], Work], repeats: int) -> tuple[float, float]:
    """The median seconds, and the peak memory of this process in GB, of which torch itself takes about 0.25."""
    work, times = prepare(), []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return statistics.median(times), peak


def measure_alone(prepare: Callable[[], Work], repeats: int) -> tuple[float, float]:
    try:
        return measure(prepare, repeats)
    finally:
        joblib.externals.loky.get_reusable_executor().shutdown()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    cpu = model[1] if model else platform.processor()
    library = f"torch {torch.__version__}, BLAS {blas and blas[1]}"
    return f"{cpu}, {joblib.cpu_count()} cores, {torch.get_num_threads()} threads, {library}"


def main() -> None:
    options = parse(
        __doc__,
        rows="measure only the rows whose names start with these",
        measured="a capture file of one precise raw FMCW frame with TDM, for the rows on measured data",
    )
    jobs = {  # what to prepare, its scenes and its repeats
        "G": (partial(dense_product, 512 if options.quick else 32768), 1, 7),
        "mLIKES, the paper's scene": (partial(imaging, thirty_targets(), (0,), 1 if options.quick else 50), 1, 5),
        "mLIKES, the same in float32": (partial(imaging, thirty_targets(), (0,), 50, torch.float32), 1, 5),
        "mLIKES, 30 targets off the grid": (partial(imaging, STREET, (0, 9), 50), 1, 3),
        "mLIKES, 16 x 400 samples": (large_image, 1, 1),
        **{f"mLIKES 10 x 10, TDM, 4 x {n} samples": (partial(periodic_image, n), 1, 1) for n in (256, 1024, 2560)},
        **{f"mLIKES 10 x 10, snapshots: {n}": (partial(snapshot_image, n), 1, 3) for n in (1, 16)},
        "training step, the paper's radar": (partial(training_step, tm.Radar.paper()), 4, 3),
        "training step, TDM, 4 x 256 samples": (partial(training_step, uniform_radar(2, 4, 256, "tdm")), 4, 3),
        "two steps, 10 targets": (
            partial(estimating, ScenePrior(0.003, scattered=ScatteredTargets(10, 40)), (0,), 2, "mlikes-relax"),
            2,
            1,
        ),
        "a bin with 2 targets": (partial(estimating, two_targets(10), (0,), 100), 100, 3),
        "a bin with 30 targets": (partial(estimating, STREET, (0, 9), 8), 8, 3),
        "raw frame, 60 targets": (partial(raw_frame, 60), 1, 3),
        "raw frame, 300 targets": (partial(raw_frame, 300), 1, 3),
        "board, 20 targets": (partial(board_frame, 20, 128), 1, 3),
        "board, 200 targets": (partial(board_frame, 200, 128), 1, 3),
        "board, 20 targets, 1280 samples": (partial(board_frame, 20, 1280), 1, 3),
    }
    for path in options.measured or ():
        jobs["measured: mLIKES on one bin"] = (partial(measured_image, path), 1, 1)
        jobs["measured: mLIKES, each of 8 bins"] = (partial(measured_images, path, "mlikes"), 8, 1)
        jobs["measured: IAA, each of 8 bins"] = (partial(measured_images, path, "iaa"), 8, 1)
        jobs["measured: all range bins"] = (partial(measured_bins, path), 1, 3)
        jobs["measured: the raw frame"] = (partial(measured_frame, path), 1, 3)
        jobs["measured: calibrating the raw frame"] = (partial(calibrating, path), 1, 3)
    names = [name for name in jobs if name == "G" or name.startswith(tuple(options.rows or [""]))]
    seconds: dict[str, float] = {}

    def run(prepare: Callable[[], Work], repeats: int) -> tuple[float, float]:
        if options.quick:
            return measure(prepare, 1)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure_alone, prepare, repeats).result()

    def row(name: str) -> list:
        prepare, scenes, repeats = jobs[name]
        total, memory = run(prepare, repeats)
        seconds[name] = total / scenes
        has_baseline = getattr(prepare, "func", None) in (raw_frame, board_frame, measured_frame)
        baseline = total / run(partial(prepare, method="fft-cfar"), repeats)[0] if has_baseline else ""
        return [name, seconds[name], seconds[name] / seconds["G"], baseline, memory]

    print(machine())
    header = ["work", "seconds", "G", "over `fft-cfar`", "peak GB"]
    print_table(header, map(row, names[: 2 if options.quick else None]))


if __name__ == "__main__":
    main()
