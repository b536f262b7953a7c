"""The usual chain, as a baseline: range and Doppler FFTs, beams, and CFAR on the best beam of each cell.

Coarse samples stand in by their mean given the reading, which is the best that a linear chain can do with them. The
chain knows nothing of harmonics or aliases, and lists none.
"""

import math

import torch
from numpy import euler_gamma
from torch import Tensor

from torchmix.detection.beams import Beams, local_maximum
from torchmix.detection.ranging import Ranging, hann
from torchmix.detection.thresholds import Thresholds
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.codes import leaves_tones
from torchmix.model.phases import phasor
from torchmix.model.status import Status
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.reporting.detections import Detection, as_targets
from torchmix.results.result import Result

_TRAINING = [side * cells for side in (-1, 1) for cells in range(2, 14, 2)]  # range cells from a peak


def fft_cfar(likelihood: Likelihood, thresholds: Thresholds, least: int, most: int) -> Result:
    radar, axes, device = likelihood.radar, likelihood.axes, likelihood.scale.device
    steering = likelihood.steering_on(axes, dtype=torch.float32)
    beams, ranging, period = Beams(steering), Ranging(radar, steering, is_tapered=True), thresholds.period
    slow, window = hann(radar.pulses, leaves_tones(radar.code), device) * likelihood.present.to(device), ranging.window
    samples = likelihood.expected_samples() if likelihood.readings.side is not None else likelihood.reference
    bins = ranging.bins(samples.to(torch.complex64).view(*slow.shape, -1) * slow[..., None])
    noise_gain = beams.energy(slow.square())[:, None]
    # In fewer pulses an echo would not stand out of its own leakage.
    leaks = not leaves_tones(radar.code) and radar.pulses > 2 * thresholds.detection

    def best_beam(block: Tensor) -> tuple[Tensor, Tensor]:
        """(3, bin, column) power of the best beam above its floor, the best of all, and the mean. And the floors."""
        power = beams.power(block.contiguous()).div_(noise_gain)
        best, mean = power.amax(1), power.mean(1)
        if not leaks:
            return torch.stack([best, best, mean]), torch.zeros_like(power[..., 0])
        # A random code spreads a part of each echo over all Dopplers of its beams. Peaks hardly raise a geometric mean.
        floor = (power[..., ::2].clamp_min(1e-30).log_().mean(2, keepdim=True) + euler_gamma).exp()
        return torch.stack([power.mul_(power > thresholds.detection * floor / 1.5).amax(1), best, mean]), floor[..., 0]

    maps, floors = zip(*map_blocks(best_beam, beams.blocks(bins)), strict=True)
    height, best, mean = torch.cat(maps, 1)
    # The noise is the median over Doppler, or over range if that has sidelobes. A chirp's window leaves none.
    noise = best.sort(1).values[:, best.shape[1] // 2, None] if best.shape[1] >= 32 and not leaks else best.median()
    if (radar.waveform is not None or best.shape[1] < 32) and not leaks:
        noise = torch.maximum(noise, _median_over_range(best, ranging.per_sample))
    best_over_mean = -math.log(1 - 0.5 ** (1 / (radar.transmitters * radar.receivers)))  # of independent beams
    noise = (noise / best_over_mean).clamp_min(1e-30).expand_as(best)
    # A periodic code leaves a cell's aliases to the array, so only the best of them can be a target.
    folded = height.unflatten(1, (period, -1)).amax(1).repeat(1, period) if height.shape[1] % period == 0 else height
    ratio = (height / noise * ((height == local_maximum(height, (0, 1))) & (height == folded))).flatten()
    ratio[best.argmax()] = best.max() / mean.median().clamp_min(1e-30)  # the strongest is no sidelobe
    count = max(int((ratio > thresholds.detection).sum()), min(least, int((ratio > 0).sum())))
    rows, columns = torch.unravel_index(ratio.topk(min(count, most)).indices, height.shape)

    def responses(ranges: Tensor) -> Tensor:
        """(cell, beam), at the cells' own Dopplers."""
        turned = bins[ranges % len(bins)] * phasor(-beams.doppler[columns, None, None, None] * steering.pulse)
        return steering.by_pair(turned).flatten(1) @ beams.pairs.flatten(1).mH

    power = abs_squared(response := responses(rows)) / noise_gain.mT
    shaped, floor = (
        power.view(len(power), *beams.shape),
        torch.maximum(torch.cat(floors)[rows] / 1.5, noise[rows, columns, None]),
    )
    if leaks and len(bins) > 28 * ranging.per_sample:  # range sidelobes lie in the beam of their echo alone
        around = [abs_squared(responses(rows + step * ranging.per_sample)) for step in _TRAINING]
        floor[1:] = torch.maximum(floor, _middle(around) / (math.log(2) * noise_gain.mT))[1:]
    snr = power / floor
    is_peak = power == local_maximum(shaped, tuple(range(1, shaped.ndim))).view_as(power)
    # A further direction must stand above the sidelobes of an even array, of 13 dB.
    is_peak &= (power > 0.1 * power.amax(1, keepdim=True)) & (snr > thresholds.detection)
    sure = max(least, 1)
    is_peak[:sure] |= (power == power.amax(1, keepdim=True))[:sure]
    cell, beam = is_peak.nonzero().mT
    cell, beam = (x[power[cell, beam].argsort(descending=True, stable=True)[:most]] for x in (cell, beam))

    sites = {DOPPLER: beams.doppler[columns[cell]], DELAY: rows[cell] * (2 * math.pi / ranging.period)}
    coords = axes.stack(sites, sites[DOPPLER]).to(likelihood.scale)
    coords[: axes.directions] = beams.cosines[:, beam]
    coords, gain = axes.confined(coords), steering.pulse_energy * window.mean() / (1 + radar.real_sampling)
    amplitude = response[cell, beam] / (gain * beams.energy(slow)[beam]) * steering.centre_phasor(coords.float())
    # The grid's step of half a cell, and the noise.
    spread = (1 / 48 + 1.5 / math.pi**2 / snr[cell, beam]).sqrt()
    std, inside = spread[:, None] * coords.new_tensor(axes.cell), (~thresholds.is_outside(axes, coords)).tolist()
    found = [
        Detection(place, size, deviation, snr=ratio)
        for place, size, deviation, ratio, kept in zip(
            coords.mT, amplitude.tolist(), std, snr[cell, beam].tolist(), inside, strict=True
        )
        if kept
    ]
    variance = mean.median() / (steering.pulse_energy * window.square().mean()) * (1 + radar.real_sampling)
    return Result(
        Status.MAX_TARGETS if least < most == len(cell) else Status.CONVERGED,
        tuple(as_targets(likelihood, found)),
        noise_std=float(likelihood.scale * variance.sqrt()),
        relative_amplitude=not likelihood.has_scale,
    )


def _median_over_range(power: Tensor, per_cell: int) -> Tensor:
    """(bin, column), over 12 range cells to either side."""
    if len(power) <= 28 * per_cell:
        return power.median()
    return _middle([power.roll(step * per_cell, 0) for step in _TRAINING])


def _middle(values: list[Tensor]) -> Tensor:
    return torch.stack(values, 2).sort(2).values[..., len(values) // 2]
