"""Estimating the channels' gains from a frame.

Each strong range-Doppler cell of a fit shows gains of its own. Real echoes are not quite plane waves, so these differ
by more than their noise. They are pooled as in a random-effects model with Student's t, which discounts those that
disagree.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.detection.cells import Cells
from torchmix.detection.detector import is_crowded
from torchmix.detection.explanation import starts_from_cells
from torchmix.detection.ranging import Ranging
from torchmix.errors import InputError
from torchmix.fitting.fit import Fit
from torchmix.fitting.impairments import NEPER_DB, ChannelErrors
from torchmix.methods.estimator import Estimator
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.model.axes import U
from torchmix.model.codes import code_period
from torchmix.model.steering import Steering
from torchmix.model.tensors import abs_squared, real_parts
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture, standalone
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.recording import Recording, example_of, usable_element

_MOST_CELLS = 48  # the strongest; weaker ones add next to nothing
_TAIL = 4  # degrees of freedom of Student's t


class _Echoes(NamedTuple):
    """What some cells say of the errors, and the strongest one's direction."""

    energy: Tensor  # (cell,)
    gradient: Tensor  # (cell, error) their own estimates times their information
    information: Tensor  # (cell, error, error)
    cosines: Tensor  # (direction,)
    std: Tensor


@dataclass(frozen=True)
class Calibration:
    """What each channel multiplies the ideal signal by. Either set has a geometric mean of 1.

    Attributes:
        tx_gains, rx_gains: complex (tx,) and (rx,).
        gain_std_db, phase_std: the largest standard deviation of any of them, in dB and in radians.
        warnings: why they may be worse than that.
    """

    tx_gains: Tensor
    rx_gains: Tensor
    gain_std_db: float = 0.0
    phase_std: float = 0.0
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        channels = f"{len(self.tx_gains)} tx, {len(self.rx_gains)} rx"
        warnings = f", warnings: {len(self.warnings)}" * bool(self.warnings)
        return f"Calibration({channels}, +- {self.gain_std_db:.2g} dB and {self.phase_std:.2g} rad{warnings})"

    def apply(self, capture: Capture) -> Capture:
        """The capture with these gains in its model, on top of any that it has. The samples stay as recorded."""
        radar = copy.copy(capture.radar)
        if (len(self.tx_gains), len(self.rx_gains)) != (radar.transmitters, radar.receivers):
            raise InputError(
                f"gains for {len(self.tx_gains)} transmitters and {len(self.rx_gains)} receivers do not fit {radar}"
            )
        radar.code = radar.code * self.tx_gains.to(radar.code.device)[:, None]
        radar.rx_phases = radar.rx_phases + self.rx_gains.angle().to(radar.rx_phases)
        calibrated, scales = copy.copy(capture), self.rx_gains.abs()
        calibrated.radar = radar
        calibrated.rx_scales = scales if capture.rx_scales is None else scales * capture.rx_scales.to(scales.device)
        return calibrated


@without_autocast()
def calibrate(
    capture: Capture | Recording,
    angle: float | None = None,
    *,
    index: int | tuple[int, ...] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Calibration:
    """Estimate the gains from the echoes in a capture, or in a recording, which is read a frame at a time.

    Without a reflector, a common slope of phase cannot be told from an angle and is left as it is, and the phases must
    be right to within some 30 degrees already. With one they may be anything.

    Args:
        angle: radians, of a reflector that is the strongest echo in its batch element. With TDM, BPM or DDM it must be
            slow, and for a planar array at the array's own height.
        index: that element; by default the one with the strongest echo.
    """
    refuse_derivatives("calibrate", "train the gains through refine", example_of(capture), capture.radar)
    if angle is None and index is not None:
        raise InputError("the reflector's bin is given, but not its angle")
    if angle is not None and not abs(angle) < math.pi / 2:
        raise InputError(f"the reflector's angle must lie within +-90 degrees, and in Python is in radians: {angle:g}")
    if capture.radar.receivers + capture.radar.transmitters < 3:
        raise InputError("one transmitter and one receiver have no gains to calibrate")

    def element(key: int) -> Capture:
        return standalone(capture.element(key)).to("cpu", torch.float64)

    usable = [key for key in range(math.prod(capture.batch_shape)) if usable_element(capture, key)]
    usable = sorted(usable, key=lambda key: -float(_strongest_cell(element(key))[0]))[:_MOST_CELLS]
    reference = usable[0] if index is None else _position(index, capture.batch_shape)
    if fault := (reflector := element(reference)).fault():
        raise InputError(f"the reflector's bin cannot be used: {fault}")
    steering = Steering.of(reflector.radar, torch.device("cpu"), torch.float64, Likelihood(reflector).axes)
    errors_of, sine = ChannelErrors(steering.centred()), steering.pulse.new_tensor([math.sin(angle or 0)])
    stated, logarithms = steering.axes.stack({U: sine}, sine), errors_of.basis.new_zeros(errors_of.basis.shape[1])
    if angle is not None:  # the phases of the reflector's echo, less the ideal
        left, _, right = torch.linalg.svd(_strongest_cell(reflector)[1] / steering.pairs(stated)[0])
        logarithms = 1j * torch.cat([(gains * gains.sum().conj()).angle() for gains in (left[:, 0], right[0])])
    receivers, keys = capture.radar.receivers, list(dict.fromkeys([reference, *usable]))
    # Weak echoes hardly matter, and in a range bin the long search for them is slow.
    most = 12 * min(math.prod(capture.radar.sample_shape[2:]), 10)
    estimator = make_estimator(example_of(capture), "ml", DEFAULT_FALSE_ALARM_RATE, max_targets=most)

    def calibration() -> Calibration:
        rx, tx = (part - part.mean() for part in (logarithms[:receivers], logarithms[receivers:]))
        return Calibration(tx.exp(), rx.exp())

    for _ in range(5):
        jobs = run_jobs(
            partial(_echoes, estimator, errors_of),
            lambda key: calibration().apply(element(key)),
            keys,
            workers=workers,
            progress="calibrating" if progress else None,
        )
        found = {key: result for key, result in sorted(jobs, key=lambda job: job[0]) if result is not None}
        if not found or (angle is not None and reference not in found):
            raise InputError(
                "no echo is strong enough to calibrate on" + " in the reflector's bin" * (angle is not None)
            )
        energy, gradient, information = (torch.cat([echoes[k] for echoes in found.values()]) for k in range(3))
        strongest = energy.topk(min(len(energy), _MOST_CELLS)).indices
        errors, covariance, scatter = _pooled(gradient[strongest], information[strongest])
        logarithms = logarithms + errors.to(errors_of.basis) @ errors_of.basis
        if angle is not None:
            logarithms = logarithms + 1j * (found[reference].cosines - stated[: len(errors_of.slope), 0]) @ (
                errors_of.slope + 0j
            )
        # What linearizing leaves of a step is about its square.
        if (errors * errors_of.USUAL).square().mean() * errors.norm() < covariance.trace().sqrt() / 2:
            break
    gain_std, phase_std = (
        float(((part.mT @ covariance) * part.mT).sum(1).max().sqrt())
        for part in (errors_of.basis.real, errors_of.basis.imag)
    )
    if angle is not None:
        phase_std = math.hypot(phase_std, float((found[reference].std @ errors_of.slope.abs()).max()))
    warnings = (
        "without a reflector at a known angle, a common slope of phase stays, and with it a shift of all angles"
        * (angle is None),
        f"the echoes disagree by {math.degrees(scatter * errors_of.USUAL):.0f} degrees or its equal in gain, more than "
        "noise explains, so they are no plane waves; a corner reflector in a clear space gives better gains"
        * (scatter > 0.1),
    )
    return replace(
        calibration(),
        gain_std_db=NEPER_DB * gain_std,
        phase_std=phase_std,
        warnings=tuple(filter(None, warnings)),
    )


def _position(index: int | tuple[int, ...], batch_shape: tuple[int, ...]) -> int:
    try:
        return int(np.ravel_multi_index(tuple(np.atleast_1d(index)), batch_shape or (1,)))
    except (ValueError, TypeError) as error:
        raise InputError(f"the reflector's bin {index} is not within the batch axes {batch_shape}") from error


def _strongest_cell(capture: Capture) -> tuple[Tensor, Tensor]:
    """The energy and the (rx, tx) gains of the strongest slow range-Doppler cell."""
    likelihood = Likelihood(capture)
    steering, samples = likelihood.steering, likelihood.expected_samples()[likelihood.order.argsort()]
    bins = Ranging(capture.radar, steering).bins(samples.view(*samples.shape[:2], -1))
    bins = bins[abs_squared(bins).sum((1, 2, 3)).topk(min(len(bins), 8)).indices].transpose(1, 2)
    columns = 16 * bins.shape[-1]
    dual = torch.linalg.pinv(steering.code).mT if steering.waveforms == 1 else steering.code.conj()
    cells = torch.fft.fft(bins * dual, columns) * likelihood.scale
    is_slow = torch.fft.fftfreq(columns, device="cpu").abs() <= 0.5 / code_period(steering.code)
    energy, best = (abs_squared(cells).sum((1, 2)) * is_slow).flatten().max(0)
    return energy, cells[best // columns, :, :, best % columns]


@torch.inference_mode()
def _echoes(estimator: Estimator, errors_of: ChannelErrors, capture: Capture) -> _Echoes | None:
    """From a fit of one batch element, whose receivers may be in another order than those of `errors_of`."""
    explainer, compensation = estimator.explainer, Compensation(Likelihood(capture))
    cells, order = explainer.cell_search(compensation), compensation.screened.order
    own = ChannelErrors(compensation.screened.fitted_steering())
    fit = None if cells and starts_from_cells(compensation.screened) else _points(estimator, compensation, own)
    if cells and (fit is None or is_crowded(fit)):
        fit = cells.finished[0]
        return _of_cells(Cells(fit, estimator.thresholds), errors_of.by_pair[:, order], None) if fit.order else None
    if not (fit and fit.order and fit.covariance.isfinite().all()):
        return None
    channels = torch.cat([order, torch.arange(len(order), errors_of.basis.shape[1], device="cpu")])
    fitted = (errors_of.basis[:, channels].conj() @ own.basis.mT).real @ fit.objective.errors_of(fit.parameters)[own]
    return _of_cells(Cells(fit, estimator.thresholds), errors_of.by_pair[:, order], fitted / own.USUAL**2)


def _points(estimator: Estimator, compensation: Compensation, errors: ChannelErrors) -> Fit | None:
    """With the channels' errors among the parameters from the first echo on."""
    detector = estimator.explainer.detector(compensation, is_crowded)
    compensation.possible = [kind for kind in compensation.possible if not isinstance(kind, ChannelErrors)]
    if not (fit := detector.first_round(detector.start())):
        return None
    fit = detector.converge(fit.changed(impairments=[errors]), estimator.most).fit
    # A change of propagation drops them.
    return fit if errors in fit.objective.impairments else fit.changed(impairments=[*fit.objective.impairments, errors])


def _of_cells(cells: Cells, basis: Tensor, fitted: Tensor | None) -> _Echoes:
    """Each cell's strongest wave stands for it, and what that leaves counts as an error of the gains.

    A fit of points already has the waves, and some `fitted` errors. A fit of cells has neither.
    """
    fit, (leaders, members), space = cells.fit, cells.groups(), cells.space
    energy, strongest = fit.strength[leaders].topk(min(len(leaders), _MOST_CELLS))
    leaders, members, steering, directions = (
        leaders[strongest],
        members[strongest],
        fit.local.steering,
        fit.axes.directions,
    )
    if fitted is None:
        options = cells.explained(cells.sites[:, leaders], members, 1)
        is_fast = cells.thresholds.is_fast(cells.axes, options.sites.mT)
        found, sites = options.pick(options.explanations.cost.masked_fill(is_fast, math.inf))
        coords, amplitude, rest = cells.coords(found, sites)[..., 0].mT, found.amplitude[:, 0], found.rest
        fitted = energy.new_zeros(len(basis))
    else:
        coords, amplitude = fit.coords[:, leaders], fit.amplitude[leaders]
        rest = cells.vectors(cells.sites[:, leaders], energy)
    slopes = 1j * (steering.rx_slope[:, :, None] + steering.tx_slope[:, None])
    patterns = torch.cat([slopes, torch.ones_like(basis[:1]), 1j * torch.ones_like(basis[:1]), basis])
    rows = real_parts(space.of_gains((steering.pairs(coords) * amplitude[:, None, None])[:, None] * patterns), 1)
    free, rows = rows[:, : directions + 2], rows[:, directions + 2 :]
    own_information = 2 * free @ free.mT + 0.1 * torch.eye(directions + 2).to(free)
    rows = rows - (2 * rows @ free.mT) @ torch.linalg.solve(own_information, free)
    information = 2 * rows @ rows.mT
    gradient = 2 * (rows @ real_parts(rest, 1)[..., None])[..., 0] + information @ fitted
    std = torch.linalg.inv(own_information[0]).diagonal()[:directions].sqrt()
    return _Echoes(
        energy * fit.likelihood.scale**2 / fit.parameters.eta**2, gradient, information, coords[:directions, 0], std
    )


def _pooled(gradients: Tensor, information: Tensor) -> tuple[Tensor, Tensor, float]:
    """The errors, their covariance and the scatter between cells, from (cell, error) and (cell, error, error)."""
    identity = torch.eye(gradients.shape[1], dtype=gradients.dtype, device="cpu")
    information = information + 1e-6 * identity
    estimates, variances = torch.linalg.solve(information, gradients), torch.linalg.inv(information)
    best = (math.inf, estimates[0], identity, 0.0)
    for scatter in [0, *np.logspace(-3, 0.5, 15).tolist()]:
        precision, weights = torch.linalg.inv(variances + scatter**2 * identity), torch.ones_like(gradients[:, 0])
        for _ in range(30):
            weighted = precision * weights[:, None, None]
            covariance = torch.linalg.inv(weighted.sum(0) + identity / 100)
            errors = covariance @ (weighted @ estimates[..., None]).sum(0)[:, 0]
            distance = ((estimates - errors)[:, None] @ precision @ (estimates - errors)[..., None]).flatten()
            # The strongest cell lies near the mean by its own pull, which makes it no surer than its noise allows.
            weights = ((_TAIL + len(errors)) / (_TAIL + distance)).clamp_max(1)
        cost = ((_TAIL + len(errors)) * (distance / _TAIL).log1p() - precision.logdet()).sum() - covariance.logdet()
        if cost < best[0] - 1:
            best = (float(cost), errors, covariance, scatter)
    return best[1:]
