"""Ways in which hardware departs from the signal model, as nuisance parameters of a fit.

An impairment's errors are real (..., size), in multiples of what is usual for hardware, so each has a standard normal
prior.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmix.model.axes import Axes
from torchmix.model.finding import Fault, Finding
from torchmix.model.steering import Steering
from torchmix.receiver.likelihood import Likelihood

NEPER_DB = 20 / math.log(10)


class Impairment:
    size: int
    of_coarse_adcs = False
    is_at_the_radar = False  # it looks like a still echo from range 0
    is_of_the_array = False  # it can take up another direction, or the wavefront of a near target
    _unscaled: "Impairment | None" = None

    @property
    def unscaled(self) -> "Impairment":
        """The one with the usual prior, from which this one was made."""
        return self._unscaled or self

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        raise NotImplementedError

    def unseen_variance(self, errors: Tensor, axes: Axes) -> Tensor:
        """(axis,): what it adds to every target by slopes of phase that no fit can see, if those are like the rest."""
        return errors.new_zeros(len(axes))


class ChannelErrors(Impairment):
    """A complex gain for each receiver and transmitter.

    A common gain is an amplitude and a common slope of phase is a direction, so the errors leave both out.
    """

    USUAL = 0.15  # nepers and radians: 1.3 dB and 9 degrees
    is_of_the_array = True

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

    def unseen_variance(self, errors: Tensor, axes: Axes) -> Tensor:
        phases = self.basis.imag.any(-1)
        spread = max(float(errors.square().mean()), float(errors[phases].square().mean()) if phases.any() else 0)
        variance = spread * self.USUAL**2 * torch.linalg.pinv(self.slope @ self.slope.mT).diagonal()
        return torch.nn.functional.pad(variance, (0, len(axes) - axes.directions))

    def finding(self, errors: Tensor, likelihood: Likelihood) -> Finding:
        logarithms = errors.to(self.basis) @ self.basis
        level, phase = float(logarithms.real.abs().max()), float(logarithms.imag.abs().max())
        return Finding(Fault.CHANNEL_ERRORS, NEPER_DB * level, {"degrees": math.degrees(phase)})


def _complement(rows: Tensor) -> Tensor:
    """Orthonormal rows that span what the given ones do not."""
    _, sizes, vectors = torch.linalg.svd(rows)
    return vectors[int((sizes > 1e-6 * sizes[0]).sum()) :]
