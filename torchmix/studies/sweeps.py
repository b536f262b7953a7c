"""Receivers and noise levels compared on the same scenes and the same noise."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmix.bounds.lobes import lobe_variances
from torchmix.cluster import Cluster
from torchmix.errors import InputError
from torchmix.imaging.grid import Grid
from torchmix.io.adc_config import mask_from_indices
from torchmix.io.atomic import PathLike
from torchmix.methods.following import Following
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE
from torchmix.model.tensors import as_tensor
from torchmix.receiver.adcs import checked_bits, checked_mask, switching_schedule
from torchmix.receiver.power import AdcPower
from torchmix.scenes.scenario import Scenario
from torchmix.studies.methods import Choice, name_of, takes_grid
from torchmix.studies.monte_carlo import Study, checked_method, monte_carlo

MAX_SETTINGS = 1000
COSTS = ("power_w", "bit_rate_bps")
_LOBE_TRIALS = 32  # the first ones, over which the error of wrong lobes is predicted


@dataclass(frozen=True)
class Sweep:
    """A study for each combination of the swept values, which `settings` names."""

    settings: tuple[dict[str, Any], ...]
    studies: tuple[Study, ...]
    _costs: tuple[dict[str, float], ...]

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each combination: its settings, its summary, and its costs.

        `angle_lobes_deg` is the RMS error that the CRB and wrong lobes together predict. `is_best` marks the designs
        that lose no more targets than the others, and have clearly less angle error than any cheaper marked one.
        """
        rows = [a | b.summary() | c for a, b, c in zip(self.settings, self.studies, self._costs, strict=True)]
        keys = dict.fromkeys(key for row in rows for key in row)
        table = {key: np.array([row.get(key, math.nan) for row in rows]) for key in keys}
        table["angle_lobes_deg"] = np.hypot(table["angle_crb_deg"], table["angle_lobes_deg"])
        return table | {"is_best": _best_for_their_power(table)}

    def __repr__(self) -> str:
        swept, trials = ", ".join(self.settings[0]), len(self.studies[0].trials)
        return f"Sweep({len(self.studies)} settings of {swept}, {trials} trials each)"


def sweep(
    scenario: Scenario,
    trials: int,
    method: Choice | Sequence[Choice] | Mapping[str, Choice] = "ml",
    *,
    placement: Sequence[Any] | None = None,
    thresholds: Sequence[Any] | None = None,
    bits: Sequence[int] | None = None,
    snr_db: Sequence[float] | None = None,
    false_alarm_rate: float = DEFAULT_FALSE_ALARM_RATE,
    grid: Grid | None = None,
    power: AdcPower | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Sweep:
    """Run `monte_carlo` for every combination of the given values. Trial n has the same scene and noise in all.

    Args:
        method: as for `monte_carlo`; or several to compare, as a list or as a dict by name.
        placement: each a list of precise receivers, "switched", "switched 2" for two such ADCs, or a boolean mask.
        thresholds: each "levels", "zero", an array, a `Following`, or "following" for the scenario's own.
        bits: of the coarse ADCs. Their step is matched to each capture, unless the bits are the scenario's own.
        snr_db: of the weakest target, per sample and transmitter.
        grid: for the methods that take one.
        power: the model of the ADCs' power and bit rate; `AdcPower()` by default.
        out: a folder with a study for each combination. Calling again with it resumes or extends the sweep.
    """
    given = {"placement": placement, "thresholds": thresholds, "bits": bits, "snr_db": snr_db}
    methods = {} if isinstance(method, str) or callable(method) else _methods(method)
    axes = {name: _values(name, x) for name, x in ({"method": list(methods) or None} | given).items() if x is not None}
    if not axes or math.prod(map(len, axes.values())) > MAX_SETTINGS:
        raise InputError(f"a sweep needs values of method, {', '.join(given)}, in at most {MAX_SETTINGS} combinations")
    shared: dict[str, Any] = {"workers": workers, "cluster": cluster, "progress": progress}
    has_use = any(map(takes_grid, methods.values()))
    variants, runs = [], []
    for values in product(*axes.values()):
        variant, labels = _variant(scenario, dict(zip(axes, values, strict=True)))
        own: Any = methods.get(labels.get("method", ""), method)
        settings: dict[str, Any] = {
            "false_alarm_rate": false_alarm_rate,
            "grid": None if has_use and not takes_grid(own) else grid,
        }
        checked_method(variant, own, **settings)  # refuses a bad value before any work
        variants.append((labels, variant))
        runs.append(
            partial(monte_carlo, variant, trials, own, out=out and Path(out, _folder(labels)), **settings, **shared)
        )
    studies = tuple(run() for run in runs)
    costs = tuple(_costs(variant, trials, power or AdcPower()) for _, variant in variants)
    return Sweep(tuple(labels for labels, _ in variants), studies, costs)


def checked_axis(x: str | None, swept: Sequence[str]) -> str:
    """The column that runs along a picture: the last swept one by default."""
    if x is not None and x not in (*swept, *COSTS):
        raise InputError(f"the x axis must be one of {', '.join((*swept, *COSTS))}, not {x!r:.40}")
    return x or swept[-1]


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


def _variant(scenario: Scenario, values: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    labels = {}
    for name, value in values.items():
        scenario, labels[name] = (scenario, value) if name == "method" else _CHANGES[name](scenario, value)
    return scenario, labels


def _methods(method: Any) -> dict[str, Choice]:
    """By their labels."""
    named = method if isinstance(method, Mapping) else {name_of(x): x for x in _values("method", method)}
    if not named or len(named) != len(method):
        raise InputError("the methods to compare need different names; give them as a dict by name")
    return {str(name): x for name, x in named.items()}


def _costs(scenario: Scenario, trials: int, power: AdcPower) -> dict[str, float]:
    """And the predicted error of wrong lobes, which is not known for thresholds that follow the echo."""
    radar, first, variances = scenario.radar, scenario.open_loop().trial(0).quantizer(), []
    for number in range(min(trials, _LOBE_TRIALS) * (scenario.adc.following is None and not radar.is_raw)):
        capture = scenario.trial(number)
        assert capture.truth is not None
        adc, count = capture.quantizer(), len(capture.truth.angle) - len(scenario.prior.reflectors)
        variances += lobe_variances(radar, capture.truth, adc, capture.noise_std, adc.placement[None])[
            0, :count
        ].tolist()
    return {
        "angle_lobes_deg": math.degrees(math.sqrt(np.mean(variances))) if variances else math.nan,
        "power_w": power.watts(radar, first),
        "bit_rate_bps": power.bits_per_second(radar, first),
    }


def _best_for_their_power(table: dict[str, np.ndarray]) -> np.ndarray:
    """Of the designs of one SNR and method that find as many targets as any, those that beat all cheaper best ones.

    Both are judged by the intervals, so that chance marks no design.
    """
    error, is_best = table["angle_rmse_deg"], np.zeros(len(table["found"]), bool)
    is_rival = np.ones((len(error), len(error)), bool)
    for key in {"snr_db", "method"} & set(table):
        is_rival &= table[key][:, None] == table[key]
    for row in np.lexsort((error, table["power_w"])):
        finds = np.isfinite(error[row]) and not (is_rival[row] & (table["found_high"][row] < table["found"])).any()
        is_best[row] = finds and (error[row] < table["angle_rmse_deg_low"][is_rival[row] & is_best]).all()
    return is_best
