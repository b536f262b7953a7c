"""Choosing between plane waves and true path lengths, by the likelihood of the echoes that tell them apart best."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmix.detection.cells import Cells
from torchmix.detection.matching import matched
from torchmix.detection.thresholds import Thresholds
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import ChannelErrors
from torchmix.fitting.settings import GLANCE, MODEL_VOTERS, ROUGH, TEST_MARGIN
from torchmix.model.axes import DIRECTIONS, DOPPLER
from torchmix.model.paths import EXACT, PLANE_WAVE
from torchmix.model.tensors import abs_squared
from torchmix.receiver.likelihood import Likelihood


class ModelChoice:
    def __init__(self, likelihood: Likelihood, thresholds: Thresholds) -> None:
        self._models = {name: likelihood.fitted_steering(name) for name in (PLANE_WAVE, EXACT)}
        self._thresholds, self._weighed, self._is_settled = thresholds, 0.0, False
        self._channels_tried = self._last_tried = False
        self._voted_on: tuple[object, ...] = ()

    def other(self, fit: Fit, is_last: bool) -> Fit | None:
        """The fit under the other model, if that is the likelier.

        True paths must win by the margin of a test, and by what their further parameters gain from noise. The vote is
        repeated whenever the fit has more to say, unless one vote has left no doubt.
        """
        if self._is_settled or not fit.sources:
            return None
        if curved := self._in_place_of_channel_errors(fit):
            return curved
        exact, plane, cells = self._models[EXACT], self._models[PLANE_WAVE], Cells(fit, self._thresholds)
        stakes = self._migrating(cells) if fit.is_cluttered else fit.strength * self._difference(fit)
        stakes, voters = stakes.topk(min(MODEL_VOTERS, len(stakes)))
        # A fault may have swayed the last vote, and clutter has other voters.
        state = ("clutter",) if fit.is_cluttered else (fit.likelihood, *fit.objective.impairments)
        if self._voted_on != state:
            self._voted_on, self._weighed = state, 0.0
        least = 1.1 * self._weighed if is_last or fit.is_cluttered else 4 * self._weighed
        if not float(stakes.sum()) > max(least, TEST_MARGIN * (10 if fit.is_cluttered else 1 / 10)):
            return None
        self._weighed = float(stakes.sum()) * (2 if fit.is_cluttered else 1)
        lead = (
            self._lead(cells, voters[stakes > 0]) - len(voters) * (len(exact.axes) - len(plane.axes)) / 2 - TEST_MARGIN
        )
        # What is not yet fitted can favour either model by chance, but not by what the models' difference predicts.
        self._is_settled = lead > max(10 * TEST_MARGIN, self._weighed / 10) and not fit.is_cluttered
        if (best := EXACT if lead > 0 else PLANE_WAVE) == fit.objective.steering.propagation:
            self._is_settled |= best == EXACT and fit.is_cluttered
            return None
        if fit.is_cluttered and best == PLANE_WAVE:  # clutter is no sign of a simulated plane wave
            self._is_settled = True
            return None
        self._is_settled |= fit.is_cluttered
        coords, amplitude = self._models[best].taken(fit.coords, fit.objective.steering), fit.amplitude
        # An echo that was out of focus has been fitted in pieces, so it is sought again.
        clutter, errors = fit.objective.clutter, fit.objective.clutter_errors(fit.parameters)
        kept = self._walk(fit.axes.get(fit.coords, DOPPLER)) < 1
        sharp = self._walk(plane.without_array.axes.get(clutter.centre.mT, DOPPLER)) < 1
        kept_clutter = clutter.select(sharp), clutter.by_cell(errors)[sharp].flatten()
        targets = coords[:, kept], amplitude[kept]
        return fit.changed(targets=targets, clutter=kept_clutter, steering=self._models[best], effort=ROUGH)

    def last_trial(self, fit: Fit) -> Fit | None:
        """Once, true paths for a plane-wave fit in which further points of a cell may stand for what those add."""
        steering, exact = fit.objective.steering, self._models[EXACT]
        if self._last_tried or steering.paths or fit.objective.clutter.cells or fit.order < 2:
            return None
        cells, stakes = Cells(fit, self._thresholds), fit.strength * self._difference(fit)
        # A derivative's worth of difference takes a pair of points that partly cancel, so they can be the stronger.
        most = torch.minimum(10 * stakes, fit.strength / 10)
        cosines = fit.coords[: fit.axes.directions]
        beams = fit.axes.only(DIRECTIONS).apart(cosines, cosines)
        is_made = ((torch.maximum(cells.apart(cells.sites), beams) < 1.5) & (fit.strength < most[:, None])).any(0)
        if not is_made.any():
            return None
        self._last_tried = True
        targets = exact.taken(fit.coords, steering)[:, ~is_made], fit.amplitude[~is_made]
        return fit.changed(targets=targets, steering=exact, effort=GLANCE)

    def _in_place_of_channel_errors(self, fit: Fit) -> Fit | None:
        """Those can take up the curved wavefront of one near target, which then has no vote. So it gets one refit."""
        steering, cost = fit.objective.steering, self._thresholds.model_cost
        has_errors = any(isinstance(kind, ChannelErrors) for kind in fit.objective.impairments) and fit.axes.directions
        if self._channels_tried or steering.paths or fit.is_cluttered or not has_errors:
            return None
        self._channels_tried, curved = True, self.refocused(fit)
        self._is_settled = cost(curved) < cost(fit) - TEST_MARGIN
        return curved if self._is_settled else None

    def refocused(self, fit: Fit) -> Fit:
        """On true paths and without channel errors, with the strongest target sought again in its range-Doppler cell.

        Out of focus, its beam is a few cells wide, and a plane wave may have settled anywhere in that.
        """
        others = [kind for kind in fit.objective.impairments if not isinstance(kind, ChannelErrors)]
        steering, exact = fit.objective.steering, self._models[EXACT]
        coords, amplitude, near = (
            exact.taken(fit.coords, steering).clone(),
            fit.amplitude.clone(),
            fit.strength.argmax(),
        )
        cells = torch.diag(coords.new_tensor(exact.axes.cell))[:, : exact.axes.directions, None]
        starts = coords[:, near, None] + (cells * torch.linspace(-3, 3, 13).to(coords)).flatten(1)
        members = (torch.arange(fit.order, device=near.device) == near).expand(starts.shape[1], -1)
        found = matched(fit, exact.axes.confined(starts), fit.strength[near].expand(len(members)), 1, members, exact)
        coords[:, near], amplitude[near] = (x[..., found.gain.argmax()] for x in found[:2])
        return fit.changed(impairments=others, targets=(coords, amplitude), steering=exact, effort=ROUGH)

    def _walk(self, doppler: Tensor) -> Tensor:
        """The range cells that an echo crosses in a frame."""
        paths = self._models[EXACT].paths
        assert paths is not None
        return doppler.abs() * paths.migration(1)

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

    def _migrating(self, cells: Cells) -> Tensor:
        """(source,) nats that migration would put out of focus, over the level of each cell's diffuse rest."""
        doppler, spread = cells.axes.get(cells.sites, DOPPLER), cells.fit.objective.clutter.spread
        level = torch.nn.functional.pad(cells.space.level(spread), (cells.fit.order, 0), value=1)
        # Within a cell, a walk of w cells still moves about w squared of a fast echo into its neighbours.
        share = self._walk(1.5 * doppler).square()
        is_at_stake = (share >= 1) | self._thresholds.is_fast(cells.axes, cells.sites)
        return cells.energy / level * share.clamp_max(1) * is_at_stake

    def _lead(self, cells: Cells, voters: Tensor) -> float:
        """The nats by which true paths explain some sources better, each matched by itself as one point."""
        fit, own, energy = cells.fit, cells.fit.local.steering, cells.energy[voters]
        members = voters[:, None] == torch.arange(fit.sources, device=voters.device)
        if fit.is_cluttered:  # the echo is in pieces, and perhaps at a wrong alias
            members = cells.apart(cells.sites[:, voters]) < 3
            options = cells.explained(cells.centres(voters, members), energy, members, 1)
            coords = cells.coords(options.explanations, options.sites)[..., 0].flatten(0, 1).mT
            whole = members.to(energy) @ cells.energy
        else:
            coords = fit.coords[:, voters]
            whole = abs_squared(cells.vectors(cells.sites[:, voters], energy, members)).sum(1)
        tries, gains = coords.shape[1] // len(voters), []
        for model in self._models.values():
            steering = model.with_gains(own.rx_gains, own.tx_gains)
            every = (x.repeat_interleave(tries, 0) for x in (energy, members))
            found = matched(fit, model.taken(coords, own), next(every), 3, next(every), steering)
            gains.append(found.gain.view(-1, tries).amax(1))
        # What neither model explains of a cell is noise, which the further parameters of true paths gain from. In
        # clutter it is spread over the eight cells around too.
        rest, lead = (whole - torch.maximum(*gains)).clamp_min(0), gains[1] - gains[0]
        level = 1 + rest / (cells.space.size * (1 + 8 * fit.is_cluttered))
        return float(torch.where((lead > 0) | fit.is_cluttered, lead / level, lead).sum())
