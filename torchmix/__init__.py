"""Differentiable imaging, estimation and design for MIMO radar with mixed precise and one-bit ADCs."""

from importlib import import_module
from types import ModuleType

from torchmix import nn
from torchmix.bounds.cramer_rao import Bound, crb
from torchmix.bounds.fisher import fisher_information
from torchmix.bounds.ranking import rank_placements
from torchmix.errors import InputError
from torchmix.fitting.refinement import refine
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.matched import matched_filter
from torchmix.io.captures import load_design, save_calibration, save_capture, save_design
from torchmix.io.configs import load_scenario
from torchmix.io.recordings import load_capture, open_recording
from torchmix.io.results import load_estimate, save_estimate
from torchmix.methods.calibration import Calibration, calibrate
from torchmix.methods.compression import range_bins
from torchmix.methods.following import Following
from torchmix.methods.frames import estimate
from torchmix.methods.mlikes import image, mlikes
from torchmix.methods.prediction import predict_thresholds
from torchmix.model.codes import slow_time_code
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.status import Status
from torchmix.model.waveforms import fast_time_code
from torchmix.nn.unrolled import UnrolledMLIKES
from torchmix.receiver.adcs import switching_schedule
from torchmix.receiver.capture import Capture
from torchmix.receiver.power import AdcPower
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.recording import Recording
from torchmix.receiver.thresholds import level_thresholds
from torchmix.results.result import Estimate, Result
from torchmix.results.target import Target
from torchmix.scenes.given import make_scenario
from torchmix.scenes.simulation import quantize, simulate
from torchmix.studies.monte_carlo import monte_carlo, score
from torchmix.studies.sweeps import sweep

__version__ = "0.2.0"
__all__ = [
    "AdcPower",
    "Bound",
    "Calibration",
    "Capture",
    "Dictionary",
    "Estimate",
    "Following",
    "Grid",
    "Image",
    "InputError",
    "MixedQuantizer",
    "Radar",
    "Recording",
    "Result",
    "Scene",
    "Status",
    "Target",
    "UnrolledMLIKES",
    "calibrate",
    "crb",
    "estimate",
    "fast_time_code",
    "fisher_information",
    "image",
    "level_thresholds",
    "load_capture",
    "load_design",
    "load_estimate",
    "load_scenario",
    "make_scenario",
    "matched_filter",
    "mlikes",
    "monte_carlo",
    "nn",
    "open_recording",
    "predict_thresholds",
    "quantize",
    "range_bins",
    "rank_placements",
    "refine",
    "save_calibration",
    "save_capture",
    "save_design",
    "save_estimate",
    "score",
    "simulate",
    "slow_time_code",
    "sweep",
    "switching_schedule",
]


def __getattr__(name: str) -> ModuleType:
    """`plots` is imported on first use, because Matplotlib is slow to load."""
    if name != "plots":
        raise AttributeError(f"module 'torchmix' has no attribute {name!r}")
    return import_module("torchmix.plots")
