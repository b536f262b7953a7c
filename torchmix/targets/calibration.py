"""Estimating the channels' gains from a frame.

Each strong bin is fitted with gains of its own. Real echoes are not quite plane waves, so these differ by more than
their noise. They are pooled as in a random-effects model with Student's t, which discounts the bins that disagree.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.errors import InputError
from torchmix.faults.treatment import Treatment
from torchmix.fitting.fitter import Fitter
from torchmix.fitting.flaws import ChannelErrors
from torchmix.model.codes import code_period
from torchmix.model.steering import Steering, phasor
from torchmix.model.tensors import abs_squared
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture, standalone
from torchmix.receiver.likelihood import Likelihood
from torchmix.targets.clutter import Clutter
from torchmix.targets.compression import range_bins
from torchmix.targets.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.targets.methods import Estimator
from torchmix.targets.ml import Solver

_MOST_BINS, _MOST_TARGETS, _MOST_PASSES = 48, 12, 5
_TAIL = 4  # degrees of freedom of Student's t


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
        calibrated.radar, calibrated.rx_scales = (
            radar,
            scales if capture.rx_scales is None else scales * capture.rx_scales.cpu(),
        )
        return calibrated


@without_autocast()
def calibrate(
    capture: Capture,
    angle: float | None = None,
    *,
    index: int | tuple[int, ...] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Calibration:
    """Estimate the gains from the echoes in a capture.

    Without a reflector, a common slope of phase cannot be told from an angle and is left as it is, and the phases must
    be right to within some 30 degrees already. With one they may be anything.

    Args:
        angle: radians, of a reflector that is the strongest echo in its batch element. With TDM, BPM or DDM it must be
            slow.
        index: that element; by default the one with the strongest echo.
    """
    refuse_derivatives("calibrate", "train the gains through refine", capture, capture.radar)
    if angle is None and index is not None:
        raise InputError("the reflector's bin is given, but not its angle")
    if angle is not None and not abs(angle) < math.pi / 2:
        raise InputError(f"the reflector's angle must lie within +-90 degrees, and in Python is in radians: {angle:g}")
    if capture.radar.receivers + capture.radar.transmitters < 3:
        raise InputError("one transmitter and one receiver have no gains to calibrate")
    if capture.radar.is_raw:
        if index is not None:
            raise InputError(
                "in a raw frame the reflector must be the strongest echo; to name its bin, use range_bins first"
            )
        capture = range_bins(capture)
    elements = [standalone(element).to("cpu", torch.float64) for element in capture.elements()]
    usable = [key for key, element in enumerate(elements) if not element.fault()]
    usable = sorted(usable, key=lambda key: -float(_strongest_line(elements[key])[0]))[:_MOST_BINS]
    reference = usable[0] if index is None else _position(index, capture.batch_shape)
    if fault := elements[reference].fault():
        raise InputError(f"the reflector's bin cannot be used: {fault}")
    flaw = ChannelErrors(Steering.of(elements[0].radar, torch.device("cpu"), torch.float64).centred())
    logarithms = (
        flaw.basis.new_zeros(len(flaw.slope)) if angle is None else _first_guess(elements[reference], math.sin(angle))
    )
    receivers, keys = capture.radar.receivers, list(dict.fromkeys([reference, *usable]))
    estimator = make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE, max_targets=_MOST_TARGETS)

    def calibration() -> Calibration:
        rx, tx = (part - part.mean() for part in (logarithms[:receivers], logarithms[receivers:]))
        return Calibration(tx.exp(), rx.exp())

    for _ in range(_MOST_PASSES):
        jobs = run_jobs(
            partial(_own_errors, estimator),
            lambda key: calibration().apply(elements[key]),
            keys,
            workers=workers,
            progress="calibrating" if progress else None,
        )
        found = {key: result for key, result in sorted(jobs, key=lambda job: job[0]) if result is not None}
        if not found or (angle is not None and reference not in found):
            raise InputError(
                "no echo is strong enough to calibrate on" + " in the reflector's bin" * (angle is not None)
            )
        errors, covariance, scatter = _pooled(*(torch.stack([result[k] for result in found.values()]) for k in (0, 1)))
        logarithms = logarithms + errors.to(flaw.basis) @ flaw.basis
        if angle is not None:
            logarithms = logarithms + 1j * flaw.slope * (found[reference][2] - math.sin(angle))
        if errors @ torch.linalg.solve(covariance, errors) < len(errors):  # the step is within its own uncertainty
            break
    gain_std, phase_std = (
        float(((part.mT @ covariance) * part.mT).sum(1).max().sqrt()) for part in (flaw.basis.real, flaw.basis.imag)
    )
    if angle is not None:
        phase_std = math.hypot(phase_std, float(found[reference][3] * flaw.slope.abs().max()))
    warnings = (
        "without a reflector at a known angle, a common slope of phase stays, and with it a shift of all angles"
        * (angle is None),
        f"the echoes disagree by {math.degrees(scatter * flaw.USUAL):.0f} degrees or its equal in gain, more than "
        "noise explains, so they are no plane waves; a corner reflector in a clear space gives better gains"
        * (scatter > 0.1),
    )
    return replace(
        calibration(),
        gain_std_db=20 / math.log(10) * gain_std,
        phase_std=phase_std,
        warnings=tuple(filter(None, warnings)),
    )


def _position(index: int | tuple[int, ...], batch_shape: tuple[int, ...]) -> int:
    try:
        return int(np.ravel_multi_index(tuple(np.atleast_1d(index)), batch_shape or (1,)))
    except (ValueError, TypeError) as error:
        raise InputError(f"the reflector's bin {index} is not within the batch axes {batch_shape}") from error


def _strongest_line(capture: Capture) -> tuple[Tensor, Tensor]:
    """The energy and the (rx, tx) gains of the strongest slow Doppler line."""
    likelihood = Likelihood(capture)
    code, samples = likelihood.steering.code, likelihood.expected_samples()[likelihood.order.argsort()]
    bins = 16 * code.shape[1]
    lines = torch.fft.fft(samples[:, None] * torch.linalg.pinv(code).mT, bins) * likelihood.scale
    slow = torch.fft.fftfreq(bins, device="cpu").abs() <= 0.5 / code_period(code)
    energy, best = (abs_squared(lines).sum((0, 1)) * slow).max(0)
    return energy, lines[..., best]


def _first_guess(capture: Capture, sine: float) -> Tensor:
    """Logarithms of the receivers' and the transmitters' gains: the phases of the reflector's echo, less the ideal."""
    steering = Steering.of(capture.radar, torch.device("cpu"), torch.float64)
    ideal = phasor((steering.rx_phases + sine * steering.rx_slope)[:, None] + sine * steering.tx_slope)
    left, _, right = torch.linalg.svd(_strongest_line(capture)[1] / ideal)
    return 1j * torch.cat([(gains * gains.sum().conj()).angle() for gains in (left[:, 0], right[0])])


@torch.inference_mode()
def _own_errors(estimator: Estimator, capture: Capture) -> tuple[Tensor, Tensor, float, float] | None:
    """One bin's errors times their information, that information, and its strongest sine with its deviation."""
    treatment = Treatment(Likelihood(capture))
    own = next(flaw for flaw in treatment.possible if isinstance(flaw, ChannelErrors))
    fitter = Fitter(treatment.screened)
    solver = Solver(treatment, estimator.prior, 0, estimator.most, estimator.offsets)
    fit = solver.converge(fitter.refit(fitter.start(), 8, 0.3), 1, mend=False)[0]
    if not fit.order:
        return None
    fit = solver.converge(fit.fitter.changed(fit, flaws=[own]), estimator.most)[0]
    if groups := list(Clutter(fit, estimator.prior).diffuse_groups()):
        # The main wave stands for each such line, and its rest counts as an error of the gains.
        kept = sorted(set(range(fit.order)).difference(*(members for members, _ in groups)))
        mains = [max(spots, key=lambda spot: abs(spot.amplitude)) for _, spots in groups]
        place = torch.cat([fit.point.place[:, kept], *(spot.place[:, None] for spot in mains)], 1)
        amplitude = torch.cat([fit.point.amplitude[kept], fit.point.amplitude.new_tensor([s.amplitude for s in mains])])
        fit = fit.fitter.changed(fit, flaws=[own], targets=(place, amplitude))
    if own not in fit.fitter.flaws or not fit.order or not fit.covariance.isfinite().all():
        return None
    indices = fit.fitter.indices_of(own, fit)
    precision = torch.linalg.inv(fit.covariance[indices][:, indices])
    # Into the basis of the capture's own order of receivers.
    order = torch.cat(
        [
            treatment.screened.order.argsort(),
            capture.radar.receivers + torch.arange(capture.radar.transmitters, device="cpu"),
        ]
    )
    basis = ChannelErrors(Steering.of(capture.radar, torch.device("cpu"), torch.float64).centred()).basis
    turn = (basis.conj() @ own.basis[:, order].mT).real / own.USUAL**2
    strongest = int(fit.point.amplitude.abs().argmax())
    information = turn @ precision @ turn.mT - torch.eye(len(turn), dtype=turn.dtype, device="cpu")
    return (
        turn @ precision @ fit.parameters[indices],
        information,
        float(fit.point.place[0, strongest]),
        float(fit.covariance[strongest, strongest].sqrt()),
    )


def _pooled(pulls: Tensor, information: Tensor) -> tuple[Tensor, Tensor, float]:
    """The errors, their covariance and the scatter between bins, from (bin, error) and (bin, error, error)."""
    identity = torch.eye(pulls.shape[1], dtype=pulls.dtype, device="cpu")
    information = information + 1e-6 * identity
    estimates, variances = torch.linalg.solve(information, pulls), torch.linalg.inv(information)
    best = (math.inf, estimates[0], identity, 0.0)
    for scatter in [0, *np.logspace(-3, 0.5, 15).tolist()]:
        precision, weights = torch.linalg.inv(variances + scatter**2 * identity), torch.ones_like(pulls[:, 0])
        for _ in range(30):
            weighted = precision * weights[:, None, None]
            covariance = torch.linalg.inv(weighted.sum(0) + identity / 100)
            errors = covariance @ (weighted @ estimates[..., None]).sum(0)[:, 0]
            distance = ((estimates - errors)[:, None] @ precision @ (estimates - errors)[..., None]).flatten()
            weights = (_TAIL + len(errors)) / (_TAIL + distance)
        cost = ((_TAIL + len(errors)) * (distance / _TAIL).log1p() - precision.logdet()).sum() - covariance.logdet()
        if cost < best[0] - 1:
            best = (float(cost), errors, covariance, scatter)
    return best[1:]
