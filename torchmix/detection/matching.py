"""What one more atom would gain against a fit's residual, without a refit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import LEAST_NOVELTY, MODEL_ERROR
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts


class Candidates(NamedTuple):
    coords: Tensor  # (axis, candidate)
    amplitude: Tensor  # the Newton value; from zero, a fit would wander off
    gain: Tensor  # nats, to second order

    def select(self, chosen: Tensor | slice) -> "Candidates":
        return Candidates(*(field[..., chosen] for field in self))


def scored(fit: Fit, coords: Tensor) -> Candidates:
    """The score test, with the fit's own parameters free. It needs the Jacobian of a dense fit."""
    local, coords = fit.local, fit.axes.confined(coords)
    atoms = local.steering.factors(coords).slow
    atoms = (atoms if local.gain is None else atoms * local.gain[..., 0]).flatten(1)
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
    local, single = fit.local, torch.complex64
    model, weights = steering or local.steering, local.weights
    prior = (torch.arange(len(model.axes), device=coords.device) >= model.axes.located).to(coords)[:, None]
    reach = coords.new_tensor(model.axes.cell)[:, None] / 3 + prior

    def climb(nodes: int, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        here, own_members = coords[:, chosen], None if members is None else members[chosen]
        narrow = model.factors(here.mT[..., None], True, 1, single)
        for step in range(steps + 1):
            # The residual has no more digits than single precision, but a strong echo that is put back has.
            factors = model.factors(here, step < steps, nodes, single if members is None else None)
            seen, own = (
                factors.inner(x).to(fit.amplitude)
                for x in (local.seen(factors, own_members), factors.seen_of_itself(weights, local.profile))
            )
            amplitude = seen[0] / own[0].real.clamp_min(1e-30)
            if step < steps:
                system = narrow.information(weights, amplitude[:, None], local.profile)
                system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5)[:, :-2].add_(prior[:, 0].clamp_min(0.1))
                downhill = 2 * (amplitude.conj() * (seen[1:] - amplitude * own[1:])).real - prior * here
                move = torch.linalg.solve_ex(system, torch.nn.functional.pad(downhill.mT, (0, 2))).result[:, :-2].mT
                here = model.axes.confined(here + torch.clamp(move.nan_to_num(0), -reach, reach))
        return here.mT, amplitude, abs_squared(amplitude) * own[0].real - (prior * here.square()).sum(0) / 2

    if not coords.shape[1]:
        return Candidates(coords, fit.amplitude[:0], nats.to(coords))
    # Alone against the residual, an error of a few percent in an atom does no harm.
    nats, error = (torch.ones_like(nats), 0.05) if members is None else (nats, MODEL_ERROR)
    found, amplitude, gain = local.over_chunks(climb, model, coords, nats, error)
    return Candidates(found.mT, amplitude, gain)


def beside(fit: Fit) -> Tensor:
    """(axis, located axis, target): half a cell from each target, along each axis."""
    half = torch.diag(fit.coords.new_tensor(fit.axes.cell) / 2)[:, : fit.axes.located]
    return fit.coords[:, None] + half[..., None]


def second_targets(fit: Fit) -> Candidates:
    """The score test at each place `beside` a target, with at least that target's own parameters free."""
    local, axes, steering = fit.local, fit.axes, fit.local.steering
    coords = axes.confined(beside(fit).flatten(1))
    if fit.objective.is_dense:
        return scored(fit, coords)
    own, amplitude = fit.coords.repeat(1, axes.located), fit.amplitude.repeat(axes.located)

    def test(nodes: int, chosen: Tensor) -> tuple[Tensor, Tensor]:
        factors = steering.factors(coords[:, chosen], False, nodes, torch.complex64)
        gradient = -2 * torch.view_as_real(factors.inner(local.seen(factors))[0]).to(coords)
        pair = steering.factors(torch.stack([own, coords], -1)[:, chosen].transpose(0, 1), True, 1, torch.complex64)
        both = pair.information(local.weights, amplitude[chosen, None].expand(-1, 2), local.profile)
        first, cross, second = both[:, ::2, ::2], both[:, ::2, 1::2][..., -2:], both[:, 1::2, 1::2][:, -2:, -2:]
        first = first + torch.diag_embed(first.diagonal(dim1=1, dim2=2) * 1e-5 + 0.1)
        return _newton(coords, gradient, second, cross.mT @ torch.linalg.solve_ex(first, cross).result)[1:]

    return Candidates(coords, *local.over_chunks(test, steering, coords, torch.ones_like(amplitude.real), 0.05))


def _newton(coords: Tensor, gradient: Tensor, curvature: Tensor, explained: Tensor) -> Candidates:
    """For the two parts of an amplitude, of whose (candidate, 2, 2) curvature other parameters explain some."""
    left = curvature - explained
    left.diagonal(dim1=-2, dim2=-1).add_(curvature.diagonal(dim1=-2, dim2=-1), alpha=LEAST_NOVELTY)
    step = -torch.linalg.solve_ex(left, gradient).result
    return Candidates(
        coords, torch.complex(step[:, 0], step[:, 1]), (-(step * gradient).sum(-1) / 2).nan_to_num(0, 0, 0)
    )
