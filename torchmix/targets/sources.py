"""A fit's echo as points and diffuse lines, seen one Doppler line at a time."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.fitter import SLACK
from torchmix.fitting.flaws import DiffuseLine
from torchmix.model.steering import slowest_alias
from torchmix.targets.lines import Explanation, LineSpace
from torchmix.targets.order import Prior
from torchmix.targets.raw_search import views
from torchmix.targets.spots import CROWDED_CELLS


class Line(NamedTuple):
    members: np.ndarray  # sources, strongest first
    site: np.ndarray
    vector: np.ndarray
    cost: float  # of the members as points
    diffuse: float  # of some of them and a diffuse rest
    fewer: float  # likewise, but not of all


class Sources:
    """The *sources* of a fit are its points and then its diffuse lines.

    A *site* is a place without its sine: the slowest alias of the Doppler and, in a raw frame, the delay.
    """

    def __init__(self, fit: Fit, prior: Prior) -> None:
        local, (place, amplitude) = fit.local, fit.point[:2]
        self._fit, self._prior, self._fast = fit, prior, fit.fitter.steering.fast
        weights = local.weights * (1 if self._fast is None else self._fast.energy)
        self._space = LineSpace(local.echo.steering, weights, prior.period, fit.fitter.cell[0])
        self._cell = np.array(fit.fitter.cell[1:])
        self._span = 2 * math.pi / np.array([prior.period, 1])[: len(self._cell)]
        self._diffuse, places = diffuse_lines(fit), source_places(fit)
        echoes = [local.echo.steering.atoms(*place[:2]) * amplitude[:, None, None]]
        echoes += [line.offset(errors)[None] for line, errors in self._diffuse.items()]
        self._echoes = (torch.cat(echoes) * weights).numpy(force=True)
        self._factors = None if self._fast is None else self._fast.factor(*places[1:]).numpy(force=True)
        self._sites = self._folded(places[1:].mT.numpy(force=True).astype(float))
        self._views: dict[bytes, np.ndarray] = {}
        self._ranking = np.argsort(-(abs(self._echoes) ** 2).sum((1, 2)))

    def _lines(self, leaders: Iterable[int], least: int = 1) -> Iterator[Line]:
        """Those with a diffuse source, or with at least so many points."""
        done = np.full(len(self._ranking), self._space.size < 3)  # any echo is one wave in two dimensions
        leaders = list(leaders)
        crowded = (self._cells_from(self._sites[leaders, None], self._sites) < CROWDED_CELLS).sum(1) >= least
        self._prepare_views(self._sites[leaders][crowded | (np.array(leaders) >= self._fit.order)])
        for leader in leaders:
            if done[leader]:
                continue
            site = self._sites[leader]
            members = self._members(site)
            done[members], are_points = True, members.max() < self._fit.order
            if len(members) >= least or not are_points:
                waves = self._space.project(self._echoes_at(members, site), site[0])
                vector = waves.sum(0) + self._space.project(self._residual(site), site[0])
                peeled = self._space.peel(vector, waves[: math.ceil(self._space.size / 1.5) * are_points])
                cost = min(explanation.cost_without_rest for explanation in peeled) if are_points else math.inf
                diffuse = [explanation.cost for explanation in peeled]
                yield Line(members, site, vector, cost, min(diffuse), min(diffuse[: len(members)]))

    def _samples(self, members: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Weighted (rx, pulse): what the fit leaves at a site's delay, and the echo of some sources there."""
        return self._residual(site) + self._echoes_at(members, site).sum(0)

    def _residual(self, site: np.ndarray) -> np.ndarray:
        if self._fast is None:
            return self._fit.local.residual.numpy(force=True)
        if site.tobytes() not in self._views:
            self._prepare_views(site[None])
        return self._views[site.tobytes()]

    def _prepare_views(self, sites: np.ndarray) -> None:
        """Many sites take one pass over a raw frame's residual, as one site does."""
        if self._fast is not None and len(sites):
            place = self._fit.parameters.new_tensor(np.pad(sites.T, ((1, 0), (0, 0))))
            self._views |= zip(
                (site.tobytes() for site in sites), views(self._fit, place).numpy(force=True), strict=True
            )

    def _echoes_at(self, members: np.ndarray, site: np.ndarray) -> np.ndarray:
        if self._fast is None or self._factors is None:
            return self._echoes[members]
        overlap = self._factors[members] @ self._factor(site).numpy(force=True).conj() / self._fast.energy
        return self._echoes[members] * overlap[:, None, None]

    def _factor(self, site: np.ndarray) -> Tensor:
        assert self._fast is not None
        return self._fast.factor(*self._fit.parameters.new_tensor(site[:, None]))[0]

    def _members(self, site: np.ndarray, cells: float = CROWDED_CELLS) -> np.ndarray:
        return self._ranking[self._cells_from(site, self._sites[self._ranking]) < cells]

    def _add_source(self, echo: np.ndarray, site: np.ndarray) -> int:
        self._echoes, self._sites = np.r_[self._echoes, echo[None]], np.r_[self._sites, site[None]]
        if self._factors is not None:
            self._factors = np.r_[self._factors, self._factor(site).numpy(force=True)[None]]
        return len(self._sites) - 1

    def _targets(self, explanation: Explanation, site: np.ndarray) -> tuple[Tensor, Tensor]:
        """Its places, with Dopplers within +-pi, and its amplitudes."""
        doppler = site[0] + explanation.alias * self._span[0]
        turns = 2 * math.pi * np.round(doppler / (2 * math.pi))
        place = np.stack([explanation.sine, doppler - turns, *(delay + 0 * doppler for delay in site[1:])])
        amplitude = explanation.amplitude * np.exp(1j * turns * self._space.pulse[0])
        return self._fit.point.place.new_tensor(place), self._fit.point.amplitude.new_tensor(amplitude)

    def _site_of(self, place: Tensor) -> np.ndarray:
        return self._folded(place[..., 1:].numpy(force=True).astype(float))

    def _folded(self, sites: np.ndarray) -> np.ndarray:
        """With the Doppler at its slowest alias. The delay stays, since half a turn of it may change a sign."""
        doppler = slowest_alias(torch.from_numpy(sites[..., :1]), self._prior.period).numpy()
        return np.concatenate([doppler, sites[..., 1:]], -1)

    def _cells_from(self, site: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (abs((site - others + self._span / 2) % self._span - self._span / 2) / self._cell).max(-1)


def diffuse_lines(fit: Fit) -> dict[DiffuseLine, Tensor]:
    return {flaw: errors for flaw, errors in fit.fitter.errors_of(fit.point).items() if isinstance(flaw, DiffuseLine)}


def is_cluttered(fit: Fit) -> bool:
    """Whether the scene is known not to be points. Long searches for the best points are then wasted.

    Signs of that are a diffuse line, four points in one cell, or several close pairs: two where the radar has a flaw,
    and else three that make a third of the points.
    """
    if any(isinstance(flaw, DiffuseLine) for flaw in fit.fitter.flaws):
        return True
    if fit.order < 4:
        return False
    crowds = (fit.fitter.cells_apart(fit.point.place, fit.point.place) < CROWDED_CELLS).sum(1)
    return bool(crowds.max() > 3 or (crowds > 1).sum() > (3 if fit.fitter.flaws else max(4, fit.order / 3)))


def leeway(fit: Fit) -> float:
    """The nats that a refit may leave ungained."""
    return SLACK * len(fit.parameters) * is_cluttered(fit)


def source_places(fit: Fit) -> Tensor:
    """(axis, source), with a sine of zero for diffuse lines."""
    lines = [
        torch.nn.functional.pad(line.place(errors), (1, 0))[:, None] for line, errors in diffuse_lines(fit).items()
    ]
    return torch.cat([fit.point.place, *lines], 1)


def is_on_a_line(fit: Fit, prior: Prior, place: Tensor) -> bool:
    apart = slowest_alias(source_places(fit)[1] - place[1], prior.period).abs()
    return bool((apart < CROWDED_CELLS * fit.fitter.cell[1]).any())
