"""The results of a long run, kept in a file as they end, so that neither memory nor an interruption loses them.

Each is a line of JSON, with a digest of the samples that it came from. The file's name holds a digest of the settings
and of the estimator. So nothing from other input, settings or code is ever taken up, and a line that a kill has torn is
simply done again.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from torchmix.io.atomic import writing
from torchmix.io.fields import adc_fields, radar_fields
from torchmix.io.revision import revision
from torchmix.model.status import Status
from torchmix.receiver.capture import Capture
from torchmix.results.result import Result
from torchmix.results.target import Target


def digest(capture: Capture) -> str:
    """Of all that an estimator reads."""
    tensors = {name: getattr(capture, name) for name in ("samples", "rx_scales", "range_m")}
    arrays = radar_fields(capture.radar) | adc_fields(capture)
    total = hashlib.sha256()
    for name, values in (arrays | {key: x.numpy(force=True) for key, x in tensors.items() if x is not None}).items():
        total.update(f"{name} {values.shape} {values.dtype}".encode() + np.ascontiguousarray(values).tobytes())
    return total.hexdigest()[:32]


class Progress(Sequence[Result]):
    """The results at some indices of a file, in their order. Each is read when it is asked for."""

    def __init__(self, folder: Path, settings: object, indices: list[tuple[int, ...]]) -> None:
        identity = hashlib.sha256(repr((revision(), settings)).encode()).hexdigest()
        self.path = folder / f"unfinished-{identity[:12]}.jsonl"
        self._indices, self._lines, self._end = indices, dict[tuple[int, ...], tuple[int, str]](), 0
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    record = json.loads(line)
                    if line.endswith(b"\n") and (result := _result(record["result"])).status != Status.FAILED:
                        self._lines[result.index] = self._end, record["samples"]
                self._end += len(line) * line.endswith(b"\n")

    def digest_of(self, key: int) -> str | None:
        """That of the samples whose result is kept, if one is."""
        return self._lines.get(self._indices[key], (0, None))[1]

    def add(self, key: int, result: Result, samples_digest: str) -> None:
        fields = vars(replace(result, index=self._indices[key]))
        line = json.dumps({"samples": samples_digest, "result": fields}, default=_plain).encode() + b"\n"
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with os.fdopen(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                file.seek(self._end)
                file.write(line)
                file.truncate()
        self._lines[self._indices[key]], self._end = (self._end, samples_digest), self._end + len(line)

    @overload
    def __getitem__(self, key: int) -> Result: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Result]: ...
    def __getitem__(self, key: int | slice) -> Result | Sequence[Result]:
        return (
            list(self._read(self._indices[key])) if isinstance(key, slice) else next(self._read([self._indices[key]]))
        )

    def __iter__(self) -> Iterator[Result]:
        return self._read(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def _read(self, indices: list[tuple[int, ...]]) -> Iterator[Result]:
        with self.path.open("rb") as file:
            for index in indices:
                file.seek(self._lines[index][0])
                yield _result(json.loads(file.readline())["result"])


def _plain(value: Any) -> Any:
    """In the package's own units, so that what is read back is the same to the last bit."""
    return [value.real, value.imag] if isinstance(value, complex) else vars(value)


def _result(fields: dict[str, Any]) -> Result:
    def target(own: dict[str, Any]) -> Target:
        own["aliases"], own["elevation_aliases"] = tuple(map(tuple, own["aliases"])), tuple(own["elevation_aliases"])
        own["amplitude"] = complex(*own["amplitude"])
        return Target(**own)

    fields |= {key: tuple(map(target, fields[key])) for key in ("targets", "suspects")}
    fields |= {"status": Status(fields["status"]), "index": tuple(fields["index"]), "misfit": tuple(fields["misfit"])}
    return Result(**fields)
