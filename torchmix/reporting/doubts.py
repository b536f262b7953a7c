"""What the residual says of each point: its noise floor, and whether something else explains it as well."""

import math

import torch
from torch import Tensor

from torchmix.detection.detector import is_crowded
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.residual import colours, ridges
from torchmix.diagnosis.sidebands import sidebands
from torchmix.fitting.fit import Fit
from torchmix.fitting.floor import local_floors
from torchmix.fitting.places import is_at_the_radar
from torchmix.fitting.settings import LEAKAGE_CELLS
from torchmix.model.axes import RANGE_DOPPLER
from torchmix.model.finding import Fault, Finding
from torchmix.reporting.detections import Detection


class Doubts:
    """Unless they are sought, the fit is taken at its word. `std` (axis, target) are its deviations."""

    def __init__(self, fit: Fit, thresholds: Thresholds, std: Tensor, is_sought: bool) -> None:
        self._fit, self._is_sought, self.findings = fit, is_sought, list[Finding]()
        self.floor, self._energy = local_floors(fit, fit.coords)
        self._reasons: list[tuple[Fault, Tensor]] = []
        if not is_sought:
            self.floor = torch.ones_like(self.floor)
            return

        def is_noise(level: Tensor) -> Tensor:
            return (fit.wald < level * thresholds.detection) & (level > 1)

        for kind, shares in ({} if is_crowded(fit) else sidebands(fit, std)).items():
            finding = Finding(kind, -10 * math.log10(shares.max()), {"points": int(shares.count_nonzero())})
            self._add(finding, shares > 0)
        raised, unexplained = ridges(fit)
        if not raised:  # then the noise is nowhere lower, and only the fit itself has emptied the residual
            self.floor = self.floor.clamp_min(1)
        for colour in colours(fit):
            self.floor = torch.maximum(self.floor, colour.excess.to(self.floor))
            self._add(colour.finding, is_noise(colour.excess))
        if unexplained and not is_crowded(fit):
            axes = fit.axes.only(RANGE_DOPPLER)
            is_in_line = torch.zeros_like(fit.wald, dtype=torch.bool)
            for line in (axes.only([name]) for name in axes.names):
                sites = line.taken(fit.coords, fit.axes), line.taken(unexplained.site, axes)
                is_in_line |= line.apart(*sites, thresholds.period)[:, 0] < 1.5
            self._add(unexplained.finding, is_in_line & (fit.wald < unexplained.nats))
        self._reasons.append((Fault.RAISED_FLOOR, is_noise(self.floor)))
        self.findings += [raised.finding] if raised else []

    def of_points(self, points: dict[int, Detection]) -> dict[int, Detection]:
        """For the fit's own targets, by their numbers."""
        names = [""] * len(points)
        for name, are_suspects in self._reasons[::-1]:
            for k in are_suspects.nonzero()[:, 0].tolist():
                names[k] = name.value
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
        if leaks := [abs(x.amplitude) for x, is_own in zip(found, own, strict=True) if is_own]:
            self.findings.append(Finding(Fault.LEAKAGE, max(leaks) * float(self._fit.likelihood.scale)))
        return [
            x._replace(
                std=x.std * level**0.5,
                snr=abs(x.amplitude) ** 2 * nats / level,
                reason=Fault.LEAKAGE.value * is_own or x.reason,
            )
            for x, level, nats, is_own in zip(found, floor.tolist(), energy.tolist(), own, strict=True)
        ]

    def _add(self, finding: Finding, are_suspects: Tensor) -> None:
        self._reasons.append((finding.kind, are_suspects))
        self.findings.append(finding)
