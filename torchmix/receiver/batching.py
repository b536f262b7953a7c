"""Captures and scenes along a new first axis, which is also how a stock `DataLoader` collates them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchmix.derivatives import is_transformed
from torchmix.errors import InputError
from torchmix.model.scene import Scene
from torchmix.receiver.adcs import per_element
from torchmix.receiver.capture import PER_ELEMENT, Capture


def stacked_scenes(scenes: Sequence[Scene], **_: Any) -> Scene:
    shapes = [{name: tuple(values.shape) for name, values in vars(scene).items()} for scene in scenes]
    if odd := [shape for shape in shapes if shape != shapes[0]]:
        raise InputError(
            f"the scenes of a batch must have the same fields and number of targets, but have {shapes[0]} and "
            f"{odd[0]}; fill the smaller ones with targets of no amplitude"
        )
    return Scene(**{name: torch.stack([getattr(scene, name) for scene in scenes]) for name in shapes[0]})


def stacked_captures(captures: Sequence[Capture], **_: Any) -> Capture:
    first, own = captures[0], {"samples", "thresholds", "truth", *PER_ELEMENT}
    for other in captures[1:]:
        differing = [
            name for name, x in vars(first).items() if name not in own and not is_same(x, getattr(other, name))
        ]
        differing += [name for name in own if (getattr(first, name) is None) != (getattr(other, name) is None)]
        if differing := differing + ["shape"] * (other.samples.shape != first.samples.shape):
            raise InputError(f"the captures of a batch must have the same radar and ADCs, but differ in {differing[0]}")
    batch = copy.copy(first)
    batch.thresholds = torch.stack(torch.broadcast_tensors(*(capture.thresholds for capture in captures)))
    for name in ("samples", *PER_ELEMENT):
        if getattr(first, name) is not None:
            setattr(batch, name, torch.stack([getattr(capture, name) for capture in captures]))
    batch.truth = first.truth and stacked_scenes([capture.truth for capture in captures if capture.truth])
    return batch


def with_last_axis(capture: Capture) -> Capture:
    """With a further batch axis of length 1, after the others."""
    longer, axis = copy.copy(capture), len(capture.batch_shape)
    longer.truth = None
    for name in ("samples", "thresholds", *PER_ELEMENT):
        if getattr(capture, name) is not None:
            setattr(longer, name, getattr(capture, name).unsqueeze(axis))
    return longer


def with_stand_ins(capture: Capture, is_usable: Tensor) -> Capture:
    """With harmless values in the other elements, since a NaN would reach the gradients that the batch shares."""
    if is_usable.is_cpu and not is_transformed() and is_usable.all():
        return capture
    sound, mask = copy.copy(capture), per_element(is_usable, capture.axes)
    sound.samples = torch.where(mask, capture.samples, 1 + 1j if capture.samples.is_complex() else 1)
    sound.thresholds = torch.where(mask, capture.thresholds, 0)
    return sound


def elements_at(capture: Capture, keys: Tensor, kept_axes: int = 0) -> Capture:
    """Those at some positions in C order, along one new axis. So many of the last batch axes stay as they are."""
    shape = capture.batch_shape[: len(capture.batch_shape) - kept_axes]
    if not shape:
        return stacked_captures([capture])
    return capture[tuple(torch.from_numpy(index) for index in np.unravel_index(keys.numpy(), shape))]


def is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and bool((first == second.to(first.device)).all())
    if type(first) is type(second) and hasattr(first, "__dict__"):
        return vars(first).keys() == vars(second).keys() and all(
            is_same(x, vars(second)[k]) for k, x in vars(first).items()
        )
    return type(first) is type(second) and first == second


default_collate_fn_map.update({Capture: stacked_captures, Scene: stacked_scenes})
