"""The result of imaging."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmix.imaging.grid import Grid
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture

RELATIVE_AMPLITUDES = "one-bit data with zero thresholds has no absolute scale, so amplitudes are relative"
APPROXIMATE = "the problem is too large to solve exactly, so mLIKES approximated its early iterations"


@dataclass(frozen=True)
class Image:
    """An angle-Doppler image with the batch axes of its capture.

    Attributes:
        amplitude: complex (..., angle, doppler), in the units of the samples.
        noise: (..., 2) the solver's sigma_0 and sigma_1, for the precise and the coarse samples, or NaN where it has
            no such value. They are weights of the fit and not estimates of the noise; `estimate` gives one.
        objective: (..., outer + 1) at the start and after each outer iteration, for samples scaled to unit RMS.
            The last value repeats after an early stop.
        status: a `Status`, or for a batch a NumPy array of them.
        relative_amplitude: boolean (...). True where the capture has no absolute scale.
        approximate: whether the problem took the approximate path for large arrays.
    """

    amplitude: Tensor
    grid: Grid
    noise: Tensor
    objective: Tensor
    status: Status | np.ndarray
    relative_amplitude: Tensor
    approximate: bool = False

    @property
    def power_db(self) -> Tensor:
        """20 log10 |amplitude|, finite at dead atoms."""
        size = self.amplitude.abs()
        return 20 * size.clamp_min(torch.finfo(size.dtype).tiny).log10()

    def __repr__(self) -> str:
        statuses = ", ".join(sorted(set(map(str, np.ravel(np.array(self.status, object))))))
        return f"Image(shape {tuple(self.amplitude.shape)}, {statuses}{', approximate' * self.approximate})"

    def __getitem__(self, index: int | tuple[int, ...]) -> "Image":
        if isinstance(self.status, Status):
            if index != ():
                raise IndexError("the image has no batch axes")
            return self
        fields = (self.noise[index], self.objective[index], self.status[index], self.relative_amplitude[index])
        return Image(self.amplitude[index], self.grid, *fields, self.approximate)


def status_array(statuses: list[Status], batch_shape: tuple[int, ...]) -> Status | np.ndarray:
    return np.array(statuses, dtype=object).reshape(batch_shape)[()]


def statuses_of(capture: Capture, amplitude: Tensor, usual: Status) -> Status | np.ndarray:
    """For images that were computed as one batch: `usual`, unless an element's input or result is unsound."""
    if amplitude.is_meta:
        return status_array([usual] * math.prod(capture.batch_shape), capture.batch_shape)
    verdicts = torch.stack([capture.usable(), amplitude.detach().isfinite().flatten(-2).all(-1)], -1).view(-1, 2)
    statuses = [
        Status.INVALID_INPUT if not usable else usual if finite else Status.NON_FINITE
        for usable, finite in verdicts.tolist()
    ]
    return status_array(statuses, capture.batch_shape)
