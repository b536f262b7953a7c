"""What an estimator reports."""

import math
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
        doppler, doppler_std: radians per pulse; `doppler` lies in [-pi, pi).
        amplitude: in the units of the samples, with its phase at position 0 and the first pulse.
        aliases: other (angle, Doppler) places that the data cannot rule out, likeliest first.
        extended: it stands for several scatterers within a resolution cell, whose spread its deviations then give.
        velocity_mps: closing speed, if the radar has a carrier and a pulse interval.
    """

    angle: float
    doppler: float
    amplitude: complex
    angle_std: float
    doppler_std: float
    aliases: tuple[tuple[float, float], ...] = ()
    extended: bool = False
    velocity_mps: float | None = None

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
    """

    status: Status
    targets: tuple[Target, ...] = ()
    noise_std: float = math.nan
    relative_amplitude: bool = False
    message: str = ""
    index: tuple[int, ...] = ()
    range_m: float | None = None


@dataclass(frozen=True)
class Estimate:
    """One `Result` per batch element in C order, reached by iterating or by a batch index."""

    results: tuple[Result, ...]
    batch_shape: tuple[int, ...]
    method: str
    warnings: tuple[str, ...] = ()

    @property
    def targets(self) -> tuple[Target, ...]:
        """Those of the only result; `status` and `noise_std` likewise."""
        return self._only().targets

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
