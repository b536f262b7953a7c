"""Where further targets would explain the most.

The scan correlates the likelihood's slope, not the readings, so the quantizer's harmonics vanish once the strong targets
are fitted. It maps the gain over range and Doppler at the best beam, in single precision, and then takes the peaks off the
grid.
"""

import math

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import BATCH_SPAN, LEAST_NOVELTY, SCAN_CELLS
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.codes import leaves_tones
from torchmix.model.phases import slowest_alias
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.beams import Beams, local_maximum, peak_offset
from torchmix.targets.matching import Candidates, beside, matched, scored
from torchmix.targets.ranging import Ranging
from torchmix.targets.thresholds import Thresholds


class Scan:
    def __init__(self, likelihood: Likelihood, thresholds: Thresholds) -> None:
        self._steering = likelihood.steering_on(likelihood.axes, dtype=torch.float32)
        self._beams, self._ranging = Beams(self._steering), Ranging(likelihood.radar, self._steering)
        self._thresholds, self._has_tones = thresholds, leaves_tones(likelihood.radar.code)

    def candidates(self, fit: Fit, count: int = 8) -> tuple[Candidates, Tensor]:
        """Best first, each with the nats by which it is predicted to pass its threshold.

        The targets of a dense fit all couple, so these are rivals: the best few places for one more. Otherwise they are
        a batch that can be added together: all that pass, and that no stronger one can have caused.
        """
        if fit.objective.is_dense:
            score, energy, _ = self._map(fit, False)
            bins, columns = _peaks(score, 0, count)
            # Beside a known target the grid is too coarse to show a second one.
            coords = torch.cat([self._coordinates(fit, score, energy, bins, columns), beside(fit).flatten(1)], 1)
            return self._ranked(fit, scored(fit, coords), fit.axes.apart(coords, fit.coords), 1)
        for thorough in (False, True):
            score, energy, floor = self._map(fit, thorough)
            # On the grid a peak shows 0.8 of its gain along each axis, in all but the worst corners.
            least = 0.8 ** (fit.axes.located - 1) * self._thresholds.detection * floor[:, None]
            bins, columns = _peaks(score, least, 2048)
            kept = self._stand_out(fit, score[bins, columns], bins, columns)
            bins, columns = bins[kept], columns[kept]
            found = matched(fit, self._coordinates(fit, score, energy, bins, columns), score[bins, columns], 2)
            found, surplus = self._ranked(fit, found, found.coords.mT[:, :0], floor[bins])
            if (surplus > 0).any() or self._is_small:
                break
        kept = (surplus > 0) | (torch.arange(len(surplus), device=surplus.device) == 0)
        return found.select(kept), surplus[kept]

    @property
    def _is_small(self) -> bool:
        return self._ranging.count * self._beams.cells <= SCAN_CELLS

    def _ranked(self, fit: Fit, found: Candidates, apart: Tensor, floor: Tensor | int) -> tuple[Candidates, Tensor]:
        threshold = self._thresholds.of(fit.axes, found.coords, apart) + self._thresholds.detection * (floor - 1)
        surplus, order = (found.gain - threshold).sort(descending=True, stable=True)
        return found.select(order), surplus

    def _map(self, fit: Fit, thorough: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The gain (bin, column) at the best beam, the atoms' energy (beam, 1 or column), and the floor (bin,).

        The floor is the noise around each range over the fit's own, which a receiver's filter makes differ.
        """
        local, beams, ranging = fit.local, self._beams, self._ranging
        unit = local.weights.mean()
        weights, residual = local.weights / unit, local.residual / (unit * local.steering.pulse_energy).sqrt().float()
        energy = beams.energy(weights)[:, None]
        if fit.objective.is_dense:  # less what the fit's own parameters can stand for
            explained = (local.spread[:-1] * (local.expansion.curvature * local.whitening / (2 * unit.sqrt()))).float()
            columns = torch.view_as_complex(explained.contiguous().view(len(explained), 1, *weights.shape, 2))
            used = sum(
                beams.power(block * local.window.float()).sum(0) for block in beams.blocks(columns) if len(block)
            )
            energy = torch.maximum(energy - used, LEAST_NOVELTY * energy)
        score, floor = energy.new_zeros(ranging.count, len(beams.doppler)), energy.new_ones(ranging.count)
        for band, doppler in ranging.doppler_bands(beams.doppler, local.steering.paths):
            bins, share = ranging.bins(residual, doppler, local.steering.paths), (1 / energy).expand(-1, score.shape[1])
            rows = slice(None) if self._is_small else self._likely_bins(bins, thorough)

            def best_beam(block: Tensor, band: Tensor | slice = band, share: Tensor = share[:, band]) -> Tensor:
                return beams.power(block.contiguous())[..., band].mul_(share).amax(1)

            part = score[:, band]
            part[rows] = torch.cat(map_blocks(best_beam, beams.blocks(bins[rows])))
            score[:, band] = part
            if not doppler and (reach := min(8 * ranging.per_sample, (ranging.count - 1) // 2)):
                power = torch.view_as_real(bins).square().sum((1, 2, 3, 4)) / (weights.sum() * bins.shape[1])
                around = torch.cat([power[-reach:], power, power[:reach]]).unfold(0, 2 * reach + 1, 1)
                floor = (around.sort(1).values[:, reach] - weights.square().sum().sqrt() / weights.sum()).clamp_min(1)
        return score, energy, floor

    def _likely_bins(self, bins: Tensor, thorough: bool) -> Tensor | slice:
        """Those worth forming beams in, by their power summed over the channels."""
        if thorough and not (self._has_tones and len(bins) * self._beams.cells > 16 * SCAN_CELLS):
            return slice(None)

        def highest(block: Tensor) -> Tensor:
            if not self._has_tones:
                return torch.view_as_real(block).square().sum((1, 2, 3, 4))
            # Every pulse of the code's period is a channel, in which an echo is a tone.
            block = torch.nn.functional.pad(block, (0, -block.shape[-1] % self._thresholds.period))
            loops = block.unflatten(-1, (-1, self._thresholds.period)).mT
            return abs_squared(torch.fft.fft(loops, 2 * loops.shape[-1])).sum((1, 2, 3)).amax(1)

        power = torch.cat(map_blocks(highest, bins.split(128)))
        excess = power - power.sort().values[len(power) // 4]
        if thorough:
            return excess.topk(max(1, 16 * SCAN_CELLS // self._beams.cells)).indices
        # The lower quartile of noise lies 2.3 deviations above its lowest thousandth.
        is_likely = excess > torch.maximum(-2 * excess.min(), excess.max() / (2 * BATCH_SPAN)).clamp_max(
            excess.max() / 2
        )
        return (is_likely | is_likely.roll(1) | is_likely.roll(-1)).nonzero()[:, 0]

    def _stand_out(self, fit: Fit, gain: Tensor, bins: Tensor, columns: Tensor) -> Tensor:
        """Which peaks, best first, are well above the sidelobes, harmonics and ghosts of those before them."""
        if len(gain) < 2:
            return gain >= 0
        # Uneven weights, as a switched ADC gives, spread a target over all angles and Dopplers of its range.
        weights, radar = fit.local.weights / fit.local.weights.sum(1).max(), fit.likelihood.radar
        unevenness = (weights - weights.mean(1, keepdim=True)).square().sum() / weights.sum() ** 2
        least = float(unevenness) * math.log(self._beams.cells)
        least += 0 if self._has_tones else math.log(2 * radar.transmitters + 2) / radar.pulses
        cells = slowest_alias(self._beams.doppler, self._thresholds.period).abs() / fit.axes.cell_of(DOPPLER)
        by_doppler, by_range = (math.pi * cells).pow(-2).clamp(min(least, 1), 1), self._ranging.sidelobes

        def from_stronger(first: int) -> Tensor:
            rows, before = slice(first, first + 128), slice(first + 128)
            sidelobes = by_range.take((bins[rows, None] - bins[before]).abs_())
            return (
                sidelobes.mul_(by_doppler.take(columns[rows, None] - columns[before])).tril_(first - 1) @ gain[before]
            )

        sidelobes = torch.cat(map_blocks(from_stronger, range(0, len(gain), 128)))
        # The strongest harmonic of a target with a share s of the power is about s^2 / 9 of it.
        share = min(2 * float(gain.sum()) / fit.readings, 1) * bool(fit.objective.cells)
        return gain > torch.maximum(4 * sidelobes, gain[0] * max(share**2 / 8, 1 / BATCH_SPAN)).clamp_max(
            0.999 * gain[0]
        )

    def _coordinates(self, fit: Fit, score: Tensor, energy: Tensor, bins: Tensor, columns: Tensor) -> Tensor:
        """(axis, peak) of the tops of some peaks of the map."""
        local, beams, (height, width) = fit.local, self._beams, score.shape
        if not len(bins):
            return fit.coords[:, :0]
        top, across = score[bins, columns], (score[bins, (columns + side) % width] for side in (-1, 1))
        sites = {DOPPLER: beams.doppler[columns] + peak_offset(next(across), top, next(across)) * (2 * math.pi / width)}
        if height > 1:
            offset = peak_offset(score[bins - 1, columns], top, score[(bins + 1) % height, columns])
            sites[DELAY] = (bins + offset) * (2 * math.pi / self._ranging.period)
        coords = fit.axes.stack(sites, top).to(fit.coords)
        directions, located = fit.axes.directions, fit.axes.located
        if directions:
            pairs = local.steering.by_pair(local.demodulated(coords[directions:located], top)).flatten(1)
            power = abs_squared((pairs / local.weights.mean()).to(beams.pairs) @ beams.pairs.flatten(1).mH)
            coords[:directions] = beams.peak(power / energy.expand(-1, width)[:, columns].mT)
        return fit.axes.confined(coords)


def _peaks(score: Tensor, least: Tensor | float, most: int) -> tuple[Tensor, Tensor]:
    """The bins and columns of the highest peak and of the others above `least`, highest first."""
    is_peak = ((score == local_maximum(score, (0, 1))) & (score > least)).flatten()
    is_peak[score.argmax()] = score.max() > 0
    cells = is_peak.nonzero()[:, 0]
    cells = cells[score.flatten()[cells].topk(min(most, len(cells))).indices]
    return cells // score.shape[1], cells % score.shape[1]
