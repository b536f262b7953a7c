"""Ways in which hardware departs from the signal model, as nuisance parameters of a fit.

An impairment's errors are real (..., size), in multiples of what is usual for hardware, so each has a standard normal
prior. Its message is its name, a colon, what was seen and done, and what the user can do.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood

NEPER_DB = 20 / math.log(10)


class Impairment:
    name: str
    size: int
    of_coarse_adcs = False

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        raise NotImplementedError


class ChannelErrors(Impairment):
    """A complex gain for each receiver and transmitter.

    A common gain is an amplitude and a common slope of phase is a direction, so the errors leave both out.
    """

    name = "channel errors"
    USUAL = 0.15  # nepers and radians: 1.3 dB and 9 degrees

    def __init__(self, steering: Steering) -> None:
        self._receivers = len(steering.rx_phases)
        self.slope = torch.cat([steering.rx_slope, steering.tx_slope], 1)  # (direction, rx + tx)
        is_rx = (torch.arange(self.slope.shape[1], device=self.slope.device) < self._receivers).to(self.slope)
        common = torch.stack([is_rx, 1 - is_rx])
        levels, phases = _complement(common), _complement(torch.cat([common, self.slope]))
        self.basis = self.USUAL * torch.cat([levels + 0j, phases * 1j])  # (size, rx + tx) logarithms of gains
        self.size = len(self.basis)

    @cached_property
    def by_pair(self) -> Tensor:
        """(size, rx, tx): the logarithms of the antenna pairs' gains."""
        return self.basis[:, : self._receivers, None] + self.basis[:, None, self._receivers :]

    def steer(self, steering: Steering, errors: Tensor) -> Steering:
        gains = (errors.to(self.basis) @ self.basis).exp()[..., None, :]
        return steering.with_gains(gains[..., : self._receivers], gains[..., self._receivers :])

    def rows(self, transmitter_echoes: Tensor) -> Tensor:
        """The echo's derivatives (..., size, rx, pulse), from each transmitter's share (..., tx, rx, pulse)."""
        by_tx = self.basis[:, self._receivers :] @ transmitter_echoes.flatten(-2)
        by_tx = by_tx.unflatten(-1, transmitter_echoes.shape[-2:])
        return by_tx.addcmul_(self.basis[:, : self._receivers, None], transmitter_echoes.sum(-3, keepdim=True))

    def direction_variance(self, errors: Tensor) -> Tensor:
        """(direction,): what the unseen slopes add to every target, if they are like the errors that can be seen."""
        phases = self.basis.imag.any(-1)
        spread = max(float(errors.square().mean()), float(errors[phases].square().mean()) if phases.any() else 0)
        return spread * self.USUAL**2 * torch.linalg.pinv(self.slope @ self.slope.mT).diagonal()

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        logarithms = errors.to(self.basis) @ self.basis
        return (
            f"the channels' gains are off by up to {NEPER_DB * float(logarithms.real.abs().max()):.1f} dB and "
            f"{math.degrees(logarithms.imag.abs().max()):.1f} degrees, or a target is in the near field. They were "
            "fitted, and the error bars include them. Run torchmix calibrate"
        )


class Distortion(Impairment):
    """Adds a carrier, which follows from the echo, times a sum of (size, 1 or rx, 1 or pulse) patterns."""

    def __init__(self, patterns: Tensor, likelihood: Likelihood) -> None:
        self.patterns = patterns[(patterns != 0).flatten(1).any(1)].to(likelihood.steering.code)
        self.size, self._shape = len(self.patterns), likelihood.precise.shape

    def carrier(self, echo: Tensor) -> Tensor | None:
        """A real-linear map of the echo that is its own adjoint, or None for a constant."""
        return None

    def combined(self, errors: Tensor) -> Tensor:
        """(..., rx, pulse)."""
        total = (errors.to(self.patterns) @ self.patterns.flatten(1)).unflatten(-1, self.patterns.shape[1:])
        return total.expand(*errors.shape[:-1], *self._shape)

    def rows(self, echo: Tensor) -> Tensor:
        """The signal's derivatives (..., size, rx, pulse) in a range bin."""
        if (carrier := self.carrier(echo)) is None:
            return self.patterns.expand(*echo.shape[:-2], self.size, *self._shape)
        return self.patterns * carrier[..., None, :, :]

    def sums(self, gradient: Tensor, echo: Tensor) -> Tensor:
        """(2, ...): over fast time, the carrier's inner products with a gradient by the signal and with itself."""
        if (carrier := self.carrier(echo)) is None:
            return torch.stack([gradient.sum(-1), torch.full_like(gradient[..., 0], gradient.shape[-1])])
        return torch.stack([torch.linalg.vecdot(carrier, gradient), abs_squared(carrier).sum(-1) + 0j])


class DcOffsets(Distortion):
    name, cure = "DC offsets", "Measure them with no signal, and subtract them"

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        size = self.combined(errors).abs().amax(1) * likelihood.scale
        return (
            f"constant offsets reach {float(size.max()):.2g}, in receiver {int(likelihood.order[int(size.argmax())])}. "
            f"They were fitted. {self.cure}"
        )


class ComparatorOffsets(DcOffsets):
    name, cure, of_coarse_adcs = "comparator offsets", "Subtract them, or add them to the thresholds", True


class ThresholdScale(Distortion):
    name, of_coarse_adcs, USUAL = "a wrong threshold scale", True, 0.1

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        return (
            f"the thresholds act as {1 + self.USUAL * float(errors):.3f} times the stated ones. That was fitted. "
            "Correct the thresholds, or the gain of their DAC"
        )


class Imbalance(Distortion):
    """Unequal I and Q paths add a share of the echo's conjugate."""

    name = "I/Q imbalance"

    def carrier(self, echo: Tensor) -> Tensor:
        return echo.conj().resolve_conj()

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        return (
            f"each echo has a mirror image {-NEPER_DB * math.log(self.combined(errors).abs().max()):.0f} dB below it. "
            "That was fitted. Balance the gains and phases of I and Q"
        )


class Window(Distortion):
    """A window over the pulses. Two cosines hold the usual ones, from Hann's to Blackman's."""

    name = "a window"

    def carrier(self, echo: Tensor) -> Tensor:
        return echo

    def describe(self, errors: Tensor, likelihood: Likelihood) -> str:
        window = 1 + self.combined(errors)[0].real
        return (
            f"the echoes' strength changes over the pulses, to {float(window[0] / window[len(window) // 2]):z.2f} of "
            "its middle value at the ends. That was fitted. Give samples without a window, which torchmix does not need"
        )


def possible_impairments(likelihood: Likelihood) -> list[Impairment]:
    """Those that this radar can have. Offsets are usually a share of the signal's RMS, the unit of `likelihood`."""
    steering, has_q = likelihood.fitted_steering(), not likelihood.radar.real_sampling
    precise, coarse = (mask.to(steering.code) for mask in (likelihood.precise, likelihood.coarse))
    single = torch.eye(len(precise), dtype=precise.dtype, device=precise.device)[..., None]
    thresholds = likelihood.thresholds.reshape(*precise.shape, -1)
    thresholds = thresholds[..., 0] * (thresholds == thresholds[..., :1]).all()  # an offset holds for a whole pulse
    turn = 2 * math.pi * steering.pulse / max(len(steering.pulse) - 1, 1)

    def both_channels(patterns: Tensor) -> Tensor:
        return torch.cat([patterns, 1j * has_q * patterns])

    kinds = [
        (DcOffsets, 0.5 * both_channels(single * precise)),
        (ComparatorOffsets, 0.2 * both_channels(single * coarse)),
        (ThresholdScale, -ThresholdScale.USUAL * torch.where(coarse != 0, thresholds, 0)[None]),
        (Imbalance, 0.05 * has_q * both_channels(single.sum(0, keepdim=True))),
        (Imbalance, 0.05 * (has_q and len(single) > 1) * both_channels(single)),
        (Window, (len(turn) > 4) * torch.stack([0.5 * turn.cos(), 0.1 * (2 * turn).cos()])[:, None]),
    ]
    every = [ChannelErrors(steering), *(kind(patterns, likelihood) for kind, patterns in kinds)]
    return [impairment for impairment in every if impairment.size]


def _complement(rows: Tensor) -> Tensor:
    """Orthonormal rows that span what the given ones do not."""
    _, sizes, vectors = torch.linalg.svd(rows)
    return vectors[int((sizes > 1e-6 * sizes[0]).sum()) :]
