"""A study's folder: one small file per finished trial, so that an interrupted study loses and repeats nothing."""

import hashlib
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchmix.errors import InputError, naming
from torchmix.io.arrays import Arrays
from torchmix.io.atomic import PathLike, read_json, write_json
from torchmix.io.fields import adc_fields, radar_fields, version_of
from torchmix.io.limits import require_known_version
from torchmix.io.results import result_from, result_record
from torchmix.receiver.capture import Capture
from torchmix.results.columns import finite_or_none
from torchmix.scenes.scenario import Scenario
from torchmix.studies.scoring import Outcome, Trial


class Journal:
    def __init__(self, folder: PathLike, scenario: Scenario, settings: dict[str, Any]) -> None:
        self._trials, header = Path(folder) / "trials", Path(folder) / "study.json"
        first = scenario.trial(0)
        adc = adc_fields(first)
        identity = {"first_trial": _fingerprint(first, adc), "seed": scenario.seed, "settings": settings}
        if not header.exists():
            if self._trials.exists():
                raise InputError(f"{folder} has trials but no study.json; choose another folder")
            write_json(header, {"format_version": version_of(adc | radar_fields(scenario.radar)), **identity})
        stored = read_json(header)
        with naming(header):
            require_known_version(stored.get("format_version") if isinstance(stored, dict) else None)
        if any(stored.get(key) != value for key, value in identity.items()):
            raise InputError(f"{folder} holds a study with another config or other settings; choose another folder")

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
    text = " ".join(f"{complex(value):.5e}" for values in arrays for value in values.ravel())
    return hashlib.sha256(text.encode()).hexdigest()
