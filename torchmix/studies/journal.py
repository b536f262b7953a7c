"""A study's folder: one small file per finished trial, so that an interrupted study loses and repeats nothing."""

import hashlib
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.errors import InputError, naming
from torchmix.imaging.grid import Grid
from torchmix.io.arrays import Arrays
from torchmix.io.atomic import PathLike, read_json, write_json
from torchmix.io.fields import adc_fields, radar_fields, version_of
from torchmix.io.limits import require_known_version
from torchmix.io.results import result_from, result_record
from torchmix.io.revision import revision
from torchmix.model.paths import PLANE_WAVE
from torchmix.model.scene import Scene
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.results.columns import finite_or_none
from torchmix.scenes.given import GivenScenes
from torchmix.scenes.scenario import Scenario
from torchmix.studies.methods import Choice, name_of
from torchmix.studies.scoring import Outcome, Trial

_FUNCTION = "function "
_COMPARED_SCENES = 16


def settings_of(scenario: Scenario, method: Choice, false_alarm_rate: float, grid: Grid | None) -> dict[str, Any]:
    """What makes a study, besides its seed and its first trial."""
    name = method if isinstance(method, str) else _FUNCTION + name_of(method)
    settings: dict[str, Any] = {"method": name, "false_alarm_rate": false_alarm_rate}
    if scenario.propagation != PLANE_WAVE:
        settings["propagation"] = scenario.propagation
    if scenario.adc.following is not None:
        settings["following"] = scenario.adc.following.settings()
    if grid is not None:
        settings["grid"] = [grid.shape[-1], *grid.angle.round(decimals=9).tolist()]
        settings |= {} if grid.elevation is None else {"elevations": grid.elevation.round(decimals=9).tolist()}
    if isinstance(given := scenario.prior, GivenScenes):
        some = (
            [given.scenes]
            if isinstance(given.scenes, Scene)
            else [scenario.scene(k)[0] for k in range(_COMPARED_SCENES)]
        )
        settings["scenes"] = _digest([x.numpy(force=True) for scene in some for x in vars(scene).values()])
    return settings


class Journal:
    def __init__(self, folder: PathLike, scenario: Scenario, settings: dict[str, Any]) -> None:
        self._trials, header = Path(folder) / "trials", Path(folder) / "study.json"
        first = scenario.trial(0)
        adc = adc_fields(first)
        identity = {"first_trial": _fingerprint(first, adc), "seed": scenario.seed, "settings": settings}
        # A user's function is judged by giving a stored result again.
        current = {} if settings["method"].startswith(_FUNCTION) else {"revision": revision()}
        if not header.exists():
            if self._trials.exists():
                raise InputError(f"{folder} has trials but no study.json; choose another folder")
            version = version_of(adc | radar_fields(scenario.radar))
            write_json(header, {"format_version": version, **identity, **current})
        stored = read_json(header)
        with naming(header):
            require_known_version(stored.get("format_version") if isinstance(stored, dict) else None)
        self._folder, self._is_current = folder, stored.get("revision") == current.get("revision")
        if any(stored.get(key) != value for key, value in identity.items()):
            raise InputError(f"{folder} holds a study with another config or other settings; choose another folder")

    def require_current(self) -> None:
        """A study by an earlier form of its method can be read, but not extended."""
        if not self._is_current:
            raise InputError(
                f"{self._folder} holds a study by an earlier form of this method, or by another version of "
                "torchmix, whose trials must not be mixed with new ones; choose another folder"
            )

    def example(self) -> Trial | None:
        """The first stored trial with a report, or else the first that did not fail."""
        stored = (self.read(int(path.stem)) for path in sorted(self._trials.glob("[0-9]" * 7 + ".json")))
        first = None
        for trial in (x for x in stored if x and x.result.status != Status.FAILED):
            if trial.result.targets:
                return trial
            first = first or trial
        return first

    def read(self, number: int) -> Trial | None:
        if not self._path(number).exists():
            return None
        record = read_json(self._path(number))
        try:
            outcomes = [
                o | {"root_crb": [math.inf if x is None else x for x in o["root_crb"]]} for o in record["outcomes"]
            ]
            return Trial(
                number, result_from(record["result"]), tuple(Outcome(**o) for o in outcomes), record["false_reports"]
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self._path(number)} is damaged; delete it to repeat that trial") from error

    def write(self, trial: Trial) -> None:
        outcomes = [asdict(o) | {"root_crb": [finite_or_none(x) for x in o.root_crb]} for o in trial.outcomes]
        record = {"result": result_record(trial.result), "outcomes": outcomes, "false_reports": trial.false_reports}
        write_json(self._path(trial.number), record)

    def _path(self, number: int) -> Path:
        return self._trials / f"{number:07d}.json"


def _fingerprint(capture: Capture, adc: Arrays) -> str:
    """Of the radar and the first trial, which every setting shapes. Rounded, so that it holds across machines."""
    assert capture.truth is not None
    tensors = (capture.noise_std, *vars(capture.truth).values())
    arrays = [*radar_fields(capture.radar).values(), *adc.values(), *(t.numpy() for t in tensors if t is not None)]
    return _digest(arrays)


def _digest(arrays: list[np.ndarray]) -> str:
    text = " ".join(f"{complex(value):.5e}" for values in arrays for value in values.ravel())
    return hashlib.sha256(text.encode()).hexdigest()
