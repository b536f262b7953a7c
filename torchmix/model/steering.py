"""The signal model and its derivatives, for simulation, bounds, images and fits alike.

As a plane wave, a unit target's echo, its atom, is `exp(-2j pi x[m].e) s[n](e) exp(j n w)` at receiver m and pulse n,
where e holds the direction cosines, w is the Doppler and `s(e) = code^T exp(-2j pi tx_positions.e)`. `FastTime` adds
the factor over fast time, and `Paths` the phases that true path lengths add.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmix.model.axes import DELAY, DIRECTIONS, DOPPLER, RANGE_DOPPLER, Axes
from torchmix.model.factors import Factors
from torchmix.model.fast_time import FastTime
from torchmix.model.paths import EXACT, PLANE_WAVE, Paths, checked_propagation, interpolation
from torchmix.model.phases import phasor
from torchmix.model.radar import Radar
from torchmix.model.tensors import abs_squared, cast

_ROUNDING = 1e-10  # the relative error of an atom where no noise level asks for less


@dataclass(frozen=True)
class Steering:
    """A radar on one device and in one precision. Targets are given as (..., axis, target) coordinates."""

    axes: Axes
    tx_slope: Tensor  # (direction, tx) radians per unit of each direction cosine
    rx_slope: Tensor  # (direction, rx)
    rx_phases: Tensor  # (rx,)
    pulse: Tensor  # (pulse,) index of each pulse
    code: Tensor  # (tx, pulse) complex
    rx_gains: Tensor | None = None  # (..., 1, rx) complex, while a fit allows for errors of the channels
    tx_gains: Tensor | None = None  # (..., 1, tx)
    fast: FastTime | None = None
    paths: Paths | None = None
    mean_period: int = 0  # if the mean over the pulses has been removed: from each pulse in so many, by itself

    @classmethod
    def of(
        cls,
        radar: Radar,
        device: torch.device,
        dtype: torch.dtype,
        axes: Axes | None = None,
        propagation: str = PLANE_WAVE,
    ) -> "Steering":
        axes, fast = Axes.of(radar) if axes is None else axes, FastTime.of(radar, device, dtype)
        first = 0 if DIRECTIONS[0] in axes else 1
        tx, rx = (-2 * math.pi * side[first : first + axes.directions].double() for side in radar.antennas)
        return cls(
            axes,
            tx_slope=cast(tx, device, dtype),
            rx_slope=cast(rx, device, dtype),
            rx_phases=cast(radar.rx_phases, device, dtype),
            pulse=torch.arange(radar.pulses, device=device, dtype=dtype),
            code=radar.code.to(device, dtype.to_complex()),
            fast=fast,
            paths=Paths.of(radar, fast) if checked_propagation(propagation, radar) == EXACT and fast else None,
        )

    @property
    def propagation(self) -> str:
        return PLANE_WAVE if self.paths is None else EXACT

    @property
    def waveforms(self) -> int:
        return 1 if self.fast is None else self.fast.waveforms

    @property
    def fast_samples(self) -> int:
        return 1 if self.fast is None else len(self.fast.sample)

    @property
    def pulse_energy(self) -> float:
        return 1.0 if self.fast is None else self.fast.energy

    @cached_property
    def sample_power(self) -> float:
        """Of a unit target's echo, on average over all directions."""
        return float(abs_squared(self.code).sum(0).mean()) * self.pulse_energy / self.fast_samples

    def select(self, receivers: Tensor | slice) -> "Steering":
        paths = self.paths and replace(self.paths, rx=self.paths.rx[:, receivers])
        return replace(self, rx_slope=self.rx_slope[:, receivers], rx_phases=self.rx_phases[receivers], paths=paths)

    def with_gains(self, rx_gains: Tensor | None, tx_gains: Tensor | None) -> "Steering":
        other = copy.copy(self)  # with all that has been cached, which the gains do not touch
        vars(other).update(rx_gains=rx_gains, tx_gains=tx_gains, _plane_wave=self._plane_wave, _levers=self._levers)
        return other

    def centred(self) -> "Steering":
        """With phase measured from the middle of the arrays and of the frame, which decouples it from position."""
        fields = {name: getattr(self, name) for name in ("tx_slope", "rx_slope", "pulse")}
        middle = {name: values - values.mean(-1, keepdim=True) for name, values in fields.items()}
        return replace(self, **middle, fast=self.fast and self.fast.centred())

    def from_plane_wave(self, coords: Tensor, sign: int = 1) -> Tensor:
        """Of the targets that look like plane waves with these coordinates; with a `sign` of -1 the reverse."""
        if self.paths is None:
            return coords
        shift = sign * self.paths.parallax(self.axes, coords)
        return self.axes.confined(coords + torch.nn.functional.pad(shift, (0, 0, 0, len(self.axes) - shift.shape[-2])))

    def taken(self, coords: Tensor, source: "Steering") -> Tensor:
        """Coordinates under another model, as near as this one can express them."""
        if source.propagation == self.propagation:
            return coords
        return self.from_plane_wave(self.axes.taken(source.from_plane_wave(coords, -1), source.axes))

    def centre_phasor(self, coords: Tensor) -> Tensor:
        """The factor that turns an amplitude under this steering into one under `centred()`."""
        slope, doppler = self.tx_slope.mean(1) + self.rx_slope.mean(1), self.axes.get(coords, DOPPLER)
        phase = (coords[..., : len(slope), :] * slope[:, None]).sum(-2) + doppler * self.pulse.mean()
        if (fast := self.fast) is not None:
            turn = self.axes.get(coords, DELAY) * fast.chirp_sign if fast.turn is None else doppler * fast.pulse_share
            phase = phase + turn * fast.sample.mean()
        return phasor(phase)

    @cached_property
    def without_array(self) -> "Steering":
        """One antenna that sends and receives every pulse: what the echoes of all antenna pairs have in common."""
        none = self.tx_slope[:0, :1]
        return Steering(
            self.axes.only(RANGE_DOPPLER),
            none,
            none,
            self.rx_phases.new_zeros(1),
            self.pulse,
            self.code.new_ones(1, len(self.pulse)),
            fast=self.fast,
            paths=self.paths and self.paths.at_origin(),
            mean_period=self.mean_period,
        )

    def vectors(self, coords: Tensor) -> tuple[Tensor, Tensor]:
        """A plane wave's slow factor is their outer product: (..., target, rx) and (..., target, waveform, pulse)."""
        receive, transmit, rotation = self._phasors(coords)
        along = (transmit @ self.code)[..., None, :] if self.waveforms == 1 else transmit[..., None] * self.code
        return receive, along * rotation[..., None, :]

    def factors(
        self, coords: Tensor, slopes: bool = False, nodes: int | None = None, dtype: torch.dtype | None = None
    ) -> Factors:
        """The atoms, and if `slopes` their derivatives.

        Args:
            nodes: the number from `self.nodes`; by default ample.
            dtype: complex, for a lower precision than that of the phases.
        """
        axes, receivers, basis, excess = self.axes, len(self.rx_phases), None, {}
        receive, transmit, rotation = self._phasors(coords, dtype)
        receive = receive[..., None, :, None]
        transmit = transmit[..., None, :, None]
        rotation = rotation[..., None, None, :]
        # With one node, all that true paths add is across the array.
        if self.paths is not None and self.fast is not None and (nodes != 1 or not self.paths.is_at_origin):
            nodes = nodes or self.paths.nodes([_fastest(axes.get(coords, DOPPLER))], [_ROUNDING])[0]
            basis, excess = interpolation(self.fast, nodes), self.paths.excess(axes, coords, nodes, slopes)
            legs = phasor(excess[""], receive.dtype)
            receive, transmit = receive * legs[..., :receivers, :], transmit * legs[..., receivers:, :]
        across, code = receive[..., None, :, :], self.code.to(receive.dtype)

        def along(phasors: Tensor) -> Tensor:
            """(..., target, node, waveform, 1, pulse): what is sent with each waveform."""
            if self.waveforms == 1 and not excess:
                return ((phasors[..., 0, :, 0] @ code)[..., None, None, :] * rotation)[..., None, :]
            sent = phasors * code
            return ((sent if self.waveforms > 1 else sent.sum(-2, keepdim=True)) * rotation)[..., None, :]

        def slope(name: str) -> Tensor | None:
            by_rx, by_tx = self._levers.get(name, (None, None))
            if name in excess:
                legs = excess[name].to(slow.real) * 1j
                by_rx, by_tx = _sum(legs[..., :receivers, :], by_rx), _sum(legs[..., receivers:, :], by_tx)
            total = None if by_rx is None else slow * by_rx.to(slow.dtype)[..., None, :, :]
            return (
                total
                if total is None or by_tx is None
                else total.addcmul(across, along(transmit * by_tx.to(slow.dtype)))
            )

        slow, fast, delay_axis = across * along(transmit), None, None
        if self.fast is not None and DELAY in axes:
            fast = self.fast.factor(axes.get(coords, DOPPLER), axes.get(coords, DELAY), basis, slopes, dtype)
            delay_axis = axes.names.index(DELAY)
        by_axis = tuple(x if x is None else self.less_mean(x) for x in map(slope, axes.names)) if slopes else ()
        return Factors(self.less_mean(slow), by_axis, fast, delay_axis, receive, transmit, rotation)

    def less_mean(self, samples: Tensor) -> Tensor:
        """(..., pulse) as the capture holds them. Of this class, only `factors` does that by itself."""
        if not self.mean_period:
            return samples
        loops = samples.unflatten(-1, (-1, self.mean_period))
        return (loops - loops.mean(-2, keepdim=True)).flatten(-2)

    def pairs(self, coords: Tensor) -> Tensor:
        """(..., target, rx, tx): each antenna pair's gain at the middle of the band and of the frame."""
        receive, transmit, _ = self._phasors(coords)
        if self.paths is not None:
            middle = replace(self.paths, time=self.paths.time[:1] * 0).excess(self.axes, coords, 1, False)[""]
            legs = phasor(middle[..., 0, :, 0], receive.dtype)
            receive, transmit = receive * legs[..., : receive.shape[-1]], transmit * legs[..., receive.shape[-1] :]
        return receive[..., None] * transmit[..., None, :]

    def sent(self, gains: Tensor) -> Tensor:
        """(..., waveform, rx, pulse): the code as received through (..., rx, tx) gains."""
        code = self.code.to(gains)
        return (gains @ code)[..., None, :, :] if self.waveforms == 1 else gains.mT[..., None] * code[:, None]

    def by_pair(self, samples: Tensor) -> Tensor:
        """The adjoint of `sent`."""
        code = self.code.to(samples)
        return samples[..., 0, :, :] @ code.mH if self.waveforms == 1 else (samples * code.conj()[:, None]).sum(-1).mT

    def pair_gram(self, weights: Tensor) -> Tensor:
        """(rx, tx, tx): that of `sent` under (rx, pulse) weights, over a whole pulse."""
        gram = (self.code.conj() * weights[:, None] * self.pulse_energy) @ self.code.mT
        return gram if self.waveforms == 1 else torch.diag_embed(gram.diagonal(dim1=1, dim2=2))

    def nodes(self, coords: Tensor, error: Tensor) -> list[int]:
        """How many nodes of the band keep each (axis, target) atom's relative error under the (target,) one given."""
        if self.paths is None:
            return [1] * coords.shape[-1]
        return self.paths.nodes(self.axes.get(coords, DOPPLER).tolist(), error.clamp_min(_ROUNDING).tolist())

    def defocus(self) -> float:
        """The RMS phase by which a unit of Doppler changes an echo over fast time, beyond what a delay can."""
        within_pulse = 0 if self.fast is None or self.fast.turn is None else self.fast.pulse_share * self.fast_samples
        return math.hypot(within_pulse / math.sqrt(12), self.paths.migration(1) * math.pi / 6 if self.paths else 0)

    def overlaps(self, coords: Tensor, others: Tensor | None = None) -> Tensor:
        """(target, other) inner products of plane waves, or without `others` their (target,) energies."""

        def products(first: Tensor, second: Tensor) -> Tensor:
            return abs_squared(first).sum(-1) if others is None else first.conj() @ second.mT

        both = [coords, coords if others is None else others]
        across, along = zip(*map(self.vectors, both), strict=True)
        total = products(*across) * products(*(x.flatten(-2) for x in along))
        if (fast := self.fast) is None:
            return total
        shapes = (fast.factor(self.axes.get(x, DOPPLER), self.axes.get(x, DELAY)) for x in both)
        return total * products(*(x[0].flatten(1) for x in shapes)) / self.waveforms

    def echo(self, coords: Tensor, amplitude: Tensor) -> Tensor:
        """The noise-free samples, (..., rx, pulse), or for a raw frame (..., rx, pulse, fast)."""
        if self.fast is None:
            across, along = self.vectors(coords)
            return (across * amplitude[..., None]).mT @ along[..., 0, :]
        return self.factors(coords).echo(amplitude).unflatten(-2, (-1, len(self.pulse)))

    def jacobian(self, factors: Factors, amplitude: Tensor, rows: slice = slice(None)) -> Tensor:
        """(..., parameter, row, fast): the echo's derivatives by each axis, then by real and by imaginary parts."""
        blocks = factors.jacobian(amplitude, rows)
        if self.fast is not None and self.fast.turn is not None and DOPPLER in self.axes:
            axis = self.axes.names.index(DOPPLER)
            blocks[axis] = blocks[axis] + blocks[-2] * (amplitude[..., None, None] * self.fast.turn)
        return torch.cat(blocks, -3)

    def _phasors(self, coords: Tensor, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """A plane wave's (..., target, rx), (..., target, tx) and (..., target, pulse), without the code."""
        levers, phases = self._plane_wave
        for values, lever in zip(coords.unsqueeze(-1).unbind(-3), levers, strict=False):
            phases = torch.addcmul(phases, values, lever)
        phasors = phasor(phases if levers else phases.expand(*coords.shape[:-2], coords.shape[-1], -1), dtype)
        receive, transmit, rotation = phasors.split_with_sizes([len(self.rx_phases), *self.code.shape], -1)
        if self.rx_gains is not None and self.tx_gains is not None:
            receive, transmit = receive * self.rx_gains.to(receive), transmit * self.tx_gains.to(receive)
        return receive, transmit, rotation

    @cached_property
    def _plane_wave(self) -> tuple[list[Tensor], Tensor]:
        """Over (rx + tx + pulse): what multiplies each direction and the Doppler in the phase, and the rest of it."""
        pad, antennas = torch.nn.functional.pad, len(self.rx_phases) + len(self.code)
        levers = list(pad(torch.cat([self.rx_slope, self.tx_slope], 1), (0, len(self.pulse))))
        levers += [pad(self.pulse, (antennas, 0))] * (DOPPLER in self.axes)
        return levers, pad(self.rx_phases, (0, len(self.code) + len(self.pulse)))

    @cached_property
    def _levers(self) -> dict[str, tuple[Tensor, Tensor | None]]:
        """By axis: a plane wave's logarithmic derivatives, on the receiving and on the sending side."""
        sides = zip(self.axes.names, 1j * self.rx_slope[..., None], 1j * self.tx_slope[..., None], strict=False)
        return {name: (rx, tx) for name, rx, tx in sides} | {DOPPLER: (1j * self.pulse[None], None)}


def _sum(first: Tensor, second: Tensor | None) -> Tensor:
    return first if second is None else first + second.to(first)


def _fastest(doppler: Tensor) -> float:
    return math.pi if doppler.is_meta or not doppler.numel() else float(doppler.detach().abs().max())
