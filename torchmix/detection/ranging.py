"""From samples to the range bins that a scan forms its beams in. A capture of one range bin is its own."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor

from torchmix.model.axes import DELAY
from torchmix.model.paths import Paths
from torchmix.model.phases import phasor
from torchmix.model.radar import Radar
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks


class Ranging:
    """Two bins to a range cell, up to the unambiguous range. A chirp that `is_tapered` gets Hann's window."""

    def __init__(self, radar: Radar, steering: Steering, is_tapered: bool = False) -> None:
        self._fast, samples = steering.fast, steering.fast_samples
        self._like, self.is_tapered = steering.pulse, is_tapered and radar.is_raw and radar.waveform is None
        self.window = hann(samples, self.is_tapered, steering.pulse.device)
        is_coarse = steering.axes.cell_of(DELAY) > 1.8 * 2 * math.pi / samples
        self.period = samples if is_coarse else 2 * samples  # bins in a whole turn of the delay
        self.count = self.period // 2 + 1 if radar.real_sampling else self.period
        self.per_sample = self.period // samples

    def bins(self, samples: Tensor, doppler: float = 0.0, paths: Paths | None = None) -> Tensor:
        """(rx, pulse, fast) to (bin, waveform, rx, pulse), in focus for targets near this Doppler."""
        if self._fast is None:
            return samples.movedim(-1, 0)[:, None]
        samples, shift = samples * self.window if self.is_tapered else samples, None
        if paths is not None and doppler:  # the keystone: each pulse is moved back to the range of the middle one
            shift = phasor(torch.outer(-doppler * paths.half_band * paths.time.to(self._fast.sample), self._fast.band))
        compress = partial(self._fast.compress, delays=self.period, doppler=doppler, shift=shift)
        return torch.stack([part[: self.count] for part in map_blocks(compress, samples)], 2)

    def doppler_bands(self, doppler: Tensor, paths: Paths | None) -> Iterator[tuple[Tensor | slice, float]]:
        """The columns of a Doppler grid that one focus serves to within about 1 dB, and their middle."""
        fast, count = self._fast, 1.0
        if fast is not None:
            within_pulse = 0 if fast.turn is None else 3 * fast.pulse_share * len(fast.sample)
            count = min(max(within_pulse, paths.migration(math.pi) if paths else 0), len(doppler))
        if (bands := 2 * math.ceil(count / 2 - 0.5 - 1e-6) + 1) <= 1:  # an odd number puts still things in focus
            yield slice(None), 0.0
            return
        for low, high in pairwise(torch.linspace(-math.pi - 1e-6, math.pi, bands + 1, device="cpu").tolist()):
            yield ((doppler >= low) & (doppler < high)).nonzero()[:, 0], round((low + high) / 2, 5)

    @cached_property
    def sidelobes(self) -> Tensor:
        """(period,): no sidelobe at this many bins from a peak or beyond is higher, whatever the fraction of a bin."""
        if self._fast is None:
            return self._like.new_ones(1)
        offset = self._fast.sample.new_full((1,), math.pi / self.period)
        pulses = self._fast.factor(0 * offset, offset)[0, 0, 0] * self.window
        profile = abs_squared(self._fast.compress(pulses, self.period)).sum((1, 2))
        profile = torch.maximum(profile, profile.flip(0).roll(1))[: self.period // 2 + 1] / profile.max()
        steps = torch.arange(self.period, device=profile.device)
        return profile.flip(0).cummax(0).values.flip(0)[torch.minimum(steps, self.period - steps)]


def hann(count: int, is_tapered: bool, device: torch.device) -> Tensor:
    """A window lowers the sidelobes of a tone. Those of a random code it would only raise, so that gets ones."""
    taper = torch.hann_window(count + 2, periodic=False, dtype=torch.float32, device=device)[1:-1]
    return taper if is_tapered and count > 4 else torch.ones_like(taper)
