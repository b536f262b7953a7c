"""Where further targets would explain the most of a raw frame.

The search is on the likelihood's slope, not on the readings, so the quantizer's harmonics vanish once the strong
targets are fitted.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.ranging import doppler_bands, over_powers, range_compress
from torchmix.model.codes import leaves_tones
from torchmix.model.steering import Steering, phasor, slowest_alias
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.order import Prior
from torchmix.targets.search import Candidates, search_grid

_GRID_SHARE = 0.65  # of its gain that a target shows at the nearest grid point, in all but the worst corners
_MOST_PEAKS = 2048


class _Match(NamedTuple):
    amplitude: Tensor
    gain: Tensor
    step: Tensor  # (axis, candidate) to the top of the peak


def views(fit: Fit, place: Tensor, slope: bool = False) -> Tensor:
    """(place, rx, pulse): the weighted residual as a range bin at each (axis, place) place's delay."""
    fast, residual = fit.fitter.steering.fast, fit.local.single_residual
    assert fast is not None

    def seen(part: Tensor) -> Tensor:
        return fast.factor(part[1], part[2], slope).to(residual).conj() @ residual.flatten(0, 1).mT

    return torch.cat(map_blocks(seen, place.split(32, 1))).unflatten(1, residual.shape[:2]).to(fit.point.amplitude)


class RawSearch:
    def __init__(self, likelihood: Likelihood, prior: Prior) -> None:
        radar, device = likelihood.radar, likelihood.scale.device
        steering = Steering.of(radar, device, torch.float32).select(likelihood.order.to(device))
        assert steering.fast is not None
        self._fast, self._prior, self._cell = steering.fast, prior, radar.cell
        self._dictionary = Dictionary(steering, search_grid(radar))
        samples = len(self._fast.sample)
        self._delays = samples if self._cell[2] > 1.8 * 2 * math.pi / samples else 2 * samples
        # No sidelobe at this distance or beyond is higher, whatever the fraction of the delay.
        quarter = torch.full((1,), math.pi / self._delays, dtype=torch.float32, device=device)
        profile = abs_squared(range_compress(self._fast, self._fast.factor(0 * quarter, quarter)[0], self._delays))
        profile = torch.maximum(profile, profile.flip(0).roll(1))[: self._delays // 2 + 1] / profile.max()
        steps = torch.arange(self._delays, device=device)
        self._range_sidelobes = profile.flip(0).cummax(0).values.flip(0)[torch.minimum(steps, self._delays - steps)]
        self._doppler_floor = 0 if leaves_tones(radar.code) else math.log(2 * radar.transmitters + 2) / radar.pulses

    def candidates(self, fit: Fit, least: float) -> Candidates:
        """Those that gain more than `least` times their threshold, and that no stronger one explains. Best first."""
        score, level = self._score(fit)
        peaks = (score == _neighbourhood_maximum(score)) & (
            score > _GRID_SHARE * least * self._prior.isolated * level[:, None]
        )
        cells = peaks.flatten().nonzero()[:, 0]
        gain, best = score.flatten()[cells].topk(min(len(cells), _MOST_PEAKS))
        delay, column = cells[best] // score.shape[1], cells[best] % score.shape[1]
        doppler = self._dictionary.grid.doppler.to(fit.parameters)[column]
        kept = self._stand_out(gain, delay, column, fit)
        place = torch.stack([0 * doppler, doppler, delay.to(doppler) * (2 * math.pi / self._delays)])[:, kept]
        if not place.shape[1]:
            return Candidates(place, fit.point.amplitude[:0], place[0])
        place[0] = self._best_sines(fit, place)
        for _ in range(2):
            place = place + self._match(fit, place).step
            place[0].clamp_(-1, 1)
        found = Candidates(place, *self._match(fit, place)[:2])
        threshold = self._prior.isolated * level[delay[kept]] + self._prior.surcharge(place)
        found = found.select(found.gain > least * threshold)
        return found.select(found.gain.argsort(descending=True))

    def _score(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The gain (delay, doppler) at the best angle, and the noise (delay,) around each delay over the fit's."""
        local, dictionary = fit.local, self._dictionary
        unit = (local.weights.mean() * self._fast.energy).sqrt()
        residual, weights = local.single_residual / unit.float(), (local.weights / local.weights.mean()).float()
        energy = dictionary.pulse_power @ weights.sum(0)
        inverse = 1 / (energy + 1e-3 * energy.mean())[:, None]
        score = energy.new_empty(self._delays, dictionary.grid.shape[1])
        for columns, middle in doppler_bands(self._fast, score.shape[1]):
            by_receiver = map_blocks(partial(range_compress, self._fast, delays=self._delays, doppler=middle), residual)
            compressed = torch.stack(by_receiver, 1)
            score[:, columns] = torch.cat(over_powers(dictionary, compressed, partial(_best_angle, columns, inverse)))
        # A receiver's filter makes the noise depend on the range.
        reach = min(8 * self._delays // len(self._fast.sample), self._delays // 2)
        power = abs_squared(compressed).sum((1, 2)) / weights.sum()
        around = torch.cat([power[-reach:], power, power[:reach]]).unfold(0, 2 * reach + 1, 1).median(1).values
        return score, (around - (weights.square().sum() / weights.sum() ** 2).sqrt()).clamp_min(1)

    def _stand_out(self, gain: Tensor, delay: Tensor, column: Tensor, fit: Fit) -> Tensor:
        """Which peaks, best first, are well above the sidelobes and the harmonics of those before them."""
        if not len(gain):
            return gain > 0
        # Uneven weights, as a switched ADC gives, spread a target over all angles and Dopplers of its range.
        weights = fit.local.weights / fit.local.weights.sum(1).max()
        unevenness = (weights - weights.mean(1, keepdim=True)).square().sum() / weights.sum() ** 2
        scatter = float(unevenness) * math.log(math.prod(self._dictionary.grid.shape))
        shifts = (self._dictionary.grid.doppler - self._dictionary.grid.doppler[0]).to(gain)
        cells = slowest_alias(shifts, self._prior.period).abs() / self._cell[1]
        by_doppler = (math.pi * cells).pow(-2).clamp(min(self._doppler_floor + scatter, 1), 1)

        def from_stronger(first: int) -> Tensor:
            rows, before = slice(first, first + 128), slice(first + 128)
            sidelobes = self._range_sidelobes.take((delay[rows, None] - delay[before]).abs_())
            return sidelobes.mul_(by_doppler.take(column[rows, None] - column[before])).tril_(first - 1) @ gain[before]

        sidelobes = torch.cat(map_blocks(from_stronger, range(0, len(gain), 128)))
        # The strongest harmonic of a target with a share s of the power is about s^2 / 9 of it.
        share = min(2 * float(gain.sum()) / fit.readings, 1) * bool(fit.fitter.likelihood.readings.side is not None)
        return gain > torch.maximum(4 * sidelobes, gain[0] * share**2 / 8).clamp_max(0.999 * gain[0])

    def _best_sines(self, fit: Fit, place: Tensor) -> Tensor:
        dictionary = self._dictionary
        pulse = torch.arange(dictionary.pulses).to(place)
        turned = (
            views(fit, place) * phasor(-(place[1, :, None, None] + math.pi) * pulse) / fit.local.weights.mean()
        ).to(torch.complex64)
        energy = dictionary.pulse_power @ (fit.local.weights / fit.local.weights.mean()).sum(0).float()
        responses = torch.cat(
            [((dictionary.across.conj() @ part) * dictionary.along.conj()).sum(-1) for part in turned.split(32)]
        )
        return dictionary.grid.angle.sin().to(place)[
            (abs_squared(responses) / (energy + 1e-3 * energy.mean())).argmax(1)
        ]

    def _match(self, fit: Fit, place: Tensor) -> _Match:
        """Each place by itself against the residual, with a Gauss-Newton step along each axis."""
        steering, weights = fit.local.echo.steering, fit.local.weights
        assert steering.fast is not None
        atoms, fast, by_delay = (
            steering.atoms_and_slopes(*place[:2]),
            *steering.fast.factor_and_slope(place[1, 0], place[2, 0]),
        )
        weights = weights * steering.fast.energy
        seen = torch.cat(
            [
                (atoms.conj() * views(fit, place)).sum((-2, -1)),
                (atoms[:1].conj() * views(fit, place, True)).sum((-2, -1)),
            ]
        )
        overlap, energy = (
            (atoms.conj() * (atoms[0] * weights)).sum((-2, -1)),
            (abs_squared(atoms) * weights).sum((-2, -1)),
        )
        overlap = torch.cat([overlap, energy[:1] * (by_delay.conj() @ fast) / steering.fast.energy])
        energy = torch.cat([energy, energy[:1] * abs_squared(by_delay).sum() / steering.fast.energy]).clamp_min(1e-30)
        amplitude = seen[0] / energy[0]
        novel = (energy[1:] - abs_squared(overlap[1:]) / energy[0]).clamp_min(1e-9 * energy[0])
        step, reach = (
            ((seen[1:] / amplitude - overlap[1:]).real / novel).nan_to_num(0),
            place.new_tensor(self._cell)[:, None] / 3,
        )
        return _Match(amplitude, abs_squared(amplitude) * energy[0], step.clamp(-reach, reach))


def second_targets(fit: Fit, place: Tensor) -> Candidates:
    """As `scored`, for (axis, axis target) places that each couple only to the target that they lie beside."""
    steering, own = fit.local.echo.steering, fit.point.place.repeat(1, 3)
    assert steering.fast is not None
    # Mirroring a place in its target leaves what neither the target's amplitude nor its shift can take up.
    trio, weights = torch.stack([place, own, 2 * own - place]), fit.local.weights
    slow, fast = steering.atoms(trio[:, 0], trio[:, 1]).flatten(2), steering.fast.factor(trio[:, 1], trio[:, 2])
    gram = torch.einsum("aks,bks->kab", slow.conj() * weights.flatten(), slow) * torch.einsum(
        "akf,bkf->kab", fast.conj(), fast
    )
    seen = (slow.conj() * views(fit, trio.transpose(0, 1).flatten(1)).flatten(1).view_as(slow)).sum(-1).mT
    mix = torch.stack(
        [0.5 + 0 * gram[:, 0, 0], -(gram[:, 1, 0] + gram[:, 1, 2]) / (2 * gram[:, 1, 1]), 0.5 + 0 * gram[:, 0, 0]], 1
    )
    energy = torch.einsum("ka,kab,kb->k", mix.conj(), gram, mix).real + 1e-3 * gram[:, 1, 1].real
    amplitude = (mix.conj() * seen).sum(1) / energy
    return Candidates(place, amplitude, abs_squared(amplitude) * energy)


def _best_angle(columns: slice, weight: Tensor, power: Tensor) -> Tensor:
    return power[..., columns].mul_(weight).amax(1)


def _neighbourhood_maximum(score: Tensor) -> Tensor:
    for axis in (0, 1):
        score = torch.maximum(score, torch.maximum(score.roll(1, axis), score.roll(-1, axis)))
    return score
