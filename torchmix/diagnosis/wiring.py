"""Antennas that are not as described: a transmitter that is off, a channel that is inverted, or another order.

They show in the gains of the antenna pairs in the strongest range-Doppler cells. Sidelobes and harmonics can show the
same, so a finding is only a proposal, which a fit must confirm. A dead or inverted channel changes the radar's
description, after which the estimate is an ordinary one. Another order is only reported, since more than one may fit.
"""

import copy
import math
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.settings import DEAD_GAIN, LEAKAGE_CELLS, PLANE_SHARE, SURVEYED_CELLS
from torchmix.model.axes import DIRECTIONS
from torchmix.model.fast_time import FastTime
from torchmix.model.finding import Fault, Finding
from torchmix.model.phases import wrap
from torchmix.model.tensors import abs_squared
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood


class Survey(NamedTuple):
    """The strongest Doppler of each of the strongest ranges, with the receivers in the capture's order."""

    gains: Tensor  # (cell, alias, rx, tx), the slowest alias first
    doppler: Tensor  # (cell,) of that alias, in Doppler cells
    contrast: Tensor  # (cell,) its power over the median at its range


class Rewiring(NamedTuple):
    finding: Finding
    trial: Capture  # the same samples under the proposed description
    amended: tuple[Capture, ...] = ()  # to estimate in place of the given one: several if they fit equally well
    is_still: bool = False  # it takes echoes for still, which at a false speed may fit the given description as well

    def is_confirmed(self, gain: float, stated_gain: float) -> bool:
        """By the nats that the strongest echoes explain under both descriptions. Quick fits can tie to within 5%."""
        return gain > stated_gain * (0.95 if self.is_still else 1.05)

    def is_tidier(self, error: float, stated_error: float) -> bool:
        """By what plane waves leave of the cells. Another order leaves no target, so it must halve that."""
        return error <= stated_error * (2 if self.is_still else 1 if self.amended else 1 / 2)


def survey(likelihood: Likelihood, count: int) -> Survey:
    steering, period, fast = likelihood.steering, likelihood.period, likelihood.steering.fast
    samples = likelihood.reference if likelihood.readings.side is None else likelihood.expected_samples()
    bins = (
        samples[None, None]
        if fast is None
        else fast.compress(samples.to(torch.complex64) * _taper(fast), len(fast.sample))
    )
    bins = bins[: likelihood.radar.range_bins] if fast else bins
    power = abs_squared(bins).sum((1, 2, 3))
    is_peak = (power >= power.roll(1)) & (power >= power.roll(-1))
    if fast:
        is_peak[: math.ceil(LEAKAGE_CELLS)] = is_peak[-1] = False
    bins = bins[(power * is_peak).topk(max(1, min(count, int(is_peak.sum())))).indices].transpose(1, 2)
    dual = torch.linalg.pinv(steering.code).mT if steering.waveforms == 1 else steering.code.conj()
    per_alias = 8 * -(-bins.shape[-1] // period)
    spectra = torch.fft.fft(bins[:, likelihood.order.argsort().to(bins.device)] * dual.to(bins), period * per_alias)
    power = abs_squared(spectra).sum((1, 2))
    top, best = power.unflatten(1, (period, -1)).amax(1).max(1)
    slowest = (best + per_alias // 2) % per_alias - per_alias // 2
    columns = (slowest[:, None] + per_alias * torch.arange(period, device=best.device)) % power.shape[1]
    gains = spectra.take_along_dim(columns[:, None, None], 3).movedim(3, 1).to(steering.code)
    doppler = slowest * (bins.shape[-1] / power.shape[1])
    return Survey(gains, doppler, top / power.sort(1).values[:, power.shape[1] // 2].clamp_min(1e-30))


def _taper(fast: FastTime) -> Tensor:
    """A chirp's range sidelobes would hide the weaker echoes."""
    return ((math.pi / 2 * fast.band).cos().square() if fast.spectrum is None else 1 + 0 * fast.band).float()


def wiring_fault(capture: Capture, likelihood: Likelihood) -> Rewiring | None:
    radar = capture.radar
    if radar.receivers < 2 or radar.receivers * radar.transmitters < 4 or radar.pulses < radar.transmitters:
        return None
    found = survey(likelihood, SURVEYED_CELLS)
    is_echo = (found.contrast > 4) | (radar.pulses < 4 * radar.transmitters)
    if not is_echo.any() or torch.linalg.matrix_rank(likelihood.steering.code) < radar.transmitters * (
        likelihood.steering.waveforms == 1
    ):
        return None
    gains, is_still = found.gains[is_echo].cpu(), (found.doppler[is_echo] == 0).cpu()
    return _dead_transmitters(capture, likelihood, gains) or _miswired(capture, likelihood, gains, is_still)


def _dead_transmitters(capture: Capture, likelihood: Likelihood, gains: Tensor) -> Rewiring | None:
    by_alias, code = abs_squared(gains).sum(2), capture.radar.code
    # At a wrong alias BPM's echoes change places, and some are lost. Of equal ones the slowest is taken.
    total = by_alias.sum(2)
    alias = (total > PLANE_SHARE * total.amax(1, keepdim=True)).int().argmax(1)
    energy = by_alias.take_along_dim(alias[:, None, None], 1).sum((0, 1))
    is_heard = ((code != 0).cpu() & likelihood.present.any(0)).any(1)
    if not (dead := (energy < DEAD_GAIN**2 / 2 * energy.median().max(energy.mean())) & is_heard).any():
        return None
    amended = copy.copy(trial := _with_radar(capture, code=code * ~dead.to(code.device)[:, None]))
    # What is left of a weak transmitter's echo must not be taken for anything else.
    is_kept = ((amended.radar.code != 0).any(0) | (code == 0).all(0)).cpu()
    valid = capture.present if capture.valid is None or capture.valid.ndim < 3 else capture.valid.cpu()
    amended.valid = valid & (is_kept if valid.ndim == 2 else is_kept[:, None])
    return Rewiring(
        Finding(Fault.DEAD_TRANSMITTERS, evidence={"transmitter": dead.nonzero()[:, 0].tolist()}), trial, (amended,)
    )


def _miswired(capture: Capture, likelihood: Likelihood, gains: Tensor, is_still: Tensor) -> Rewiring | None:
    """Most cells must agree, since any one may hold several echoes."""
    axes, (receivers, transmitters) = likelihood.axes.only(DIRECTIONS), gains.shape[2:]
    unit = torch.nn.functional.normalize(gains[:, 0].flatten(1))
    is_new = ~(abs_squared(unit @ unit.mH) > 0.95).tril(-1).any(1)  # a range sidelobe only repeats a stronger cell
    gains, is_still = gains[is_new], is_still[is_new]
    if len(gains) < 2 or not axes.directions:
        return None
    grid = torch.stack(torch.meshgrid(axes.direction_grid(12 / axes.directions**2), indexing="ij")).flatten(1)
    grid = grid[:, grid.square().sum(0) <= 1]
    steering = likelihood.steering_on(axes).select(likelihood.order.argsort().to(likelihood.scale.device))
    waves = steering.pairs(grid.to(steering.pulse)).flatten(1).to("cpu", torch.complex64)
    phases = gains.sgn().to(torch.complex64)
    # Several things do not move at just the speed that looks like none.
    is_still = is_still & (is_still.sum() > min(2, max(1, len(is_still) / 2)))
    is_possible = ~(is_still[:, None] & (torch.arange(gains.shape[1], device="cpu") > 0))
    is_heard = gains.abs().amax((0, 1)) > 0

    def unexplained(cells: Tensor) -> Tensor:
        """(2,): the share of its power that one plane wave leaves, in all cells and in the better half."""
        power = abs_squared(cells.flatten(2) @ waves.mH).amax(2) * is_possible
        left = 1 - power.amax(1).sort(descending=True).values / is_heard.sum() ** 2
        return torch.stack([left.mean(), left[: len(cells) // 2 + 1].mean()]).clamp_min(1e-2)

    if (stated := unexplained(phases)).max() < (1 - PLANE_SHARE) / 2:
        return None
    signs = 1 - 2 * torch.eye(max(receivers, transmitters), device="cpu")
    orders = permutations(range(transmitters)) if transmitters < 5 else _turned(transmitters)
    options: list[tuple[str, int | tuple[int, ...], Tensor]] = [
        *(("transmitter", k, phases * signs[k, :transmitters]) for k in range(transmitters)[::-1]),
        *(("receiver", k, phases * signs[k, :receivers, None]) for k in range(receivers)),
        *(("transmitters", order, phases[..., order]) for order in orders),
        *(("receivers", order, phases[:, :, order]) for order in _turned(receivers)),
    ]
    left = torch.stack([unexplained(option[2]) for option in options])
    ratio = (left / stated).masked_fill(left > 1 - PLANE_SHARE, 1).amin(1).round(decimals=3)
    if ratio.min() > 1 / 3:
        return None
    what, which, _ = options[int(ratio.argmin())]
    if isinstance(which, tuple):
        side = "tx_positions" if what == "transmitters" else "rx_positions"
        return Rewiring(
            Finding(Fault.WRONG_ORDER, evidence={"side": what, "antennas": which}),
            _with_radar(capture, **{side: getattr(capture.radar, side)[[which.index(k) for k in sorted(which)]]}),
            is_still=bool(is_still.any()),
        )
    # On an even array another inverted antenna can fit as well, with every echo from another direction.
    ties = [k for (kind, k, _), own in zip(options, ratio, strict=True) if kind == what and own <= 1.5 * ratio.min()]
    ties = [which] if (transmitters if what == "transmitter" else receivers) == 2 else ties
    amended = tuple(_inverted(capture, what, k) for k in ties if isinstance(k, int))
    kind = Fault.INVERTED_TRANSMITTER if what == "transmitter" else Fault.INVERTED_RECEIVER
    return Rewiring(Finding(kind, evidence={"antennas": ties}), amended[0], amended, bool(is_still.any()))


def _inverted(capture: Capture, what: str, which: int) -> Capture:
    code, phases = capture.radar.code.clone(), capture.radar.rx_phases.clone()
    if what == "transmitter":
        code[which] *= -1
    else:
        phases[which] = wrap(phases[which] + math.pi)
    return _with_radar(capture, code=code, rx_phases=phases)


def _turned(count: int) -> list[tuple[int, ...]]:
    """The orders that start elsewhere, and the reverse."""
    return [*(tuple((k + first) % count for k in range(count)) for first in range(1, count)), tuple(range(count))[::-1]]


def _with_radar(capture: Capture, **fields: Tensor) -> Capture:
    other = copy.copy(capture)
    other.radar = copy.copy(capture.radar)
    vars(other.radar).update(fields)
    return other
