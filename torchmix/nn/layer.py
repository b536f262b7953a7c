"""One outer iteration of mLIKES as a module."""

import torch
from torch import Tensor, nn

from torchmix.derivatives import without_autocast
from torchmix.errors import InputError, require_count
from torchmix.imaging.covariance import Weights
from torchmix.imaging.forms import Direct
from torchmix.nn.problem import Problem, State


def register_offsets(module: nn.Module, name: str, size: int, learnable: bool) -> None:
    """Every tunable part is an offset from its classical value, so it starts at zero in any precision."""
    zeros = torch.zeros(size, dtype=torch.float64)
    if learnable:
        module.register_parameter(name, nn.Parameter(zeros))
    else:
        module.register_buffer(name, zeros)


class MLIKESLayer(nn.Module):
    """One outer iteration with its inner ones. As built it is the classical one, and it never waits on the host.

    Args:
        nesterov: extrapolate the inner iterations.
        learnable: make parameters of the momentum and of the scales on the weights.
    """

    extra_momentum: Tensor  # (inner - 1,) added to Nesterov's coefficients
    log_weight_scale: Tensor  # (2,) on the atoms' weights and on the noise weights

    def __init__(self, inner: int = 3, *, nesterov: bool = True, learnable: bool = False) -> None:
        super().__init__()
        require_count("inner", inner)
        self.inner, self.nesterov = inner, nesterov
        register_offsets(self, "extra_momentum", inner - 1, learnable and inner > 1)
        register_offsets(self, "log_weight_scale", 2, learnable)

    def forward(self, problem: Problem, state: State) -> State:
        if not isinstance(problem, Problem) or not isinstance(state, State):
            raise InputError("a layer takes a Problem and a State, as in layer(problem, problem.start())")
        steps, factorize, iterate = problem._inner.steps, problem._inner.factorize, state._iterate
        if iterate.power.shape != (*steps.is_coarse.shape[:-2], len(steps.atoms.sample_power)):
            raise InputError("the state is of another batch or grid; carry powers over by start().with_power(...)")
        problem._require_memory(len(state._objective) + 1, self.inner)
        with without_autocast():
            covariance = factorize(iterate.power, steps.sample_variance(iterate))
            weights, scale = covariance.weights(), self.log_weight_scale.to(iterate.power).exp()
            weights = Weights(weights.atoms * scale[0], weights.samples * scale[1])
            solve, momentum = Direct(factorize).solver(covariance), self.extra_momentum.to(iterate.power)
            following = steps.outer(iterate, weights, solve, momentum, self.nesterov)
            with torch.no_grad():
                level = iterate.fit + covariance.log_det()
        if problem._mended(following):
            return self.forward(problem, state)
        return State(following, state._shape, (*state._objective, level.detach()))

    def extra_repr(self) -> str:
        return f"inner={self.inner}"
