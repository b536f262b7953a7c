"""Times, ratios, memory and growth, all from one run. Each measurement has a process of its own.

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
from common import parse, print_table, scenario, thirty_targets, two_targets, uniform_radar

import torchmix as tm
from torchmix.scenes.prior import ScatteredTargets, ScenePrior

Work = Callable[[], object]
STREET = ScenePrior(0.003, scattered=ScatteredTargets(30, 40))


def dense_product(atoms: int) -> Work:
    dictionary = torch.randn(640, atoms, dtype=torch.complex128)
    return lambda: dictionary @ dictionary.mH


def imaging(radar: tm.Radar, grid: tm.Grid, outer: int, dtype: torch.dtype = torch.float64) -> Work:
    capture = scenario(thirty_targets(), (0,), radar).trial(0).to(dtype)
    return partial(tm.mlikes, capture, grid, outer=outer, inner=10, tol=0)


def estimating(prior: ScenePrior, precise: tuple[int, ...], radar: tm.Radar, scenes: int, workers: int | None) -> Work:
    return partial(tm.estimate, scenario(prior, precise, radar).trials(scenes), workers=workers)


def network(depth: int, backward: bool) -> Work:
    capture = scenario(thirty_targets()).trial(0)
    capture.samples.requires_grad_()
    net = tm.UnrolledMLIKES(capture.radar, tm.Grid.paper(), depth, depth, learnable=True)
    return (
        (lambda: net(capture).amplitude.abs().sum().backward()) if backward else torch.no_grad()(partial(net, capture))
    )


def measure(prepare: Callable[[], Work], repeats: int) -> tuple[float, float]:
    """The median seconds, and the peak memory of this process in GB, of which torch itself takes about 0.25."""
    work, times = prepare(), []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    joblib.externals.loky.get_reusable_executor().shutdown()
    return statistics.median(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def raw_frame(pulses: int, method: str) -> Callable[[], object]:
    """The paper's arrays with an m-sequence of 1023 chips, and 60 targets over 50 dB."""
    timing = {"waveform": tm.fast_time_code("m-sequence", 1023), "sample_rate_hz": 1e9, "pulse_interval_s": 8e-6}
    radar = tm.Radar(**vars(uniform_radar(10, 10, pulses)) | timing)
    capture = scenario(ScenePrior(0.3, scattered=ScatteredTargets(60, 50)), (0,), radar).trial(0)
    return partial(tm.estimate, capture, method)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    cpu = model[1] if model else platform.processor()
    library = f"torch {torch.__version__}, BLAS {blas and blas[1]}"
    return f"{cpu}, {joblib.cpu_count()} cores, {torch.get_num_threads()} threads, {library}"


def main() -> None:
    options = parse(__doc__, rows="measure only the rows whose names start with these")
    paper, large, pair = tm.Radar.paper(), uniform_radar(10, 16, 400), two_targets(10)
    outer = 1 if options.quick else 50
    jobs = {  # what to prepare, its scenes and its repeats
        "G": (partial(dense_product, 32768), 1, 5),
        "mlikes": (partial(imaging, paper, tm.Grid.paper(), outer), 1, 3),
        "mlikes, float32": (partial(imaging, paper, tm.Grid.paper(), outer, torch.float32), 1, 3),
        "mlikes, 16 x 400": (partial(imaging, large, tm.Grid.even_in_sine(206, 1600), outer), 1, 1),
        "unrolled 5 x 5, forward": (partial(network, 5, False), 1, 5),
        "unrolled 5 x 5, with backward": (partial(network, 5, True), 1, 5),
        "estimate, 2 targets, 200 bins": (partial(estimating, pair, (0,), paper, 200, None), 200, 3),
        "estimate, 30 targets, 8 bins": (partial(estimating, STREET, (0, 9), paper, 8, None), 8, 3),
        "estimate, empty, 200 bins, 1 worker": (partial(estimating, ScenePrior(1.0), (0,), paper, 200, 1), 200, 1),
        "estimate, empty, 2000 bins, 1 worker": (partial(estimating, ScenePrior(1.0), (0,), paper, 2000, 1), 2000, 1),
        "estimate, 2 targets, 1 worker": (partial(estimating, pair, (0,), paper, 20, 1), 20, 3),
        "estimate, 2 targets, 1 worker, 16 x 400": (partial(estimating, pair, (0,), large, 8, 1), 8, 3),
        "estimate, 30 targets, 1 worker": (partial(estimating, STREET, (0, 9), paper, 3, 1), 3, 3),
        "estimate, 30 targets, 1 worker, 16 x 400": (partial(estimating, STREET, (0, 9), large, 3, 1), 3, 1),
        "raw frame, 60 targets": (partial(raw_frame, 64, "ml"), 1, 1),
        "raw frame, 60 targets, fft-cfar": (partial(raw_frame, 64, "fft-cfar"), 1, 1),
        "raw frame, 60 targets, 640 pulses": (partial(raw_frame, 640, "ml"), 1, 1),
    }
    names = [name for name in jobs if name == "G" or name.startswith(tuple(options.rows or [""]))]
    seconds: dict[str, float] = {}

    def row(name: str) -> list:
        prepare, scenes, repeats = jobs[name]
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            total, memory = pool.submit(measure, prepare, 1 if options.quick else repeats).result()
        seconds[name] = total / scenes
        return [name, seconds[name], seconds[name] / seconds["G"], memory]

    print(machine())
    print_table(["work", "seconds per scene", "G", "peak GB"], map(row, names[: 2 if options.quick else None]))
    seconds["dense"] = 11 * outer * seconds["G"]
    grown = [name.removesuffix(", 16 x 400") for name in jobs if name.endswith("16 x 400")]
    ratios = {
        "the dense form over mlikes": ("dense", "mlikes"),
        "with backward over forward": ("unrolled 5 x 5, with backward", "unrolled 5 x 5, forward"),
        **{f"16 x 400 over 10 x 64: {name}": (f"{name}, 16 x 400", name) for name in grown},
        "raw frame over fft-cfar": ("raw frame, 60 targets", "raw frame, 60 targets, fft-cfar"),
        "raw frame: 640 pulses over 64": ("raw frame, 60 targets, 640 pulses", "raw frame, 60 targets"),
    }
    measured = [[name, seconds[a] / seconds[b]] for name, (a, b) in ratios.items() if {a, b} <= set(seconds)]
    print_table(["ratio", "value"], measured)


if __name__ == "__main__":
    main()
