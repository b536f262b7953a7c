"""Monte-Carlo studies of a method against the truth and the bound."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from torchmix.bounds.ambiguity import alias_offsets
from torchmix.cluster import Cluster
from torchmix.derivatives import without_autocast
from torchmix.errors import InputError, require_count
from torchmix.imaging.grid import Grid
from torchmix.io.atomic import PathLike
from torchmix.methods.frames import DEFAULT_FALSE_ALARM_RATE
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.scene import Scene
from torchmix.model.status import Status
from torchmix.parallel import run_jobs
from torchmix.receiver.capture import Capture
from torchmix.results.result import Estimate, Result
from torchmix.scenes.scenario import Scenario
from torchmix.studies import scoring
from torchmix.studies.journal import Journal, settings_of
from torchmix.studies.methods import Choice, Method, method_for, result_of
from torchmix.studies.scoring import Trial
from torchmix.studies.summary import summarize


@dataclass(frozen=True)
class Study:
    trials: tuple[Trial, ...]

    def summary(self) -> dict[str, float]:
        """Detection rates, errors and bounds over all trials. Keys in `_low` and `_high` are 95% intervals."""
        return summarize(self.trials)

    def __repr__(self) -> str:
        return f"Study({len(self.trials)} trials; see summary())"


@without_autocast()
def monte_carlo(
    scenario: Scenario,
    trials: int,
    method: Choice = "ml",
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
        method: one of `estimate`; one of `image` or "matched-filter", which report as many peaks as there are targets;
            or a function from a `Capture` to a `Scene`. If that raises, its trial has failed, and a warning says why.
        false_alarm_rate, grid: as for `estimate` and `image`.
        out: a folder that keeps each finished trial. Calling again with it resumes or extends the study, and
            repeats the trials that failed, as for lack of memory. A function must first give a stored result again.
        workers, cluster: local processes, or a Dask `Client` or address. The result does not depend on them.
    """
    require_count("trials", trials)
    chosen = checked_method(scenario, method, false_alarm_rate, grid)
    work, done = partial(_trial, scenario, chosen), dict[int, Trial]()
    journal = out and Journal(out, scenario.open_loop(), settings_of(scenario, method, false_alarm_rate, grid))
    if journal:
        stored = (journal.read(number) for number in range(trials))
        done = {x.number: _with_pairs(scenario, x) for x in stored if x and x.result.status != Status.FAILED}
        if callable(method) and (example := journal.example()):
            ((_, again),) = run_jobs(work, int, [example.number], workers=1)
            if not _agree(again.result, example.result):
                raise InputError(f"{out} holds the study of a function that gives other results; choose another folder")
        if len(done) < trials:
            journal.require_current()
    pending, label = [number for number in range(trials) if number not in done], "trials" if progress else None
    for number, trial in run_jobs(work, int, pending, workers=workers, cluster=cluster, progress=label):
        done[number] = trial
        if journal:
            journal.write(trial)
    if failed := [done[number].result for number in pending if done[number].result.status == Status.FAILED]:
        warnings.warn(f"{len(failed)} of {trials} trials failed, the first by {failed[0].message}", stacklevel=3)
    return Study(tuple(done[number] for number in range(trials)))


def checked_method(scenario: Scenario, method: Choice, false_alarm_rate: float, grid: Grid | None) -> Method:
    if not isinstance(scenario, Scenario):
        raise InputError(f"a study takes what load_scenario or make_scenario gives, not a {type(scenario).__name__}")
    if not scenario.scene(0)[1] > 0:
        raise InputError("a study needs noise, but noise_std is 0")
    return method_for(scenario.open_loop().trial(0), method, false_alarm_rate, grid)


@without_autocast()
@torch.no_grad()
def score(capture: Capture, found: Scene | Estimate | Result, *, propagation: str = PLANE_WAVE) -> Study:
    """Judge what was found in a simulated capture as a study would, with a trial for each batch element.

    Args:
        found: with the capture's batch axes. Targets of no amplitude only fill a batch, here and in the truth.
        propagation: that of the simulation, for the bound.
    """
    if capture.truth is None or capture.noise_std is None:
        raise InputError("scoring needs the capture's truth and noise_std, which simulate gives it")
    shape = found.angle.shape[:-1] if isinstance(found, Scene) else getattr(found, "batch_shape", ())
    if tuple(shape) != capture.batch_shape:
        raise InputError(f"what was found has the batch axes {tuple(shape)}, but the capture has {capture.batch_shape}")
    offsets, trials = alias_offsets(capture.radar, capture.high_precision, capture.valid), []
    for number, index in enumerate(np.ndindex(capture.batch_shape)):
        own, element = found[index] if index and not isinstance(found, Result) else found, capture[index].to("cpu")
        assert element.truth is not None
        element.truth = element.truth[element.truth.amplitude != 0]
        result = result_of(own, capture.radar)
        trials.append(scoring.score(number, element, result, offsets, len(element.truth.angle), propagation))
    return Study(tuple(trials))


def _trial(scenario: Scenario, method: Method, number: int) -> Trial:
    capture = scenario.trial(number)
    assert capture.truth is not None
    count = len(capture.truth.angle) - len(scenario.prior.reflectors)
    with torch.random.fork_rng(devices=[]):  # a function that draws numbers then gives the same on any worker
        torch.default_generator.manual_seed(number)
        result = method.find(capture)
    return scoring.score(number, capture, result, method.offsets, count, scenario.propagation)


def _with_pairs(scenario: Scenario, trial: Trial) -> Trial:
    """A journal does not store what follows from the truth and the reports."""
    truth = scenario.scene(trial.number)[0][: len(trial.outcomes)]
    return replace(
        trial, resolved=scoring.resolved_pairs(scenario.radar, scenario.adc.valid, truth, trial.result.targets)
    )


def _agree(first: Result, second: Result) -> bool:
    """To the digits that another machine keeps."""
    one, other = (
        [(t.angle, t.doppler, t.range_m or 0, t.elevation or 0, t.amplitude) for t in x.targets]
        for x in (first, second)
    )
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-6, atol=1e-12, equal_nan=True)
