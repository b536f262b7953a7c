"""The result of imaging."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchmix.errors import InputError, require_count
from torchmix.imaging.dictionary import Dictionary
from torchmix.imaging.grid import Grid
from torchmix.imaging.peaks import peak_scene
from torchmix.imaging.weightings import WEIGHTINGS
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.status import Status
from torchmix.model.tensors import cast
from torchmix.receiver.batching import is_same

RELATIVE_AMPLITUDES = "one-bit data with zero thresholds has no absolute scale, so amplitudes are relative"
APPROXIMATE = "the problem is too large to solve exactly, so mLIKES approximated its early iterations"
MATCHED_FILTER = "matched-filter"
_TENSORS = ("amplitude", "noise", "objective", "relative_amplitude")


@dataclass(eq=False)  # Lightning cannot move a frozen one
class Image:
    """An image with the batch axes of its capture.

    Attributes:
        amplitude: complex (..., *grid.shape), in the units of the samples.
        noise: (..., 2) the solver's sigma_0 and sigma_1, for the precise and the coarse samples, or NaN where it has
            no such value. They are weights of the fit and not estimates of the noise; `estimate` gives one.
        objective: (..., outer + 1) at the start and after each outer iteration, for samples scaled to unit RMS.
            The last value repeats after an early stop.
        status: a `Status`, or for a batch a NumPy array of them.
        relative_amplitude: boolean (...). True where the capture has no absolute scale.
        approximate: whether the problem took the approximate path for large arrays.
        method: a method of `image`, or "matched-filter".
        snapshots: whether the last batch axis shared its powers.
    """

    amplitude: Tensor
    grid: Grid | Dictionary
    noise: Tensor
    objective: Tensor
    status: Status | np.ndarray
    relative_amplitude: Tensor
    approximate: bool = False
    radar: Radar | None = None
    method: str = "mlikes"
    snapshots: bool = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.amplitude.shape[: -len(self.grid.shape)])

    @property
    def title(self) -> str:
        """The method's name, as it is written."""
        return WEIGHTINGS[self.method].title if self.method in WEIGHTINGS else "Matched filter"

    @property
    def power_db(self) -> Tensor:
        """20 log10 |amplitude|, finite at dead atoms."""
        size = self.amplitude.abs()
        return 20 * size.clamp_min(torch.finfo(size.dtype).tiny).log10()

    def peaks(self, count: int) -> Scene:
        """The highest peaks, (..., count), strongest first. Where an image has fewer, the rest have no amplitude.

        A sparse image shares a target between cells, so each peak is gathered from the cells that touch it. Snapshots
        have the same peaks, each with its own amplitudes.
        """
        require_count("the number of peaks", count)
        if not isinstance(self.grid, Grid) or self.radar is None:
            raise InputError("peaks need the angles and Dopplers of a grid; for a dictionary use amplitude.abs().topk")
        is_sparse = self.method in WEIGHTINGS and WEIGHTINGS[self.method].is_sparse
        if self.snapshots:
            return peak_scene(self.amplitude, self.grid, self.radar, count, is_sparse)
        alone = self.amplitude.unsqueeze(len(self.batch_shape))
        return peak_scene(alone, self.grid, self.radar, count, is_sparse)[(*[slice(None)] * len(self.batch_shape), 0)]

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Image":
        """The image on another device or in another precision."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved: dict[str, Any] = {name: cast(getattr(self, name), device, dtype) for name in _TENSORS[:3]}
        return replace(self, **moved, relative_amplitude=self.relative_amplitude.to(device))

    def __repr__(self) -> str:
        statuses = ", ".join(sorted(set(map(str, np.ravel(np.array(self.status, object))))))
        return f"Image(shape {tuple(self.amplitude.shape)}, {statuses}{', approximate' * self.approximate})"

    def __getitem__(self, index: int | tuple[int, ...]) -> "Image":
        if isinstance(self.status, Status):
            if index != ():
                raise IndexError("the image has no batch axes")
            return self
        status, parts = self.status[index], index if isinstance(index, tuple) else (index,)
        snapshots = self.snapshots and (len(parts) < self.status.ndim or isinstance(parts[-1], slice))
        return replace(
            self, **{name: getattr(self, name)[index] for name in _TENSORS}, status=status, snapshots=snapshots
        )


def stacked_images(images: Sequence[Image], **_: Any) -> Image:
    """Along a new first axis, which is also how a stock `DataLoader` collates them."""
    first = images[0]
    for name in ("grid", "radar", "method", "snapshots", "batch_shape"):
        if not all(is_same(getattr(first, name), getattr(other, name)) for other in images):
            raise InputError(f"the images of a batch must be alike, but differ in {name}")
    if any(other.objective.shape != first.objective.shape for other in images):
        raise InputError("the images of a batch must be alike, but differ in their limit on outer iterations")
    fields: dict[str, Any] = {name: torch.stack([getattr(image, name) for image in images]) for name in _TENSORS}
    status = np.stack([np.array(image.status, object) for image in images])
    return replace(first, **fields, status=status, approximate=any(image.approximate for image in images))


default_collate_fn_map[Image] = stacked_images


def status_array(statuses: list[Status], batch_shape: tuple[int, ...]) -> Status | np.ndarray:
    return np.array(statuses, dtype=object).reshape(batch_shape)[()]


def statuses_of(is_usable: Tensor, amplitude: Tensor, usual: Status) -> Status | np.ndarray:
    """For images that were computed as one batch: `usual`, unless an element's input or result is unsound."""
    batch_shape = tuple(is_usable.shape)
    if amplitude.is_meta:
        return status_array([usual] * math.prod(batch_shape), batch_shape)
    verdicts = torch.stack([is_usable, amplitude.detach().isfinite().flatten(len(batch_shape)).all(-1)], -1)
    statuses = [
        Status.INVALID_INPUT if not usable else usual if finite else Status.NON_FINITE
        for usable, finite in verdicts.view(-1, 2).tolist()
    ]
    return status_array(statuses, batch_shape)
