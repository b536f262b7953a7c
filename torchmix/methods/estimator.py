"""The estimators, on one unbatched capture."""

import logging
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmix.bounds.ambiguity import alias_offsets
from torchmix.compensation.choice import Compensation
from torchmix.detection.aliases import Aliases
from torchmix.detection.array_error import ArrayError
from torchmix.detection.cells import Cells
from torchmix.detection.detector import Solution
from torchmix.detection.explanation import Explainer
from torchmix.detection.thresholds import Thresholds
from torchmix.diagnosis.slips import mirror_finding, misreading
from torchmix.diagnosis.wiring import Rewiring, wiring_fault
from torchmix.diagnosis.wording import sentences
from torchmix.errors import is_out_of_memory
from torchmix.imaging.classical import Solver
from torchmix.methods.baseline import fft_cfar
from torchmix.methods.relax import TwoSteps
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.receiver.likelihood import Likelihood
from torchmix.reporting.report import report
from torchmix.reporting.rewiring import as_suspects, share_a_doppler, with_rivals
from torchmix.results.result import Result


@dataclass(frozen=True)
class Estimator:
    """Checked settings, and what follows from the radar and the ADC layout alone."""

    method: str
    thresholds: Thresholds
    offsets: Tensor
    least: int
    most: int
    imager: Solver | None  # of "mlikes-relax"
    propagation: str

    def __call__(self, capture: Capture, noise_std: float | None = None) -> Result:
        """Never raises, so that one bad element cannot cost a frame."""
        if fault := capture.fault() or misreading(capture):
            return Result(Status.INVALID_INPUT, message=fault)
        methods = {"ml": self._maximum_likelihood, "mlikes-relax": self._mlikes_relax, "fft-cfar": self._fft_cfar}
        try:
            result = methods[self.method](capture, noise_std)
        except Exception as error:
            cause = "out of memory" if is_out_of_memory(error) else type(error).__name__
            if not is_out_of_memory(error):
                logging.getLogger("torchmix").exception("an element failed, which is a bug; the others go on")
            return Result(Status.FAILED, message=f"{cause}: {error}")
        return replace(result, message="" if result.status == Status.CONVERGED else result.status.advice)

    @property
    def explainer(self) -> Explainer:
        return Explainer(self.thresholds, self.least, self.most, self.offsets, self.propagation)

    def solve(self, likelihood: Likelihood, noise_std: float | None = None) -> tuple[Solution, Compensation]:
        """By maximum likelihood."""
        return self.explainer(compensation := Compensation(likelihood), noise_std), compensation

    @torch.inference_mode()
    def _maximum_likelihood(self, capture: Capture, noise_std: float | None) -> Result:
        """A raw frame's wiring is checked first. A range bin's is checked only if its result is odd."""
        likelihood = Likelihood(capture)
        result = None if capture.radar.is_raw else self._as_described(likelihood, noise_std)
        rewiring = (
            wiring_fault(capture, likelihood) if result is None or result.misfit or share_a_doppler(result) else None
        )
        if rewiring and not self._confirms(rewiring, likelihood):
            rewiring = None
        if rewiring and rewiring.amended:
            result = with_rivals([self._rewired(amended, noise_std) for amended in rewiring.amended])
        result = result or self._as_described(likelihood, noise_std)
        if rewiring and not rewiring.amended:
            result = as_suspects(result, rewiring.finding.kind.value)
        mirrored = mirror_finding(capture.radar, [target.range_m or 0 for target in result.targets])
        first = sentences(finding for finding in (rewiring and rewiring.finding, mirrored) if finding)
        return replace(result, misfit=(*first, *result.misfit))

    def _rewired(self, capture: Capture, noise_std: float | None) -> Result:
        offsets = alias_offsets(capture.radar, capture.high_precision, capture.valid)
        return replace(self, offsets=offsets)._as_described(Likelihood(capture), noise_std)

    def _confirms(self, rewiring: Rewiring, stated: Likelihood) -> bool:
        """The strongest echoes must fit better, and the cells must on the whole be nearer to plane waves."""
        both = Likelihood(rewiring.trial), stated
        if not rewiring.is_confirmed(*map(self._first_gain, both)):
            return False
        return rewiring.is_tidier(*map(self._array_error, both))

    def _array_error(self, likelihood: Likelihood) -> float:
        cells = self.explainer.cell_search(Compensation(likelihood))
        return ArrayError(Cells(cells.first_round, self.thresholds), cells.maps).overall if cells else 0.0

    def _first_gain(self, likelihood: Likelihood) -> float:
        """The nats that the strongest echoes alone explain."""
        detector = self.explainer.detector(Compensation(likelihood))
        start = detector.start()
        return start.cost - (detector.first_round(start) or start).cost

    def _as_described(self, likelihood: Likelihood, noise_std: float | None) -> Result:
        solution, compensation = self.solve(likelihood, noise_std)
        return report(solution, self.thresholds, self._status(solution.fit.order, solution.converged), compensation)

    @torch.inference_mode()
    def _fft_cfar(self, capture: Capture, noise_std: float | None) -> Result:
        return fft_cfar(Likelihood(capture), self.thresholds, self.least, self.most)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _mlikes_relax(self, capture: Capture, noise_std: float | None) -> Result:
        assert self.imager is not None
        search = TwoSteps(self.imager, self.thresholds, Aliases(self.thresholds, self.offsets), self.least, self.most)
        try:
            fit, aliases, converged = search(capture, noise_std)
        except FloatingPointError:
            return Result(Status.NON_FINITE)
        return report(Solution(fit, aliases), self.thresholds, self._status(fit.order, converged))

    def _status(self, count: int, converged: bool) -> Status:
        if self.least < self.most <= count:
            return Status.MAX_TARGETS
        return Status.CONVERGED if converged and count >= self.least else Status.MAX_ITERATIONS
