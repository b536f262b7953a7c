"""public.txt has a line for each public name or member, with its arguments.

A line that has been released may only gain arguments. Add a line only for what later releases are to keep.
"""

import inspect
import math
from importlib import import_module
from pathlib import Path

import pytest

from tests.helpers import small_radar
from tests.sensors import UP


def arguments(value):
    is_own = (inspect.isroutine(value) or inspect.isclass(value)) and value.__module__.startswith("torchmix")
    if not is_own or (inspect.isclass(value) and issubclass(value, Exception | str)):
        return []
    return [name for name in inspect.signature(value).parameters if name != "self" and name[0] != "_"]


def members(kind):
    """Its own and those of its bases in the package, with the attributes that are declared."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchmix")]
    return sorted({name for base in own for name in (*vars(base), *inspect.get_annotations(base)) if name[0] != "_"})


def public_names():
    found = {}
    for prefix in ("", "nn.", "design.", "plots."):
        module = import_module(f"torchmix.{prefix}".rstrip("."))
        for name in module.__all__:
            found[prefix + name] = arguments(value := getattr(module, name))
            for member in members(value) if inspect.isclass(value) else ():
                found[f"{prefix}{name}.{member}"] = arguments(getattr(value, member, None))
    return found


def test_no_public_name_or_argument_goes_or_comes_unnoticed():
    lines = Path(__file__).with_name("public.txt").read_text().splitlines()
    assert public_names() == {name: rest for name, *rest in map(str.split, lines)}


def test_a_radars_cell_has_the_delay_if_it_is_raw():
    assert small_radar().cell == pytest.approx((1 / 4, math.pi / 8))
    assert small_radar(**UP).cell == pytest.approx((1 / 4, math.pi / 8, math.pi / 24))
