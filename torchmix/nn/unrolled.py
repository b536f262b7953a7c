"""mLIKES as a network: a start and a fixed number of layers."""

from torch import Tensor, nn

from torchmix.derivatives import outside_graphs
from torchmix.errors import require_count
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.sizes import checked_grid
from torchmix.imaging.weightings import Start
from torchmix.model.radar import Radar, require_same_radar
from torchmix.nn.layer import MLIKESLayer, register_offsets
from torchmix.nn.problem import MAX_MEMORY_GB, Problem
from torchmix.receiver.capture import Capture


class UnrolledMLIKES(nn.Module):
    """A fixed number of mLIKES iterations, through which gradients reach the samples and the thresholds.

    As built, it gives the same image as `mlikes(capture, grid, outer, inner, tol=0)`. A batch is processed at once.

    Args:
        learnable: make parameters of the start, and of each layer's momentum and scale on the weights.
        snapshots: as for `image`.
        max_memory_gb: refuse a batch that would need more.
    """

    log_start: Tensor  # (3,) scales on the fields of `Start`

    def __init__(
        self,
        radar: Radar,
        grid: Grid | Dictionary | None = None,
        outer: int = 3,
        inner: int = 3,
        *,
        nesterov: bool = True,
        learnable: bool = False,
        snapshots: bool = False,
        max_memory_gb: float = MAX_MEMORY_GB,
    ) -> None:
        super().__init__()
        require_count("outer", outer)
        self.radar, self.grid = radar, checked_grid(grid, radar, "mLIKES")
        self.inner, self.snapshots, self.max_memory_gb = inner, snapshots, max_memory_gb
        register_offsets(self, "log_start", len(Start()), learnable)
        self.layers = nn.ModuleList(MLIKESLayer(inner, nesterov=nesterov, learnable=learnable) for _ in range(outer))

    def forward(self, capture: Capture) -> Image:
        """As `Problem.image` gives it."""
        problem = self._problem(capture)
        scales = self.log_start.to(capture.samples.real).exp()
        state = problem.start(*(value * scale for value, scale in zip(Start(), scales, strict=True)))
        for layer in self.layers:
            state = layer(problem, state)
        return problem.image(state)

    @outside_graphs
    def _problem(self, capture: Capture) -> Problem:
        require_same_radar(self.radar, capture.radar, "the network and the capture")
        problem = Problem(capture, self.grid, snapshots=self.snapshots, max_memory_gb=self.max_memory_gb)
        problem._require_memory(len(self.layers), self.inner)
        return problem
