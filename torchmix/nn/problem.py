"""What the layers work on: a capture on its grid, and the state of the iterations."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmix.derivatives import is_transformed, outside_graphs, up_to_second_order, without_autocast
from torchmix.errors import InputError, require_memory
from torchmix.imaging import problem
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, statuses_of
from torchmix.imaging.sizes import checked_grid, fallback_plan, plan_for
from torchmix.imaging.steps import Iterate
from torchmix.imaging.weightings import MLIKES, Start
from torchmix.model.status import Status
from torchmix.model.tensors import violated
from torchmix.receiver.adcs import per_element
from torchmix.receiver.batching import with_stand_ins
from torchmix.receiver.capture import Capture

MAX_MEMORY_GB = 8.0
_START = Start()


class State:
    """One iterate, from `Problem.start` or from a layer. It never changes."""

    def __init__(self, iterate: Iterate, shape: tuple[int, ...], objective: tuple[Tensor, ...] = ()) -> None:
        self._iterate, self._shape, self._objective = iterate, shape, objective

    @property
    def power(self) -> Tensor:
        """Real (..., *grid.shape): each cell's power, for samples scaled to unit RMS. Dead cells come close to zero."""
        shown = self._iterate.power[..., : math.prod(self._shape)].unflatten(-1, self._shape)
        return up_to_second_order(shown, "mLIKES")

    def with_power(self, power: Tensor) -> "State":
        """With other powers, which broadcast to `power`. The next layer finds the amplitudes that go with them."""
        own, cells = self._iterate.power, math.prod(self._shape)
        shape = (*own.shape[:-1], *self._shape)
        if not isinstance(power, Tensor) or power.is_complex():
            raise InputError(f"the powers must be a real tensor of shape {shape}")
        if power.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(power.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(f"the powers have shape {tuple(power.shape)}, but the state's have {shape}")
        if not torch.compiler.is_compiling() and violated(~(power < 0)):
            raise InputError("the powers must not be negative; end your module in exp or softplus")
        given = power.to(own).expand(shape).flatten(own.ndim - 1).clamp_min(torch.finfo(own.dtype).tiny ** 0.5)
        iterate = Iterate(torch.cat([given, own[..., cells:]], -1), *self._iterate[1:])
        return State(iterate, self._shape, self._objective)


class Problem:
    """A capture of range bins, with any batch axes, on a grid or a dictionary. Gradients reach all of them.

    Args:
        grid: `Grid.for_radar(capture.radar)` by default.
        snapshots: as for `image`. The state then lacks the last batch axis.
        max_memory_gb: refuse a batch, or a further layer, that would need more.
    """

    @outside_graphs
    def __init__(
        self,
        capture: Capture,
        grid: Grid | Dictionary | None = None,
        *,
        snapshots: bool = False,
        max_memory_gb: float = MAX_MEMORY_GB,
    ) -> None:
        self.capture, self.grid = capture, checked_grid(grid, capture.radar, "mLIKES")
        if snapshots and not capture.batch_shape:
            raise InputError("snapshots lie along the last batch axis, but the capture has none")
        shared = capture.batch_shape[-1] if snapshots else 1
        plan, self._max_memory_gb = plan_for(capture, self.grid, snapshots=shared), max_memory_gb
        self._shared_bytes = plan.shared_bytes
        self._batch_bytes = math.prod(capture.batch_shape) // shared * plan.element_bytes
        self._require_memory(0, 0)
        self._is_usable = capture.usable()
        if snapshots:
            self._is_usable = self._is_usable.all(-1, True).expand(capture.batch_shape)
        with without_autocast():
            self._planned = partial(
                problem.Problem, with_stand_ins(capture, self._is_usable), self.grid, snapshots=snapshots
            )
            self._inner = self._planned(plan)

    def start(
        self,
        noise: float | Tensor = _START.noise,
        power: float | Tensor = _START.power,
        contrast: float | Tensor = _START.contrast,
    ) -> State:
        """The classical start by default. The arguments are numbers, or tensors of one element.

        Args:
            noise: both noise levels, over the RMS of the signal.
            power: of all cells together, over that of the signal.
            contrast: the cells' powers go as the matched filter's power to this exponent.
        """
        with without_autocast():
            return State(self._inner.steps.start(Start(noise, power, contrast)), self.grid.shape)

    @outside_graphs
    def image(self, state: State) -> Image:
        """That of the last layer, in the units of the samples. Its `amplitude` and `noise` carry gradients.

        A finite image has the status `max_iterations`. An unusable element is NaN, and has no part in any gradient.
        """
        inner, iterate = self._inner, state._iterate
        with without_autocast():
            with torch.no_grad():
                last = iterate.fit + inner.factorize(iterate.power, inner.steps.sample_variance(iterate)).log_det()
            objective = torch.stack([*state._objective, last.detach()], -1)
            image = inner.image(iterate, MLIKES, objective, Status.MAX_ITERATIONS)
        amplitude, noise, objective = (
            torch.where(per_element(self._is_usable, x.ndim - self._is_usable.ndim), x, torch.nan)
            for x in (image.amplitude, image.noise, image.objective)
        )
        return replace(
            image,
            amplitude=up_to_second_order(amplitude, "UnrolledMLIKES"),
            noise=up_to_second_order(noise, "UnrolledMLIKES"),
            objective=objective,
            status=statuses_of(self._is_usable, amplitude, Status.MAX_ITERATIONS),
        )

    def _mended(self, iterate: Iterate) -> bool:
        """Whether the Toeplitz form broke down and has been replaced. Only the CPU can tell without waiting."""
        plan, can_tell = (
            self._inner.plan,
            iterate.power.is_cpu and not (torch.compiler.is_compiling() or is_transformed()),
        )
        if not plan.period or plan.least_noise or not can_tell or iterate.power.isfinite().all():
            return False
        self._inner = self._planned(fallback_plan(plan, self.capture))
        return True

    def _require_memory(self, outer: int, inner: int) -> None:
        """For so many layers of so many inner iterations, which the backward pass keeps."""
        kept = outer * (0.7 + inner / 5) if torch.is_grad_enabled() else 0
        size = self._shared_bytes + self._batch_bytes * (1 + kept)
        require_memory("the network", size, self._max_memory_gb, "use a smaller batch, or raise max_memory_gb")
