"""What one more atom would gain against a fit's residual, without a refit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import BLOCK_ENTRIES, LEAST_NOVELTY
from torchmix.model.factors import real_information
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.parallel import map_blocks


class Candidates(NamedTuple):
    coords: Tensor  # (axis, candidate)
    amplitude: Tensor  # the Newton value; from zero, a fit would wander off
    gain: Tensor  # nats, to second order

    def select(self, chosen: Tensor | slice) -> "Candidates":
        return Candidates(*(field[..., chosen] for field in self))


def scored(fit: Fit, coords: Tensor) -> Candidates:
    """The score test, with the fit's own parameters free. It needs the Jacobian of a dense fit."""
    local, coords = fit.local, fit.axes.confined(coords)
    atoms = (local.steering.factors(coords).slow * local.window).flatten(1)
    rows = real_parts(torch.stack([atoms, atoms * 1j], 1), 1) * local.whitening
    weighted = rows * local.expansion.curvature
    total, overlap = weighted @ rows.mT, weighted @ local.spread.mT
    return _newton(coords, rows @ local.slope, total, overlap @ overlap.mT)


def matched(
    fit: Fit, coords: Tensor, nats: Tensor, steps: int, members: Tensor | None = None, steering: Steering | None = None
) -> Candidates:
    """Each atom by itself, after so many Gauss-Newton steps from its (axis, candidate) start.

    Args:
        nats: (candidate,) about what each gains, which sets the accuracy of the model.
        members: (candidate, source) the sources whose echo is put back into the residual for each.
        steering: in place of the fit's own.
    """
    local = fit.local
    steering, weights = steering or local.steering, local.weights
    axes, nodes = steering.axes, local.nodes(steering, coords, nats)
    prior = (torch.arange(len(axes), device=coords.device) >= axes.located).to(coords)[:, None]
    reach = coords.new_tensor(axes.cell)[:, None] / 3 + prior

    def climb(chosen: Tensor) -> Candidates:
        here = coords[:, chosen]
        for step in range(steps + 1):
            factors = steering.factors(here, step < steps, nodes)
            if members is None and fit.objective.steering.paths is None:  # the residual has no more digits
                factors = factors.to(torch.complex64)
            seen = factors.inner(local.seen(factors, None if members is None else members[chosen])).to(fit.amplitude)
            own = factors.inner(factors.seen_of_itself(weights)).to(seen)
            amplitude = seen[0] / own[0].real.clamp_min(1e-30)
            if step < steps:
                narrow = steering.factors(here.mT[..., None], slopes=True, nodes=1) if not step else None
                gram = narrow.gram(weights) if narrow else gram  # noqa: F821
                system = real_information(gram, amplitude[:, None])
                system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6)[:, :-2].add_(prior[:, 0].clamp_min(0.1))
                downhill = 2 * (amplitude.conj() * (seen[1:] - amplitude * own[1:])).real - prior * here
                move = torch.linalg.solve_ex(system, torch.nn.functional.pad(downhill.mT, (0, 2))).result[:, :-2].mT
                here = axes.confined(here + torch.clamp(move.nan_to_num(0), -reach, reach))
        return Candidates(here, amplitude, abs_squared(amplitude) * own[0].real - (prior * here.square()).sum(0) / 2)

    at_once = max(1, BLOCK_ENTRIES // (nodes * steering.waveforms * max(weights.numel(), steering.fast_samples)))
    _ = local.residual, local.terms  # formed once, before the threads need them
    parts = map_blocks(climb, torch.arange(coords.shape[1], device=coords.device).split(at_once))
    return Candidates(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))


def beside(fit: Fit) -> Tensor:
    """(axis, located axis, target): half a cell from each target, along each axis."""
    half = torch.diag(fit.coords.new_tensor(fit.axes.cell) / 2)[:, : fit.axes.located]
    return fit.coords[:, None] + half[..., None]


def second_targets(fit: Fit) -> Candidates:
    """The score test at each place `beside` a target, with that target's parameters free and all others fixed."""
    local, axes, steering = fit.local, fit.axes, fit.local.steering
    coords = axes.confined(beside(fit).flatten(1))
    own, amplitude = fit.coords.repeat(1, axes.located), fit.amplitude.repeat(axes.located)
    nodes = local.nodes(steering, coords, torch.full_like(amplitude.real, 10))

    def test(chosen: Tensor) -> Candidates:
        factors, pair = steering.factors(coords[:, chosen], nodes=nodes), torch.stack([own, coords], -1)[:, chosen]
        gradient = -2 * torch.view_as_real(factors.inner(local.seen(factors))[0])
        gram = steering.factors(pair.transpose(0, 1), slopes=True, nodes=1).gram(local.weights)
        both = real_information(gram, amplitude[chosen, None].expand(-1, 2))
        first, cross, second = both[:, ::2, ::2], both[:, ::2, 1::2][..., -2:], both[:, 1::2, 1::2][:, -2:, -2:]
        first = first + torch.diag_embed(first.diagonal(dim1=1, dim2=2) * 1e-9 + 0.1)
        return _newton(coords[:, chosen], gradient, second, cross.mT @ torch.linalg.solve_ex(first, cross).result)

    at_once = max(1, BLOCK_ENTRIES // (2 * max(local.weights.numel(), steering.fast_samples)))
    _ = local.residual
    parts = map_blocks(test, torch.arange(coords.shape[1], device=coords.device).split(at_once))
    return Candidates(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))


def _newton(coords: Tensor, gradient: Tensor, curvature: Tensor, explained: Tensor) -> Candidates:
    """For the two parts of an amplitude, of whose (candidate, 2, 2) curvature other parameters explain some."""
    left = curvature - explained
    left.diagonal(dim1=-2, dim2=-1).add_(curvature.diagonal(dim1=-2, dim2=-1), alpha=LEAST_NOVELTY)
    step = -torch.linalg.solve_ex(left, gradient).result
    return Candidates(
        coords, torch.complex(step[:, 0], step[:, 1]), (-(step * gradient).sum(-1) / 2).nan_to_num(0, 0, 0)
    )
