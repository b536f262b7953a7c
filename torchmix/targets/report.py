"""From a solution to a result: what is a target and what a suspect, error bars, aliases, messages and units."""

import math

from torch import Tensor

from torchmix.faults.messages import DIFFUSE, colour_message, diffuse_message, treatment_messages
from torchmix.faults.residual import colours
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fit import Fit
from torchmix.fitting.flaws import ChannelErrors
from torchmix.model.status import Status
from torchmix.model.steering import wrap
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.clutter import Clutter
from torchmix.targets.extended import extended_groups
from torchmix.targets.ml import Solution
from torchmix.targets.order import Prior
from torchmix.targets.raw_search import second_targets
from torchmix.targets.result import Result, Target
from torchmix.targets.search import beside, scored
from torchmix.targets.spots import Spot

OUTSIDE = "outside the stated angles or speeds"


def report(solution: Solution, prior: Prior, status: Status, treatment: Treatment | None = None) -> Result:
    """Without a `treatment`, the fit is taken at its word and nothing is said of misfit."""
    fit = solution.fit
    if not (fit.cost.isfinite() and fit.covariance.isfinite().all()):
        return Result(Status.NON_FINITE)
    std, misfit = _deviations(fit), [] if treatment is None else treatment_messages(treatment, fit)
    spots = _spots(fit, std)
    stand_ins: list[Spot] = []
    if treatment is not None:
        for members, waves in (groups := list(Clutter(fit, prior).diffuse_groups())):
            stand_ins += waves
            spots.update({k: spots[k]._replace(reason=DIFFUSE) for k in members})
        misfit += [diffuse_message(len(groups))] if groups else []
        for colour in colours(fit):
            misfit.append(colour_message(colour))
            for k, excess in enumerate(colour.excess.clamp_min(1).tolist()):
                reason = colour.name * bool(fit.evidence[k] < excess * prior.isolated and excess > 1)
                spots[k] = spots[k]._replace(std=spots[k].std * excess**0.5, reason=spots[k].reason or reason)
    for members, peaks in extended_groups(fit, std, [k for k, spot in spots.items() if not spot.reason]):
        stand_ins += peaks
        for k in members:
            del spots[k]
    aliases = solution.aliases([k for k, spot in spots.items() if not spot.reason])
    points = (spot._replace(aliases=aliases[k]) for k, spot in spots.items())
    everything = [_in_view(spot, prior) for spot in (*points, *stand_ins)]
    for flaw, mimic in solution.mimics:
        everything += [
            spot._replace(reason=flaw.name) for spot in _spots(mimic, _fitted_std(mimic)).values() if _is_new(spot, fit)
        ]
    flaws = fit.fitter.errors_of(fit.point).items()
    unseen = sum(flaw.sine_variance(errors) for flaw, errors in flaws if isinstance(flaw, ChannelErrors))
    targets = [
        as_target(fit.fitter.likelihood, spot, unseen)
        for spot in sorted(everything, key=lambda spot: -abs(spot.amplitude))
    ]
    if outside := sum(target.reason == OUTSIDE for target in targets):
        misfit.append(
            f"echoes {OUTSIDE}: {outside} of them, listed as suspects. Check the limits, and the antennas' positions"
        )
    return Result(
        status=status,
        targets=tuple(target for target in targets if not target.reason),
        noise_std=float(fit.fitter.likelihood.scale / fit.point.eta),
        relative_amplitude=not fit.fitter.likelihood.has_scale and fit.fitter.noise_std is None,
        suspects=tuple(target for target in targets if target.reason),
        misfit=tuple(misfit),
    )


def _spots(fit: Fit, std: Tensor) -> dict[int, Spot]:
    place, amplitudes = fit.point.place, fit.point.amplitude.tolist()
    return {k: Spot(place[:, k], amplitudes[k], std[:, k]) for k in range(fit.order)}


def _fitted_std(fit: Fit) -> Tensor:
    return fit.covariance.diagonal()[: fit.point.place.numel()].view_as(fit.point.place).sqrt()


def _deviations(fit: Fit) -> Tensor:
    """(axis, target). A target that is likelier two than one is given their spread.

    A share s of it half a cell away makes a squared spread of s / 4 cells. The prior odds of a pair are taken as the
    part of a cell's area that so small a spread covers, and a quarter of that.
    """
    place, amplitude = fit.point[:2]
    second, cell = (
        (second_targets if len(place) > 2 else scored)(fit, beside(fit).flatten(1)),
        place.new_tensor(fit.fitter.cell)[:, None],
    )
    area = (second.amplitude.view_as(place) / amplitude).abs().nan_to_num(0).clamp_max(1) / 4
    return (_fitted_std(fit).square() + (second.gain.view_as(place) + (area / 4).log() > 0) * area * cell**2).sqrt()


def _is_new(spot: Spot, fit: Fit) -> bool:
    return bool((fit.fitter.cells_apart(spot.place[:, None], fit.point.place) > 0.5).all())


def _in_view(spot: Spot, prior: Prior) -> Spot:
    outside = not spot.reason and prior.is_outside(spot.place[:, None], 3 * spot.std[:, None])
    return spot._replace(reason=OUTSIDE) if outside else spot


def _delay(spot: Spot, shift: float) -> float:
    """From 0 to a full turn. What noise has put just below zero, as it does with leakage, is not at the far end."""
    below = min(3 * float(spot.std[2]), 0.1)
    return max((float(spot.place[2]) - shift + below) % (2 * math.pi) - below, 0.0)


def as_target(likelihood: Likelihood, spot: Spot, unseen: float = 0.0) -> Target:
    """In the user's units. `unseen` adds to the variance of the sine."""
    place = spot.place.double()
    sine, spread = float(place[0]), math.sqrt(float(spot.std[0]) ** 2 + unseen)
    has_doppler = int(likelihood.present.any(0).sum()) > 1
    doppler = wrap(place[1]) if has_doppler else place[1] * math.nan
    velocity = likelihood.radar.velocity(doppler) if has_doppler else None
    fast = likelihood.steering.fast
    return Target(
        angle=math.asin(sine),
        doppler=float(doppler),
        amplitude=spot.amplitude * complex(likelihood.scale / likelihood.steering.centre_phasor(*spot.place)),
        # Half the width of the interval, which stays finite at the ends of the field of view.
        angle_std=(math.asin(min(sine + spread, 1)) - math.asin(max(sine - spread, -1))) / 2,
        doppler_std=float(spot.std[1]) if has_doppler else math.inf,
        aliases=tuple(
            (math.asin(float(other[0])), float(wrap(other[1].double()) + 0 * doppler)) for other in spot.aliases
        ),
        extended=spot.extended,
        velocity_mps=None if velocity is None else float(velocity),
        reason=spot.reason,
        range_m=None if fast is None else _delay(spot, fast.coupling * float(doppler.nan_to_num(0))) * fast.metres,
        range_std_m=None if fast is None else float(spot.std[2]) * fast.metres,
    )
