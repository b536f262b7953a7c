"""One capture on one grid: the operators and factorizations that the mLIKES steps run on."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchmix.imaging.covariance import Covariance, DenseCovariance
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.iterative import RefinedCovariance, SingleCovariance, TruncatedCovariance
from torchmix.imaging.lags import LagStructure
from torchmix.imaging.live import LiveAtoms, LiveCovariance, Split
from torchmix.imaging.steps import Factorize, State, Steps
from torchmix.model.radar import require_linear_array, require_range_bins
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood

MAX_EXACT_SAMPLES = 2048
_MAX_LIVE_ATOMS = 1024
_LEAST_REFINED_SAMPLES = 400  # a smaller factor costs less than the refinement
_DEAD = 1e-11  # of p w, times the number of samples; images then stay within 1e-6 of the dense form's
_WEAK = 1e-4  # of p w; a few steps of conjugate gradients make up for such atoms


def memory_needed(capture: Capture, grid: Grid, exact: bool) -> float:
    """An upper estimate, in bytes, of the work for one batch element."""
    require_range_bins(capture.radar, "mLIKES")
    require_linear_array(capture.radar, "an mLIKES image")
    receivers, pulses = capture.samples.shape[-2:]
    samples, border = receivers * pulses, int(capture.precise.sum()) if capture.coarse.any() else 0
    matrices = 7 * samples**2 + 3 * grid.shape[0] * pulses**2 if exact else 7 * (_MAX_LIVE_ATOMS + border) * samples
    return (matrices + 12 * math.prod(grid.shape)) * capture.samples.element_size()


class Problem:
    """`known` is an echo (rx, pulse) that the image is to leave out."""

    def __init__(self, capture: Capture, grid: Grid, exact: bool = True, known: Tensor | None = None) -> None:
        self.likelihood, radar = Likelihood(capture), capture.radar
        self.likelihood = self.likelihood if known is None else self.likelihood.less(known)
        self.dictionary = Dictionary(self.likelihood.steering, grid)
        self.steps = Steps(self.likelihood, self.dictionary)
        geometry = torch.stack([x.cpu().double() for x in (radar.antennas[1][0], radar.rx_phases)], 1)
        self.lags = LagStructure(self.dictionary, geometry[self.likelihood.order]) if exact else None

    def dense(self, power: Tensor, variance: Tensor) -> Covariance:
        assert self.lags is not None
        return DenseCovariance(self.dictionary, self.lags, power, variance)

    def cheapest(self, power: Tensor, weights: Tensor | None) -> Factorize:
        """How to factor the covariance of an unbatched problem from here until the next weights are known."""
        samples = self.likelihood.reference.numel()
        # p w bounds the relative change of R from leaving an atom out.
        effect = torch.full_like(power, torch.inf) if weights is None else power * weights
        refines = power.is_cpu and power.dtype == torch.float64 and samples >= _LEAST_REFINED_SAMPLES
        dead = max(_DEAD * samples, torch.finfo(power.dtype).eps ** 0.75)
        live, strong = ((effect > least).flatten().nonzero()[:, 0] for least in (dead, _WEAK))
        most = (0.6 if refines else 0.75) * samples  # more atoms take longer to factor than the samples do
        if len(live) <= (_MAX_LIVE_ATOMS if self.lags is None else most):
            return self._over(live)
        if self.lags is None:
            return partial(self._truncated, self.dictionary.sample_power if weights is None else weights)
        if not refines:
            return self.dense
        rough = self._over(strong) if len(strong) <= most else partial(SingleCovariance, self.dictionary, self.lags)
        return partial(RefinedCovariance, self.dictionary, rough, self.dense)

    def _over(self, cells: Tensor) -> Factorize:
        return partial(LiveCovariance, LiveAtoms(self.dictionary, self.lags, cells, self._split))

    @cached_property
    def _split(self) -> Split:
        likelihood, (receivers, pulses) = self.likelihood, self.likelihood.precise.shape
        present = likelihood.present
        coarse = self.steps.is_coarse.cpu().view(receivers, -1).expand(-1, pulses)
        precise = present & ~coarse
        return Split(self.dictionary, precise if likelihood.coarse.any() or not precise.any() else coarse, ~present)

    def _truncated(self, weights: Tensor, power: Tensor, variance: Tensor) -> Covariance:
        cells = (power * weights).flatten().topk(min(_MAX_LIVE_ATOMS, power.numel())).indices
        return TruncatedCovariance(LiveAtoms(self.dictionary, None, cells, self._split), power, variance)

    def image(self, state: State, objective: list[Tensor], status: Status | np.ndarray) -> Image:
        likelihood, scale = self.likelihood, self.likelihood.scale
        absent = torch.full_like(scale, torch.nan)
        precise = state.variance.sqrt() * scale if likelihood.precise.any() else absent
        coarse = torch.where(self.steps.is_coarse.any(-1), scale / state.eta, absent)
        return Image(
            amplitude=state.amplitude * scale[..., None, None],
            grid=self.dictionary.grid,
            noise=torch.stack([precise, coarse], -1),
            objective=torch.stack(objective, -1),
            status=status,
            relative_amplitude=~likelihood.has_scale,
            approximate=self.lags is None,
        )
