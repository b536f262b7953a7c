"""What a mixed receiver recorded."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.model.tensors import ArrayLike, as_complex, as_parts, as_real, as_tensor, broadcasts_to, cast, violated
from torchmix.receiver.adcs import (
    checked_bits,
    checked_full_scale,
    checked_mask,
    checked_positive,
    checked_step,
    per_pulse,
    pulses_present,
)
from torchmix.receiver.quantizer import ADC_FIELDS, MixedQuantizer

_CODE_TOLERANCE = 1e-4  # leaves room for finite-difference checks
_OVERSHOOT = 1.01  # two's complement reaches one count further on the negative side
PER_ELEMENT = ("step", "range_m", "noise_std")


class Capture:
    """Samples, with everything needed to interpret them. Leading axes are batch axes, such as range bins or trials.

    Indexing selects along the batch axes. A batch may hold some unusable elements, which the estimators report one by
    one; a capture with no usable element is refused.

    Args:
        samples: complex (..., rx, pulse), or (..., rx, pulse, fast) if the radar is raw. Precise ones are as measured.
            The I and Q of coarse ones are odd integers up to `2**bits - 1`, of either sign, so +-1 +-j for one bit.
            With real sampling, samples and thresholds are real.
        high_precision: boolean mask, (rx,) or (rx, pulse). Every sample is precise if omitted.
        thresholds: complex, broadcasting to `samples`. Required if any sample is coarse.
        bits, step, full_scale, valid: as for `MixedQuantizer`. Samples that are not valid may hold anything.
        rx_scales: (rx,) positive factors by which each receiver amplifies its signal and its noise before the ADC.
        range_m: (...) range of each batch element.
        truth, noise_std: the scene and the noise behind a simulated capture. Estimators never read them.
    """

    def __init__(
        self,
        radar: Radar,
        samples: ArrayLike,
        high_precision: ArrayLike = None,
        thresholds: ArrayLike = None,
        *,
        bits: int = 1,
        step: ArrayLike = None,
        full_scale: ArrayLike = None,
        valid: ArrayLike = None,
        rx_scales: ArrayLike = None,
        range_m: ArrayLike = None,
        truth: Scene | None = None,
        noise_std: ArrayLike = None,
    ) -> None:
        self.samples = _channels("samples", samples, radar)
        shape, size = tuple(self.samples.shape), (radar.receivers, radar.pulses)
        if shape[-2 - radar.is_raw :][:2] != size or len(shape) < 2 + radar.is_raw or not self.samples.numel():
            raise InputError(
                f"samples have shape {shape}, but rx_positions and code call for "
                f"(..., {radar.receivers} receivers, {radar.pulses} pulses{', fast time' * radar.is_raw}) with no "
                "empty axis"
            )
        if radar.is_raw and radar.samples_per_pulse != shape[-1]:
            if radar.waveform is None and radar.samples_per_pulse is not None:
                raise InputError(f"samples_per_pulse is {radar.samples_per_pulse}, but the samples have {shape[-1]}")
            fields: dict[str, Any] = vars(radar) | {"samples_per_pulse": shape[-1]}
            radar = Radar(**fields)
        if radar.is_raw and range_m is not None:
            raise InputError("range_m belongs to range bins, but a waveform or a chirp slope makes the samples raw")
        self.radar = radar
        self.bits, self.full_scale = checked_bits(bits), checked_full_scale(full_scale)
        if high_precision is None and self.bits > 1:
            raise InputError(f"bits is {bits}, but high_precision is missing; it is false for the few-bit receivers")
        every = [True] * radar.receivers
        self.high_precision = checked_mask("high_precision", every if high_precision is None else high_precision, size)
        self.valid = None if valid is None else checked_mask("valid", valid, radar.sample_shape)
        if not self.present.any():
            raise InputError("valid is false everywhere, so there are no samples; it is true where a sample is good")
        if thresholds is None and self.coarse.any():
            raise InputError(
                f"thresholds are missing, and the {self._kind} receivers need them; give 0 if they were zero"
            )
        levels = as_complex("thresholds", 0.0 if thresholds is None else thresholds)
        levels = levels.real if radar.real_sampling else levels  # there is no Q to compare with the rest
        if not broadcasts_to(levels.shape, shape):
            raise InputError(f"thresholds of shape {tuple(levels.shape)} do not broadcast to samples of shape {shape}")
        self.thresholds = levels.to(self.samples)[(None,) * (len(shape) - levels.ndim)]
        step = checked_step(self.bits, step)
        self.step = None if step is None else self.per_element("step", step)
        self.rx_scales = None if rx_scales is None else checked_positive("rx_scales", rx_scales)
        if self.rx_scales is not None and self.rx_scales.shape != size[:1]:
            raise InputError(f"rx_scales has shape {tuple(self.rx_scales.shape)} for {radar.receivers} receivers")
        self.range_m = None if range_m is None else self.per_element("range_m", as_real("range_m", range_m))
        self.noise_std = None if noise_std is None else self.per_element("noise_std", as_real("noise_std", noise_std))
        self.truth = truth
        if truth is not None:
            self.truth = Scene(
                **{k: self.per_element("the true scene", x, x.shape[-1:]) for k, x in vars(truth).items()}
            )
        else:  # a noise-free simulation may well hold nothing but +-1 +-j
            self._refuse_signs_as_precise()
        self.require_usable()

    @property
    def axes(self) -> int:
        """Those of one batch element: two, or for raw samples three."""
        return 2 + self.radar.is_raw

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.samples.shape[: -self.axes])

    @property
    def present(self) -> Tensor:
        """The pulses with any valid sample. Like `precise` and `coarse`, a boolean (rx, pulse) on the CPU."""
        return pulses_present(self.radar, self.valid)

    @property
    def parts(self) -> Tensor:
        """The samples as real (..., 2), or with real sampling (..., 1)."""
        return as_parts(self.samples)

    def per_sample(self, pulses: Tensor) -> Tensor:
        """The valid samples of some (rx, pulse) pulses, as a mask on the CPU that broadcasts to one element's parts."""
        mask = per_pulse(pulses, self.axes + 1)
        return mask if self.valid is None or self.valid.ndim < 3 else mask & self.valid[..., None]

    @property
    def precise(self) -> Tensor:
        return self.present & per_pulse(self.high_precision)

    @property
    def coarse(self) -> Tensor:
        return self.present & ~per_pulse(self.high_precision)

    def quantizer(self) -> MixedQuantizer:
        """The ADCs that recorded it."""
        return MixedQuantizer(**{name: getattr(self, name) for name in ADC_FIELDS})

    def element(self, key: int) -> "Capture":
        """The unbatched capture at a position in C order."""
        return self[tuple(int(i) for i in np.unravel_index(key, self.batch_shape))]

    def elements(self) -> Iterator["Capture"]:
        """The unbatched captures, in C order."""
        return (self[index] for index in np.ndindex(self.batch_shape))

    def require_usable(self) -> None:
        if all(element.fault() for element in self.elements()):
            raise InputError(next(self.elements()).fault())

    def usable(self) -> Tensor:
        """Boolean (...): where `fault` would be empty, found without waiting for the device."""
        usable = torch.ones(self.batch_shape, dtype=torch.bool, device=self.samples.device)
        for sound, among in self._checks():
            usable &= (sound | ~self.per_sample(among).to(sound.device)).flatten(-self.axes - 1).all(-1)
        return usable

    def fault(self) -> str:
        """Why the values cannot be used, or an empty string."""
        not_finite, no_threshold, beyond, wrong = (self._offenders(*check) for check in self._checks())
        if not_finite:
            return "samples hold NaN or infinite values; mark missing samples in valid"
        if no_threshold:
            return "thresholds hold NaN or infinite values"
        if beyond and self.full_scale is not None:
            return f"receivers {beyond} (counted from 0) hold samples beyond full_scale, {float(self.full_scale):g}"
        if wrong:
            parts, top = self.parts.detach().cpu(), 2**self.bits - 1
            coarse = parts[self.per_sample(self.coarse)[..., 0].expand(parts.shape[:-1])]
            signs = "signs, +-1" + " +-j" * self.samples.is_complex()
            wanted = signs if self.bits == 1 else f"odd integers from {-top} to {top}"
            return (
                f"receivers {wrong} (counted from 0) are {self._kind} in high_precision, but their samples are not "
                f"{wanted}{_why_not_codes(coarse, top)}"
            )
        return ""

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Capture":
        """The capture on another device or in another precision. Computation follows the samples."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = copy.copy(self)
        moved.samples, moved.thresholds = cast(self.samples, device, dtype), cast(self.thresholds, device, dtype)
        moved.truth = self.truth and self.truth.to(device)
        return moved

    def __len__(self) -> int:
        """That of the first batch axis."""
        if not self.batch_shape:
            raise TypeError("this capture has no batch axis, and so no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Capture":
        batch = index if isinstance(index, tuple) else (index,)
        if len(batch) > len(self.batch_shape):
            raise IndexError(f"{len(batch)} indices for a capture with {len(self.batch_shape)} batch axes")
        part, rows = copy.copy(self), (*batch, *[slice(None)] * self.axes)
        part.samples = self.samples[rows]
        part.thresholds = self.thresholds.expand(*self.batch_shape, *[-1] * self.axes)[rows]
        for name in PER_ELEMENT:
            setattr(part, name, None if getattr(self, name) is None else getattr(self, name)[batch])
        part.truth = None if self.truth is None else self.truth[(*batch, slice(None))]
        return part

    def __repr__(self) -> str:
        count = per_pulse(self.high_precision).sum(0).max()
        kind = " and switched" * (self.high_precision.ndim == 2) + f", the rest {self._kind}" * (self.bits > 1)
        return f"Capture({self.radar}, {int(count)} precise{kind}, batch {self.batch_shape})"

    def per_element(self, name: str, values: Tensor, tail: tuple[int, ...] = ()) -> Tensor:
        """`values` spread over the batch axes."""
        return over_batch(name, values, self.batch_shape, tail)

    @property
    def _kind(self) -> str:
        return "one-bit" if self.bits == 1 else f"{self.bits}-bit"

    def _checks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Which parts (..., 2) are sound, and the (rx, pulse) samples among which they must be."""
        parts, coarse = self.parts.detach(), self.coarse
        yield (finite := parts.isfinite()), self.present
        yield self.thresholds.isfinite()[..., None], coarse
        limit = None if self.full_scale is None else _OVERSHOOT * self.full_scale.to(parts)
        yield finite if limit is None else parts.abs() <= limit, self.precise
        yield _is_code(parts, 2**self.bits - 1) if coarse.any() else finite, coarse

    def _offenders(self, sound: Tensor, among: Tensor) -> list[int]:
        """The receivers with a part (..., 2) that is not sound, among some (rx, pulse) samples."""
        if not among.any() or not violated(sound):
            return []
        unsound = ~sound.cpu() & self.per_sample(among)
        return unsound.movedim(-self.axes - 1, 0).flatten(1).any(1).nonzero()[:, 0].tolist()

    def _refuse_signs_as_precise(self) -> None:
        if self.samples.is_meta or (self.full_scale is not None and self.full_scale == 1):
            return
        parts, precise = self.parts.detach(), self.precise
        with_numbers = self._offenders(parts.isnan(), precise)
        with_other_values = self._offenders((parts.abs() == 1) | parts.isnan(), precise)
        if wrong := sorted(set(with_numbers) - set(with_other_values)):
            raise InputError(
                f"receivers {wrong} (counted from 0) are taken as precise, but they hold only signs. If they are "
                "one-bit, give high_precision, false for them, and their thresholds"
            )


def over_batch(name: str, values: Tensor, batch_shape: tuple[int, ...], tail: tuple[int, ...] = ()) -> Tensor:
    if not broadcasts_to(values.shape, (*batch_shape, *tail)):
        raise InputError(f"{name} has shape {tuple(values.shape)}, but the batch axes are {batch_shape}")
    return values.expand((*batch_shape, *tail))


def standalone(capture: Capture, device: str | None = None) -> Capture:
    """A copy without gradients or truth that shares no storage with its frame, so it is cheap to send to a worker."""
    alone, alone.radar = copy.copy(capture), copy.copy(capture.radar)
    alone.truth = alone.noise_std = None
    for holder in (alone, alone.radar):
        vars(holder).update(
            {k: v.detach().to(device, copy=True) for k, v in vars(holder).items() if isinstance(v, Tensor)}
        )
    return alone


def _channels(name: str, value: ArrayLike, radar: Radar) -> Tensor:
    """Complex, or with real sampling real."""
    if not radar.real_sampling:
        return as_complex(name, value)
    tensor = as_tensor(name, value)
    if tensor.is_complex() and violated(~(tensor.imag.abs() > 0)):
        raise InputError(f"{name} are complex, but real_sampling says that there is no Q channel")
    return tensor.real


def _is_code(parts: Tensor, top: int) -> Tensor:
    size = parts.abs()
    nearest = 1 if top == 1 else (size / 2).floor_().mul_(2).add_(1).clamp_max_(top)
    return size.sub_(nearest).abs_() <= _CODE_TOLERANCE


def _why_not_codes(parts: Tensor, top: int) -> str:
    """The likely cause of coarse readings that the ADC cannot give."""
    if violated((parts - parts.round()).abs() <= _CODE_TOLERANCE):
        return "; store the ADC's codes, not voltages"
    if (parts == 0).all(-1).any() and not violated((parts.round() % 2 == 1) | (parts == 0).all(-1, keepdim=True)):
        return "; if the zeros are lost samples, mark them in valid"
    largest = int(parts.abs().max().round())
    if not violated(parts.round() % 2 == 1):
        return f"; they reach {largest}, which takes bits of {largest.bit_length()} or more"
    if top == 1:
        return ""
    if parts.min() >= 0:
        return f"; if the codes count from 0, store 2 code - {top}"
    return "; if the codes are two's complement, store 2 code + 1"
