"""What is about to be reported, still in the units of the fit."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

CROWDED_CELLS = 0.7  # points closer than this show as one peak
ALONE_CELLS = 2.0  # points further apart do not cancel each other


class Spot(NamedTuple):
    place: Tensor  # (axis,)
    amplitude: complex
    std: Tensor  # (axis,)
    aliases: Sequence[Tensor] = ()
    extended: bool = False
    reason: str = ""  # why it is only a suspect
