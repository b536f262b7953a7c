"""The impairments that a radar can have, each with a prior as wide as such errors usually are."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchmix.fitting.distortions import (
    ComparatorOffsets,
    Curve,
    DcOffsets,
    Gain,
    Imbalance,
    Leakage,
    ThresholdScale,
    Transient,
)
from torchmix.fitting.field import Field, cosines, polynomials, principal_rows
from torchmix.fitting.impairments import ChannelErrors, Impairment
from torchmix.fitting.settings import LEAKAGE_CELLS, MOST_COSINES
from torchmix.model.axes import DELAY
from torchmix.model.steering import Steering
from torchmix.receiver.likelihood import Likelihood


def possible_impairments(likelihood: Likelihood) -> list[Impairment]:
    steering, has_q = likelihood.fitted_steering(), not likelihood.radar.real_sampling
    precise, coarse = (mask.to(steering.code)[..., None] for mask in (likelihood.precise, likelihood.coarse))
    common, both = steering.code.new_ones(1, 1, 1, 1), 1 + 1j * has_q
    has_precise, has_coarse = (mask.abs().amax(1, keepdim=True)[None] for mask in (precise, coarse))
    thresholds = torch.where(coarse != 0, likelihood.thresholds.reshape(*precise.shape[:2], -1), 0)
    every = [
        ChannelErrors(steering),
        DcOffsets(Field(0.5 * both * has_precise, mask=precise)),
        ComparatorOffsets(Field(0.2 * both * has_coarse, mask=coarse)),
        ThresholdScale(Field(0.1 * common * thresholds.any(), mask=-thresholds)),
        Imbalance(Field(0.05 * has_q * both * common)),
        Imbalance(Field(0.05 * (has_q and len(precise) > 1) * both * common.expand_as(has_precise))),
        *_curves(likelihood),
        *_over_pulses(likelihood, steering),
        *([] if steering.fast is None else [*_over_fast_time(steering), *_static_terms(steering, both)]),
    ]
    return [impairment for impairment in every if impairment.size]


def _curves(likelihood: Likelihood) -> list[Curve]:
    """Polynomials that are orthonormal over the values, and orthogonal to the first power, which is an amplitude."""
    if not likelihood.precise.any():
        return []
    stride, count = 2 * (len(likelihood.readings.reference) >> 12) + 1, 3 if likelihood.radar.is_raw else 2
    parts, is_value = (
        x[::stride].numpy(force=True) for x in (likelihood.readings.reference, likelihood.readings.values)
    )
    # Some Gaussian values keep the polynomials apart, even if the signal has few levels.
    values = np.concatenate([parts[is_value > 0], ndtri(np.linspace(0.05, 0.95, 10)) / math.sqrt(2)]).astype(float)
    powers = np.linalg.inv(np.linalg.qr(values[:, None] ** np.arange(1, 2 * count + 2, 2), "r")).T * len(values) ** 0.5
    spread = likelihood.steering.code.new_tensor([0.02 / 3**k for k in range(count)]).view(-1, 1, 1, 1)
    return [Curve(Field(spread), [powers[k, : k + 1].tolist() for k in range(1, count + 1)])]


def _over_pulses(likelihood: Likelihood, steering: Steering) -> list[Gain]:
    """A smooth gain and a rough one. Neither prior is wide enough for the steps of phase that would settle an alias."""
    code, pulse = steering.code, steering.pulse
    if len(pulse) <= 4:
        return []
    sent = (likelihood.present.any(0).to(code.device) & (code != 0).any(0)).to(code)
    gauge = torch.stack([sent, 1j * sent, 1j * pulse * sent])[:, None, None, :, None]
    if steering.fast is not None:
        return [_smooth(steering, 1, False), Gain(Field(0.05 * (1 + 1j) * sent[None, None, :, None], gauge=gauge))]
    # A range bin has few readings to spare. Two cosines hold the usual windows, from Hann's to Blackman's.
    turn = 2 * math.pi * pulse / (len(pulse) - 1)
    window = Field(code.new_tensor([0.5, 0.1]).view(1, 1, 2, 1), torch.stack([turn.cos(), (2 * turn).cos()]).to(code))
    jitter = Field(0.05j * sent[None, None, :, None] * (len(likelihood.precise) > 2), gauge=gauge)
    return [Gain(window), Gain(jitter)]


def _over_fast_time(steering: Steering) -> list[Gain]:
    return [
        _smooth(steering, receivers, True)
        for receivers in sorted({1, len(steering.rx_phases)})
        if steering.fast_samples >= 8
    ]


def _smooth(steering: Steering, receivers: int, is_fast: bool) -> Gain:
    """A random walk, whose cosines fall as 1 / order. That holds windows, slopes and steps alike."""
    length = steering.fast_samples if is_fast else len(steering.pulse)
    basis, spread, gauge = _walk(length, receivers, steering.code.dtype, steering.code.device)
    if is_fast:
        return Gain(Field(spread[None, :, None], over_fast=basis, gauge=gauge[:, None, :, None]))
    return Gain(Field(spread[None, ..., None], over_pulses=basis, gauge=gauge[:, None, ..., None]))


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _walk(length: int, receivers: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """A common level is an amplitude, a common slope of phase a range or a Doppler, and a receiver's phase an angle.

    Receivers differ by their delays and filters, for which a few polynomials do. More could stand for any still target.
    """
    like = torch.empty(0, dtype=dtype, device=device)
    basis = (
        cosines(min(length, MOST_COSINES), length, like)
        if receivers == 1
        else polynomials(min(length // 4, 6), length, like)
    )
    order = torch.arange(len(basis), dtype=dtype.to_real(), device=device)
    spread = 0.3 * torch.complex(1 / order.clamp_min(1), (order > 0) / order.clamp_min(1))
    slope = basis @ torch.linspace(-1, 1, length, device=device).to(basis)
    gauge = torch.stack([(order == 0).to(basis), 1j * slope])
    return basis, spread.repeat(receivers, 1), gauge[:, None].repeat(1, receivers, 1)


def _static_terms(steering: Steering, both: complex) -> list[Impairment]:
    """For each antenna pair and each receiver by itself. Over all of a pulse they would take the still targets too."""
    assert steering.fast is not None
    code, fast, receivers = steering.code, steering.fast, len(steering.rx_phases)
    sent = torch.cat([code, torch.ones_like(code[:1])])
    sent = principal_rows(sent if both.imag else torch.cat([sent.real, sent.imag]), 1e-3)[0].to(code)
    delays = torch.linspace(-LEAKAGE_CELLS, LEAKAGE_CELLS, 15, device=code.device).to(fast.sample)
    near = fast.factor(0 * delays, delays * steering.axes.cell_of(DELAY))[0].flatten(0, 2)
    near, sizes = principal_rows(torch.cat([near.real, near.imag]) if fast.spectrum is None else near, 1e-5)
    pairs = code.new_full((1, receivers, len(sent), 1), both)
    terms: list[Impairment] = [Leakage(Field(0.3 * pairs * sizes, sent, near.to(code)))] * (
        4 * len(near) < 3 * len(fast.sample)
    )
    for count in sorted({len(fast.sample) // 16, len(fast.sample) // 4} - {0}):
        first = torch.eye(min(count, MOST_COSINES), len(fast.sample), dtype=code.dtype, device=code.device)
        terms.append(Transient(Field(pairs.repeat(1, 1, 1, len(first)), sent, first)))
    return terms
