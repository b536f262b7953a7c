"""Values in the makers' JSON, where a list of one may be a bare object and a mask a hexadecimal text."""

import json
import math
from typing import Any

from torchmix.errors import InputError


class Node:
    """Its errors name the key."""

    def __init__(self, value: Any, place: str = "") -> None:
        self.value, self._place = value, place

    @classmethod
    def parse(cls, text: str) -> "Node":
        try:
            return cls(json.loads(text))
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from error

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> "Node":
        place = f"{self._place}.{key}".lstrip(".")
        if key not in self:
            raise InputError(f"{place} is missing")
        return Node(self.value[key], place)

    def items(self) -> list["Node"]:
        return [Node(item, self._place) for item in (self.value if isinstance(self.value, list) else [self.value])]

    def number(self) -> float:
        try:
            is_mask = isinstance(self.value, str) and self.value.strip().lower().startswith("0x")
            if math.isfinite(value := float(int(self.value, 16) if is_mask else self.value)):
                return value
        except (ValueError, TypeError, OverflowError):
            pass
        raise InputError(f"{self._place} must be a number, not {self.value!r:.40}")

    def numbers(self, *keys: str) -> list[float]:
        return [self[key].number() for key in keys]


def whole(name: str, value: float, least: int, most: int) -> int:
    if not (least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value:g}")
    return int(value)


def within(name: str, value: float, least: float, most: float) -> float:
    if not least <= value <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, not {value:g}")
    return value


def set_bits(name: str, mask: float, count: int, least: int = 0) -> list[int]:
    return [k for k in range(count) if whole(name, mask, least, 2**count - 1) >> k & 1]
