"""How a computation ended."""

from enum import StrEnum


class Status(StrEnum):
    """Compares equal to its lower-case name, which is also how files store it."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_TARGETS = "max_targets"
    NON_FINITE = "non_finite"
    INVALID_INPUT = "invalid_input"
    FAILED = "failed"

    @property
    def advice(self) -> str:
        """What the status means and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the iterations met their tolerance",
    Status.MAX_ITERATIONS: "stopped at the iteration limit; the answer is the last iterate",
    Status.MAX_TARGETS: "the limit on targets was reached, so weaker ones are missing and count as noise",
    Status.NON_FINITE: "the arithmetic broke down; use float64, and check the scale of samples and thresholds",
    Status.INVALID_INPUT: "this element's samples or thresholds are unusable",
    Status.FAILED: "the computation raised an error, such as for lack of memory; the message says which",
}
