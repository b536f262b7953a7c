"""L-BFGS with a preconditioner, which that of torch.optim does not take."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.fitting.objective import Evaluation, Objective

Preconditioner = Callable[[Tensor], Tensor]


class Lbfgs:
    steps_per_unit = 2  # its steps are cheaper and shorter than those of Gauss-Newton

    def __init__(
        self,
        objective: Objective,
        reach: Callable[[Tensor], Tensor],
        preconditioner: Callable[[Evaluation], Preconditioner],
    ) -> None:
        """`reach` gives the longest step of each coordinate from a vector."""
        self._objective, self._reach, self._form, self._length = objective, reach, preconditioner, 1.0
        self._anchor: tuple[float, Preconditioner] | None = None
        self._history: list[tuple[Tensor, Tensor]] = []

    def direction(self, at: Evaluation) -> Tensor:
        # The curvature goes with eta squared, so it is formed anew once that has changed by a third.
        if self._anchor is None or abs(float(at.vector[-1]) - self._anchor[0]) > 0.15:
            self._anchor, self._history = (float(at.vector[-1]), self._form(at)), []
        precondition, gradient, shares = self._anchor[1], at.gradient, []
        for move, change in self._history[::-1]:
            shares.append(move @ gradient / (move @ change))
            gradient = gradient - shares[-1] * change
        direction = precondition(gradient)
        if self._history:  # the preconditioner lacks some couplings, and so overshoots
            move, change = self._history[-1]
            direction = direction * (move @ change / (change @ precondition(change))).clamp_max(1)
        for (move, change), share in zip(self._history, shares[::-1], strict=True):
            direction = direction + (share - change @ direction / (move @ change)) * move
        return direction

    def moved(self, at: Evaluation, direction: Tensor) -> Tensor | None:
        """None once the line search has failed."""
        if self._length < 1e-3:
            return None
        step, reach = -self._length * direction, self._reach(at.vector).flatten()
        step[: len(reach)] = torch.clamp(step[: len(reach)], -reach, reach)
        step[-1] = step[-1].clamp(-0.8, 0.95).atanh()  # for values alone, the step to the best noise level
        return self._objective.confined(at.vector + step)

    def choose(self, at: Evaluation, trial: Evaluation) -> Evaluation:
        if not trial.cost < at.cost:
            self._length /= 4
            return at
        move, change, self._length = trial.vector - at.vector, trial.gradient - at.gradient, 1.0
        self._history += [(move, change)] if move @ change > 0 else []
        return trial
