"""Doppler lines: whether the echo at one Doppler is the few plane waves that the fit makes of it.

Whatever the channels' errors, the near field or the clutter, the echoes at one Doppler span only tx x rx dimensions,
and with a periodic code the aliased Dopplers span the same ones. Enough points fill that space whatever it holds. So
the points are weighed against fewer waves plus a *diffuse* rest, a random gain for each pair of antennas. Costs are
minus the logarithm of an explanation's evidence, in nats.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchmix.model.steering import Steering

_LEVELS = np.logspace(0, 14, 57)  # of a diffuse rest over the noise, in the best-seen dimension
_POLISHING_STEPS = 6


class Explanation(NamedTuple):
    cost: float
    level: float  # the diffuse rest and the noise, over the noise
    alias: np.ndarray
    sine: np.ndarray
    amplitude: np.ndarray
    cost_without_rest: float


class LineSpace:
    """The channels at any Doppler, whitened so that the noise is 1 in each and an energy is a number of nats.

    Args:
        weights: (rx, pulse) nats that a unit change of each sample costs.
    """

    def __init__(self, steering: Steering, weights: Tensor, period: int, cell: float) -> None:
        self._rx_slope, self._tx_slope, self.pulse, self._code, self.weights = (
            _array(x) for x in (steering.rx_slope, steering.tx_slope, steering.pulse, steering.code, weights)
        )
        self._rx_gains = np.exp(1j * _array(steering.rx_phases)) * (
            1 if steering.rx_gains is None else _array(steering.rx_gains)[0]
        )
        self.period, self._cell = period, cell
        power, vectors = np.linalg.eigh((self._code.conj() * self.weights[:, None]) @ self._code.T)
        self._kept = power > 1e-9 * power.max()
        scale = np.where(self._kept, power, np.inf) ** -0.5
        self._basis = scale[..., None] * (vectors.conj().swapaxes(1, 2) @ self._code.conj())  # (rx, dimension, pulse)
        self._best_power, self._power = power.max(), power[self._kept] / power.max()
        self.size = len(self._power)
        turns = np.exp(2j * math.pi * np.arange(period)[:, None] * self.pulse / period)
        self._channels = (
            self._basis * self.weights[:, None] * turns[:, None, None]
        ) @ self._code.T  # (alias, rx, dimension, tx)

    def project(self, weighted: np.ndarray, doppler: np.ndarray | float) -> np.ndarray:
        """(..., rx, pulse) samples, times their weights, to (..., dimension) at the (...) Dopplers."""
        turned = weighted * np.exp(-1j * np.asarray(doppler)[..., None, None] * self.pulse)
        return (self._basis @ turned[..., None])[..., 0][..., self._kept]

    def restore(self, line: np.ndarray, doppler: float) -> np.ndarray:
        """The weighted samples that lie on the line and project to `line`."""
        full = np.zeros(self._kept.shape, complex)
        full[self._kept] = line
        return (full[:, None] @ self._basis.conj())[:, 0] * np.exp(1j * doppler * self.pulse) * self.weights

    def channels(self, line: np.ndarray) -> np.ndarray:
        """The (rx, tx) gains that give `line` at its own Doppler."""
        full = np.zeros(self._kept.shape, complex)
        full[self._kept] = line
        return (np.linalg.pinv(self._channels[0], 1e-4) @ full[..., None])[..., 0]

    def spread(self, level: float) -> float:
        """The deviation of the gains in a diffuse rest of this level."""
        return math.sqrt((level - 1) / self._best_power)

    def noise_beside(self, weighted: np.ndarray, line: np.ndarray) -> float:
        """The most that white noise can put into the line's best dimension, judged by what is off the line."""
        seen, off_line = self.weights > 0, 1 - self.weights * _energy(self._basis.swapaxes(1, 2))
        count = max(seen.sum() - self.size, 1)
        excess = (abs(weighted[seen]) ** 2 / self.weights[seen]).sum() - _energy(line) - count + 2 * math.sqrt(count)
        return 1 + max(excess, 0) * self.weights.max() / max((self.weights * off_line).sum(), 1e-9 * self.weights.max())

    def peel(self, line: np.ndarray, waves: np.ndarray) -> list[Explanation]:
        """By none, one, two and so on of the given (wave, dimension) echoes, taken in their order."""
        amplitudes = [_least_squares(waves[None, :count], line)[0] for count in range(len(waves) + 1)]
        none = np.zeros((1, 0), int)
        return [next(self._explanations(line, waves[None, : len(a)], a[None], none, none)) for a in amplitudes]

    def explain(self, line: np.ndarray, most: int, level: float = 1.0, thorough: bool = False) -> Iterator[Explanation]:
        """By up to `most` plane waves that share an alias, for each alias and count, added greedily.

        The waves are fitted as if a diffuse rest of this `level` were noise. If `thorough`, the first is tried at each
        alias's three highest peaks, and the others also in any alias.
        """
        soft = self._softening(level)
        atoms = self._atoms * soft
        energy = _energy(atoms)
        score = abs(atoms.conj() @ (line * soft)) ** 2 / (energy + 1e-30)
        first = np.argsort(-score * _is_peak(score), axis=1)[:, : 3 if thorough else 1]
        alias, sine = np.arange(self.period).repeat(first.shape[1])[:, None], self._grid[first].reshape(-1, 1)
        allowed = alias == np.arange(self.period)
        if thorough and self.period > 1:
            alias, sine, allowed = np.r_[alias, alias], np.r_[sine, sine], np.r_[allowed, np.ones_like(allowed)]
        atoms, energy, allowed = atoms.reshape(-1, self.size), energy.ravel(), allowed.repeat(len(self._grid), 1)
        for count in range(1, most + 1):
            sine = self._polished(line, alias, sine, soft)
            waves = self._waves(alias, sine)[0]
            amplitude = _least_squares(waves * soft, line * soft)
            yield from self._explanations(line, waves, amplitude, alias, sine)
            if count < most:
                span, rest = (
                    np.linalg.qr((waves * soft).swapaxes(1, 2))[0],
                    (line - (amplitude[:, None] @ waves)[:, 0]) * soft,
                )
                score = abs(rest.conj() @ atoms.T) ** 2 / (1.001 * energy - _energy(atoms @ span.conj()) + 1e-30)
                row, column = np.divmod((score * allowed).argmax(1), len(self._grid))
                alias, sine = np.c_[alias, row], np.c_[sine, self._grid[column]]

    def rival_places(
        self, line: np.ndarray, explanation: Explanation, nats: float
    ) -> Iterator[list[tuple[int, float]]]:
        """For each wave, the other (alias, sine) peaks that explain its part of the line to within `nats`."""
        soft, sine = self._softening(explanation.level), explanation.sine
        waves = self._waves(explanation.alias, sine)[0] * soft
        rest, atoms = line * soft - explanation.amplitude @ waves, self._atoms * soft
        for own, wave, amplitude in zip(sine, waves, explanation.amplitude, strict=True):
            score = abs(atoms.conj() @ (rest + amplitude * wave)) ** 2 / (_energy(atoms) + 1e-30)
            peak = _is_peak(score) & (score > abs(amplitude) ** 2 * _energy(wave) - nats)
            peak[explanation.alias[0]] &= abs(self._grid - own) > self._cell
            places = np.argwhere(peak)[np.argsort(-score[peak])]
            yield [(int(alias), float(self._grid[column])) for alias, column in places]

    def deviations(self, explanation: Explanation) -> tuple[np.ndarray, np.ndarray]:
        """Each wave's standard deviation of sine and its energy, with the diffuse rest as noise."""
        soft = self._softening(explanation.level)
        waves, slopes = (x * soft for x in self._waves(explanation.alias, explanation.sine))
        slopes = slopes * explanation.amplitude[:, None]
        novel = slopes - _least_squares(waves[None], slopes) @ waves
        information = 2 * (novel.conj() @ novel.T).real + 0.1 * np.eye(len(waves))
        return np.linalg.inv(information).diagonal() ** 0.5, abs(explanation.amplitude) ** 2 * _energy(waves)

    @cached_property
    def _grid(self) -> np.ndarray:
        return np.linspace(-1, 1, 2 * math.ceil(6 / self._cell) + 1)

    @cached_property
    def _atoms(self) -> np.ndarray:
        return self._waves(*np.meshgrid(np.arange(self.period), self._grid, indexing="ij"))[0]

    def _softening(self, level: float) -> np.ndarray:
        return (1 + (level - 1) * self._power) ** -0.5

    def _waves(self, alias: np.ndarray, sine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., dimension) plane waves at the (...) aliases and sines, and their derivatives."""
        transmit = np.exp(1j * self._tx_slope * sine[..., None])
        across = (self._rx_gains * np.exp(1j * self._rx_slope * sine[..., None]))[..., None]
        both = (
            np.stack([transmit, transmit * self._tx_slope]).reshape(2, -1, len(self._tx_slope))
            @ self._channels.reshape(-1, len(self._tx_slope)).T
        )
        both = both.reshape(2, -1, *self._channels.shape[:3])[:, np.arange(alias.size), alias.ravel()]
        waves, slopes = across * both.reshape(2, *sine.shape, *self._kept.shape)
        return waves[..., self._kept], 1j * (self._rx_slope[:, None] * waves + slopes)[..., self._kept]

    def _polished(self, line: np.ndarray, alias: np.ndarray, sine: np.ndarray, soft: np.ndarray) -> np.ndarray:
        count, line = sine.shape[1], line * soft
        for _ in range(_POLISHING_STEPS):
            waves, slopes = (x * soft for x in self._waves(alias, sine))
            amplitude = _least_squares(waves, line)
            rows = np.concatenate([slopes * amplitude[..., None], waves, 1j * waves], 1)
            rest = np.ascontiguousarray(line - (amplitude[:, None] @ waves)[:, 0])
            step = _least_squares(np.ascontiguousarray(rows).view(float), rest.view(float))[:, :count]
            sine = (sine + step.clip(-self._cell / 4, self._cell / 4)).clip(-1, 1)
            if abs(step).max() < 1e-3 * self._cell:
                break
        return sine

    def _explanations(
        self, line: np.ndarray, waves: np.ndarray, amplitude: np.ndarray, alias: np.ndarray, sine: np.ndarray
    ) -> Iterator[Explanation]:
        """One for each of a batch of (wave, dimension) waves."""
        # A wave has three real parameters, each known to one part in the root of its energy, and any of the cells.
        energy = abs(amplitude) ** 2 * _energy(waves)
        occam = (1.5 * (1 + np.log1p(energy)) + math.log(2 * self.period / self._cell)).sum(1)
        rest, share = abs(line - (amplitude[:, None] @ waves)[:, 0]) ** 2, max(1 - 1.5 * waves.shape[1] / self.size, 0)
        precision, log_det = self._diffuse_terms
        costs = occam[:, None] + share * log_det + rest @ precision.T if share else np.full((len(rest), 1), math.inf)
        return map(Explanation, costs.min(1), 1 + _LEVELS[costs.argmin(1)], alias, sine, amplitude, occam + rest.sum(1))

    @cached_property
    def _diffuse_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The (level, dimension) precisions of a diffuse rest and the noise, and their (level,) log-determinants."""
        variance = 1 + _LEVELS[:, None] * self._power
        return 1 / variance, np.log(variance).sum(1)


def _least_squares(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The weights (batch, row) with which the (batch, row, entry) rows sum to (batch, entry)."""
    conjugate = rows.conj()
    gram = conjugate @ rows.swapaxes(1, 2)
    diagonal = np.einsum("bii->bi", gram)
    diagonal += 1e-10 * diagonal.real + 1e-30
    return np.linalg.solve(gram, conjugate @ wanted[..., None])[..., 0]


def _is_peak(score: np.ndarray) -> np.ndarray:
    padded = np.pad(score, ((0, 0), (1, 1)))
    return (score > padded[:, :-2]) & (score >= padded[:, 2:])


def _energy(vectors: np.ndarray) -> np.ndarray:
    return (vectors.real**2 + vectors.imag**2).sum(-1)


def _array(tensor: Tensor) -> np.ndarray:
    values = tensor.numpy(force=True)
    return values.astype(complex if np.iscomplexobj(values) else float)
