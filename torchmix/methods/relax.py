"""The paper's second step: peaks of the mLIKES image, their number by mBIC, and cyclic refinement."""

import math

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit, descend
from torchmix.fitting.objective import Objective, Parameters
from torchmix.fitting.settings import Effort
from torchmix.imaging.grid import Grid
from torchmix.imaging.image import Image
from torchmix.imaging.peaks import find_peaks

_MOST_CYCLES = 50
_TOLERANCE = 1e-6  # relative change of the negative log-likelihood over a cycle


def coarse_targets(objective: Objective, image: Image, least: int, most: int) -> tuple[Fit, Tensor]:
    """The image's highest peaks, as many as mBIC chooses, and their (target, 2, 2) bounds in sine and Doppler.

    Amplitudes and noise are refitted for each count, because mLIKES's own noise values are not estimates.
    """
    likelihood, grid = objective.likelihood, image.grid
    assert isinstance(grid, Grid)
    cells, is_peak = find_peaks(image.amplitude.abs(), 2, most)
    rows, columns = cells[is_peak] // grid.shape[1], cells[is_peak] % grid.shape[1]
    angle, step = grid.angle.to(likelihood.scale), math.pi / grid.shape[1]
    sine, doppler = angle[rows].sin(), grid.doppler.to(angle)[columns]
    coords, radar = torch.stack([sine, doppler]), likelihood.radar
    mbic_penalty = 3 * math.log(radar.transmitters * radar.receivers * radar.pulses)
    peak_amplitude = image.amplitude[rows, columns] / likelihood.scale * likelihood.steering.centre_phasor(coords)

    fits, costs = [], []
    amplitude, eta = peak_amplitude[:0], objective.first_eta
    for count in range(len(rows) + 1):
        amplitude = torch.cat([amplitude, peak_amplitude[len(amplitude) : count]])
        start = Parameters(coords[:, :count], amplitude, sine[:0], eta).vector()
        fits += descend(objective, start, Effort(20, 0.01), corrected=2 * count, fixed=2 * count)
        amplitude, eta = fits[-1].amplitude, fits[-1].parameters.eta
        echo = objective.steering.echo(coords[:, :count], amplitude)
        costs.append(likelihood.negative_log(echo, eta) + count * mbic_penalty)
    least = min(least, len(rows))
    count = least + int(torch.stack(costs[least:]).nan_to_num(math.inf).argmin())

    edges = grid.angle_edges.to(angle).sin()
    bounds = torch.stack([edges[rows], edges[rows + 1], doppler - step, doppler + step], -1)
    return fits[count], bounds[:count].view(-1, 2, 2)


def refine_cyclically(objective: Objective, fit: Fit, bounds: Tensor) -> tuple[Tensor, bool]:
    """Refine one target at a time, and the noise with the first. Also says whether that converged."""
    count = fit.order
    targets, log_eta = fit.at.vector[:-1].view(4, count).mT.clone(), fit.at.vector[-1].clone()
    cost = math.inf
    for _ in range(_MOST_CYCLES if count else 0):
        parameters = torch.cat([targets.mT.flatten(), log_eta[None]])
        std = objective.information(objective.evaluate(parameters, 0, 0)).diagonal().rsqrt()
        echo, previous = _echo(objective, targets), cost
        for k in range(count):
            others = echo - _echo(objective, targets[k, None])
            eta_std = std[-1:] * (k == 0 and not objective.noise_is_fixed)
            unit = torch.cat([std[k : 4 * count : count], eta_std])
            refined, cost = _refine_one(objective, others, torch.cat([targets[k], log_eta[None]]), unit, bounds[k])
            targets[k], log_eta = refined[:4], refined[4]
            echo = others + _echo(objective, targets[k, None])
        if abs(previous - cost) <= max(_TOLERANCE, 10 * torch.finfo(echo.real.dtype).eps) * max(abs(cost), 1):
            return torch.cat([targets.mT.flatten(), log_eta[None]]), True
    return torch.cat([targets.mT.flatten(), log_eta[None]]), not count


def _echo(objective: Objective, targets: Tensor) -> Tensor:
    return objective.steering.echo(targets[:, :2].mT, torch.complex(targets[:, 2], targets[:, 3]))


def _refine_one(
    objective: Objective, others: Tensor, start: Tensor, unit: Tensor, bounds: Tensor
) -> tuple[Tensor, float]:
    """L-BFGS over (sine, Doppler, real, imaginary, ln eta), each in its `unit`; sin() bounds the coordinates."""
    likelihood = objective.likelihood
    middle, half = bounds.mean(-1), bounds.diff()[:, 0] / 2
    phase = ((start[:2] - middle) / half).clamp(-1 + 1e-6, 1 - 1e-6).asin()
    phase_unit = (unit[:2] / half).clamp_max(0.5)
    shift = torch.zeros_like(start, requires_grad=True)

    def moved() -> tuple[Tensor, Tensor]:
        values = torch.cat([middle + half * (phase + phase_unit * shift[:2]).sin(), start[2:] + unit[2:] * shift[2:]])
        eta = values[4].clamp_max(-math.log(objective.noise_floor)).exp()
        return values, likelihood.negative_log(others + _echo(objective, values[None, :4]), eta)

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
