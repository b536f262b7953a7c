"""Choosing between plane waves and true path lengths, by the likelihood of the echoes that tell them apart best."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmix.detection.cells import Cells
from torchmix.detection.matching import matched
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import MODEL_VOTERS, ROUGH, TEST_MARGIN
from torchmix.model.axes import DIRECTIONS, DOPPLER
from torchmix.model.paths import EXACT, PLANE_WAVE
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood


class ModelChoice:
    def __init__(self, likelihood: Likelihood, thresholds: Thresholds) -> None:
        self._models = {name: likelihood.fitted_steering(name) for name in (PLANE_WAVE, EXACT)}
        self._thresholds, self._weighed, self._is_settled = thresholds, 0.0, False
        self._voted_on: tuple[object, ...] = ()

    def other(self, fit: Fit, is_last: bool, prune: Callable[[Fit], Fit]) -> Fit | None:
        """The fit under the other model, if that is the likelier."""
        if self._is_settled or not fit.order:
            return None
        return self._voted(fit, is_last) or (self._tried(fit, prune) if is_last else None)

    def _voted(self, fit: Fit, is_last: bool) -> Fit | None:
        """True paths must win by the margin of a test, and by what their further parameters gain from noise.

        The vote is repeated whenever the fit has more to say, unless one vote has left no doubt.
        """
        exact, plane = self._models[EXACT], self._models[PLANE_WAVE]
        stakes, voters = (fit.strength * self._difference(fit)).topk(min(MODEL_VOTERS, fit.order))
        if self._voted_on != (
            state := (fit.likelihood, *fit.objective.impairments)
        ):  # a fault may have swayed the last
            self._voted_on, self._weighed = state, 0.0
        if not float(stakes.sum()) > max(self._weighed * (1.1 if is_last else 4), TEST_MARGIN / 10):
            return None
        self._weighed = float(stakes.sum())
        lead = self._lead(fit, voters) - len(voters) * (len(exact.axes) - len(plane.axes)) / 2 - TEST_MARGIN
        # What is not yet fitted can favour either model by chance, but not by what the models' difference predicts.
        self._is_settled = lead > max(10 * TEST_MARGIN, self._weighed / 10)
        if (best := EXACT if lead > 0 else PLANE_WAVE) == fit.objective.steering.propagation:
            return None
        assert exact.paths is not None
        # An echo that crosses range cells has been fitted in pieces, so it is sought again.
        kept = fit.axes.get(fit.coords, DOPPLER).abs() * exact.paths.migration(1) < 1
        coords = self._models[best].taken(fit.coords, fit.objective.steering)
        return fit.changed(targets=(coords[:, kept], fit.amplitude[kept]), steering=self._models[best], effort=ROUGH)

    def _tried(self, fit: Fit, prune: Callable[[Fit], Fit]) -> Fit | None:
        """Further points or hardware terms can take up what true paths add, and so spoil the vote.

        So a plane-wave fit that has either gets one refit on true paths without them.
        """
        steering, exact, cells = fit.objective.steering, self._models[EXACT], Cells(fit, self._thresholds)
        stakes = fit.strength * self._difference(fit)
        # A derivative's worth of difference takes a pair of points that partly cancel, so they can be the stronger.
        most = torch.minimum(10 * stakes, fit.strength / 10)
        cosines = fit.coords[: fit.axes.directions]
        apart = torch.maximum(cells.apart(cells.sites), fit.axes.only(DIRECTIONS).apart(cosines, cosines))
        is_made = ((apart < 1.5) & (fit.strength < most[:, None])).any(0)
        terms = [kind for kind in fit.objective.impairments if not kind.is_of_the_array]
        if steering.paths or not (is_made.any() or len(terms) < len(fit.objective.impairments)):
            return None
        self._is_settled, coords, amplitude = True, exact.taken(fit.coords, steering).clone(), fit.amplitude.clone()
        if exact.axes.directions:
            # Out of focus, a near target's beam is a few cells wide, and a plane wave may have settled anywhere in it.
            near, steps = (
                stakes.argmax(),
                torch.diag(coords.new_tensor(exact.axes.cell))[:, : exact.axes.directions, None],
            )
            starts = exact.axes.confined(
                coords[:, near, None] + (steps * torch.linspace(-3, 3, 13).to(coords)).flatten(1)
            )
            members = (is_made & cells.near[near]).index_fill(0, near, True).expand(starts.shape[1], -1)
            found = matched(fit, starts, fit.strength[near].expand(len(members)), 1, members, exact)
            coords[:, near], amplitude[near] = (x[..., found.gain.argmax()] for x in found[:2])
        trial = prune(fit.changed(None, terms, (coords[:, ~is_made], amplitude[~is_made]), exact, ROUGH))
        return trial if self._thresholds.model_cost(trial) < self._thresholds.model_cost(fit) else None

    def _difference(self, fit: Fit) -> Tensor:
        """(target,): the share of each echo by which the models differ, beyond what a range or a Doppler takes up."""
        exact = self._models[EXACT]
        assert exact.paths is not None
        paths = replace(exact.paths, time=exact.paths.time[:: max(1, len(exact.pulse) // 8)])
        phase = paths.excess(exact.axes, exact.axes.taken(fit.coords, fit.axes), 2, False)[""]
        legs = phase.split_with_sizes([paths.rx.shape[1], paths.tx.shape[1]], 2)
        phase = (legs[0][:, :, :, None] + legs[1][:, :, None]).flatten(2, 3)
        phase = phase - phase.mean((2, 3), keepdim=True)
        return (phase - phase.mean((1, 2), keepdim=True)).square().mean((1, 2, 3)).clamp_max(1).to(fit.coords)

    def _lead(self, fit: Fit, voters: Tensor) -> float:
        """The nats by which true paths explain some points better, each matched by itself."""
        cells, own, energy = Cells(fit, self._thresholds), fit.local.steering, fit.strength[voters]
        members = voters[:, None] == torch.arange(fit.order, device=voters.device)
        plane, exact = (
            matched(
                fit, x.taken(fit.coords[:, voters], own), energy, 3, members, x.with_gains(own.rx_gains, own.tx_gains)
            ).gain
            for x in self._models.values()
        )
        # What neither model explains of a cell is noise, which the further parameters of true paths gain from.
        rest = abs_squared(cells.vectors(cells.sites[:, voters], energy, members)).sum(1) - torch.maximum(plane, exact)
        level = 1 + rest.clamp_min(0) / cells.space.size
        return float(torch.where(exact > plane, (exact - plane) / level, exact - plane).sum())
