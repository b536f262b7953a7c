"""Classical mLIKES: the loop around the steps, in which each element of a batch has its own stop."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchmix.derivatives import without_autocast
from torchmix.errors import InputError, require_count
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, stacked_images, status_array
from torchmix.imaging.problem import Problem
from torchmix.imaging.sizes import Plan, fallback_plan
from torchmix.imaging.steps import Iterate
from torchmix.imaging.weightings import MLIKES, Weighting
from torchmix.model.status import Status
from torchmix.progress import progress_bar
from torchmix.receiver.batching import stacked_captures
from torchmix.receiver.capture import Capture

TOLERANCE = 1e-4  # the paper's stopping rule
_STATUSES = (Status.MAX_ITERATIONS, Status.CONVERGED, Status.NON_FINITE)


@dataclass(frozen=True)
class Solver:
    """The settings of `image`, which explains them. The weighting holds the limits on the iterations."""

    grid: Grid | Dictionary
    plan: Plan
    weighting: Weighting = MLIKES
    tol: float = TOLERANCE
    nesterov: bool = True
    snapshots: bool = False

    def __post_init__(self) -> None:
        require_count("outer", self.weighting.outer)
        require_count("inner", self.weighting.inner)
        if not self.tol >= 0:
            raise InputError(f"tol must not be negative, but is {self.tol}")

    def one(self, capture: Capture, known: Tensor | None = None, progress: bool = False) -> Image:
        """For an unbatched capture."""
        return self.batch(stacked_captures([capture]), None if known is None else known[None], progress)[0]

    @without_autocast()
    @torch.inference_mode()
    def batch(self, capture: Capture, known: Tensor | None = None, progress: bool = False) -> Image:
        """For usable elements along one batch axis, besides that of any snapshots, less any known echo."""
        image = self._iterate(capture, known, progress)
        broken = np.flatnonzero((np.reshape(image.status, (len(capture), -1)) == Status.NON_FINITE).any(1)).tolist()
        if not broken or not self.plan.period:
            return image
        safer = replace(self, plan=fallback_plan(self.plan, capture))
        again = {k: safer._iterate(capture[[k]], None if known is None else known[[k]], progress)[0] for k in broken}
        return stacked_images([again.get(k, image[k]) for k in range(len(capture))])

    def _iterate(self, capture: Capture, known: Tensor | None, progress: bool) -> Image:
        problem, weighting = Problem(capture, self.grid, self.plan, self.snapshots, known), self.weighting
        steps, form, outer = problem.steps, problem.quickest_form(), weighting.outer
        state = final = steps.start(weighting.start)
        # The image of mere noise dies away, and would never settle against its own norm.
        least_norm = 0.0 if known is None else 1 / float(problem.atoms.sample_power.mean())
        running = torch.arange(len(capture), device=state.power.device)
        objective, endings = state.power.new_zeros(len(capture), outer + 1), torch.zeros_like(running)
        is_settled = endings != 0
        for iteration in progress_bar(range(outer + 1), weighting.title if progress else None, outer + 1):
            covariance = form.factorize(state.power, steps.sample_variance(state))
            covariance.probe = state.solution
            level = state.fit + weighting.penalty(covariance)
            objective[running, iteration:] = level[:, None]
            ending = torch.where(level.isfinite(), is_settled.long(), 2)
            going = (ending == 0).nonzero()[:, 0] if iteration < outer else running[:0]
            if len(going) < len(running):
                final = Iterate(*(kept.index_copy(0, running, new) for kept, new in zip(final, state, strict=True)))
                endings = endings.index_copy(0, running, ending)
            if not len(going):
                break
            before, weights, momentum = state.power, weighting.weights(covariance), [0.0] * (weighting.inner - 1)
            state = steps.outer(state, weights, form.solver(covariance), momentum, self.nesterov, weighting.majorizes)
            is_settled = (state.power - before).norm(dim=-1) < self.tol * before.norm(dim=-1).clamp_min(least_norm)
            if len(going) < len(running):
                state = Iterate(*(field[going] for field in state))
                steps, running, is_settled = steps.select(going), running[going], is_settled[going]
        shared = capture.batch_shape[1] if self.snapshots else 1
        statuses = [_STATUSES[ending] for ending in endings.tolist() for _ in range(shared)]
        return problem.image(final, weighting, objective, status_array(statuses, capture.batch_shape))
