"""How far the array is from its description, measured by what one plane wave leaves of the frame's cleanest cells."""

import math
from functools import cached_property

import torch
from scipy.special import gammainccinv
from torch import Tensor

from torchmix.detection.cells import Cells, most_waves
from torchmix.detection.peaks import Maps
from torchmix.detection.waves import least_squares
from torchmix.fitting.places import is_at_the_radar
from torchmix.fitting.settings import (
    DIFFUSE_MARGIN,
    LEAKAGE_ZONE,
    LEAST_ERROR,
    MOST_ERROR,
    MOST_WAVES,
    RULED_OUT,
    SURVEYED_CELLS,
    TEST_LEVEL,
)
from torchmix.model.axes import DELAY
from torchmix.model.tensors import abs_squared

_OUTLIER_DENSITY = 0.1  # of what a cell with several echoes leaves, over some ten nepers


class ArrayError:
    """From a fit of cells. Each measure is a share of an echo's energy, and zero if noise accounts for what is left.

    Attributes:
        maps: those of its capture.
        freedom: the complex values of a cell that one plane wave does not use up.
    """

    def __init__(self, cells: Cells, maps: Maps) -> None:
        fit, self._cells = cells.fit, cells.through(maps.window, cells.fit.local.residual)
        self.maps = maps
        self.freedom, self._space = cells.space.size - 1 - fit.axes.directions / 2, cells.space
        strength = fit.strength * ~is_at_the_radar(fit, fit.coords, LEAKAGE_ZONE)
        self._count = min(2 * SURVEYED_CELLS, int((strength > 0).sum())) * (self.freedom > 0)
        if not self._count:
            return
        chosen = strength.topk(self._count).indices
        self._members = chosen[:, None] == torch.arange(fit.order).to(chosen)
        options = self._cells.explained(cells.sites[:, chosen], self._members, 1 + (self.freedom > 3))
        costs = options.explanations.clean_cost
        found, sites = options.pick(costs.masked_fill(options.explanations.waves > 1, math.inf))
        self._unexplained = abs_squared(options.explanations.rest).sum(2).amin(1)  # with a second echo allowed
        self._sites, self._waves = sites.mT, self._space.waves(found.cosines)[:, 0, 0] * found.amplitude[:, :1]
        self._tangents = self._space.waves(found.cosines[:, :1])[:, :, 0]  # each wave and its derivatives
        self._rest, self._vectors = found.rest, self._waves + found.rest
        self._energy = abs_squared(self._vectors).sum(1)
        self._noise = maps.of_residual(fit).noise(self._sites) * maps.window_loss
        self._noise = self._noise + self._energy * (LEAST_ERROR + self._of_true_paths()) / self._space.size

    @cached_property
    def share(self) -> float:
        return self._likeliest(self._rest, self._noise, self._energy, self._unexplained) if self._count else 0.0

    @cached_property
    def varying(self) -> float:
        """What remains if the cleanest cell's errors are taken for those of all, as errors of the channels would be."""
        if not self.share or self._count == 1:
            return 0.0
        others = torch.arange(self._count, device=self._energy.device) != self._cleanest
        rest, noise, energy = (x[others] for x in (*self._with_shared_errors, self._energy))
        return self._likeliest(rest, noise, energy, abs_squared(rest).sum(1))

    @property
    def can_show_faults(self) -> bool:
        """Whether most strong cells are one plane wave but for shared errors. Else any fault may seem to fit."""
        if not self._count:
            return True
        is_clean, is_alike = self._kinds
        return not self.varying and bool((is_clean | is_alike).float().mean() >= 0.5)

    @property
    def leaves_noise(self) -> bool:
        """Whether one or two plane waves leave nothing else of any strong cell."""
        return not self._count or bool((self._unexplained < self._bound(self._noise)).all())

    @property
    def is_diffuse(self) -> bool:
        """Whether no few plane waves explain the strongest cell, to within noise or a third of a percent."""
        cells, fit = self._cells, self._cells.fit
        # Coarse readings give the gains too roughly to place many waves by them.
        if not self._count or (fit.likelihood.coarse.any() and most_waves(fit) > MOST_WAVES // 2):
            return False
        noise = self._noise[:1]
        options = cells.explained(self._sites[:, :1], self._members[:1], most_waves(fit), 3, noise)
        found = options.explanations
        prior = RULED_OUT * (cells.thresholds.is_fast(cells.axes, options.sites.mT) & (found.waves > 1))
        left = abs_squared(found.rest).sum(2).amin() * noise / self._energy[0]
        is_likelier = (found.cost + prior).amin() + DIFFUSE_MARGIN < (found.clean_cost + prior).amin()
        return bool(is_likelier and left > MOST_ERROR / 30)

    @property
    def is_borne_out(self) -> bool:
        """Whether some strong cell is one plane wave, or two share their errors, so points may explain the rest."""
        is_clean, is_alike = self._kinds
        is_strong = self._bound(self._noise) < MOST_ERROR / 10 * self._energy
        return bool((is_strong & is_clean).any() or ((is_strong & is_alike).any() and is_alike.sum() > 1))

    @cached_property
    def _kinds(self) -> tuple[Tensor, Tensor]:
        """(cell,) each: whether a plane wave leaves only noise, and whether it does so only with the shared errors."""
        is_clean, (rest, noise) = abs_squared(self._rest).sum(1) < self._bound(self._noise), self._with_shared_errors
        return is_clean, (abs_squared(rest).sum(1) < self._bound(noise)) & ~is_clean

    @cached_property
    def _with_shared_errors(self) -> tuple[Tensor, Tensor]:
        """What each cell's wave leaves if it has the errors of the cleanest, and the noise in that."""
        space, best = self._space, self._cleanest
        rows = space.of_gains(space.gains(self._tangents) * self.of_pairs)
        rest = self._vectors - (least_squares(rows, self._vectors)[:, None] @ rows)[:, 0]
        return rest, self._noise + self._noise[best] * self._energy / self._energy[best]

    @cached_property
    def of_pairs(self) -> Tensor:
        """(rx, tx): the cleanest cell's gains over those of its plane wave, and 1 where that has a null."""
        gains, ideal = (self._space.gains(x[self._cleanest]) for x in (self._vectors, self._waves))
        return torch.where(abs_squared(ideal) > 1e-3 * abs_squared(ideal).mean(), gains / ideal, 1)

    @property
    def overall(self) -> float:
        """The geometric mean of what one wave leaves of the strong cells, noise included."""
        return float(self._bounds.log().mean().exp()) if self._count else 1.0

    @property
    def _cleanest(self) -> Tensor:
        return self._bounds.argmin()

    @property
    def _bounds(self) -> Tensor:
        return torch.maximum(abs_squared(self._rest).sum(1), self.freedom * self._noise) / self._energy

    @cached_property
    def beyond_neighbours(self) -> float:
        """What remains if the residual one cell away counts as noise. It holds echoes that are not yet fitted."""
        if not self.share:
            return 0.0
        steps = torch.diag(self._sites.new_tensor(self._cells.axes.cell))
        around = self._sites[..., None] + torch.cat([steps, -steps], 1)[:, None]
        rest = self._cells.vectors(around.flatten(1), torch.ones_like(around[0].flatten())).unflatten(
            0, around.shape[1:]
        )
        own = abs_squared(torch.linalg.vecdot(torch.nn.functional.normalize(self._vectors)[:, None], rest))
        beside = (abs_squared(rest).sum(2) - own).amax(1) / (self._space.size - 1)
        return self._likeliest(
            self._rest, torch.maximum(self._noise, beside - self._noise), self._energy, self._unexplained
        )

    def _likeliest(self, rest: Tensor, noise: Tensor, energy: Tensor, unexplained: Tensor) -> float:
        """What a cell with one echo leaves is a gamma variable. One with several may leave anything more."""
        shares = torch.logspace(math.log10(LEAST_ERROR), math.log10(MOST_ERROR), 25).to(energy)
        shares = torch.nn.functional.pad(shares, (1, 0))[:, None]
        left, freedom = abs_squared(rest).sum(1), energy.new_tensor(self.freedom)
        ratio = left / (noise + shares * energy / self._space.size)
        density = (freedom * ratio.log() - ratio - freedom.lgamma()).exp()
        likelihood = (density + _OUTLIER_DENSITY * torch.special.gammainc(freedom, ratio) + 1e-30).log().sum(1)
        best = likelihood.argmax()
        bound, agrees = self._bound(noise), density[best] > _OUTLIER_DENSITY / 10
        is_beyond_noise = left > bound
        # One cell by itself may hold a faint second echo.
        if (is_beyond_noise & agrees).sum() > 1 or ((unexplained > bound) & agrees).any():
            return min(float(shares[best]), MOST_ERROR)
        # A few cells may each hold several echoes, but not all of many.
        return MOST_ERROR * bool(is_beyond_noise.all() and len(left) >= SURVEYED_CELLS)

    def _bound(self, noise: Tensor) -> Tensor:
        return noise * float(gammainccinv(self.freedom, TEST_LEVEL))

    def _of_true_paths(self) -> Tensor:
        """(cell,) the share by which they differ from a plane wave, for antennas at x wavelengths from the middle.

        A spherical wave adds a phase of pi x^2 / range. Over a band of +-b, a path's delay costs (2 pi x b)^2 / 6 of
        its amplitude, and under a window less than half of that.
        """
        paths = self._cells.fit.local.steering.paths
        if paths is None:
            return torch.zeros_like(self._energy)
        tx, rx = (side - side.mean(1, keepdim=True) for side in (paths.tx, paths.rx))
        of_legs = sum(side.square().sum(0).var(correction=0) for side in (tx, rx))
        of_pairs = (tx[..., None] + rx[:, None]).square().sum(0).var(correction=0)
        distance = (self._cells.axes.get(self._sites, DELAY) % (2 * math.pi) * paths.range_unit).clamp_min(
            paths.nearest
        )
        return of_legs * (math.pi / distance).square() + of_pairs * ((2 * math.pi * paths.half_band) ** 2 / 12) ** 2
