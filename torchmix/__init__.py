"""Differentiable imaging, estimation and design for MIMO radar with mixed precise and one-bit ADCs."""

from torchmix.bounds.cramer_rao import Bound, crb
from torchmix.bounds.fisher import fisher_information
from torchmix.errors import InputError
from torchmix.imaging.classical import mlikes
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.matched import matched_filter
from torchmix.imaging.unrolled import UnrolledMLIKES
from torchmix.model.capture import Capture
from torchmix.model.codes import slow_time_code
from torchmix.model.quantizer import MixedQuantizer
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.simulation import quantize, simulate
from torchmix.model.status import Status
from torchmix.model.thresholds import level_thresholds
from torchmix.targets.frames import estimate
from torchmix.targets.result import Estimate, Result, Target
