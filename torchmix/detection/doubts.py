"""What the residual says of each point: its noise floor, and whether something else explains it as well."""

import torch
from torch import Tensor

from torchmix.detection.detections import Detection
from torchmix.detection.growth import is_at_the_radar
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.floor import RAISED, local_floors
from torchmix.diagnosis.messages import (
    LEAKAGE_FINDING,
    UNEXPLAINED,
    colour_finding,
    raised_finding,
    sideband_finding,
    unexplained_finding,
)
from torchmix.diagnosis.residual import colours, ridges
from torchmix.diagnosis.sidebands import sidebands
from torchmix.fitting.distortions import LEAKAGE
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import LEAKAGE_CELLS
from torchmix.model.axes import RANGE_DOPPLER
from torchmix.model.finding import Finding


class Doubts:
    """Unless they are sought, the fit is taken at its word. `std` (axis, target) are its deviations."""

    def __init__(self, fit: Fit, thresholds: Thresholds, std: Tensor, is_sought: bool) -> None:
        self._fit, self._is_sought, self.findings = fit, is_sought, list[Finding]()
        self.floor, self._energy = local_floors(fit, fit.coords)
        self._reasons: list[tuple[str, Tensor]] = []
        if not is_sought:
            self.floor = torch.ones_like(self.floor)
            return

        def is_noise(level: Tensor) -> Tensor:
            return (fit.wald < level * thresholds.detection) & (level > 1)

        for name, shares in sidebands(fit, std).items():
            self._add(name, shares > 0, sideband_finding(name, shares))
        raised, unexplained = ridges(fit)
        if not raised:  # then the noise is nowhere lower, and only the fit itself has emptied the residual
            self.floor = self.floor.clamp_min(1)
        for colour in colours(fit):
            self.floor = torch.maximum(self.floor, colour.excess.to(self.floor))
            self._add(colour.name, is_noise(colour.excess), colour_finding(colour))
        if unexplained and not fit.is_cluttered:
            axes = fit.axes.only(RANGE_DOPPLER)
            is_in_line = torch.zeros_like(fit.wald, dtype=torch.bool)
            for line in (axes.only([name]) for name in axes.names):
                sites = line.taken(fit.coords, fit.axes), line.taken(unexplained.site, axes)
                is_in_line |= line.apart(*sites, thresholds.period)[:, 0] < 1.5
            self._add(UNEXPLAINED, is_in_line & (fit.wald < unexplained.nats), unexplained_finding(fit, unexplained))
        self._add(RAISED, is_noise(self.floor), raised_finding(fit, raised) if raised else None)

    def of_points(self, points: dict[int, Detection]) -> dict[int, Detection]:
        """For the fit's own targets, by their numbers."""
        names = [""] * len(points)
        for name, are_suspects in self._reasons[::-1]:
            for k in are_suspects.nonzero()[:, 0].tolist():
                names[k] = name
        named = [x._replace(reason=x.reason or name) for x, name in zip(points.values(), names, strict=True)]
        return dict(enumerate(self._floored(named, self._fit.coords, self.floor, self._energy, 0.5)))

    def of_others(self, found: list[Detection]) -> list[Detection]:
        """For the points that stand for clutter cells and clusters. Their error bars already hold their own rest."""
        if not found:
            return []
        coords = torch.stack([x.coords for x in found], 1)
        floor, energy = local_floors(self._fit, coords)
        return self._floored(found, coords, floor.clamp_min(1), energy, LEAKAGE_CELLS + 0.5)

    def _floored(
        self, found: list[Detection], coords: Tensor, floor: Tensor, energy: Tensor, reach: float
    ) -> list[Detection]:
        own = (is_at_the_radar(self._fit, coords, reach) & self._is_sought).tolist()
        self.findings += [LEAKAGE_FINDING] * any(own)
        return [
            x._replace(
                std=x.std * level**0.5, snr=abs(x.amplitude) ** 2 * nats / level, reason=LEAKAGE * is_own or x.reason
            )
            for x, level, nats, is_own in zip(found, floor.tolist(), energy.tolist(), own, strict=True)
        ]

    def _add(self, name: str, are_suspects: Tensor, finding: Finding | None) -> None:
        self._reasons.append((name, are_suspects))
        self.findings += [finding] if finding else []
