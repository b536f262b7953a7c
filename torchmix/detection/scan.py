"""Where further targets would explain the most.

The scan correlates the likelihood's slope, not the readings, so the quantizer's harmonics vanish once the strong
targets are fitted. It maps the gain over range and Doppler at the best beam, in single precision, and then takes the
peaks off the grid.
"""

import math

import torch
from torch import Tensor

from torchmix.detection.beams import Beams, local_maximum, peak_offset
from torchmix.detection.matching import Candidates, beside, matched, scored
from torchmix.detection.ranging import Ranging
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.floor import local_floors
from torchmix.fitting.settings import BATCH_SPAN, LEAST_NOVELTY, SCAN_CELLS
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.codes import leaves_tones
from torchmix.model.phases import slowest_alias, wrap
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood


class Scan:
    def __init__(self, likelihood: Likelihood, thresholds: Thresholds) -> None:
        self._steering = likelihood.steering_on(likelihood.axes, dtype=torch.float32)
        self._beams, self._ranging = Beams(self._steering), Ranging(likelihood.radar, self._steering)
        self._thresholds, self._has_tones = thresholds, leaves_tones(likelihood.radar.code)
        # A last scan forms beams in this many range bins. The more channels the power that ranks them is summed over,
        # the less sure the ranking; without tones it sums all pulses, and ranks only strong echoes.
        channels, count = likelihood.radar.receivers * thresholds.period, self._ranging.count
        ranked = max(count * channels // 96, SCAN_CELLS // (4 * self._beams.cells))
        self._last_bins = min(count, ranked, 16 * SCAN_CELLS // self._beams.cells + 1) if self._has_tones else count

    def rivals(self, fit: Fit, count: int = 8) -> tuple[Candidates, Tensor]:
        """The best few places for one more point in a range bin, best first, with the nats by which each passes."""
        power = self._novel_power(fit)
        bins, columns = _peaks(score := power.amax(0, keepdim=True), 0, count)
        coords = self._sites(fit, score, bins, columns)
        coords[: fit.axes.directions] = self._beams.peak(power[:, columns].mT)
        # Beside a known target the grid is too coarse to show a second one.
        coords = torch.cat([coords, beside(fit).flatten(1)], 1)
        return self._ranked(fit, scored(fit, coords), fit.axes.apart(coords, fit.coords), 1)

    def batch(self, fit: Fit) -> tuple[Candidates, Tensor]:
        """Likewise, points that can be added together: all that pass, and that no stronger one can have caused."""
        for thorough in (False, True)[self._last_bins * self._beams.cells <= SCAN_CELLS :]:
            score, energy = self._map(fit, thorough)
            # On the grid a peak shows 0.8 of its gain along each axis, in all but the worst corners.
            least = 0.8 ** (fit.axes.located - 1) * self._thresholds.detection
            bins, columns = _peaks(score, least, 2048)
            kept = self._stand_out(fit, score[bins, columns], bins, columns)
            bins, columns = bins[kept], columns[kept]
            found = self._refined(fit, self._sites(fit, score, bins, columns), score[bins, columns], energy)
            found, surplus = self._ranked(
                fit, found, found.coords.mT[:, :0], local_floors(fit, found.coords).level.clamp_min(1)
            )
            if (surplus > 0).any():
                break
        kept = (surplus > 0) | (torch.arange(len(surplus), device=surplus.device) == 0)
        return found.select(kept), surplus[kept]

    def _ranked(self, fit: Fit, found: Candidates, apart: Tensor, floor: Tensor | int) -> tuple[Candidates, Tensor]:
        threshold = self._thresholds.of(fit.axes, found.coords, apart) + self._thresholds.detection * (floor - 1)
        surplus, order = (found.gain - threshold).sort(descending=True, stable=True)
        return found.select(order), surplus

    def _normalized(self, fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
        """The weights over their mean, the residual in single precision to match, and the (beam, 1) atoms' energy."""
        local, unit = fit.local, fit.local.weights.mean()
        residual, weights = local.residual / (unit * local.steering.pulse_energy).sqrt().float(), local.weights / unit
        return weights, residual, self._beams.energy(weights)[:, None]

    def _novel_power(self, fit: Fit) -> Tensor:
        """The gain (beam, column) in one range bin. An atom counts only with what the fit's parameters cannot mimic."""
        local, beams, (weights, residual, energy) = fit.local, self._beams, self._normalized(fit)
        if 16 * fit.size > fit.readings:  # fewer parameters mimic little but their own surroundings
            scale = local.expansion.curvature * local.whitening / (2 * local.weights.mean().sqrt())
            explained = (local.spread[:-1] * scale).float().contiguous().view(-1, 1, *weights.shape, 2)
            explained = torch.view_as_complex(explained)
            blocks = beams.blocks(
                explained if local.gain is None else explained * local.gain[..., 0].conj().to(torch.complex64)
            )
            energy = torch.maximum(
                energy - sum(beams.power(x).sum(0) for x in blocks if len(x)), LEAST_NOVELTY * energy
            )
        return beams.power(residual[None, ..., 0]) / energy

    def _map(self, fit: Fit, thorough: bool) -> tuple[Tensor, Tensor]:
        """The gain (bin, column) at the best beam, and the atoms' energy (beam, 1)."""
        local, beams, ranging, (_, residual, energy) = fit.local, self._beams, self._ranging, self._normalized(fit)
        score = energy.new_zeros(ranging.count, len(beams.doppler))
        for band, doppler in ranging.doppler_bands(beams.doppler, local.steering.paths):
            bins = ranging.bins(residual, doppler, local.steering.paths)
            rows = self._likely_bins(bins, thorough)

            def best_beam(block: Tensor, band: Tensor | slice = band) -> Tensor:
                return beams.power(block.contiguous())[..., band].div_(energy).amax(1)

            part = score[:, band]
            part[rows] = torch.cat(map_blocks(best_beam, beams.blocks(bins[rows])))
            score[:, band] = part
        # Of aliases that nothing tells apart, the slowest comes first.
        return score.mul_(1 - 0.005 * (beams.doppler.abs() > math.pi / self._thresholds.period)), energy

    def _likely_bins(self, bins: Tensor, thorough: bool) -> Tensor | slice:
        """Those worth forming beams in, by their power summed over the channels."""
        if thorough and self._last_bins == len(bins):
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
        # The lower quartile of noise lies 2.3 deviations above its lowest thousandth.
        is_likely = excess > torch.maximum(-2 * excess.min(), excess.max() / (2 * BATCH_SPAN)).clamp_max(
            excess.max() / 2
        )
        is_likely[excess.topk(self._last_bins * thorough).indices] = True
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
        faintest = gain[0] * max(fit.harmonic_share(float(gain.sum())), 1 / BATCH_SPAN)
        return gain > torch.maximum(4 * sidelobes, faintest).clamp_max(0.999 * gain[0])

    def _sites(self, fit: Fit, score: Tensor, bins: Tensor, columns: Tensor) -> Tensor:
        """(axis, peak), with the range and the Doppler of the tops of some peaks of the map."""
        beams, (height, width) = self._beams, score.shape
        top, across = score[bins, columns], (score[bins, (columns + side) % width] for side in (-1, 1))
        doppler = beams.doppler[columns] + peak_offset(next(across), top, next(across)) * (2 * math.pi / width)
        sites = {DOPPLER: wrap(doppler)}  # a whole turn more is another speed, whose echo migrates the other way
        if height > 1:
            offset = peak_offset(score[bins - 1, columns], top, score[(bins + 1) % height, columns])
            sites[DELAY] = (bins + offset) * (2 * math.pi / self._ranging.period)
        return fit.axes.stack(sites, top).to(fit.coords)

    def _refined(self, fit: Fit, sites: Tensor, gain: Tensor, energy: Tensor) -> Candidates:
        """From (axis, peak) `_sites` with their gains on the grid: each with its direction, in its best alias."""
        if not (count := len(gain)):
            return Candidates(sites, fit.amplitude[:0], gain.to(sites))
        # The grid can lose more of a peak than a wrong Doppler alias does, so the aliases are compared off the grid.
        period, doppler = self._thresholds.period, fit.axes.directions
        sites, gain = sites.repeat(1, period), gain.repeat(period)
        alias = torch.arange(period, device=gain.device).repeat_interleave(count)
        if period > 1:
            sites[doppler] = wrap(sites[doppler] + alias.to(sites) * (2 * math.pi / period))
        rough = self._directed(fit, sites, gain, energy)
        is_open = (alias == 0) | (rough.gain > 0.7 * rough.gain.view(period, count).amax(0).repeat(period))
        found = matched(fit, rough.coords[:, is_open], gain[is_open], 1)
        # The peak's own alias, which is the slowest of equal ones, stays unless another is clearly better.
        gains = torch.zeros_like(rough.gain).masked_scatter(is_open, found.gain.clamp_min(1e-30)) * torch.where(
            alias == 0, 1.02, 1
        )
        best = gains.view(period, count).argmax(0) * count + torch.arange(count, device=gain.device)
        return found.select(is_open.cumsum(0)[best] - 1)

    def _directed(self, fit: Fit, sites: Tensor, gain: Tensor, energy: Tensor) -> Candidates:
        """Plane waves from the best beam at each site."""
        local, beams, directions, coords = fit.local, self._beams, fit.axes.directions, sites.clone()
        pairs = local.steering.by_pair(local.demodulated(sites[directions : fit.axes.located], gain.clamp_max(1e3)))
        power = abs_squared((pairs.flatten(1) / local.weights.mean()).to(beams.pairs) @ beams.pairs.flatten(1).mH)
        coords[:directions] = beams.peak(power / energy.mT)
        return _of_pairs(fit, local.steering.from_plane_wave(fit.axes.confined(coords)), pairs)


def _of_pairs(fit: Fit, coords: Tensor, pairs: Tensor) -> Candidates:
    """Plane waves, from the residual's correlations with the antenna pairs."""
    steering = fit.local.steering
    waves = steering.pairs(coords)
    energy = torch.einsum("kms,mst,kmt->k", waves.conj(), steering.pair_gram(fit.local.weights), waves).real
    match = torch.linalg.vecdot(waves.flatten(1), pairs.flatten(1))
    return Candidates(coords, match / energy, abs_squared(match) / energy)


def _peaks(score: Tensor, least: Tensor | float, most: int) -> tuple[Tensor, Tensor]:
    """The bins and columns of the highest peak and of the others above `least`, highest first."""
    is_peak = ((score == local_maximum(score, (0, 1))) & (score > least)).flatten()
    is_peak[score.argmax()] = score.max() > 0
    cells = is_peak.nonzero()[:, 0]
    cells = cells[score.flatten()[cells].topk(min(most, len(cells))).indices]
    return cells // score.shape[1], cells % score.shape[1]
