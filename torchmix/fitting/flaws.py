"""Flaws of a radar that change its echo, as nuisance parameters of a fit.

A flaw's errors are real (..., size), in multiples of what is usual for hardware, so each has a standard normal prior.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.model.steering import Steering, phasor
from torchmix.receiver.likelihood import Likelihood


class Echo(NamedTuple):
    """The targets (..., target) and their signal (..., rx, pulse), at which a flaw is linearized."""

    steering: Steering
    sine: Tensor
    doppler: Tensor
    amplitude: Tensor
    signal: Tensor


class Flaw:
    """Acts on the steering, then on the signal and its derivatives, and last adds an offset."""

    name: str
    size: int
    steers = False
    price = 0.0  # nats for what it was told of the data before the fit

    def steer(self, steering: Steering, errors: Tensor) -> Steering:
        return steering

    def distort(self, signals: Tensor, errors: Tensor) -> Tensor:
        """A real-linear map of (..., signal, rx, pulse)."""
        return signals

    def offset(self, errors: Tensor) -> Tensor | float:
        return 0.0

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        """The signal's derivatives by the errors, (..., size, rx, pulse)."""
        raise NotImplementedError

    def chained(self, by_rx: Tensor, by_code: Tensor, errors: Tensor) -> Tensor:
        """If it steers: its gradient, from those by the logarithms of the (rx,) gains and (tx, pulse) code."""
        raise NotImplementedError


class ChannelErrors(Flaw):
    """A complex gain for each receiver and transmitter.

    A common gain is an amplitude and a common slope of phase is an angle, so the errors leave both out.
    """

    name, steers = "channel errors", True
    USUAL = 0.15  # nepers and radians: 1.3 dB and 9 degrees

    def __init__(self, steering: Steering) -> None:
        self._receivers = len(steering.rx_slope)
        self.slope = torch.cat([steering.rx_slope, steering.tx_slope])
        is_rx = (torch.arange(len(self.slope), device=self.slope.device) < self._receivers).to(self.slope)
        levels, phases = (_complement(torch.stack([is_rx, 1 - is_rx, *more])) for more in ([], [self.slope]))
        self.basis = self.USUAL * torch.cat([levels + 0j, phases * 1j])  # (size, rx + tx) logarithms of gains
        self.size = len(self.basis)

    def logarithms(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Of the gains, (..., rx) and (..., tx)."""
        both = errors.to(self.basis) @ self.basis
        return both[..., : self._receivers], both[..., self._receivers :]

    def sine_variance(self, errors: Tensor) -> float:
        """What the slope that cannot be seen adds to every target, if it is like the errors that can."""
        phases = self.basis.imag.any(-1)
        spread = max(float(errors.square().mean()), float(errors[phases].square().mean()) if phases.any() else 0)
        return spread * self.USUAL**2 / float(self.slope.square().sum().clamp_min(1e-12))

    def steer(self, steering: Steering, errors: Tensor) -> Steering:
        rx, tx = (logarithm.exp() for logarithm in self.logarithms(errors))
        return replace(steering, rx_gains=rx[..., None, :], code=steering.code * tx[..., None])

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        shares = echo.steering.transmitter_echoes(echo.sine, echo.doppler, echo.amplitude)
        by_tx = (self.basis[:, self._receivers :] @ shares.flatten(-2)).unflatten(-1, shares.shape[-2:])
        return by_tx.addcmul_(self.basis[:, : self._receivers, None], echo.signal[..., None, :, :])

    def chained(self, by_rx: Tensor, by_code: Tensor, errors: Tensor) -> Tensor:
        return (self.basis.conj() @ torch.cat([by_rx, by_code.sum(1)])).real


class Taper(Flaw):
    """A window over the pulses. Two cosines hold the usual ones, from Hann's to Blackman's."""

    name, size, steers = "a window", 2, True

    def __init__(self, steering: Steering) -> None:
        turn = 2 * math.pi * steering.pulse / (len(steering.pulse) - 1)
        self._shapes = torch.stack([0.5 * turn.cos(), 0.1 * (2 * turn).cos()])

    def window(self, errors: Tensor) -> Tensor:
        return 1 + errors @ self._shapes

    def steer(self, steering: Steering, errors: Tensor) -> Steering:
        return replace(steering, code=steering.code * self.window(errors)[..., None, :])

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        return self._relative_shapes(errors)[..., None, :] * echo.signal[..., None, :, :]

    def chained(self, by_rx: Tensor, by_code: Tensor, errors: Tensor) -> Tensor:
        return self._relative_shapes(errors) @ by_code.real.sum(0)

    def _relative_shapes(self, errors: Tensor) -> Tensor:
        window = self.window(errors)[..., None, :]
        return self._shapes / torch.where(window.abs() > 1e-9, window, 1)


class DiffuseLine(Flaw):
    """An echo at one Doppler with a gain of its own for each pair of antennas, as from clutter or leakage.

    Args:
        place: the (axis,) place of the echo, whose sine is not used.
        channels: (rx, tx) the expected gains.
        spread: their expected deviation.
    """

    name = "echoes that are no plane waves"

    def __init__(
        self, steering: Steering, place: Tensor, cell: Tensor, channels: Tensor, spread: float, price: float
    ) -> None:
        self._steering, self._place, self._cell = steering, place[1:], cell[1:]
        self._channels, self.spread, self.price = channels, place.new_tensor(spread / math.sqrt(2)), price
        self.size = 2 * channels.numel() + len(self._place)

    @classmethod
    def stacked(cls, lines: Sequence["DiffuseLine"]) -> "DiffuseLine":
        """Lines of one fit as one, whose errors have a leading axis over them."""
        every = copy.copy(lines[0])
        every._place, every._channels = (
            torch.stack([getattr(line, name) for line in lines]) for name in ("_place", "_channels")
        )
        every.spread = torch.stack([line.spread for line in lines])[:, None, None]
        return every

    def place(self, errors: Tensor) -> Tensor:
        """(..., axis) without the sine."""
        return self._place + self._cell * errors[..., -len(self._cell) :]

    def channels(self, errors: Tensor) -> Tensor:
        real, imag = errors[..., : -len(self._cell)].unflatten(-1, (2, *self._channels.shape[-2:])).unbind(-3)
        return self._channels + self.spread * torch.complex(real, imag)

    def offset(self, errors: Tensor) -> Tensor:
        return self.channels(errors) @ self.sent(errors)

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        sent, (receivers, transmitters) = self.sent(errors), self._channels.shape
        rows = sent.new_zeros(*errors.shape, receivers, sent.shape[-1])
        own = rows[..., :-1, :, :].unflatten(-3, (2, receivers, transmitters)).diagonal(dim1=-4, dim2=-2)
        own.copy_(torch.stack([sent, 1j * sent], -3)[..., None] * self.spread)
        rows[..., -1, :, :] = self.channels(errors) @ sent * (1j * self._cell[0] * self._steering.pulse)
        return rows

    def sent(self, errors: Tensor) -> Tensor:
        """(..., tx, pulse)."""
        return self._steering.code * phasor(self.place(errors)[..., :1, None] * self._steering.pulse)


class _Patterned(Flaw):
    """With (size, rx, 1 or pulse) patterns, which its errors combine."""

    def __init__(self, name: str, patterns: Tensor) -> None:
        self.name, self.patterns, self.size = name, patterns, len(patterns)

    def combined(self, errors: Tensor) -> Tensor:
        return (errors.to(self.patterns) @ self.patterns.flatten(1)).unflatten(-1, self.patterns.shape[1:])


class Offset(_Patterned):
    """Adds to the signal, or equally takes from the thresholds."""

    def offset(self, errors: Tensor) -> Tensor:
        return self.combined(errors)

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        return self.patterns.expand(*errors.shape, *echo.signal.shape[-2:])


class Imbalance(_Patterned):
    """Unequal I and Q paths add a share of the signal's conjugate."""

    def distort(self, signals: Tensor, errors: Tensor) -> Tensor:
        return signals + self.combined(errors)[..., None, :, :] * signals.conj()

    def rows(self, echo: Echo, errors: Tensor) -> Tensor:
        return self.patterns * echo.signal.conj()[..., None, :, :]


DC_OFFSETS, COMPARATOR_OFFSETS, THRESHOLD_SCALE = "DC offsets", "comparator offsets", "a wrong threshold scale"
COARSE_FLAWS = (COMPARATOR_OFFSETS, THRESHOLD_SCALE)
IMBALANCE = "I/Q imbalance"
USUAL_SCALE_ERROR = 0.1


def possible_flaws(likelihood: Likelihood) -> list[Flaw]:
    """Those that this radar can have. Offsets are usually a share of the signal's RMS, the unit of `likelihood`."""
    steering = likelihood.steering.centred()
    precise, coarse = (mask.to(steering.code) for mask in (likelihood.precise, likelihood.coarse))
    single = torch.eye(len(precise), dtype=precise.dtype, device=precise.device)[..., None]
    thresholds = likelihood.thresholds.reshape(*precise.shape, -1)
    thresholds = thresholds[..., 0] * (thresholds == thresholds[..., :1]).all()  # an offset holds for a whole pulse
    flaws = [
        ChannelErrors(steering),
        Offset(DC_OFFSETS, 0.5 * _with_quadrature(single * precise)),
        Offset(COMPARATOR_OFFSETS, 0.2 * _with_quadrature(single * coarse)),
        Offset(THRESHOLD_SCALE, _nonzero(-USUAL_SCALE_ERROR * torch.where(coarse != 0, thresholds, 0)[None])),
        Imbalance(IMBALANCE, 0.05 * _with_quadrature(single.sum(0, keepdim=True))),
        *([Imbalance(IMBALANCE, 0.05 * _with_quadrature(single))] if len(single) > 1 else []),
        *([Taper(steering)] if likelihood.radar.pulses > 4 else []),
    ]
    return [flaw for flaw in flaws if flaw.size]


def _with_quadrature(patterns: Tensor) -> Tensor:
    return _nonzero(torch.cat([patterns, 1j * patterns]))


def _nonzero(patterns: Tensor) -> Tensor:
    return patterns[(patterns != 0).flatten(1).any(1)]


def _complement(rows: Tensor) -> Tensor:
    """Orthonormal rows that span what the given ones do not."""
    _, sizes, vectors = torch.linalg.svd(rows)
    return vectors[int((sizes > 1e-6 * sizes[0]).sum()) :]
