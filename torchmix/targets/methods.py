"""The estimators, on one unbatched capture."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmix.errors import is_out_of_memory
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fitter import Fitter
from torchmix.fitting.raw_fitter import RawFitter
from torchmix.imaging.classical import solve_one
from torchmix.imaging.grid import Grid
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.baseline import fft_cfar
from torchmix.targets.lobes import rivals
from torchmix.targets.ml import Solution, Solver
from torchmix.targets.order import Prior
from torchmix.targets.raw_ml import RawSolver
from torchmix.targets.relax import coarse_targets, refine_cyclically
from torchmix.targets.report import report
from torchmix.targets.result import Result
from torchmix.targets.sources import diffuse_lines


@dataclass(frozen=True)
class Estimator:
    """Checked settings, and what follows from the radar and the ADC layout alone."""

    method: str
    prior: Prior
    offsets: Tensor
    least: int
    most: int
    grid: Grid
    exact: bool

    def __call__(self, capture: Capture, noise_std: float | None = None) -> Result:
        """Never raises, so that one bad element cannot cost a frame."""
        if fault := capture.fault():
            return Result(Status.INVALID_INPUT, message=fault)
        methods = {"ml": self._maximum_likelihood, "mlikes-relax": self._mlikes_relax, "fft-cfar": self._fft_cfar}
        try:
            result = methods[self.method](capture, noise_std)
        except (RuntimeError, ArithmeticError, ValueError, MemoryError) as error:
            cause = "out of memory" if is_out_of_memory(error) else type(error).__name__
            return Result(Status.FAILED, message=f"{cause}: {error}")
        return replace(result, message="" if result.status == Status.CONVERGED else result.status.advice)

    def solve(self, likelihood: Likelihood, noise_std: float | None = None) -> tuple[Solution, Treatment]:
        """By maximum likelihood."""
        treatment, is_raw = Treatment(likelihood), likelihood.radar.is_raw
        fitter = (RawFitter if is_raw else Fitter)(treatment.screened, noise_std)
        solver = (RawSolver if is_raw else Solver)(
            treatment, self.prior, self.least, self.most, self.offsets.to(fitter.first_eta)
        )
        return solver.solve(fitter), treatment

    @torch.inference_mode()
    def _maximum_likelihood(self, capture: Capture, noise_std: float | None) -> Result:
        solution, treatment = self.solve(Likelihood(capture), noise_std)
        status = self._status(solution.fit.order + len(diffuse_lines(solution.fit)), solution.converged)
        return report(solution, self.prior, status, treatment)

    @torch.inference_mode()
    def _fft_cfar(self, capture: Capture, noise_std: float | None) -> Result:
        return fft_cfar(Likelihood(capture), self.prior, self.least, self.most)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _mlikes_relax(self, capture: Capture, noise_std: float | None) -> Result:
        image = solve_one(capture, self.grid, exact=self.exact)
        if image.status == Status.NON_FINITE:
            return Result(Status.NON_FINITE)
        fitter = Fitter(Likelihood(capture), noise_std)
        parameters, converged = refine_cyclically(fitter, *coarse_targets(fitter, image, self.least, self.most))
        fit = fitter.refit(parameters, 20, 1e-3, fixed=len(parameters) - 1)
        others = rivals(fitter.refit(fit.parameters, 8, 0.05), self.prior, self.offsets.to(parameters))
        return report(
            Solution.of(fit, self.prior, lambda among: others, []), self.prior, self._status(fit.order, converged)
        )

    def _status(self, count: int, converged: bool) -> Status:
        if self.least < self.most <= count:
            return Status.MAX_TARGETS
        return Status.CONVERGED if converged and count >= self.least else Status.MAX_ITERATIONS
