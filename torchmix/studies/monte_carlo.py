"""Monte-Carlo studies of an estimator against the truth and the bound."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchmix.cluster import Cluster
from torchmix.derivatives import without_autocast
from torchmix.errors import InputError, require_count
from torchmix.imaging.grid import Grid
from torchmix.io.atomic import PathLike
from torchmix.methods.estimator import Estimator
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE, make_estimator
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.scenes.scenario import Scenario
from torchmix.studies.journal import Journal
from torchmix.studies.scoring import Trial, score, summarize


@dataclass(frozen=True)
class Study:
    trials: tuple[Trial, ...]

    def summary(self) -> dict[str, float]:
        """Detection rates and errors over all trials."""
        return summarize(self.trials)

    def __repr__(self) -> str:
        return f"Study({len(self.trials)} trials; see summary())"


@without_autocast()
def monte_carlo(
    scenario: Scenario,
    trials: int,
    method: str = "ml",
    *,
    false_alarm_rate: float = DEFAULT_FALSE_ALARM_RATE,
    grid: Grid | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    cluster: "Cluster | None" = None,
    progress: bool = False,
) -> Study:
    """Simulate, estimate and score the first `trials` trials of a scenario.

    Args:
        method, false_alarm_rate, grid: as for `estimate`.
        out: a folder that keeps each finished trial. Calling again with it resumes or extends the study, and
            repeats the trials that failed, as for lack of memory.
        workers, cluster: local processes, or a Dask `Client` or address. The result does not depend on them.
    """
    require_count("trials", trials)
    if not scenario.prior.noise_std > 0:
        raise InputError("a study needs noise, but noise_std is 0")
    estimator = make_estimator(scenario.open_loop().trial(0), method, false_alarm_rate, grid=grid)
    settings: dict[str, Any] = {"method": method, "false_alarm_rate": false_alarm_rate}
    if scenario.propagation != PLANE_WAVE:
        settings["propagation"] = scenario.propagation
    if scenario.adc.following is not None:
        settings["following"] = scenario.adc.following.settings()
    if grid is not None:
        settings["grid"] = [grid.shape[1], *grid.angle.round(decimals=9).tolist()]
    journal = None if out is None else Journal(out, scenario.open_loop(), settings)
    stored = (journal.read(number) for number in range(trials) if journal)
    done = {trial.number: trial for trial in stored if trial and trial.result.status != Status.FAILED}
    pending = [number for number in range(trials) if number not in done]
    work, label = partial(_trial, scenario, estimator), "trials" if progress else None
    for number, trial in run_jobs(work, int, pending, workers=workers, cluster=cluster, progress=label):
        done[number] = trial
        if journal:
            journal.write(trial)
    return Study(tuple(done[number] for number in range(trials)))


def _trial(scenario: Scenario, estimator: Estimator, number: int) -> Trial:
    capture = scenario.trial(number)
    return score(number, capture, estimator(capture), estimator.offsets, scenario.prior.count, scenario.propagation)
