"""YAML as people type it. Every scalar is read as text and converted by what its key expects, so `1e-3` is a number."""

import codecs
import math
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from torchmix.errors import InputError
from torchmix.io.atomic import PathLike
from torchmix.io.limits import closest

T = TypeVar("T")
_MAX_BYTES = 1 << 19
_MAX_VALUES = 200_000
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\x1a": None}
)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_yaml(path: PathLike) -> Any:
    """Nested dicts with lower-case keys, lists and strings. Keys without a value are left out."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from error
    if len(raw) > _MAX_BYTES:
        raise InputError(f"a config is limited to {_MAX_BYTES // 1024} kB; keep large arrays in a design file")
    try:
        return _plain(yaml.compose(decode_text(raw), yaml.BaseLoader), [_MAX_VALUES])
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise InputError(f"{line}not valid YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError("not a YAML text file, or nested without end") from error


def decode_text(raw: bytes) -> str:
    """Keys and numbers are ASCII, so a code page can only touch comments."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding, errors="replace").translate(_TYPOGRAPHY)


def _plain(node: yaml.Node | None, allowance: list[int]) -> Any:
    allowance[0] -= 1
    if allowance[0] < 0:
        raise InputError(f"the config expands to more than {_MAX_VALUES} values")
    if isinstance(node, yaml.SequenceNode):
        _warn_of_decimal_commas(node)
        return [_plain(item, allowance) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        entries, merged = {}, dict[str, Any]()
        for key, value in node.value:
            name, content = str(key.value).strip().lower(), _plain(value, allowance)
            if node.flow_style and content is None and name[:1].isdigit():
                raise InputError(
                    f"line {key.start_mark.line + 1}: {name!r:.60} after a comma is neither key nor value; "
                    "write numbers with a decimal point, not a decimal comma"
                )
            if node.flow_style and content is None and not name.isidentifier():
                raise InputError(
                    f"line {key.start_mark.line + 1}: {name!r:.60} needs a colon and a space before its value"
                )
            if name in entries:
                raise InputError(f"line {key.start_mark.line + 1}: the key {name!r} is given twice")
            if name == "<<":
                sources = content if isinstance(content, list) else [content]
                if not all(isinstance(source, dict) for source in sources):
                    raise InputError(f"line {key.start_mark.line + 1}: << takes a mapping, or a list of them")
                merged = dict(ChainMap(merged, *sources))  # the first wins
            else:
                entries[name] = content
        return {name: value for name, value in (merged | entries).items() if value is not None}
    return None if node is None or node.value.strip().lower() in ("", "~", "null") else node.value.strip()


def _warn_of_decimal_commas(node: yaml.SequenceNode) -> None:
    """[0, 0,5] is a valid list of three, and only its uneven spaces suggest that two were meant."""
    pairs = [pair for pair in pairwise(node.value) if all(isinstance(item, yaml.ScalarNode) for item in pair)]
    tight = [(a.value, b.value) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
    is_spaced = any(
        b.start_mark.line == a.end_mark.line and b.start_mark.index - a.end_mark.index > 1 for a, b in pairs
    )
    for whole_part, fraction in tight if is_spaced else ():
        if whole_part.lstrip("+-").isdigit() and fraction[:1].isdigit() and "." not in fraction:
            warnings.warn(
                f"line {node.start_mark.line + 1}: {whole_part:.20},{fraction:.20} is read as two numbers "
                f"of {len(node.value)}; if it is one, write it with a decimal point",
                stacklevel=2,
            )
            return


class Section:
    """A mapping whose keys are all known, with errors that name the key."""

    def __init__(self, name: str, entries: Any, keys: Sequence[str]) -> None:
        self._prefix = f"{name}." if name else ""
        if not isinstance(entries, dict):
            raise InputError(f"{name or 'the config'} must hold keys, such as {', '.join(keys[:3])}")
        for key in (key for key in entries if key not in keys):
            meant = closest(key, keys)
            hint = f"did you mean {meant!r}?" if meant else f"known keys are {', '.join(keys)}"
            raise InputError(f"unknown key {self._prefix + key!r}; {hint}")
        self.entries: dict[str, Any] = entries

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def get(self, key: str, convert: Callable[[Any], T], default: Any = ...) -> T:
        """The converted value. Without a default the key is required."""
        if key not in self.entries:
            if default is ...:
                raise InputError(f"{self._prefix}{key} is missing")
            return default
        try:
            return convert(self.entries[key])
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self._prefix}{key}: {error}") from error

    def given(self, **converters: Callable[[Any], Any]) -> dict[str, Any]:
        """The converted values of those keys that are present."""
        return {key: self.get(key, convert) for key, convert in converters.items() if key in self}

    def section(self, key: str, keys: Sequence[str], default: Any = ...) -> "Section":
        return Section(self._prefix + key, self.get(key, lambda entries: entries, default), keys)

    def sections(self, key: str, keys: Sequence[str]) -> list["Section"]:
        items = self.entries.get(key, [])
        items = items if isinstance(items, list) else [items]
        return [Section(f"{self._prefix}{key}[{number}]", item, keys) for number, item in enumerate(items)]

    def one_of(self, *keys: str) -> str:
        present = [key for key in keys if key in self]
        if len(present) != 1:
            raise InputError(f"give exactly one of {' and '.join(self._prefix + key for key in keys)}")
        return present[0]


def complex_number(text: Any) -> complex:
    """Such as 2, 1e-3, 0.7+0.7j or MATLAB's 0.7 + 0.7i."""
    try:
        value = complex(text.replace(" + ", "+").replace(" - ", "-").replace("i", "j"))
    except (ValueError, AttributeError):
        value = math.nan
    if not abs(value) < math.inf:
        is_list = isinstance(text, str) and re.search(r"\d[ ,;:]+[-\d]|^\(", text)
        hint = ", and a list as [1, 2] or [[1, 2], [3, 4]]" if is_list else ""
        raise ValueError(f"{text!r:.60} is not a finite number; write it with a decimal point and no unit{hint}")
    return value


def number(text: Any) -> float:
    if (value := complex_number(text)).imag:
        raise ValueError(f"{text!r} must be real")
    return value.real


def between(least: float, most: float) -> Callable[[Any], float]:
    def convert(text: Any) -> float:
        if not least <= (value := number(text)) <= most:
            raise ValueError(f"{text} must lie between {least:g} and {most:g}")
        return value

    return convert


def whole(least: int, most: int) -> Callable[[Any], int]:
    def convert(text: Any) -> int:
        if not (value := between(least, most)(text)).is_integer():
            raise ValueError(f"{text} must be a whole number")
        return int(value)

    return convert


def choice(*options: str) -> Callable[[Any], str]:
    def convert(text: Any) -> str:
        if (word := str(text).lower()) not in options:
            meant = closest(word, options)
            raise ValueError(
                f"{text!r:.60} is not one of {', '.join(options)}" + (f"; did you mean {meant!r}?" if meant else "")
            )
        return word

    return convert


def flag(text: Any) -> bool:
    return (_TRUTH | {"1": True, "0": False})[choice(*_TRUTH, "1", "0")(text)]


def array(nested: Any) -> np.ndarray:
    """Real if no entry has an imaginary part."""
    texts = np.array(nested, dtype=object)
    if any(isinstance(text, list) for text in texts.flat):
        raise ValueError("its rows differ in length; check the brackets, and write numbers with a decimal point")
    values = np.array([complex_number(text) for text in texts.flat], complex).reshape(texts.shape)
    return values if values.imag.any() else values.real


def guessed(text: Any) -> Any:
    """For options that another library checks: a flag, a whole number, a number or else the text."""
    if not isinstance(text, str):
        return [guessed(item) for item in text] if isinstance(text, list) else text
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return _TRUTH.get(text.lower(), text)
