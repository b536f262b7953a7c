"""The loss of a design, as a function of the placement."""

import math

import torch
from torch import Tensor

from torchmix.bounds.fisher import Sensitivity, mix
from torchmix.bounds.lobes import WrongLobes
from torchmix.choices import OBJECTIVES
from torchmix.derivatives import without_autocast
from torchmix.design.forecast import followed
from torchmix.design.placement import Loss
from torchmix.errors import InputError
from torchmix.methods.following import Following
from torchmix.model.radar import Radar
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.prior import Draw

FAST_SAMPLES = 32  # of each pulse of a raw frame, which stand for all
_CHUNK_ENTRIES = 1 << 22


def fast_samples(radar: Radar, turn: int) -> Tensor | slice:
    """Other ones at each turn. Steps of the golden ratio cover a pulse evenly, and fall in with no beat frequency."""
    if not radar.is_raw or radar.sample_shape[2] <= FAST_SAMPLES:
        return slice(None)
    steps = torch.arange(FAST_SAMPLES, dtype=torch.float64, device="cpu") + turn * FAST_SAMPLES
    return (steps * (math.sqrt(5) - 1) / 2 % 1 * radar.sample_shape[2]).long()


class CrbTrace:
    """For fixed coarse ADCs and a batch of scenes. Calling it with placements gives their loss in dB.

    The "weighted" loss is the mean over the angles, Dopplers, ranges and elevations of the CRB over that of an
    all-precise receiver. "lobes" adds the error of `WrongLobes` to each CRB. The "plain" loss is the sum of all
    targets' CRBs, whatever their units. Each is taken in dB for each scene and then averaged, so that no rare scene
    rules it.

    Args:
        adc: the ADCs, of whose placement only the shape counts, or just the thresholds of one-bit ones.
        noise_scale: a factor on the noise. The chance of a wrong lobe keeps to the true SNR.
        turn: for `fast_samples`.
        reference: the radar of the all-precise receiver, if it has another code.
        following, spread: update the thresholds within each frame, as the placement of `adc` predicts them. The spread
            is that of `following` by default.
    """

    @without_autocast()
    def __init__(
        self,
        radar: Radar,
        draw: Draw,
        adc: MixedQuantizer | Tensor,
        objective: str = "weighted",
        noise_scale: float = 1.0,
        turn: int = 0,
        reference: Radar | None = None,
        following: Following | None = None,
        spread: Tensor | None = None,
    ) -> None:
        if objective not in OBJECTIVES:
            raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}, not {objective!r}")
        self._count, self._objective, self._noise_scale = draw.targets.angle.shape[-1], objective, noise_scale
        if not self._count:
            raise InputError("a design needs at least one target in each scene")
        if isinstance(adc, Tensor):
            adc = MixedQuantizer(adc.real.new_zeros(radar.receivers), adc)
        noise_std, samples = draw.noise_std * noise_scale, fast_samples(radar, turn)
        if following is not None:
            adc = followed(
                radar, draw, adc, noise_std, following, following.spread if spread is None else spread, samples, turn
            )
        sensitivity = Sensitivity(radar, draw.targets, adc, noise_std, known=draw.reflectors, samples=samples)
        if reference is None:
            ideal = sensitivity.ideal()
        else:
            with torch.no_grad():
                ideal = Sensitivity(reference, draw.targets, adc, noise_std, samples=samples).ideal()
        diagonal = ideal.diagonal(dim1=-2, dim2=-1)
        self._is_known = diagonal > 0  # not so an angle along which the array has no extent
        self._ridge = torch.diag_embed(torch.where(self._is_known, diagonal * torch.finfo(ideal.dtype).eps ** 0.75, 1))
        self._ideal = self._variances(ideal)
        self._lobes = WrongLobes(radar, draw.targets, draw.noise_std) if objective == "lobes" else None
        # Fixed ADCs need only a matrix for each receiver, which is small and serves any number of placements.
        self._by_receiver = (sensitivity.precise(), sensitivity.coarse()) if adc.placement.ndim == 1 else None
        self._sensitivity = sensitivity if self._lobes or not self._by_receiver else None

    @without_autocast()
    def __call__(self, placements: Tensor) -> Tensor:
        """(placement, rx) or (placement, rx, pulse) masks or weights to (placement,) losses."""
        parts = placements.split(max(1, _CHUNK_ENTRIES // self._ridge.numel()))
        return torch.cat([self._loss(part) for part in parts])

    def _loss(self, placements: Tensor) -> Tensor:
        if self._by_receiver:
            variances = self._variances(mix(placements[:, None], *self._by_receiver))
        else:
            assert self._sensitivity
            variances = self._variances(torch.stack([self._sensitivity.placed(x) for x in placements]))
        if self._objective == "plain":
            return 10 * (variances * self._is_known)[..., :-1].sum(-1).log10().mean(-1)
        if self._lobes and self._sensitivity:
            errors = torch.stack([self._lobes.squared_errors(self._sensitivity.shares(x)) for x in placements])
            others = variances.shape[-1] - errors.shape[-1]
            variances = variances + torch.nn.functional.pad(errors, (0, others)) * self._noise_scale**2
        places, counts = (
            (x[..., : 2 * self._count].sum(-1) + x[..., 4 * self._count : -1].sum(-1))
            for x in (variances / self._ideal * self._is_known, self._is_known)
        )
        return 10 * (places / counts).log10().mean(-1)

    def _variances(self, information: Tensor) -> Tensor:
        """The ridge turns a singular scene into a loss of about 120 dB, which still has a gradient."""
        return torch.linalg.inv_ex(information + self._ridge).inverse.diagonal(dim1=-2, dim2=-1)


def mean_loss(traces: list[CrbTrace]) -> Loss:
    """Over several batches of scenes."""
    return lambda placements: torch.stack([trace(placements) for trace in traces]).mean(0)
