"""What an estimator reports."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchmix.errors import InputError
from torchmix.model.status import Status


@dataclass(frozen=True)
class Target:
    """
    Attributes:
        angle, angle_std: radians from broadside.
        doppler, doppler_std: radians per pulse; `doppler` lies in [-pi, pi). From a single pulse it is NaN, and its
            deviation infinite.
        amplitude: in the units of the samples, with its phase at position 0 and the first pulse.
        aliases: other (angle, Doppler) places that the data cannot rule out, likeliest first.
        extended: it stands for more than one point, and its deviations are widened to match.
        velocity_mps: closing speed, if the radar has a carrier and a pulse interval.
        reason: for a suspect, what explains it as well as a target would.
        range_m, range_std_m: from a raw frame; else None.
    """

    angle: float
    doppler: float
    amplitude: complex
    angle_std: float
    doppler_std: float
    aliases: tuple[tuple[float, float], ...] = ()
    extended: bool = False
    velocity_mps: float | None = None
    reason: str = ""
    range_m: float | None = None
    range_std_m: float | None = None

    @property
    def x_m(self) -> float | None:
        """Along the array, towards positive angles."""
        return None if self.range_m is None else self.range_m * math.sin(self.angle)

    @property
    def y_m(self) -> float | None:
        """Along broadside."""
        return None if self.range_m is None else self.range_m * math.cos(self.angle)

    @property
    def angle_deg(self) -> float:
        return math.degrees(self.angle)

    @property
    def power_db(self) -> float:
        """20 log10 |amplitude|."""
        return 20 * math.log10(abs(self.amplitude)) if self.amplitude else -math.inf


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


@dataclass(frozen=True)
class Estimate:
    """One `Result` per batch element in C order, reached by iterating or by a batch index."""

    results: tuple[Result, ...]
    batch_shape: tuple[int, ...]
    method: str
    warnings: tuple[str, ...] = ()

    @property
    def targets(self) -> tuple[Target, ...]:
        """Those of the only result; `suspects`, `status` and `noise_std` likewise."""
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
            for name, _, details in (message.partition(": ") for message in result.misfit):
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
