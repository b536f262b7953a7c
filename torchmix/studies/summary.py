"""A study's trials as a row of numbers."""

import math
from collections.abc import Sequence

import numpy as np

from torchmix.studies.intervals import rms_interval, share_interval
from torchmix.studies.scoring import FOUND, WRONG_LOBE, Outcome, Trial


def summarize(trials: Sequence[Trial]) -> dict[str, float]:
    """Shares of the true targets, false reports per trial, and the found targets' errors. NaN where there are none.

    The bounds are over all true targets, so that a method or a receiver cannot lower them by losing the hard ones.
    """
    outcomes = [outcome for trial in trials for outcome in trial.outcomes]
    columns = (0, 1, *range(4, len(outcomes[0].root_crb) if outcomes else 4))
    measured = [(o, k, i) for o in outcomes for k, i in enumerate(columns) if _has_error(o, i)]
    # A fifth column is the range, unless the capture is a range bin of a planar array.
    is_bin = any(target.range_m is None for trial in trials for target in trial.result.targets)
    names = ["angle_rmse_deg", "doppler_rmse_rad", *["range_rmse_m"] * (not is_bin), "elevation_rmse_deg"]
    shares = {
        "found": [[outcome.verdict == FOUND for outcome in trial.outcomes] for trial in trials],
        "resolved": [list(trial.resolved) for trial in trials],
    }
    errors = {
        name: [[_in_unit(name, o.error[column]) for o in trial.outcomes if _has_error(o, column)] for trial in trials]
        for name, column in zip(names, columns, strict=False)
    }
    intervals = {name: share_interval(x) for name, x in shares.items()} | {
        k: rms_interval(x) for k, x in errors.items()
    }
    return {
        "found": _mean([outcome.verdict == FOUND for outcome in outcomes]),
        "wrong_lobe": _mean([outcome.verdict == WRONG_LOBE for outcome in outcomes]),
        "covered": _mean([outcome.covered for outcome in outcomes]),
        "flagged": _mean([outcome.flagged for outcome in outcomes]),
        "false_per_trial": _mean([trial.false_reports for trial in trials]),
        "not_converged": _mean([trial.result.status != "converged" for trial in trials]),
        **{name: _rms([error for own in each for error in own]) for name, each in errors.items()},
        "rmse_over_crb": _rms([o.error[i] / o.root_crb[i] for o, _, i in measured]),
        "error_over_std": _rms([o.error[i] / o.reported_std[k] for o, k, i in measured if o.reported_std]),
        "angle_crb_deg": _rms([math.degrees(outcome.root_crb[0]) for outcome in outcomes]),
        "doppler_crb_rad": _rms([outcome.root_crb[1] for outcome in outcomes]),
        "resolved": _mean([pair for trial in trials for pair in trial.resolved]),
        **{
            f"{name}_{end}": x for name, ends in intervals.items() for end, x in zip(("low", "high"), ends, strict=True)
        },
    }


def _has_error(outcome: Outcome, column: int) -> bool:
    """It was found, and the radar measures that axis."""
    return outcome.verdict == FOUND and bool(outcome.error[column] or math.isfinite(outcome.root_crb[column]))


def _in_unit(name: str, value: float) -> float:
    return math.degrees(value) if name.endswith("deg") else value


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values)) if len(values) else math.nan


def _rms(values: Sequence[float]) -> float:
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan
