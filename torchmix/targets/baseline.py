"""The usual chain, as a baseline: range and Doppler FFTs, CFAR on the power of all channels, and beams in the peaks.

Coarse samples stand in by their mean given the reading, which is the best that a linear chain can do with them. The
chain knows nothing of harmonics or aliases, and lists none.
"""

import math

import torch
from torch import Tensor

from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.codes import leaves_tones
from torchmix.model.phases import phasor, wrap
from torchmix.model.status import Status
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.beams import Beams, local_maximum
from torchmix.targets.detections import Detection, as_targets
from torchmix.targets.ranging import Ranging
from torchmix.targets.result import Result
from torchmix.targets.thresholds import Thresholds


def fft_cfar(likelihood: Likelihood, thresholds: Thresholds, least: int, most: int) -> Result:
    radar, axes, device = likelihood.radar, likelihood.axes, likelihood.scale.device
    steering = likelihood.steering_on(axes, dtype=torch.float32)
    beams, ranging, fast, period = Beams(steering), Ranging(radar, steering), steering.fast, thresholds.period
    # A window lowers the sidelobes of a tone. Those of a random code it would only raise.
    slow = _window(radar.pulses, leaves_tones(radar.code), device) * likelihood.present.to(device)
    window = _window(steering.fast_samples, fast is not None and fast.spectrum is None, device)
    samples = likelihood.expected_samples() if likelihood.readings.side is not None else likelihood.reference
    bins = ranging.bins(samples.to(torch.complex64).view(*slow.shape, -1) * (slow[..., None] * window))
    noise_gain = beams.energy(slow.square())[:, None]

    def best_beam(block: Tensor) -> Tensor:
        """(2, bin, column): the power of the best beam, and the mean over the beams, which is that of all channels."""
        power = beams.power(block.contiguous()).div_(noise_gain)
        return torch.stack([power.amax(1), power.mean(1)])

    height, mean = torch.cat(map_blocks(best_beam, beams.blocks(bins)), 1)
    # The best beam is held against its own surroundings, where the median of the best of n follows from their
    # mean. Noise fills a beam for each antenna pair, and what a random code leaks of an echo one for each transmitter.
    filled = radar.transmitters * (radar.receivers if leaves_tones(radar.code) else 1)
    over_range = radar.waveform is not None or height.shape[1] < 32  # a window leaves a chirp no far sidelobes
    noise = _ordered_statistics(height, ranging.per_sample, over_range) / math.log(1 / (1 - 0.5 ** (1 / filled)))
    # A periodic code leaves a cell's aliases to the array, so only the best of them can be a target.
    # A wrong one keeps about half of a point's power, so a fast one must lead by half of that gap.
    vote = height * torch.where(wrap(beams.doppler).abs() * period > math.pi, 0.75, 1)
    folded = vote.unflatten(1, (period, -1)).amax(1).repeat(1, period) if vote.shape[1] % period == 0 else vote
    ratio = (height / noise * ((height == local_maximum(height, (0, 1))) & (vote == folded))).flatten()
    ratio[vote.argmax()] = height.max() / mean.median().clamp_min(1e-30)  # the strongest is no sidelobe
    count = max(int((ratio > thresholds.detection).sum()), min(least, int((ratio > 0).sum())))
    rows, columns = torch.unravel_index(ratio.topk(min(count, most)).indices, height.shape)

    turned = bins[rows] * phasor(-beams.doppler[columns, None, None, None] * steering.pulse)
    response = steering.by_pair(turned).flatten(1) @ beams.pairs.flatten(1).mH  # (cell, beam)
    power = abs_squared(response) / noise_gain.mT
    shaped = power.view(len(power), *beams.shape)
    is_top = power == power.amax(1, keepdim=True)
    is_peak = power == local_maximum(shaped, tuple(range(1, shaped.ndim))).view_as(power)
    # A further direction must stand above the sidelobes of an even array, of 13 dB.
    is_peak &= (power > 0.1 * power.amax(1, keepdim=True)) & (power > thresholds.detection * noise[rows, columns, None])
    cell, beam = (is_peak | is_top).nonzero().mT
    cell, beam = (x[power[cell, beam].argsort(descending=True, stable=True)[:most]] for x in (cell, beam))

    sites = {DOPPLER: beams.doppler[columns[cell]], DELAY: rows[cell] * (2 * math.pi / ranging.period)}
    coords = axes.stack(sites, sites[DOPPLER]).to(likelihood.scale)
    coords[: axes.directions] = beams.cosines[:, beam]
    coords, gain = axes.confined(coords), steering.pulse_energy * window.mean() / (1 + radar.real_sampling)
    amplitude = response[cell, beam] / (gain * beams.energy(slow)[beam]) * steering.centre_phasor(coords.float())
    # The grid's step of half a cell, and the noise.
    spread = (1 / 48 + 1.5 / math.pi**2 * noise[rows[cell], columns[cell]] / power[cell, beam]).sqrt()
    std, inside = spread[:, None] * coords.new_tensor(axes.cell), (~thresholds.is_outside(axes, coords)).tolist()
    found = [
        Detection(*fields) for *fields, kept in zip(coords.mT, amplitude.tolist(), std, inside, strict=True) if kept
    ]
    variance = mean.median() / (steering.pulse_energy * window.square().mean()) * (1 + radar.real_sampling)
    return Result(
        Status.MAX_TARGETS if least < most == len(cell) else Status.CONVERGED,
        tuple(as_targets(likelihood, found)),
        noise_std=float(likelihood.scale * variance.sqrt()),
        relative_amplitude=not likelihood.has_scale,
    )


def _ordered_statistics(power: Tensor, per_cell: int, over_range: bool) -> Tensor:
    """(bin, column) noise: the median over Doppler, or if greater that over 12 range cells to either side."""
    noise = power.sort(1).values[:, power.shape[1] // 2, None] if power.shape[1] >= 32 else power.median()
    if over_range and len(power) > 28 * per_cell:
        around = torch.stack(
            [power.roll(side * cells * per_cell, 0) for side in (-1, 1) for cells in range(2, 14, 2)], 2
        )
        noise = torch.maximum(noise, around.sort(2).values[..., 6])
    return noise.clamp_min(1e-30).expand_as(power)


def _window(count: int, tapered: bool, device: torch.device) -> Tensor:
    taper = torch.hann_window(count + 2, periodic=False, dtype=torch.float32, device=device)[1:-1]
    return taper if tapered and count > 4 else torch.ones_like(taper)
