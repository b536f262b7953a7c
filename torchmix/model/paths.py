"""What true path lengths add to a plane wave: range migration, delay across the array, and wavefront curvature.

Lengths are in wavelengths of the carrier, and time t in pulses from the middle of the frame. A target at range r with
direction cosines e and closing speed v, which also crosses the line of sight at c, lies at a distance d from an antenna
at a:

    d^2 = l^2 + q t^2 - 2 l a.e - 2 t a.c + a.a,    l = r - v t

For a steady target q is c.c. It is a parameter of its own here, so that it holds any acceleration too. At a frequency
1 + b times the carrier, one leg of the path turns the phase by 2 pi (1 + b) (d - r), of which the plane wave has
2 pi (-a.e - v t). The rest is evaluated at a few Legendre nodes of the band, and interpolated between them.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from scipy.constants import speed_of_light
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.axes import ACCELERATION, CROSS_X, CROSS_Z, DELAY, DIRECTIONS, DOPPLER, Axes, U, W
from torchmix.model.fast_time import FastTime
from torchmix.model.radar import Radar

PLANE_WAVE, EXACT = PROPAGATIONS = ("plane-wave", "exact")
AUTO = "auto"  # whichever fits better
_CROSS_SPEED_MPS = 10.0  # the deviation of its prior. That of q is the square of twice this
_MOST_NODES = 64


def has_paths(radar: Radar) -> bool:
    """Whether the radar says enough for true path lengths."""
    return radar.is_raw and radar.carrier_hz is not None


def checked_propagation(propagation: str, radar: Radar, *others: str) -> str:
    if propagation not in (*PROPAGATIONS, *others):
        raise InputError(f"propagation must be one of {', '.join((*others, *PROPAGATIONS))}, not {propagation!r}")
    if propagation == EXACT and not has_paths(radar):
        raise InputError('propagation "exact" needs raw samples and carrier_hz; a range bin is always a plane wave')
    return propagation


@dataclass(frozen=True)
class Paths:
    """Always in double precision, since a range holds many thousands of wavelengths."""

    tx: Tensor  # (2, tx) true x and z
    rx: Tensor  # (2, rx)
    time: Tensor  # (pulse,)
    sign: int  # of the Doppler of a closing target
    range_unit: float  # wavelengths per radian of delay
    coupling: float
    half_band: float  # b at the upper end of `FastTime.band`
    half_ramp: float  # t likewise, for FMCW
    lag: float  # what a wavelength of range takes from b, since an FMCW echo left earlier in the sweep
    cross_unit: float  # wavelengths per pulse
    nearest: float  # ranges count as no less than this, within which the antennas are no points
    is_at_origin: bool = False

    @classmethod
    def of(cls, radar: Radar, fast: FastTime) -> "Paths":
        assert radar.carrier_hz and radar.sample_rate_hz and radar.pulse_interval_s
        sign, device, count = radar.doppler_sign, fast.sample.device, len(fast.sample)
        # The sign of a plane wave's phase across the array is fixed, so that of the path's phase orients the array.
        tx, rx = (-sign * side.to(device, torch.float64) for side in radar.antennas)
        wavelength, sweep = speed_of_light / radar.carrier_hz, -sign * (radar.chirp_slope_hz_per_s or 0)
        band = sweep * count / radar.sample_rate_hz if sweep else sign * radar.sample_rate_hz
        return cls(
            tx,
            rx,
            time=torch.arange(radar.pulses, device=device, dtype=torch.float64) - (radar.pulses - 1) / 2,
            sign=sign,
            range_unit=fast.metres / wavelength,
            coupling=fast.coupling,
            half_band=band / (2 * radar.carrier_hz),
            half_ramp=fast.pulse_share * count / 2 if sweep else 0.0,
            lag=2 * sweep / radar.carrier_hz**2,
            cross_unit=_CROSS_SPEED_MPS * radar.pulse_interval_s / wavelength,
            nearest=1 + sum(radar.aperture),
        )

    def at_origin(self) -> "Paths":
        """With one transmitter and one receiver there."""
        return replace(self, tx=self.tx.new_zeros(2, 1), rx=self.rx.new_zeros(2, 1), is_at_origin=True)

    @cached_property
    def _reach(self) -> float:
        """The most that the antennas' places lengthen a path."""
        return sum(float(side.detach().square().sum(0).max().sqrt()) for side in (self.tx, self.rx))

    def parallax(self, axes: Axes, coords: Tensor) -> Tensor:
        """(..., direction, target): the direction cosines from position 0, less those from the middle of the array.

        That middle is each side's own, weighted by its spread, as the sides are in the plane wave that fits best.
        """
        spreads = torch.stack([side.var(1, correction=0) for side in (self.tx, self.rx)]) + 1e-12
        middle = (torch.stack([self.tx.mean(1), self.rx.mean(1)]) * spreads).sum(0) / spreads.sum(0)
        offset = middle[[k for k, name in enumerate(DIRECTIONS) if name in axes], None].to(coords)
        cosines, distance = coords[..., : len(offset), :], axes.get(coords, DELAY) % (2 * math.pi) * self.range_unit
        across = offset - cosines * (offset * cosines).sum(-2, keepdim=True)
        return across / distance.clamp_min(self.nearest)[..., None, :]

    def migration(self, doppler: float) -> float:
        """How many range cells a target crosses in a frame."""
        return abs(doppler * self.half_band) * len(self.time) / math.pi

    def nodes(self, doppler: list[float], error: list[float]) -> list[int]:
        """How many keep each atom's relative error under the given one.

        With r nodes it is about (a / 2)^r / r!, where a is the most that the phase turns from the middle of the band.
        """
        counts, reach = [], self._reach
        for speed, allowed in zip(doppler, error, strict=True):
            half = math.pi * abs(self.half_band) * (reach + abs(speed) * (len(self.time) + 1) / (4 * math.pi))
            count, size = 1, half
            while size > allowed and count < _MOST_NODES:
                count += 1
                size *= half / count
            counts.append(count)
        return counts

    def excess(self, axes: Axes, coords: Tensor, nodes: int, slopes: bool) -> dict[str, Tensor]:
        """Each leg's phase (..., target, node, rx + tx, pulse) under "", and its derivative under each axis's name."""
        values = dict(zip(axes.names, coords.double()[..., None, None, None].unbind(-5), strict=True))
        u, w, doppler, delay, cross_x, cross_z, acceleration = (
            values.get(name, 0 * values[DELAY]) for name in (U, W, DOPPLER, DELAY, CROSS_X, CROSS_Z, ACCELERATION)
        )
        x, z = torch.cat([self.rx, self.tx], 1)[..., None]
        band = x.new_tensor(_legendre(nodes)[0])[:, None, None]
        time = self.time + self.half_ramp * band if self.half_ramp else self.time
        travel = (self.sign / (4 * math.pi)) * time  # per unit of Doppler
        if self.is_at_origin:  # only the migration is left
            lever = (2 * math.pi * self.sign * self.half_band * band * travel).expand(-1, 2, -1) * torch.ones_like(
                doppler
            )
            return {"": lever * doppler} | ({DOPPLER: lever} if slopes and DOPPLER in axes else {})
        true_range = (delay - self.coupling * doppler) * self.range_unit
        distance, closed, along = true_range.clamp_min(self.nearest), doppler * travel, x * u + z * w
        radial, crossed = distance - closed, self.cross_unit * time
        # d^2 - r^2, so that nothing large cancels.
        extra = (x * x + z * z - 2 * crossed * (x * cross_x + z * cross_z)) - 2 * radial * along
        extra = extra + (acceleration * (2 * crossed).square() - closed * (distance + radial))
        leg = (distance.square() + extra).clamp_min(1e-2).sqrt()
        longer, turn = extra / (leg + distance), -2 * math.pi * self.sign
        frequency = 1 + self.half_band * band - self.lag * distance
        phases = {"": turn * (frequency * longer + along + closed)}
        if not slopes:
            return phases
        lever = turn * frequency / leg  # times half the derivative of d^2
        by_radial, by_along = lever * (radial - along), turn - lever * radial
        by_delay = (by_radial - turn * (frequency + self.lag * longer)) * (
            self.range_unit * (true_range > self.nearest)
        )
        derivatives = {
            U: lambda: by_along * x,
            W: lambda: by_along * z,
            DOPPLER: lambda: (turn - by_radial) * travel - self.coupling * by_delay,
            DELAY: lambda: by_delay,
            CROSS_X: lambda: lever * (-crossed * x),
            CROSS_Z: lambda: lever * (-crossed * z),
            ACCELERATION: lambda: lever * (2 * crossed.square()),
        }
        return phases | {name: derivatives[name]() for name in axes.names}


def interpolation(fast: FastTime, nodes: int) -> Tensor:
    """(node, fast): the Lagrange polynomials of the Legendre nodes, over the band."""
    degree = torch.arange(nodes, device=fast.sample.device, dtype=torch.float64)
    chebyshev = (degree[:, None] * fast.band.double().clamp(-1, 1).acos()).cos()
    return (chebyshev.new_tensor(_legendre(nodes)[1]) @ chebyshev).to(fast.sample)


@cache
def _legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the (node, degree) Chebyshev coefficients of their Lagrange polynomials."""
    points = np.polynomial.legendre.leggauss(nodes)[0]
    return points, np.linalg.inv(np.polynomial.chebyshev.chebvander(points, nodes - 1)).T.copy()
