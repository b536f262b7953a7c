"""One capture on one grid or dictionary: the operators that the steps run on, and the way back to an image."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchmix.imaging.atoms import Atoms, GridAtoms
from torchmix.imaging.covariance import DenseCovariance, Factorize
from torchmix.imaging.dictionary import Dictionary, MatrixAtoms
from torchmix.imaging.forms import Direct, Preconditioned, Pruned
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.live import Split
from torchmix.imaging.sectors import guard_directions
from torchmix.imaging.sizes import Plan
from torchmix.imaging.steps import Iterate, Steps
from torchmix.imaging.toeplitz import Loops, ToeplitzCovariance
from torchmix.imaging.weightings import Weighting
from torchmix.model.status import Status
from torchmix.receiver.batching import with_last_axis
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood


class Problem:
    """Its cells are those of the image, and then any that guard a sector.

    Args:
        snapshots: the last batch axis shares its powers.
        known: an echo (..., rx, pulse) that the image is to leave out.
    """

    def __init__(
        self,
        capture: Capture,
        grid: Grid | Dictionary,
        plan: Plan,
        snapshots: bool = False,
        known: Tensor | None = None,
    ) -> None:
        self.radar, self.grid, self.plan, self._snapshots = capture.radar, grid, plan, snapshots
        likelihood = Likelihood(capture).sharing_scale() if snapshots else Likelihood(with_last_axis(capture))
        self.likelihood = likelihood if known is None else likelihood.less(known[..., None, :, :])
        self.atoms = atoms_of(self.likelihood, grid, plan)
        self.steps = Steps(self.likelihood, self.atoms, plan.least_noise)
        self._present = None if likelihood.present.all() else likelihood.present.to(likelihood.scale.device)
        self.factorize: Factorize = partial(DenseCovariance, self.atoms, present=self._present)
        if isinstance(self.atoms, GridAtoms) and plan.period:
            self.factorize = partial(ToeplitzCovariance, Loops(self.atoms, plan.period), present=self._present)

    def quickest_form(self) -> Direct:
        """For the classical solver, which may wait on the host."""
        if self.plan.period or not isinstance(self.atoms, GridAtoms):
            return Preconditioned(self.factorize)
        if self.likelihood.scale[..., 0].numel() > 1:
            return Direct(self.factorize)
        present, coarse = self.likelihood.present, self.steps.is_coarse.cpu().reshape(self.likelihood.present.shape)
        precise = present & ~coarse
        split = Split(self.atoms, precise if self.likelihood.coarse.any() or not precise.any() else coarse, present)
        return Pruned(self.atoms, split, self.factorize if self.plan.exact else None, self._present)

    def image(self, state: Iterate, weighting: Weighting, objective: Tensor, status: Status | np.ndarray) -> Image:
        """`objective` is (..., iteration), and `status` has the batch axes of the capture."""
        likelihood, scale = self.likelihood, self.likelihood.scale
        gain = (
            state.gain
            if weighting.is_sparse
            else state.power.sqrt() * state.gain / state.size.clamp_min(torch.finfo(scale.dtype).tiny)
        )
        amplitude = self.atoms.adjoint(state.solution) * (gain[..., None, :] * scale[..., None])
        absent = torch.full_like(scale, torch.nan)
        precise = state.variance[..., None].sqrt() * scale if likelihood.precise.any() else absent
        coarse = torch.where(self.steps.is_coarse.flatten(-2).any(-1, True), scale / state.eta[..., None], absent)
        batch = scale.shape if self._snapshots else scale.shape[:-1]
        return Image(
            amplitude=self.shown(amplitude).reshape(*batch, *self.grid.shape),
            grid=self.grid,
            noise=torch.stack([precise, coarse], -1).view(*batch, 2),
            objective=objective[..., None, :].expand(*scale.shape, -1).reshape(*batch, -1),
            status=status,
            relative_amplitude=~likelihood.has_scale.view(batch),
            approximate=not self.plan.exact,
            radar=self.radar,
            method=weighting.name,
            snapshots=self._snapshots,
        )

    def shown(self, values: Tensor) -> Tensor:
        """(..., cell) without the guards, in the shape of the grid."""
        return values[..., : math.prod(self.grid.shape)].unflatten(-1, self.grid.shape)


def atoms_of(likelihood: Likelihood, grid: Grid | Dictionary, plan: Plan | None = None) -> Atoms:
    """With the receivers in the likelihood's order. For a `plan` they guard a sector, and can form its covariance."""
    radar, order = likelihood.radar, likelihood.order
    if isinstance(grid, Dictionary):
        atoms = grid.atoms.to(likelihood.scale.device, likelihood.scale.dtype.to_complex())
        return MatrixAtoms(atoms.index_select(0, order.to(atoms.device)))
    directions, geometry = grid.directions, None
    if plan is not None:
        directions = torch.cat([directions, guard_directions(grid, radar)], 1)
        if plan.exact and not plan.period:
            geometry = torch.stack([x.cpu().double() for x in (*radar.antennas[1], radar.rx_phases)], 1)[order]
    return GridAtoms(likelihood.steering, directions, grid.shape[-1], geometry)
