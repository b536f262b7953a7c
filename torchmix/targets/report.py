"""From a fit to a result: units, standard deviations, aliases and extended objects."""

import math

import torch
from torch import Tensor

from torchmix.model.status import Status
from torchmix.model.steering import wrap
from torchmix.targets.aliases import alias_places
from torchmix.targets.extended import Point, extended_groups
from torchmix.targets.fit import Fit, Fitter, information_factor, split
from torchmix.targets.result import Result, Target


def report(fitter: Fitter, fit: Fit, rivals: list[Fit], status: Status) -> Result:
    sine, doppler, amplitude, eta = split(fit.parameters)
    std = torch.cholesky_inverse(information_factor(fit.information)).diagonal().sqrt()
    if not (fit.cost.isfinite() and std.isfinite().all()):
        return Result(Status.NON_FINITE)
    fitted = Point(sine, doppler, amplitude, std[: fit.order], std[fit.order : 2 * fit.order])
    aliases = alias_places(fitter, fit, rivals)
    targets, merged = [], set()
    for members, peaks in extended_groups(fitter, fitted):
        merged.update(members)
        targets += [_target(fitter, peak, [], extended=True) for peak in peaks]
    for target in sorted(set(range(fit.order)) - merged):
        targets.append(_target(fitter, Point(*(field[target] for field in fitted)), aliases[target], extended=False))
    return Result(
        status=status,
        targets=tuple(sorted(targets, key=lambda target: -abs(target.amplitude))),
        noise_std=float(fitter.likelihood.scale / eta),
        relative_amplitude=not (fitter.likelihood.has_scale or fitter.noise_is_known),
    )


def _target(fitter: Fitter, point: Point, aliases: list[Tensor], extended: bool) -> Target:
    likelihood = fitter.likelihood
    sine, spread, doppler = float(point.sine), float(point.sine_std), wrap(point.doppler.double())
    velocity = likelihood.radar.velocity(doppler)
    return Target(
        angle=math.asin(sine),
        doppler=float(doppler),
        amplitude=complex(
            point.amplitude * likelihood.scale / likelihood.steering.centre_phasor(point.sine, point.doppler)
        ),
        # Half the width of the interval, which stays finite at the ends of the field of view.
        angle_std=(math.asin(min(sine + spread, 1)) - math.asin(max(sine - spread, -1))) / 2,
        doppler_std=float(point.doppler_std),
        aliases=tuple((math.asin(float(place[0])), float(wrap(place[1].double()))) for place in aliases),
        extended=extended,
        velocity_mps=None if velocity is None else float(velocity),
    )
