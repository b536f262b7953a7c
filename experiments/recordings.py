"""The manual's table of public recordings. Give the folder that holds clones of the repositories that it names."""

import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.io
from common import board, parse, print_table
from scipy.signal import find_peaks, get_window

import torchmix as tm

Truth = list[tuple[float, float]]  # metres and degrees of each known reflector
Loaded = Iterator[tuple[tm.Capture, Truth]]


def ti_frames(words: bytes, settings: str, name: str, **options: bool) -> tm.Recording:
    with tempfile.TemporaryDirectory() as folder:
        samples, config = Path(folder, "adc.bin"), Path(folder, "radar.cfg")
        samples.write_bytes(words)
        config.write_text(settings)
        return tm.open_recording(samples, radar=config, board=name, **options)[:1].load()


def corner_reflectors(root: Path) -> Loaded:
    folder = root / "Radar-Lab-4"
    settings = "\n".join(re.findall(r'\("([a-z]\w+ [^"]*)"\)', (folder / "script.ps1").read_text()))
    for name in ("-10", "30", "70", "-1010", "1030", "3050"):
        truth = [(2.05, float(angle)) for angle in re.findall(r"-?\d\d", name)]
        yield ti_frames((folder / f"{name}.raw").read_bytes(), settings, "iwr1443", reordered=True)[0], truth


def like_reflectors(root: Path) -> Loaded:
    file = scipy.io.loadmat(root / "AutomotiveRadarLab" / "Assignment2.mat", simplify_cells=True)
    stated = file["Radar_settings"]
    ramp = stated["Chirp_time"] - stated["Reset_time"] - stated["DwellTime"]
    timing = {"carrier_hz": stated["Fc"], "sample_rate_hz": stated["Fs"], "pulse_interval_s": stated["Chirp_time"]}
    radar = tm.Radar([0], 2.75 - np.arange(12) / 2, [[1]], chirp_slope_hz_per_s=stated["BW"] / ramp, **timing)
    for angle in (10, 15, 20):
        yield tm.Capture(radar, file[f"BS_TCR_0_{angle}"][:, None]), [(6.7, 0), (6.7, angle)]


def buffered_reflector(root: Path) -> Loaded:
    words, settings = np.load(root / "dca1000test" / "framedata.npy"), root / "dca1000test" / "awr1642config"
    yield ti_frames(words.tobytes(), settings.read_text(), "awr1642")[0], [(2.34, 6.5)]


def from_maker(path: str, frames: slice, settings: str, name: str) -> Callable[[Path], Loaded]:
    """`settings` is the name of their file, beside the samples."""

    def load(root: Path) -> Loaded:
        recording = tm.open_recording(root / path, radar=(root / path).with_name(settings), board=name)
        return ((frame, []) for frame in recording[frames].load().elements())

    return load


def simulated(root: Path) -> Loaded:
    """A stand-in whose receivers leak into their neighbours."""
    scenario = board(3, 32)
    frame, scene = scenario.trial(0), scenario.trial(0).truth
    coupled = frame.samples + 0.1j * (frame.samples.roll(1, 0) + frame.samples.roll(-1, 0).flip(0))
    strongest = scene.amplitude.abs().argmax()
    yield tm.Capture(frame.radar, coupled), [(float(scene.range_m[strongest]), float(scene.angle[strongest].rad2deg()))]


INFINEON = "RadarIfxAvian_00/radar.npy"
RECORDINGS = {
    "Corner reflectors": corner_reflectors,
    "Two like reflectors": like_reflectors,
    "One reflector": buffered_reflector,
    "A still room": from_maker(
        f"CY8CKIT_062S2_AI_Radar_Gesture/python_scripts/data/session_120260420-155131/{INFINEON}",
        slice(3, 13),
        "config.json",
        "bgt60tr13c",
    ),
    "A walk": from_maker(
        f"radar_rain_analysis/python_project/bgt60tr13c/motion_2m_1m_2m20250522-145320/{INFINEON}",
        slice(160, 210, 5),
        "config.json",
        "bgt60tr13c",
    ),
    "Outdoors": from_maker(
        "micromobility-iot-ml/unsafe-parking-detection/awr2243_dca1000evm/OriginalData/adc_data_1.bin",
        slice(15, 25),
        "adc_data_1_LogFile.txt",
        "awr2243",
    ),
}


def peaks_kept(frame: tm.Capture, found: tm.Estimate) -> list[bool]:
    """For each range at which a windowed FFT peaks 25 dB above its median, whether a target is within 1.5 cells."""
    samples, radar = frame.samples.numpy(), frame.radar
    window = np.outer(get_window("hann", radar.pulses + 1)[1:], get_window("hann", samples.shape[-1]))
    power = (abs(np.fft.fft2(samples * window)) ** 2).sum(0)[:, : samples.shape[-1] // 2]
    peaks = find_peaks(power.max(0), height=316 * np.median(power), prominence=power.max(0) / 2)[0]
    cells = np.array([target.range_m / radar.range_resolution_m for target in found.targets])
    return [bool((abs(cells - peak) <= 1.5).any()) for peak in peaks if peak > 4]


def angle_errors(found: tm.Estimate, truth: Truth) -> list[float]:
    """Among the three strongest targets at each reflector's range."""
    near = ([x for x in found.targets if abs(x.range_m - place) < 0.1][:3] for place, _ in truth)
    return [
        min((abs(x.angle_deg - angle) for x in some), default=90) for some, (_, angle) in zip(near, truth, strict=True)
    ]


def row(name: str, frames: Loaded) -> list:
    counts, kept, errors = [], [], []
    for frame, truth in frames:
        started, found = time.perf_counter(), tm.estimate(frame)
        trusted = sum(not (x.extended or x.aliases) for x in found.targets)
        counts.append([len(found.targets), trusted, len(found.misfit), time.perf_counter() - started])
        kept, errors = kept + peaks_kept(frame, found), errors + angle_errors(found, truth)
    targets, trusted, messages, seconds = np.mean(counts, 0).tolist()
    worst = f"{max(errors):.1f}°" if errors else "-"
    return [
        name,
        len(counts),
        f"{np.mean(kept):.0%} of {len(kept)}",
        worst,
        targets,
        trusted,
        messages,
        round(seconds, 1),
    ]


def main() -> None:
    options = parse(__doc__, folder="the folder of the clones; without it, a simulated frame stands in")
    warnings.simplefilter("ignore", UserWarning)  # the readers' notes
    recordings, root = (RECORDINGS, Path(options.folder[0])) if options.folder else ({"Simulated": simulated}, Path())
    header = ["", "frames", "peaks kept", "worst angle", "targets", "trusted", "messages", "seconds"]
    print_table(header, (row(name, load(root)) for name, load in recordings.items()))


if __name__ == "__main__":
    main()
