"""The paper's second step: peaks of the mLIKES image, their number by mBIC, and cyclic refinement."""

import math

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit, Point
from torchmix.fitting.fitter import Fitter
from torchmix.imaging.image import Image
from torchmix.targets.order import mbic_penalty
from torchmix.targets.peaks import find_peaks

_MOST_CYCLES = 50
_TOLERANCE = 1e-6  # relative change of the negative log-likelihood over a cycle


def coarse_targets(fitter: Fitter, image: Image, least: int, most: int) -> tuple[Fit, Tensor]:
    """The image's highest peaks, as many as mBIC chooses, and their (target, 2, 2) bounds in sine and Doppler.

    Amplitudes and noise are refitted for each count, because mLIKES's own noise values are not estimates.
    """
    likelihood, grid = fitter.likelihood, image.grid
    rows, columns = find_peaks(image.amplitude.abs(), most)
    angle, step = grid.angle.to(likelihood.scale), math.pi / grid.shape[1]
    sine, doppler = angle[rows].sin(), grid.doppler.to(angle)[columns]
    peak_amplitude = (
        image.amplitude[rows, columns] / likelihood.scale * likelihood.steering.centre_phasor(sine, doppler)
    )

    fits, costs = [], []
    amplitude, eta = peak_amplitude[:0], fitter.first_eta
    for count in range(len(rows) + 1):
        amplitude = torch.cat([amplitude, peak_amplitude[len(amplitude) : count]])
        start = Point(torch.stack([sine, doppler])[:, :count], amplitude, sine[:0], eta)
        fits.append(fitter.refit(start.vector(), 20, 0.01, charged=2 * count, fixed=2 * count))
        amplitude, eta = fits[-1].point.amplitude, fits[-1].point.eta
        echo = fitter.steering.echo(sine[:count], doppler[:count], amplitude)
        costs.append(likelihood.negative_log(echo, eta) + count * mbic_penalty(likelihood.radar))
    least = min(least, len(rows))
    count = least + int(torch.stack(costs[least:]).nan_to_num(math.inf).argmin())

    edges = grid.angle_edges.to(angle).sin()
    bounds = torch.stack([edges[rows], edges[rows + 1], doppler - step, doppler + step], -1)
    return fits[count], bounds[:count].view(-1, 2, 2)


def refine_cyclically(fitter: Fitter, fit: Fit, bounds: Tensor) -> tuple[Tensor, bool]:
    """Refine one target at a time, and the noise with the first. Also says whether that converged."""
    count = fit.order
    targets, log_eta = fit.parameters[:-1].view(4, count).mT.clone(), fit.parameters[-1].clone()
    cost = math.inf
    for _ in range(_MOST_CYCLES if count else 0):
        parameters = torch.cat([targets.mT.flatten(), log_eta[None]])
        std = fitter.evaluate(parameters, 0).information.diagonal().rsqrt()
        echo, previous = _echo(fitter, targets), cost
        for k in range(count):
            others = echo - _echo(fitter, targets[k, None])
            eta_std = std[-1:] * (k == 0 and not fitter.noise_is_fixed)
            unit = torch.cat([std[k : 4 * count : count], eta_std])
            refined, cost = _refine_one(fitter, others, torch.cat([targets[k], log_eta[None]]), unit, bounds[k])
            targets[k], log_eta = refined[:4], refined[4]
            echo = others + _echo(fitter, targets[k, None])
        if abs(previous - cost) <= max(_TOLERANCE, 10 * torch.finfo(echo.real.dtype).eps) * max(abs(cost), 1):
            return torch.cat([targets.mT.flatten(), log_eta[None]]), True
    return torch.cat([targets.mT.flatten(), log_eta[None]]), not count


def _echo(fitter: Fitter, targets: Tensor) -> Tensor:
    sine, doppler, real, imag = targets.unbind(-1)
    return fitter.steering.echo(sine, doppler, torch.complex(real, imag))


def _refine_one(fitter: Fitter, others: Tensor, start: Tensor, unit: Tensor, bounds: Tensor) -> tuple[Tensor, float]:
    """L-BFGS over (sine, Doppler, real, imaginary, ln eta), each in its `unit`; sin() bounds the place."""
    likelihood = fitter.likelihood
    middle, half = bounds.mean(-1), bounds.diff()[:, 0] / 2
    phase = ((start[:2] - middle) / half).clamp(-1 + 1e-6, 1 - 1e-6).asin()
    phase_unit = (unit[:2] / half).clamp_max(0.5)
    shift = torch.zeros_like(start, requires_grad=True)

    def moved() -> tuple[Tensor, Tensor]:
        values = torch.cat([middle + half * (phase + phase_unit * shift[:2]).sin(), start[2:] + unit[2:] * shift[2:]])
        eta = values[4].clamp_max(-math.log(fitter.noise_floor)).exp()
        return values, likelihood.negative_log(others + _echo(fitter, values[None, :4]), eta)

    def closure() -> Tensor:
        shift.grad = None
        cost = moved()[1]
        cost.backward()
        return cost.detach()

    optimizer = torch.optim.LBFGS([shift], max_iter=6, tolerance_grad=3e-3, line_search_fn="strong_wolfe")
    optimizer.step(closure)
    with torch.no_grad():
        values, cost = moved()
    return values, float(cost)
