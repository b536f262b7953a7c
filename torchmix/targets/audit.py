"""Changes to a fit that its Doppler lines suggest: a diffuse line in place of points, or points in place of others."""

import math
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.faults.evidence import MARGIN
from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import DiffuseLine, Flaw
from torchmix.targets.order import RULED_OUT
from torchmix.targets.sources import Sources

_MOST_POINTS = 8  # that are tried in place of a diffuse line
_MOST_CHANNELS = 256  # of a line that is fitted as a whole; a larger one is left to points


class Edit(NamedTuple):
    """Sources to take out of a fit, and others to put in."""

    points: list[int]
    lines: list[DiffuseLine]
    place: Tensor
    amplitude: Tensor
    new_lines: list[DiffuseLine]

    @classmethod
    def of(cls, fit: Fit, **changes: Any) -> "Edit":
        return cls([], [], fit.point.place[:, :0], fit.point.amplitude[:0], [])._replace(**changes)

    @staticmethod
    def applied(fit: Fit, edits: Iterable["Edit"]) -> tuple[list[Flaw], tuple[Tensor, Tensor]]:
        """The flaws and the targets after them all. One that touches what an earlier one took out is passed over."""
        gone: set[int | Flaw] = set()
        done = []
        for edit in edits:
            if not gone & {*edit.points, *edit.lines}:
                gone.update(edit.points, edit.lines)
                done.append(edit)
        kept = [k for k in range(fit.order) if k not in gone]
        flaws = [flaw for flaw in fit.fitter.flaws if flaw not in gone] + [
            line for edit in done for line in edit.new_lines
        ]
        place = torch.cat([fit.point.place[:, kept], *(edit.place for edit in done)], 1)
        return flaws, (place, torch.cat([fit.point.amplitude[kept], *(edit.amplitude for edit in done)]))

    def refit(self, fit: Fit) -> Fit:
        flaws, targets = self.applied(fit, [self])
        return fit.fitter.changed(fit, flaws=flaws, targets=targets)


class Audit(Sources):
    def filling(self, place: Tensor) -> tuple[float, Callable[[], Edit]]:
        """The evidence for a diffuse rest on the line through an (axis,) place, and how to fit it."""
        fit, space, site = self._fit, self._space, self._site_of(place)
        rest = space.project(self._samples(self._ranking[:0], site), site[0])
        nothing = space.peel(rest, rest[None][:0])[0]
        fits = 2 < space.size <= _MOST_CHANNELS and 2 * (len(fit.parameters) + 2 * space.size) < fit.readings
        return nothing.cost_without_rest - nothing.cost - MARGIN if fits else 0, lambda: self._filled(
            site, nothing.level
        )

    def additions(self, places: Tensor, amplitudes: Tensor) -> list[Edit]:
        """For each of many candidates: itself, or its whole line if no few plane waves explain that."""
        self._prepare_views(self._site_of(places.mT))
        return [
            self._line_in_place_of(place) or Edit.of(self._fit, place=place[:, None], amplitude=amplitude[None])
            for place, amplitude in zip(places.mT, amplitudes, strict=True)
        ]

    def replacements(
        self, only_last: bool = False, margin: float = 0.0, settled: Container[Flaw] = ()
    ) -> Iterator[Edit]:
        """Fewer or better points in place of a line's sources. They must promise to be `margin` nats better.

        A diffuse line that is `settled` is passed over, unless it has company.
        """
        fit = self._fit
        for line in self._lines([len(self._sites) - 1] if only_last else self._ranking, least=2):
            points = line.members[line.members < fit.order].tolist()
            lines = [flaw for k, flaw in enumerate(self._diffuse, fit.order) if k in line.members]
            if len(line.members) == 1 and lines[0] in settled:
                continue
            if len(points) > 2 and fit.fitter.likelihood.readings.floor is not None:  # they may explain wrong bits
                yield Edit.of(fit, points=points[1:])
            most = min(_MOST_POINTS if lines else len(points), self._space.size // 2)
            options = list(self._space.explain(line.vector, most, thorough=bool(lines) or len(points) > 2))
            best = min(options, key=lambda option: option.cost_without_rest)
            diffuse = min(line.diffuse, *(option.cost for option in options))
            if best.cost_without_rest + margin < min(line.cost - 1, diffuse + RULED_OUT):
                yield Edit(points, lines, *self._targets(best, line.site), [])

    def _line_in_place_of(self, place: Tensor) -> Edit | None:
        space, site = self._space, self._site_of(place)
        if not 2 < space.size <= _MOST_CHANNELS:
            return None
        own, residual = self._own_points(site), self._residual(site)
        rest = space.project(residual, site[0])
        # Other targets at this range are not yet fitted, and count as noise.
        unit, margin = space.noise_beside(residual, rest) ** 0.5, max(RULED_OUT - 2 * math.log1p(len(self._diffuse)), 0)
        vector = (rest + space.project(self._echoes_at(own, site).sum(0), site[0])) / unit
        wave = space.project(
            self._fit.local.echo.steering.atoms(*place[:2, None]).numpy(force=True) * space.weights, site[0]
        )
        nothing, one = space.peel(rest / unit, wave)
        # Errors of the channels must not pass for clutter, so at first sight a point does unless that is absurd.
        is_first = not len(own) and margin > 0 and one.level < nothing.level / 4
        if is_first or one.cost_without_rest < min(one.cost, nothing.cost) + margin:
            return None
        options = [
            *space.explain(vector, min(_MOST_POINTS // 2, space.size // 2), thorough=margin > 0),
            space.peel(vector, wave[:0])[0],
        ]
        best = min(options, key=lambda option: option.cost_without_rest)
        if best.cost_without_rest < min(option.cost for option in options) + margin:
            new, amplitude = self._targets(best, site)
            return Edit(own.tolist(), [], new, amplitude * unit, []) if len(own) else None
        return self._filled(site, 1 + (nothing.level - 1) * unit**2, rest)

    def _own_points(self, site: np.ndarray) -> np.ndarray:
        members = self._members(site, 1 / 4)
        return members[members < self._fit.order]

    def _filled(self, site: np.ndarray, level: float, rest: np.ndarray | int = 0) -> Edit:
        """Points at nearly the same site become part of the line, whose gains are expected to be theirs."""
        fit, space, own = self._fit, self._space, self._own_points(site)
        vector = space.project(self._echoes_at(own, site).sum(0), site[0]) + rest
        if len(own) and not np.ndim(rest):
            site = self._sites[own[0]]
            vector = space.project(self._echoes_at(own, site).sum(0), site[0])
        price = self._prior.isolated + 1.5 * (fit.strength[own] / self._prior.isolated).clamp_min(1).log()
        place, cell = (fit.parameters.new_tensor(x) for x in (np.r_[0, site], fit.fitter.cell))
        channels = fit.point.amplitude.new_tensor(space.channels(vector))
        line = DiffuseLine(fit.fitter.steering, place, cell, channels, space.spread(level), float(price.sum()))
        return Edit.of(fit, points=own.tolist(), new_lines=[line])
