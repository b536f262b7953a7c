"""Receivers and noise levels compared on the same scenes and the same noise."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmix.cluster import Cluster
from torchmix.errors import InputError
from torchmix.io.adc_config import mask_from_indices
from torchmix.io.atomic import PathLike
from torchmix.methods.following import Following
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE
from torchmix.model.tensors import as_tensor
from torchmix.receiver.adcs import checked_bits, checked_mask, switching_schedule
from torchmix.scenes.scenario import Scenario
from torchmix.studies.monte_carlo import Study, monte_carlo
from torchmix.studies.scoring import FOUND

MAX_SETTINGS = 1000


@dataclass(frozen=True)
class Sweep:
    """A study for each combination of the swept values, which `settings` names."""

    settings: tuple[dict[str, Any], ...]
    studies: tuple[Study, ...]

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each combination: its settings, its summary, and the found targets' RMS root CRB."""
        rows = [own | study.summary() | _bounds(study) for own, study in zip(self.settings, self.studies, strict=True)]
        return {
            key: np.array([row.get(key, math.nan) for row in rows]) for key in {key: 0 for row in rows for key in row}
        }

    def __repr__(self) -> str:
        swept, trials = ", ".join(self.settings[0]), len(self.studies[0].trials)
        return f"Sweep({len(self.studies)} settings of {swept}, {trials} trials each)"


def sweep(
    scenario: Scenario,
    trials: int,
    method: str = "ml",
    *,
    placement: Sequence[Any] | None = None,
    thresholds: Sequence[Any] | None = None,
    bits: Sequence[int] | None = None,
    snr_db: Sequence[float] | None = None,
    false_alarm_rate: float = DEFAULT_FALSE_ALARM_RATE,
    out: PathLike | None = None,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Sweep:
    """Run `monte_carlo` for every combination of the given values. Trial n has the same scene and noise in all.

    Args:
        placement: each a list of precise receivers, "switched", "switched 2" for two such ADCs, or a boolean mask.
        thresholds: each "levels", "zero", an array, a `Following`, or "following" for the scenario's own.
        bits: of the coarse ADCs. Their step is matched to each capture, unless the bits are the scenario's own.
        snr_db: of the weakest target, per sample and transmitter.
        out: a folder with a study for each combination. Calling again with it resumes or extends the sweep.
    """
    given = {"placement": placement, "thresholds": thresholds, "bits": bits, "snr_db": snr_db}
    axes = {name: _values(name, values) for name, values in given.items() if values is not None}
    if not axes or math.prod(map(len, axes.values())) > MAX_SETTINGS:
        raise InputError(f"a sweep needs values of {', '.join(given)}, in at most {MAX_SETTINGS} combinations")
    variants = []
    for values in product(*axes.values()):
        variant, labels = scenario, {}
        for name, value in zip(axes, values, strict=True):
            variant, labels[name] = _CHANGES[name](variant, value)
        variant.open_loop().trial(0)  # refuses a bad value before any work
        variants.append((labels, variant))
    shared: dict[str, Any] = {
        "false_alarm_rate": false_alarm_rate,
        "workers": workers,
        "cluster": cluster,
        "progress": progress,
    }
    studies = [
        monte_carlo(variant, trials, method, out=out and Path(out, _folder(labels)), **shared)
        for labels, variant in variants
    ]
    return Sweep(tuple(labels for labels, _ in variants), tuple(studies))


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{name} must be a list of the values to compare, not {values!r:.40}")
    return list(values)


def _placed(scenario: Scenario, value: Any) -> tuple[Scenario, str]:
    size = scenario.radar.receivers, scenario.radar.pulses
    if isinstance(value, str):
        if not (words := re.fullmatch(r"switched(?: (\d+))?", value)):
            raise InputError(f'a placement is a list of receivers, a mask, "switched" or "switched 2", not {value!r}')
        mask, label = switching_schedule(*size, int(words[1] or 1)), value
    else:
        entries = np.atleast_1d(np.asarray(value))
        if entries.ndim == 1 and (entries.dtype.kind in "iu" or not entries.size):
            entries = mask_from_indices(entries.tolist(), size[0])
        mask = checked_mask("a placement", entries, size)
        label = (
            " ".join(map(str, mask.nonzero()[:, 0].tolist())) or "none" if mask.ndim == 1 else _named("schedule", mask)
        )
    return replace(scenario, adc=replace(scenario.adc, high_precision=mask)), label


def _with_thresholds(scenario: Scenario, value: Any) -> tuple[Scenario, str]:
    if isinstance(value, Following):
        extras = (f"{key} {x:g}" for key, x in value.settings().items() if x and key != "updates")
        label = ", ".join([f"following at {' '.join(map(str, value.updates))}", *extras])
        return replace(scenario, adc=replace(scenario.adc, following=value)), label
    if not isinstance(value, str):
        levels = as_tensor("thresholds", value).detach()
        return replace(scenario, adc=replace(scenario.adc, thresholds=levels, following=None)), _named("array", levels)
    if value == "following" and scenario.adc.following is not None:
        return scenario, value
    if value not in ("levels", "zero"):
        raise InputError(
            f'thresholds are "levels", "zero", an array, or "following" if adc.following is given; not {value!r}'
        )
    zero = None if value == "levels" else torch.zeros(1, 1, dtype=torch.complex128, device="cpu")
    return replace(scenario, adc=replace(scenario.adc, thresholds=zero, following=None)), value


def _with_bits(scenario: Scenario, value: Any) -> tuple[Scenario, int]:
    bits, adc = checked_bits(value), scenario.adc
    return replace(scenario, adc=replace(adc, bits=bits, step=adc.step if bits == adc.bits else None)), bits


def _at_snr(scenario: Scenario, value: Any) -> tuple[Scenario, float]:
    if not abs(decibels := float(value)) <= 300:
        raise InputError(f"snr_db must lie within +-300, not {value}")
    return replace(scenario, prior=scenario.prior.at_snr(decibels)), decibels


_CHANGES: dict[str, Any] = {"placement": _placed, "thresholds": _with_thresholds, "bits": _with_bits, "snr_db": _at_snr}


def _named(kind: str, values: torch.Tensor) -> str:
    return f"{kind} {hashlib.sha256(values.numpy(force=True).tobytes()).hexdigest()[:6]}"


def _folder(labels: dict[str, Any]) -> str:
    """By its values, so that a longer sweep finds the studies that it shares with a shorter one."""
    name = re.sub(r"[^\w.=+-]+", "_", "+".join(f"{key}={value}" for key, value in labels.items()))
    return name if len(name) <= 100 else f"{name[:90]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _bounds(study: Study) -> dict[str, float]:
    roots = [o.root_crb[:2] for trial in study.trials for o in trial.outcomes if o.verdict == FOUND]
    angle, doppler = np.sqrt(np.mean(np.square(roots), 0)) if roots else (math.nan, math.nan)
    return {"angle_crb_deg": math.degrees(angle), "doppler_crb_rad": float(doppler)}
