"""Predicting the echo from the readings so far."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.compensation.choice import Compensation
from torchmix.derivatives import refuse_derivatives, without_autocast
from torchmix.detection.detector import is_crowded
from torchmix.errors import InputError
from torchmix.fitting.objective import Parameters
from torchmix.methods.estimator import Estimator
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.parallel import run_jobs
from torchmix.receiver.adcs import per_pulse
from torchmix.receiver.capture import Capture, standalone
from torchmix.receiver.likelihood import Likelihood


class _Last(NamedTuple):
    """What a fit leaves for the next to start from, in the units of the samples."""

    axes: tuple[str, ...]
    propagation: str
    coords: Tensor
    amplitude: Tensor
    noise_std: float


def predict_thresholds(capture: Capture, memory: dict[Any, Any] | None = None) -> Tensor:
    """The echo at every sample, as the valid readings predict it. That is where a comparator informs the most.

    Mark the samples that are still to come as not `valid`. The result has the shape and units of the samples.

    Args:
        memory: a dict, empty at first, to pass at each update of a frame. Each fit then starts from the last.
    """
    refuse_derivatives("predict_thresholds", "train with ReceiverDesign(following=...)", capture, capture.radar)
    return predicted(capture, {} if memory is None else memory)[0]


@without_autocast()
def predicted(capture: Capture, memory: dict[Any, Any]) -> tuple[Tensor, Tensor]:
    """The echo, and the noise_std (...)."""
    if faults := [fault for element in capture.elements() if (fault := element.fault())]:
        raise InputError(faults[0])
    work, count = (
        partial(_predict, make_estimator(capture, "ml", DEFAULT_FALSE_ALARM_RATE)),
        math.prod(capture.batch_shape),
    )
    # A job of its own, such as a trial of a study, must not start workers.
    jobs = run_jobs(work, lambda key: (standalone(capture.element(key)), memory.get(key)), range(count), workers=1)
    echoes, fits = zip(*(result for _, result in jobs), strict=True)
    memory.update(enumerate(fits))
    noise_std = capture.samples.real.new_tensor([fit.noise_std for fit in fits])
    return torch.stack(echoes).view_as(capture.samples), noise_std.view(capture.batch_shape)


@torch.inference_mode()
def _predict(estimator: Estimator, job: tuple[Capture, _Last | None]) -> tuple[Tensor, _Last]:
    capture, last = job
    likelihood = Likelihood(capture)
    detector = estimator.explainer.detector(Compensation(likelihood))
    if last and len(last.amplitude) and likelihood.fitted_steering(last.propagation).axes.names == last.axes:
        start = Parameters(
            last.coords, last.amplitude / likelihood.scale, last.coords.new_zeros(0), likelihood.scale / last.noise_std
        )
        fit = detector.solve(detector.start(vector=start.vector(), propagation=last.propagation)).fit
    else:
        fit = detector.solve(detector.start()).fit
    scale = likelihood.scale
    echo = (fit.local.signal * scale)[likelihood.order.argsort().to(scale.device)].view(likelihood.shape)
    if not echo.isfinite().all():
        raise FloatingPointError("the fit that predicts the thresholds is not finite")
    echo = echo if capture.rx_scales is None else echo * per_pulse(capture.rx_scales.to(scale), capture.axes)
    # Among clutter the points alone are no good start.
    count, noise_std = fit.order * (not is_crowded(fit)), float(scale / fit.parameters.eta)
    last = _Last(
        fit.axes.names,
        fit.objective.steering.propagation,
        fit.coords[:, :count],
        fit.amplitude[:count] * scale,
        noise_std,
    )
    return echo.real if capture.radar.real_sampling else echo, last
