"""The noise around a point, which need not be that of the whole capture.

Phase noise, tones, glitches and a receiver's filter leave ridges along Doppler or along range, in some beams or in all.
Each estimate is a geometric mean of residual powers, which a few echoes among them hardly raise. The logarithm of an
exponential variable has a mean of minus Euler's constant, and a deviation of pi / sqrt(6).
"""

import math
from typing import NamedTuple

import torch
from numpy import euler_gamma
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import FLOOR_CELLS, FLOOR_SURPRISE
from torchmix.model.axes import DELAY
from torchmix.model.factors import Factors
from torchmix.model.tensors import abs_squared


class Floors(NamedTuple):
    level: Tensor  # (point,) over the fit's own noise; exactly 1 where the residual shows no difference
    energy: Tensor  # (point,) the nats of a unit amplitude, at the fit's own noise


def local_floors(fit: Fit, coords: Tensor) -> Floors:
    """At (axis, point) coordinates, with what the residual holds of each point itself taken out."""
    local, weights = fit.local, fit.local.weights
    if not coords.shape[1]:
        return Floors(coords.new_zeros(0), coords.new_zeros(0))
    unit = weights.mean()  # keeps single precision within its range
    weights = (weights / unit).float()

    def work(nodes: int, chosen: Tensor) -> tuple[Tensor, Tensor]:
        factors = local.steering.factors(coords[:, chosen], nodes=1, dtype=torch.complex64)
        matches = (local.seen(factors)[0] * factors.slow.conj()).sum((1, 2)) / unit.sqrt().float()
        shares = abs_squared(factors.slow).sum((1, 2)) * (weights * local.steering.pulse_energy)  # (point, rx, pulse)
        energy = shares.sum((1, 2))
        amplitude = matches.sum((1, 2)) / energy.clamp_min(1e-30)
        rest = matches - amplitude[:, None, None] * shares
        levels = [_along_doppler(rest.sum(1, keepdim=True), shares.sum(1, keepdim=True))]
        if factors.fast is not None:
            levels += [_along_doppler(rest, shares), _along_range(fit, factors, weights, unit, amplitude, energy)]
        each = torch.stack(levels)
        return torch.where(each.amax(0) > 1, each.amax(0), each[min(1, len(each) - 1)]).to(coords), energy * unit

    if fit.is_noise_free:
        return Floors(torch.ones_like(coords[0]), work(1, torch.arange(coords.shape[1], device=coords.device))[1])
    return Floors(*local.over_chunks(work, local.steering, coords, torch.zeros_like(coords[0]), 1))


def stands_out(fit: Fit, coords: Tensor, gain: float) -> bool:
    """Whether a candidate at (axis, 1) coordinates is more than the highest peak of noise from its direction."""
    residual = fit.local.residual.flatten(1)
    across, samples = fit.local.steering.vectors(coords)[0].to(residual), residual.shape[1]
    beam = float(abs_squared(across.conj() @ residual).sum() / (abs_squared(across) @ abs_squared(residual).sum(1)))
    # Noise reaches ln(2 samples) + 1.5 times its mean in one case of five. No candidate can exceed `samples` times it.
    return not beam > 1.5 or gain > beam * min(math.log(2 * samples) + 1.5, samples / 4)


def redundancy(fit: Fit, axis: int = 2) -> float:
    """How many residual samples along fast time, or along axis 1 the pulses, are worth one: tones are alike in all."""
    if not fit.likelihood.radar.is_raw:
        return 1.0
    residual = (
        fit.local.residual[:, :: 1 + fit.local.residual.numel() // (1 << 16)] if axis == 2 else fit.local.residual
    )
    power = abs_squared(torch.fft.fft(residual / residual.abs().max(), dim=axis)).sum((0, 3 - axis))
    return float(len(power) * (power / power.sum()).square().sum())


def _along_doppler(rest: Tensor, shares: Tensor) -> Tensor:
    """(point,), from (point, channel, pulse) residuals and their variances."""
    if rest.shape[-1] < 8:
        return shares.new_ones(len(shares))
    variance = shares.sum(2)
    power = abs_squared(torch.fft.fft(rest)[..., 1:]) / variance[..., None].clamp_min(1e-30)
    # Pulses that carry unequal shares make fewer independent Dopplers.
    counts = variance.square() / shares.square().sum(2).clamp_min(1e-30)
    return _level((_logarithm(power).mean(2) * counts).sum(1) / counts.sum(1).clamp_min(1e-30), counts.sum(1))


def _along_range(
    fit: Fit, factors: Factors, weights: Tensor, unit: Tensor, amplitude: Tensor, energy: Tensor
) -> Tensor:
    fast, slow = fit.local.steering.fast, factors.slow[:, 0].flatten(2)
    assert fast is not None and factors.fast is not None
    pulse, samples = factors.fast[0, :, 0], len(fast.sample)
    step = max(round(fit.axes.cell_of(DELAY) * samples / (2 * math.pi)), 1)
    if (reach := min(FLOOR_CELLS, (samples // step - 1) // 2)) < 4:
        return torch.ones_like(energy)
    rest = (slow.conj() @ fit.local.residual.flatten(0, 1)) / unit.sqrt().float()
    rest = rest - (amplitude[:, None] * (abs_squared(slow) @ weights.flatten()))[..., None] * pulse
    if fast.spectrum is None:
        profile = torch.fft.fft((rest * pulse.conj()).sum(1))
    else:
        profile = torch.fft.ifft((torch.fft.fft(rest) * torch.fft.fft(pulse).conj()).sum(1))
    lags = step * torch.arange(1, reach + 1, device=profile.device)
    power = abs_squared(profile[:, torch.cat([lags, -lags])]) / energy[:, None].clamp_min(1e-30)
    return _level(_logarithm(power).mean(1), torch.full_like(energy, 2 * reach))


def _logarithm(power: Tensor) -> Tensor:
    """Fitted echoes leave nulls, which must not count for much."""
    return power.clamp_min(2e-3).log_() + euler_gamma


def _level(logarithm: Tensor, count: Tensor) -> Tensor:
    return (logarithm * (logarithm.abs() * count.sqrt() > FLOOR_SURPRISE * math.pi / math.sqrt(6))).exp()
