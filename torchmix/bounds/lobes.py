"""The error that wrong lobes add to the Cramér-Rao bound, by the method of interval errors.

Each sample is weighted by the share of its information that its reading keeps. A target of weighted energy E, in units
of the noise, loses to a lobe of weighted coherence rho with a chance of about exp(-E (1 - rho) / 2) / 2: the
Bhattacharyya bound for two signals of unknown phase. That is exact for rho = 0 and for rho = 1.
"""

import math

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import slow_time
from torchmix.bounds.fisher import Sensitivity
from torchmix.errors import InputError
from torchmix.imaging.atoms import GridAtoms
from torchmix.imaging.grid import Grid
from torchmix.model.phases import wrap
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.steering import Steering
from torchmix.model.tensors import ArrayLike, abs_squared
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.scenes.simulation import broadcast_echo

_LOBES = 16  # of each target
_STENCILS = (1 / 4, 1 / 16, 1 / 64)  # cells; a strong target's chance hangs on the last digits of a coherence


def has_lobes_loss(radar: Radar) -> bool:
    """Whether `WrongLobes` covers this radar."""
    return not radar.is_planar and Steering.of(radar, torch.device("cpu"), torch.float64).waveforms == 1


@torch.no_grad()
def lobe_variances(radar: Radar, scene: Scene, adc: MixedQuantizer, noise_std: ArrayLike, placements: Tensor) -> Tensor:
    """(placement, ..., 2 target): what wrong lobes add to the angles' and then the Dopplers' CRB.

    It is NaN for a radar that `WrongLobes` does not cover.
    """
    sigma = broadcast_echo(
        scene.seen_by(radar)[2].new_zeros(()).expand(*scene.angle.shape[:-1], *radar.sample_shape),
        adc,
        noise_std,
        radar.is_raw,
    )[1]
    shape = (len(placements), *sigma.shape, 2 * scene.angle.shape[-1])
    if radar.is_raw or not has_lobes_loss(radar) or not shape[-1]:
        return sigma.new_full(shape, math.nan)
    flat = Scene(**{name: x.expand(*sigma.shape, -1).reshape(sigma.numel(), -1) for name, x in vars(scene).items()})
    sensitivity, lobes = Sensitivity(radar, scene, adc, noise_std), WrongLobes(radar, flat, sigma.flatten())
    shares = (sensitivity.shares(x).reshape(sigma.numel(), radar.receivers, -1) for x in placements)
    return torch.stack([lobes.squared_errors(x) for x in shares]).view(shape)


class WrongLobes:
    """For (scene, target) targets with (scene,) noise levels. Lobes in range are not counted."""

    def __init__(self, radar: Radar, targets: Scene, noise_std: Tensor) -> None:
        if not has_lobes_loss(radar):
            raise InputError(
                'the objective "lobes" needs a linear array and one waveform for all transmitters; use "weighted"'
            )
        steering, coords, amplitude = targets.seen_by(radar)
        self._steering, self._place, self._cell = slow_time(steering), coords.movedim(-2, 0)[:2], radar.resolution
        self._snr = abs_squared(amplitude) / noise_std.to(coords)[..., None] ** 2 * steering.pulse_energy
        self._atoms = self._steering.factors(coords[..., :2, :]).slow[..., 0, 0, :, :]
        with torch.no_grad():
            self._grid = grid = Grid.for_radar(radar, per_angle_cell=2, per_doppler_cell=2, least_angles=16)
            self._on_grid = GridAtoms(Steering.of(radar, coords.device, torch.float32), grid.directions, grid.shape[1])

    def squared_errors(self, shares: Tensor) -> Tensor:
        """(scene, 2 target), of the angles and then the Dopplers, from the samples' (scene, rx, pulse) shares."""
        weighted = self._atoms * shares[:, None]
        energy = (abs_squared(self._atoms) * shares[:, None]).sum((-2, -1))[..., None].clamp_min(1e-30)
        with torch.no_grad():  # at the top of a lobe, its moving does not change its height
            place, is_lobe = self._lobes(weighted, shares)
        coherence = (self._response(weighted, shares, place) / energy + 1e-30).sqrt()
        chance = is_lobe * torch.exp(-self._snr[..., None] * energy * (1 - coherence).clamp_min(0) / 2) / 2
        own = self._place[..., None].detach()
        jumps = torch.stack([place[0].asin() - own[0].asin(), wrap(place[1] - own[1])], 1)
        return ((chance[:, None] * jumps.square()).sum(-1) / (1 + chance.sum(-1))[:, None]).flatten(1)

    def _response(self, weighted: Tensor, shares: Tensor, place: Tensor) -> Tensor:
        """(scene, target, place): the energy of each target that an atom at (2, scene, target, place) explains."""
        across, along = self._steering.vectors(place.movedim(0, -2))
        along = along[..., 0, :]
        match = ((across.conj() @ weighted) * along.conj()).sum(-1)
        return abs_squared(match) / (abs_squared(along) * shares.sum(-2)[:, None, None]).sum(-1).clamp_min(1e-30)

    def _lobes(self, weighted: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The highest peaks (2, scene, target, lobe) of the response, and a mask of those that are other lobes."""
        grid, atoms = self._grid, self._on_grid
        energy = (shares.sum(-2).float() @ atoms.pulse_power.mT)[:, None, :, None]
        height = abs_squared(atoms.adjoint(weighted.to(torch.complex64))).unflatten(-1, grid.shape) / energy.clamp_min(
            1e-30
        )
        around = torch.maximum(height, torch.maximum(height.roll(1, -1), height.roll(-1, -1)))
        around = torch.nn.functional.pad(around, (0, 0, 1, 1))
        is_peak = (height > around[..., :-2, :]) & (height >= around[..., 2:, :]) & (height == around[..., 1:-1, :])
        top, cells = (height * is_peak).flatten(-2).topk(min(_LOBES + 1, math.prod(grid.shape)))
        sines, dopplers = grid.angle.sin().to(shares), grid.doppler.to(shares)
        place = torch.stack([sines[cells // grid.shape[1]], dopplers[cells % grid.shape[1]]])
        for size in _STENCILS:
            here = self._response(weighted, shares, place)
            for axis, cell in enumerate(self._cell):
                shift = torch.zeros_like(place).index_fill(0, cells.new_tensor([axis]), size * cell)
                before, after = (self._response(weighted, shares, place + side * shift) for side in (-1, 1))
                offset = (after - before) / (4 * here - 2 * before - 2 * after).clamp_min(1e-30)
                place = place + offset.clamp(-1, 1) * shift
                here = self._response(weighted, shares, place) if not axis else here
        place[0].clamp_(-1, 1)
        apart = self._steering.axes.apart(place.movedim(0, -2), self._place.movedim(0, -1)[..., None])[..., 0]
        return place, (top > 0) & (apart > 0.5)
