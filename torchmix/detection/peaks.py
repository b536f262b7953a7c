"""The windowed range-Doppler map, summed over the antenna pairs. It assumes nothing of the array."""

import math
from functools import cached_property

import torch
from scipy.special import gammainccinv
from torch import Tensor

from torchmix.detection.beams import local_maximum, peak_offset
from torchmix.detection.ranging import Ranging, hann
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import RAISED_LEVEL
from torchmix.model.axes import DELAY, DOPPLER, RANGE_DOPPLER
from torchmix.model.codes import leaves_tones
from torchmix.model.phases import slowest_alias
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks
from torchmix.receiver.likelihood import Likelihood

_MOST_PEAKS = 1024
_LEAST_COLUMNS = 8  # whose median is a level of noise


class Maps:
    """For the fits of one capture. Dopplers that the code leaves to the array to tell apart are one column."""

    def __init__(self, likelihood: Likelihood) -> None:
        steering, radar = likelihood.steering_on(likelihood.axes, dtype=torch.float32), likelihood.radar
        self.axes, self.ranging = likelihood.axes.only(RANGE_DOPPLER), Ranging(radar, steering, is_tapered=True)
        self.period = likelihood.period if DOPPLER in self.axes else 1
        self.columns = -(-radar.pulses // self.period) if DOPPLER in self.axes else 1
        self.has_tones = leaves_tones(radar.code)
        first, last = likelihood.present.any(0).nonzero()[[0, -1], 0].tolist()
        over_pulses = hann(last + 1 - first, self.has_tones, steering.code.device)
        over_pulses = torch.nn.functional.pad(over_pulses, (first, radar.pulses - 1 - last))
        self.code, window = steering.code.conj() * over_pulses, torch.outer(over_pulses, self.ranging.window)
        self.window = window / window[first : last + 1].mean()
        self.window_loss = float(self.window[first : last + 1].square().mean())  # by which it raises the noise
        self._last: tuple[Fit, Map] | None = None
        self.pulse_energy = steering.pulse_energy * self.ranging.window.square().mean()

    def of_residual(self, fit: Fit) -> "Map":
        if self._last is None or self._last[0] is not fit:
            self._last = fit, self.of(fit.local.residual, fit.local.weights)
        return self._last[1]

    def of(self, samples: Tensor, weights: Tensor) -> "Map":
        """From (rx, pulse, fast) samples whose variances are the (rx, pulse) `weights`."""
        variance = weights @ abs_squared(self.code).mT.to(weights) * self.pulse_energy  # (rx, tx)
        scale = torch.where(variance > 0, variance, torch.inf).rsqrt()
        code = (self.code * scale[..., None].float()).transpose(0, 1)  # (tx, rx, pulse)

        def power(bins: Tensor) -> Tensor:
            decoded = bins * code
            spectra = (
                torch.fft.fft(decoded, self.columns * self.period) if DOPPLER in self.axes else decoded.sum(-1, True)
            )
            return abs_squared(spectra).sum((1, 2)).unflatten(1, (self.period, -1)).amax(1)

        blocks = self.ranging.bins(samples.to(torch.complex64)).split(max(1, (1 << 18) // code.numel()))
        return Map(self, torch.cat(map_blocks(power, blocks)), int((variance > 0).sum()))


class Map:
    """`power` (bin, column) sums so many `channels`, in each of which the stated noise is 1."""

    def __init__(self, maps: Maps, power: Tensor, channels: int) -> None:
        self._maps, self.power, self.channels = maps, power, channels

    def noise(self, sites: Tensor) -> Tensor:
        """(site,) in one channel, at the ranges of (axis, site) sites."""
        return self._noise[self._bins(sites)].to(sites)

    def at(self, sites: Tensor, is_widened: bool = False) -> Tensor:
        """(site,) the power there, or the highest within about a cell."""
        maps, power = self._maps, self.power
        power = local_maximum(local_maximum(power, (0, 1)), (0,)) if is_widened else power
        columns = (maps.axes.get(sites, DOPPLER) * (maps.columns * maps.period / (2 * math.pi))).round().long()
        return power[self._bins(sites), columns % maps.columns].to(sites)

    def peaks(self, least: Tensor | float) -> Tensor:
        """(axis, peak), highest first: those above `least` (bin,) that are no sidelobes."""
        power, maps = self.power, self._maps
        is_peak = (power == local_maximum(power, (0, 1))) & (power > torch.as_tensor(least).to(power).view(-1, 1))
        cells = is_peak.flatten().nonzero()[:, 0]
        height, order = power.flatten()[cells].topk(min(len(cells), _MOST_PEAKS))
        bins, columns = cells[order] // maps.columns, cells[order] % maps.columns
        across = (columns[:, None] - columns).abs()
        across = torch.minimum(across, maps.columns - across).float()
        # Hann's sidelobes fall as the cube of the distance. A random code spreads an echo over all Dopplers.
        by_doppler = (math.pi * across * (across.square() - 1)).clamp_min(1).pow(-2)
        by_doppler = by_doppler.clamp_min(0 if maps.has_tones else math.log(maps.columns) / maps.columns)
        sidelobes = (maps.ranging.sidelobes.take((bins[:, None] - bins).abs()) * by_doppler).tril(-1) @ height
        bins, columns = (x[height > 4 * sidelobes] for x in (bins, columns))
        top = power[bins, columns]
        along = peak_offset(power[bins - 1, columns], top, power[(bins + 1) % len(power), columns])
        aside = peak_offset(power[bins, columns - 1], top, power[bins, (columns + 1) % maps.columns])
        doppler = (columns + aside) * (2 * math.pi / (maps.columns * maps.period))
        sites = {
            DOPPLER: slowest_alias(doppler, maps.period),
            DELAY: (bins + along) * (2 * math.pi / maps.ranging.period),
        }
        return maps.axes.stack(sites, top)

    def above_noise(self, nats: float, sites: Tensor | None = None) -> Tensor:
        """(bin,) or (site,): the height of an echo that explains so many nats."""
        return (self._noise if sites is None else self.noise(sites)) * (self.channels + nats)

    @cached_property
    def level(self) -> float:
        """Of the noise in one channel, at most ranges."""
        return max(float(self.power.flatten().quantile(0.5)), 1e-6) / self._median_of_noise

    @property
    def is_flat(self) -> bool:
        """Whether the noise is the same at all ranges, which it is behind no real receiver's filters."""
        low, high = self._by_range.quantile(self.power.new_tensor([0.05, 0.95])).tolist()
        spread = 1.25 * math.sqrt(2 / (self.channels * self._maps.columns))  # of a median of values that a window pairs
        return high <= RAISED_LEVEL * math.exp(4 * spread) * low

    @cached_property
    def _by_range(self) -> Tensor:
        """(bin,). It is taken along Doppler alone: a room fills every range, and would raise a floor along range."""
        if self._maps.columns < _LEAST_COLUMNS:
            return torch.full_like(self.power[:, 0], self.level)
        return self.power.quantile(0.5, dim=1) / self._median_of_noise

    @cached_property
    def _noise(self) -> Tensor:
        return self._by_range.clamp_min(self.level)

    def _bins(self, sites: Tensor) -> Tensor:
        period = self._maps.ranging.period
        bins = (self._maps.axes.get(sites, DELAY) * (period / (2 * math.pi))).round().long() % period
        return torch.where(bins < len(self.power), bins, period - bins)  # real samples have no negative ranges

    @property
    def _median_of_noise(self) -> float:
        return float(gammainccinv(self.channels, 0.5))
