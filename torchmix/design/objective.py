"""The CRB trace of a design, as a function of the placement."""

import torch
from torch import Tensor

from torchmix.bounds.fisher import Sensitivity, mix
from torchmix.choices import OBJECTIVES
from torchmix.design.placement import Loss
from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.prior import Draw

_CHUNK_ENTRIES = 1 << 22


class CrbTrace:
    """For fixed thresholds and a batch of scenes. Calling it with placements gives their loss in dB.

    The "weighted" loss is the mean over the angles and Dopplers of the CRB over that of an all-precise receiver. The
    "plain" loss is the sum of the CRBs of angles, Dopplers and amplitudes, whatever their units. Either is taken in dB
    for each scene and then averaged, so that no rare scene rules it.
    """

    def __init__(self, radar: Radar, draw: Draw, thresholds: Tensor, objective: str = "weighted") -> None:
        if objective not in OBJECTIVES:
            raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}, not {objective!r}")
        self._count, self._weighted = draw.targets.angle.shape[-1], objective == "weighted"
        if not self._count:
            raise InputError("a design needs at least one target in each scene")
        # A known echo shifts the signal as the opposite shift of the thresholds would.
        adc = MixedQuantizer(thresholds.real.new_zeros(radar.receivers), thresholds - draw.reflectors.echo(radar))
        sensitivity = Sensitivity(radar, draw.targets, adc, draw.noise_std)
        self._precise, self._coarse = sensitivity.precise(), sensitivity.coarse()
        ideal = self._precise.sum(-3)
        self._ridge = torch.diag_embed(ideal.diagonal(dim1=-2, dim2=-1)) * torch.finfo(ideal.dtype).eps ** 0.75
        self._ideal = self._variances(ideal)

    def __call__(self, placements: Tensor) -> Tensor:
        """(placement, rx) masks or weights to (placement,) losses."""
        parts = placements.split(max(1, _CHUNK_ENTRIES // self._ridge.numel()))
        return torch.cat([self._loss(part) for part in parts])

    def _loss(self, placements: Tensor) -> Tensor:
        variances = self._variances(mix(placements[:, None], self._precise, self._coarse))
        trace = (
            (variances / self._ideal)[..., : 2 * self._count].mean(-1)
            if self._weighted
            else variances[..., :-1].sum(-1)
        )
        return 10 * trace.log10().mean(-1)

    def _variances(self, information: Tensor) -> Tensor:
        """The ridge turns a singular scene into a loss of about 120 dB, which still has a gradient."""
        return torch.linalg.inv_ex(information + self._ridge).inverse.diagonal(dim1=-2, dim2=-1)


def mean_loss(traces: list[CrbTrace]) -> Loss:
    """Over several batches of scenes, which need not fit in memory at once."""
    return lambda placements: torch.stack([trace(placements) for trace in traces]).mean(0)
