"""Fisher information of any bank of ADCs.

Parameters come in the order angles, Dopplers, real parts, imaginary parts, for raw samples ranges, for a planar array
elevations, and noise_std.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmix.bounds.jacobian import SceneJacobian
from torchmix.derivatives import is_traced, is_transformed, without_autocast
from torchmix.errors import InputError
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, cast, violated
from torchmix.receiver.adcs import per_element, per_pulse
from torchmix.receiver.information import Information, of_readings, of_value, sign_keeps
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.simulation import broadcast_echo

# The share of a sample's information that its sign keeps, by the kind of CRB that it gives.
_KEPT: dict[str, Callable[[Tensor], Tensor]] = {
    "exact": sign_keeps,
    "lower": lambda margin: torch.full_like(margin, 2 / math.pi),
    "upper": lambda margin: 2 / math.pi * torch.exp(-margin.square()),
}
BOUND_KINDS = tuple(_KEPT)


class _Bank:
    """A bank of ADCs at a noise level, over (..., row, fast, part) readings. A row is a receiver and a pulse."""

    def __init__(
        self,
        radar: Radar,
        scene: Scene,
        adc: MixedQuantizer,
        noise_std: ArrayLike,
        bound: str,
        samples: Tensor | slice = slice(None),
    ) -> None:
        if bound not in _KEPT:
            raise InputError(f"bound must be one of {', '.join(_KEPT)}, not {bound!r}")
        if bound != "exact" and (adc.bits > 1 or adc.full_scale is not None):
            raise InputError(f"the paper's {bound} bound is for one-bit ADCs and precise ones that do not clip")
        outline = scene.seen_by(radar)[2].new_zeros(()).expand(*scene.angle.shape[:-1], *radar.sample_shape)
        self.sigma = broadcast_echo(outline, adc, noise_std, radar.is_raw)[1]
        if violated(self.sigma > 0):
            raise InputError("noise_std must be positive for a bound")
        self._radar, self._adc, self._keeps, self._samples = radar, adc, _KEPT[bound], samples
        self.gain = per_element(math.sqrt(2) / self.sigma, 3)
        levels = cast(adc.thresholds, self.sigma.device, self.sigma.dtype)
        self.levels = self._by_row(levels if radar.is_raw else levels[..., None])
        self.valid = self.per_reading(adc.placement.new_ones(1) if adc.valid is None else adc.valid)

    def per_reading(self, mask: Tensor) -> Tensor:
        """(row, 1 or fast, 1), from a mask or weights that start with the receivers."""
        return self._by_row(per_pulse(mask, 3).to(self.sigma))[..., None]

    def parts(self, values: Tensor) -> Tensor:
        return torch.view_as_real(values)[..., : 1 if self._radar.real_sampling else 2]

    def readings(self, echo: Tensor, rows: slice = slice(None)) -> tuple[Information, Information]:
        """If they are precise, and if they are coarse."""
        mean, margin = (self.parts(x) * self.gain for x in (echo, echo - self.levels[..., rows, :]))
        return of_readings(self._adc, mean, margin, self.gain, 3, self._keeps)

    def _by_row(self, values: Tensor) -> Tensor:
        values = values[(None,) * (3 - values.ndim)]
        values = values if values.shape[-1] == 1 else values[..., self._samples]
        return values.expand(*values.shape[:-3], self._radar.receivers, self._radar.pulses, -1).flatten(-3, -2)


class Sensitivity:
    """How each sample responds to the parameters, from which the information of any placement follows.

    Args:
        known: echoes that reach the ADCs but have no parameters.
        samples: for a raw frame, the indices of the fast-time samples that stand for all.
    """

    def __init__(
        self,
        radar: Radar,
        scene: Scene,
        adc: MixedQuantizer,
        noise_std: ArrayLike,
        known: Scene | None = None,
        samples: Tensor | slice = slice(None),
    ) -> None:
        self._bank = bank = _Bank(radar, scene, adc, noise_std, "exact", samples)
        jacobian, self._receivers = SceneJacobian(radar, scene, samples=samples), radar.receivers
        echo = jacobian.echo() + (0 if known is None else SceneJacobian(radar, known, samples=samples).echo())
        rows = bank.parts(jacobian.derivatives()).flatten(-3) * bank.gain[..., 0]
        self._rows, self._chain = rows.unflatten(-1, (self._receivers, -1)).transpose(-3, -2), jacobian.chain()
        self._precise, self._coarse = bank.readings(echo)
        self._weight = bank.valid * (math.prod(radar.sample_shape[2:]) / echo.shape[-1])

    def ideal(self) -> Tensor:
        """(..., parameter, parameter) if every ADC is precise and none clips."""
        return self._by_receiver(of_value(self._precise.signal, None)).sum(-3)

    def shares(self, placement: Tensor) -> Tensor:
        """(..., rx, pulse): how much of a value's information on the echo the readings keep, on average."""
        kept = torch.lerp(self._coarse.signal, self._precise.signal, self._bank.per_reading(placement))
        return (kept * self._bank.valid).sum(-1).mean(-1).unflatten(-1, (self._receivers, -1)) / 2

    def precise(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is precise."""
        return self._by_receiver(self._precise)

    def coarse(self) -> Tensor:
        """(..., rx, parameter, parameter): each receiver's information if it is coarse."""
        return self._by_receiver(self._coarse)

    def placed(self, placement: Tensor) -> Tensor:
        """(..., parameter, parameter), for (rx,) or (rx, pulse) weights: 1 for precise, 0 for coarse, or between."""
        weight = self._bank.per_reading(placement)
        return self._by_receiver(self._precise.times(weight).plus(self._coarse.times(1 - weight))).sum(-3)

    def _by_receiver(self, weights: Information) -> Tensor:
        fields = (field.flatten(-3).unflatten(-1, (self._receivers, -1)) for field in weights.times(self._weight))
        return _chained(
            Information(*fields).matrix(self._rows, self._bank.sigma[..., None]), self._chain[..., None, :, :]
        )


def mix(placement: Tensor, precise: Tensor, coarse: Tensor) -> Tensor:
    """The information of a placement (..., rx), from that of each receiver. It is cheap for many placements."""
    weights = placement.to(precise)
    return torch.einsum("...m,...mij->...ij", weights, precise) + torch.einsum(
        "...m,...mij->...ij", 1 - weights, coarse
    )


@without_autocast()
def fisher_information(
    radar: Radar,
    scene: Scene,
    adc: MixedQuantizer,
    noise_std: ArrayLike,
    known_noise: bool = False,
    *,
    bound: str = "exact",
    propagation: str = PLANE_WAVE,
) -> Tensor:
    """The Fisher matrix (..., parameter, parameter), differentiable in the ADCs, the radar and the scene.

    A batch of placements adds an axis before all others.

    Args:
        known_noise: leave noise_std, the last parameter, out.
        bound: "lower" or "upper" gives the matrix whose inverse is the paper's lower or upper bound on the CRB.
        propagation: as for `simulate`.
    """
    if (placements := adc.placements(radar.receivers, radar.pulses)) is not None:
        one = partial(
            fisher_information,
            radar,
            scene,
            noise_std=noise_std,
            known_noise=known_noise,
            bound=bound,
            propagation=propagation,
        )
        return _for_each(placements, lambda placement: one(adc=adc.with_placement(placement)))
    bank, jacobian = _Bank(radar, scene, adc, noise_std, bound), SceneJacobian(radar, scene, propagation)
    placement = bank.per_reading(adc.placement)

    def block(rows: slice) -> Tensor:
        precise, coarse = bank.readings(jacobian.echo(rows), rows)
        weights = precise.times(placement[rows]).plus(coarse.times(1 - placement[rows])).times(bank.valid[rows])
        flat = Information(*(field.flatten(-3) for field in weights))
        return flat.matrix(bank.parts(jacobian.derivatives(rows)).flatten(-3) * bank.gain[..., 0], bank.sigma)

    # Blocks are computed again in the backward pass, to save memory. torch.func does not allow that.
    blocks = list(jacobian.blocks(bank.sigma.numel()))
    inputs = (jacobian.echo(slice(1)), bank.gain, bank.levels, placement, adc.step, adc.full_scale)
    recompute = len(blocks) > 1 and is_traced(*inputs) and not is_transformed()
    total = bank.gain.new_zeros(())
    for rows in blocks:
        total = total + (checkpoint(block, rows, use_reentrant=False) if recompute else block(rows))
    information = _chained(total, jacobian.chain())
    return information[..., :-1, :-1] if known_noise else information


def _for_each(placements: Tensor, information_of: Callable[[Tensor], Tensor]) -> Tensor:
    """The information is linear in the placement, so many fixed ones need only a matrix for each receiver."""
    count, receivers, pulses = placements.shape
    if pulses > 1 or count <= receivers:
        return torch.stack([information_of(x if pulses > 1 else x[:, 0]) for x in placements])
    single = torch.diag(placements.new_ones(receivers))
    none = information_of(0 * single[0])
    return none + torch.tensordot(
        placements[..., 0].to(none), torch.stack([information_of(x) - none for x in single]), 1
    )


def _chained(information: Tensor, chain: Tensor) -> Tensor:
    """In double precision, which autocast leaves alone."""
    return (chain.mT @ information.double() @ chain).to(information.dtype)
