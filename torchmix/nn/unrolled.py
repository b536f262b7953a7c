"""mLIKES as a network: the classical solver's steps, as differentiable layers."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchmix.derivatives import up_to_second_order, without_autocast
from torchmix.errors import require_count, require_memory
from torchmix.imaging.covariance import Weights
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image, statuses_of
from torchmix.imaging.problem import Problem, memory_needed
from torchmix.imaging.steps import Start, State
from torchmix.model.radar import Radar, require_same_radar
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture


def _register(module: nn.Module, name: str, size: int, learnable: bool) -> None:
    """Every tunable part is an offset from its classical value, so it starts at zero in any precision."""
    zeros = torch.zeros(size, dtype=torch.float64)
    if learnable:
        module.register_parameter(name, nn.Parameter(zeros))
    else:
        module.register_buffer(name, zeros)


class OuterLayer(nn.Module):
    """One outer iteration with its inner ones."""

    extra_momentum: Tensor  # (inner - 1,) added to Nesterov's coefficients
    log_weight_scale: Tensor  # (2,) on the atoms' weights and on the noise weights

    def __init__(self, inner: int, nesterov: bool, learnable: bool) -> None:
        super().__init__()
        self.nesterov = nesterov
        _register(self, "extra_momentum", inner - 1, learnable and inner > 1)
        _register(self, "log_weight_scale", 2, learnable)

    def forward(self, problem: Problem, state: State) -> tuple[State, Tensor]:
        """The next state, and the objective at the given one."""
        covariance = problem.dense(state.power, problem.steps.row_variance(state))
        weights, scale = covariance.weights(), self.log_weight_scale.to(state.power).exp()
        weights = Weights(weights.atoms * scale[0], weights.rows * scale[1])
        momentum = self.extra_momentum.to(state.power)
        following = problem.steps.outer(state, weights, covariance, problem.dense, momentum, self.nesterov)
        return following, state.fit.detach() + covariance.log_det()


class UnrolledMLIKES(nn.Module):
    """A fixed number of mLIKES iterations, through which gradients reach the samples and the thresholds.

    As built, it gives the same image as `mlikes(capture, grid, outer, inner, tol=0)`. A batch is processed at once.

    Args:
        learnable: make parameters of the start, and of each layer's momentum and scale on the weights.
        max_memory_gb: refuse a batch that would need more.
    """

    log_start: Tensor  # (3,) scales on the fields of `Start`

    def __init__(
        self,
        radar: Radar,
        grid: Grid | None = None,
        outer: int = 3,
        inner: int = 3,
        *,
        nesterov: bool = True,
        learnable: bool = False,
        max_memory_gb: float = 8.0,
    ) -> None:
        super().__init__()
        require_count("outer", outer)
        require_count("inner", inner)
        self.radar, self.grid = radar, grid or Grid.for_radar(radar)
        self.grid.require_pulses(radar.pulses)
        self.inner, self.max_memory_gb = inner, max_memory_gb
        _register(self, "log_start", len(Start()), learnable)
        self.layers = nn.ModuleList(OuterLayer(inner, nesterov, learnable) for _ in range(outer))

    @without_autocast()
    def forward(self, capture: Capture) -> Image:
        """The image, whose `amplitude` and `noise` carry gradients. Its status is `max_iterations` if it is finite."""
        require_same_radar(self.radar, capture.radar, "the network and the capture")
        kept = len(self.layers) * (0.7 + self.inner / 5) if torch.is_grad_enabled() else 0  # for the backward pass
        size = math.prod(capture.batch_shape) * memory_needed(capture, self.grid, True) * (1 + kept)
        require_memory("the network", size, self.max_memory_gb, "use a smaller batch, or raise max_memory_gb")
        problem = Problem(capture, self.grid)
        scales = self.log_start.to(problem.likelihood.scale).exp()
        state = problem.steps.start(Start(*(value * scale for value, scale in zip(Start(), scales, strict=True))))
        objective = []
        for layer in self.layers:
            state, level = layer(problem, state)
            objective.append(level)
        objective.append(state.fit.detach() + problem.dense(state.power, problem.steps.row_variance(state)).log_det())
        image = problem.image(state, objective, statuses_of(capture, state.amplitude, Status.MAX_ITERATIONS))
        amplitude, noise = (up_to_second_order(x, "UnrolledMLIKES") for x in (image.amplitude, image.noise))
        return replace(image, amplitude=amplitude, noise=noise)
