"""What an estimator reports."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from textwrap import shorten

import numpy as np

from torchmix.errors import InputError
from torchmix.model.finding import split_sentence
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.scene import Scene, scene_of
from torchmix.model.status import Status
from torchmix.results.columns import table
from torchmix.results.target import Target


@dataclass(frozen=True)
class Result:
    """The targets of one batch element, strongest first.

    Attributes:
        noise_std: RMS of the complex noise, NaN if nothing was estimated.
        relative_amplitude: the capture has no absolute scale, so amplitudes are multiples of the noise.
        message: why the element was not estimated.
        suspects: points that an error of the radar or of the model explains as well.
        misfit: what does not fit the model, what was done about it and what the user can do. Each sentence starts with
            the fault's name and a colon.
        propagation: the signal model that was fitted: "plane-wave", or "exact" for true path lengths.
    """

    status: Status
    targets: tuple[Target, ...] = ()
    noise_std: float = math.nan
    relative_amplitude: bool = False
    message: str = ""
    index: tuple[int, ...] = ()
    range_m: float | None = None
    suspects: tuple[Target, ...] = ()
    misfit: tuple[str, ...] = ()
    propagation: str = PLANE_WAVE

    def table(self, suspects: bool = False) -> dict[str, np.ndarray]:
        """As `Estimate.table`."""
        return _table([self], suspects)

    def scene(self) -> Scene:
        """The targets, for `refine`, `simulate` and `crb`. An angle or a Doppler that is unknown becomes 0."""
        return scene_of(self.targets)

    def __repr__(self) -> str:
        return f"Result({_outline([self])})"


def _table(results: Iterable[Result], suspects: bool) -> dict[str, np.ndarray]:
    return table(((x.range_m, x.suspects if suspects else x.targets) for x in results), suspects)


def _outline(results: Iterable[Result]) -> str:
    counts, statuses, faults = Counter[str](), Counter[str](), dict[str, None]()
    for result in results:
        doubtful = sum(target.extended or bool(target.aliases) for target in result.targets)
        counts.update(targets=len(result.targets), doubtful=doubtful, suspects=len(result.suspects))
        statuses[str(result.status)] += 1
        faults |= dict.fromkeys(split_sentence(message)[0] for message in result.misfit)
    parts = [f"targets: {counts['targets']}"]
    parts += [f"extended or with aliases: {counts['doubtful']}"] * bool(counts["doubtful"])
    parts += [f"suspects: {counts['suspects']}"] * bool(counts["suspects"])
    parts += [name if len(statuses) == 1 else f"{name}: {count}" for name, count in statuses.items()]
    return "; ".join(parts + [f"misfit: {shorten(', '.join(faults), 120)}"] * bool(faults))


@dataclass(frozen=True)
class Estimate:
    """One `Result` per batch element in C order, reached by iterating or by a batch index."""

    results: Sequence[Result]
    batch_shape: tuple[int, ...]
    method: str
    warnings: tuple[str, ...] = ()

    @property
    def targets(self) -> tuple[Target, ...]:
        """Those of the only result; `suspects`, `status`, `noise_std` and `propagation` likewise."""
        return self._only().targets

    @property
    def suspects(self) -> tuple[Target, ...]:
        return self._only().suspects

    @property
    def misfit(self) -> tuple[str, ...]:
        """That of the only result, or for a batch each fault once, with how many results have it and one example."""
        if len(self.results) == 1:
            return self.results[0].misfit
        cases: dict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
        for result in self.results:
            for name, details in map(split_sentence, result.misfit):
                cases[name][result.index] = details
        summary = []
        for name, found in sorted(cases.items(), key=lambda item: -len(item[1])):
            index, details = next(iter(found.items()))
            summary.append(
                f"{name}, in {len(found)} of {len(self.results)}, as in element {', '.join(map(str, index))}: {details}"
            )
        return tuple(summary)

    @property
    def status(self) -> Status:
        return self._only().status

    @property
    def noise_std(self) -> float:
        return self._only().noise_std

    @property
    def propagation(self) -> str:
        return self._only().propagation

    def table(self, suspects: bool = False) -> dict[str, np.ndarray]:
        """Columns with a row for each target, or for each suspect, named as in the CSV file. pandas takes them.

        `result` is the row's place in `results`, and `aliases` counts its aliases. What is unknown is NaN.
        """
        return _table(self, suspects)

    def scene(self) -> Scene:
        """That of the only result."""
        return self._only().scene()

    def __repr__(self) -> str:
        batch = f" of batch {self.batch_shape}" * bool(self.batch_shape)
        warnings = f"; warnings: {len(self.warnings)}" * bool(self.warnings)
        return f"Estimate(by {self.method}{batch}; {_outline(self)}{warnings})"

    def __getitem__(self, index: int | tuple[int, ...]) -> Result:
        position = np.arange(len(self.results)).reshape(self.batch_shape or 1)[index]
        if position.size != 1:
            raise IndexError(f"give one index for each of the batch axes {self.batch_shape}, or use .results")
        return self.results[position.item()]

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def _only(self) -> Result:
        if len(self.results) != 1:
            raise InputError(f"this estimate has {len(self.results)} results; pick one, as in estimate[0].targets")
        return self.results[0]
