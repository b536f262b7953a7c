"""The usual chain, as a baseline: correlation, windowed FFTs, beams and CFAR.

Coarse samples stand in by their mean given the reading, which is the best that a linear chain can do with them. The
chain knows nothing of harmonics, sidelobes or aliases, and lists none.
"""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.ranging import over_powers, range_compress
from torchmix.model.codes import leaves_tones
from torchmix.model.status import Status
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.order import Prior
from torchmix.targets.report import as_target
from torchmix.targets.result import Result
from torchmix.targets.search import search_grid
from torchmix.targets.spots import Spot

_MOST_CELLS = 1 << 14  # over the threshold, among which peaks are sought
_LEAST_MAP = 32  # resolution cells; one target raises most of a smaller map
_TRAINING = range(2, 14)  # range cells to either side of a peak
_ANGLE_SIDELOBES = 0.1  # a little above those of an even array


def fft_cfar(likelihood: Likelihood, prior: Prior, least: int, most: int) -> Result:
    radar, samples, device = (
        likelihood.radar,
        likelihood.expected_samples().to(torch.complex64),
        likelihood.scale.device,
    )
    steering = Steering.of(radar, device, torch.float32).select(likelihood.order.to(device))
    dictionary, fast = Dictionary(steering, search_grid(radar)), steering.fast
    # A window lowers the sidelobes of a tone. Those of a random code it would only raise.
    slow = _window(radar.pulses, leaves_tones(radar.code), device) * likelihood.present.to(device)
    bins, gain, spread = (samples * slow)[None] if fast is None else samples, 1.0, 1.0
    if fast is not None:
        window = _window(len(fast.sample), fast.spectrum is None, device)
        bins = range_compress(fast, samples * window * slow[..., None], 2 * len(window))
        gain, spread = fast.energy * float(window.mean()), fast.energy * float(window.square().mean())
    noise_gain = (dictionary.pulse_power @ slow.square().sum(0))[:, None]
    noise_gain = noise_gain + 1e-3 * noise_gain.mean()

    def over_threshold(power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The flat cells of some ranges that pass, their powers, and each range's noise level."""
        power = power / noise_gain
        # The ordered statistic of each range's angle-Doppler map is its noise level.
        level = power.flatten(1)[:, :: 1 + 2 * (power[0].numel() >> 11)].median(1).values.clamp_min(1e-30) / math.log(2)
        if radar.receivers * radar.pulses < _LEAST_MAP:
            level = level.median().expand_as(level)
        # So is that of a beam's Dopplers, which the sidelobes of a random code raise.
        beams = (
            power[..., ::2].median(2, keepdim=True).values / math.log(2) if power.shape[2] >= 32 else 0 * power[..., :1]
        )
        ratio = (power / torch.maximum(level[:, None, None], beams / 1.5)).flatten()
        top = power.argmax()  # which is no sidelobe
        ratio[top] = power.max() / level[top // power[0].numel()]
        over = (ratio > (0 if least else prior.isolated)).nonzero()[:, 0]
        over = over[ratio[over].topk(min(len(over), _MOST_CELLS)).indices]
        return over, power.flatten()[over], level

    cells, powers, levels = zip(*over_powers(dictionary, bins, over_threshold), strict=True)
    step = len(levels[0]) * math.prod(dictionary.grid.shape)
    cells = tuple(over + block * step for block, over in enumerate(cells))
    power, best = torch.cat(powers).topk(min(sum(map(len, powers)), _MOST_CELLS))
    delay, row, column = torch.unravel_index(torch.cat(cells)[best], (len(bins), *dictionary.grid.shape))
    grid, level = dictionary.grid, torch.cat(levels)
    place = torch.stack(
        [grid.angle.to(device).sin()[row], grid.doppler.to(device)[column], delay.double() * (2 * math.pi / len(bins))]
    )
    place = place[: len(radar.cell)]
    peaks = (_highest_near(place, radar.cell, 0.9) == torch.arange(len(power), device=device)).nonzero()[:, 0]
    # Angle sidelobes share the range and Doppler of their peak, and range sidelobes its angle and Doppler.
    strongest = power[peaks][_highest_near(place[:, peaks], (math.inf, *radar.cell[1:]), 0.99)]
    around = torch.maximum(
        level[delay[peaks]], _range_training(steering, bins, place[:, peaks], delay[peaks]) / noise_gain[row[peaks], 0]
    )
    around[:1] = level[delay[peaks[:1]]]  # the strongest is no sidelobe
    passed = (power[peaks] > prior.isolated * around) & (power[peaks] > _ANGLE_SIDELOBES * strongest)
    peaks = peaks[passed.byte().argsort(descending=True, stable=True)[: min(max(int(passed.sum()), least), most)]]

    targets, cell = [], place.new_tensor(radar.cell)
    for peak in peaks.tolist():
        across, along = steering.factors(*place[:2, peak, None].float())
        amplitude = (across.conj() @ bins[delay[peak]] @ along.mH).squeeze() / (gain * abs_squared(along) @ slow.sum(0))
        # The grid's step of half a cell, and the noise.
        std = cell * math.sqrt(1 / 48 + 1.5 / math.pi**2 * float(level[delay[peak]] / power[peak]))
        centred = amplitude * likelihood.steering.centre_phasor(*place[:, peak])
        if not prior.is_outside(place[:, peak, None]):
            targets.append(as_target(likelihood, Spot(place[:, peak], complex(centred), std)))
    return Result(
        Status.MAX_TARGETS if least < most == len(peaks) else Status.CONVERGED,
        tuple(sorted(targets, key=lambda target: -abs(target.amplitude))),
        noise_std=float(likelihood.scale * (level.median() / spread).sqrt()),
        relative_amplitude=not likelihood.has_scale,
    )


def _range_training(steering: Steering, bins: Tensor, place: Tensor, delay: Tensor) -> Tensor:
    """(peak,) the noise power that the ranges around each peak show at its angle and Doppler."""
    offsets = torch.tensor([side * 2 * cells for side in (-1, 1) for cells in _TRAINING], device=delay.device)
    if len(bins) < 4 * _TRAINING.stop or not len(delay):
        return torch.zeros_like(delay).float()
    across, along = steering.factors(*place[:2].float())
    cells = [
        a.conj() @ bins[(d + offsets) % len(bins)] @ b.conj() for a, b, d in zip(across, along, delay, strict=True)
    ]
    return abs_squared(torch.stack(cells)).median(1).values


def _window(count: int, tapered: bool, device: torch.device) -> Tensor:
    taper = torch.hann_window(count + 2, periodic=False, dtype=torch.float32, device=device)[1:-1]
    return taper if tapered and count > 4 else torch.ones_like(taper)


def _highest_near(place: Tensor, cell: tuple[float, ...], reach: float) -> Tensor:
    """For each of (axis, place) places, highest first: the first that is within so many cells on every axis."""
    box = np.array([4, 2 * math.pi, 2 * math.pi])[: len(cell)]  # sines span 2, so they do not wrap
    size = np.minimum(cell, box)
    points = place.mT.numpy(force=True) / size % (box / size) % (box / size)  # the first can round up to the edge
    first, second = KDTree(points, boxsize=box / size).query_pairs(reach, p=np.inf, output_type="ndarray").T
    highest = np.arange(len(points))
    np.minimum.at(highest, second, first)
    return torch.from_numpy(highest).to(place.device)
