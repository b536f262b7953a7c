"""What an estimator reports."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchmix.errors import InputError
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.status import Status


@dataclass(frozen=True)
class Target:
    """
    Attributes:
        angle, angle_std: the azimuth, in radians from broadside. If the array has no extent in x it is NaN, and its
            deviation infinite.
        doppler, doppler_std: radians per pulse; `doppler` lies in [-pi, pi). If no transmitter sends twice it is NaN,
            and its deviation infinite.
        amplitude: in the units of the samples, with its phase at position 0 and the first pulse.
        aliases: other (angle, Doppler) places that the data cannot rule out, likeliest first.
        extended: it stands for more than one point, and its deviations are widened to match.
        velocity_mps: closing speed, if the radar has a carrier and a pulse interval.
        reason: for a suspect, what explains it as well as a target would.
        range_m, range_std_m: from a raw frame, at its middle; else None.
        elevation, elevation_std: radians upwards, from an array with an extent in z; else None.
        elevation_aliases: the elevation of each of the `aliases`, likewise.
        snr_db: after integration, over the noise around it. None in results that were stored without it.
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
    elevation: float | None = None
    elevation_std: float | None = None
    elevation_aliases: tuple[float, ...] = ()
    snr_db: float | None = None

    def position(self, range_m: float) -> tuple[float, float, float]:
        """x along the array, y along broadside and z upwards, at a given range."""
        ground = range_m * math.cos(self.elevation or 0)
        return ground * math.sin(self.angle), ground * math.cos(self.angle), range_m * math.sin(self.elevation or 0)

    @property
    def x_m(self) -> float | None:
        return None if self.range_m is None else self.position(self.range_m)[0]

    @property
    def y_m(self) -> float | None:
        return None if self.range_m is None else self.position(self.range_m)[1]

    @property
    def z_m(self) -> float | None:
        return None if self.range_m is None or self.elevation is None else self.position(self.range_m)[2]

    @property
    def elevation_deg(self) -> float | None:
        return None if self.elevation is None else math.degrees(self.elevation)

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

    @property
    def propagation(self) -> str:
        return self._only().propagation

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
