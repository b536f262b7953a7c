"""Thresholds that are updated within a frame: when, through what DAC, and the loop that a simulation closes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchmix.errors import InputError, require_count
from torchmix.methods.prediction import predicted
from torchmix.model.radar import Radar
from torchmix.model.tensors import as_parts
from torchmix.receiver.adcs import per_element
from torchmix.receiver.capture import Capture
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.thresholds import level_thresholds
from torchmix.scenes.simulation import recorded

MAX_DAC_BITS = 32


@dataclass(frozen=True)
class Following:
    """Thresholds that follow the echo: from each update on they are the echo that earlier pulses predict.

    Args:
        updates: the pulses, counted from 0, from which new thresholds hold. Before the first, the ADCs' own do.
        latency: pulses that an update takes, so it sees only those before `update - latency`.
        dac_bits, dac_range: the thresholds' DAC has `2**dac_bits` even levels from `-dac_range` to `dac_range`, in the
            units of the samples. It is ideal by default.
        spread: I and Q are moved off the prediction by up to this multiple of their noise, in a fixed random pattern.
    """

    updates: Sequence[int]
    latency: int = 0
    dac_bits: int | None = None
    dac_range: float | None = None
    spread: float = 0.0

    def __post_init__(self) -> None:
        updates = self.updates.tolist() if hasattr(self.updates, "tolist") else self.updates
        if not isinstance(updates, Sequence) or not updates:
            raise InputError(f"updates must list the pulses at which thresholds change, not {updates!r:.40}")
        require_count("latency", self.latency, 0)
        for update in updates:
            require_count("each update", update)
        if any(first >= second for first, second in pairwise(updates)):
            raise InputError(f"updates must be in increasing order, but are {list(updates)}")
        if updates[0] - self.latency < 2:
            raise InputError(f"the update at pulse {updates[0]} has a latency of {self.latency}, and must see 2 pulses")
        if self.dac_range is not None and not 0 < self.dac_range < torch.inf:
            raise InputError(f"dac_range must be positive and finite, not {self.dac_range}")
        if self.dac_bits is not None:
            require_count("dac_bits", self.dac_bits)
            if self.dac_range is None or self.dac_bits > MAX_DAC_BITS:
                raise InputError(f"dac_bits, up to {MAX_DAC_BITS}, needs dac_range, the DAC's largest output")
        if not 0 <= self.spread < torch.inf:
            raise InputError(f"spread must be finite and not negative, but is {self.spread}")
        object.__setattr__(self, "updates", tuple(map(int, updates)))

    def settings(self) -> dict[str, Any]:
        """As plain values."""
        return vars(self) | {"updates": list(self.updates)}

    @torch.no_grad()
    def closed_loop(self, radar: Radar, adc: MixedQuantizer, analog: Tensor) -> MixedQuantizer:
        """The ADCs with the thresholds that they come to have while they record these samples."""
        steps, fields, memory = list(self.steps(radar, adc.valid)), adc.description(), dict[Any, Any]()
        if adc.high_precision.all():
            return adc
        thresholds = adc.thresholds.to(analog.device, analog.dtype.to_complex())
        thresholds = self.as_output(thresholds.real if radar.real_sampling else thresholds)
        for seen, is_set in steps:
            known: dict[str, Any] = fields | {"thresholds": thresholds, "valid": seen}
            so_far = MixedQuantizer(**known)
            echo, noise_std = predicted(Capture(radar, recorded(so_far, analog, radar), **so_far.description()), memory)
            offsets = self.spread * per_element(noise_std, 2 + radar.is_raw) * self.pattern(radar).to(echo)
            thresholds = torch.where(is_set.to(analog.device), self.as_output(echo + offsets), thresholds)
        fields["thresholds"] = thresholds
        return MixedQuantizer(**fields)

    def steps(self, radar: Radar, valid: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """For each update, `valid` as far as it can see, and a mask of the samples that it sets. Both on the CPU."""
        if self.updates[-1] >= radar.pulses:
            raise InputError(f"the update at pulse {self.updates[-1]} is beyond the radar's {radar.pulses} pulses")
        pulse = torch.arange(radar.pulses, device="cpu")
        valid = torch.ones(radar.receivers, dtype=torch.bool, device="cpu") if valid is None else valid.cpu()
        valid = valid[:, None] if valid.ndim == 1 else valid
        for update in self.updates:
            is_seen, is_set = pulse < update - self.latency, pulse >= update
            yield (
                valid & (is_seen[:, None] if valid.ndim == 3 else is_seen),
                is_set[:, None] if radar.is_raw else is_set,
            )

    def pattern(self, radar: Radar) -> Tensor:
        """The offsets for a spread of 1 and a noise_std of 1."""
        return level_thresholds(radar, 1 / (1 + radar.real_sampling), per="both")

    def as_output(self, thresholds: Tensor) -> Tensor:
        """What the DAC makes of them. Its rounding is straight-through."""
        if self.dac_range is None:
            return thresholds
        parts = as_parts(thresholds).clamp(-self.dac_range, self.dac_range)
        if self.dac_bits is not None:
            step = 2 * self.dac_range / (2**self.dac_bits - 1)
            parts = (
                ((parts.detach() + self.dac_range) / step).round() * step - self.dac_range + (parts - parts.detach())
            )
        return torch.view_as_complex(parts) if thresholds.is_complex() else parts[..., 0]
