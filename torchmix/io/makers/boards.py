"""The antennas of boards."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchmix.errors import InputError, naming
from torchmix.io.atomic import PathLike
from torchmix.io.yaml_file import Section, array, between, choice, read_yaml

TI, INFINEON = "ti", "infineon"


@dataclass(frozen=True)
class Board:
    """Antennas are (right, up) in spacings, as seen facing them with the chip below, in the order of their numbers."""

    name: str
    tx: np.ndarray
    rx: np.ndarray
    band_ghz: int
    spacing_m: float | None = None  # half a wavelength if None
    rx_signs: tuple[float, ...] = (1, 1, 1, 1)
    lanes: int = 2  # of the link to a DCA1000
    maker: str = TI


def _drawn(drawing: str) -> np.ndarray:
    """From rows of antenna numbers and dots, one spacing apart."""
    rows = [line.split() for line in drawing.strip().splitlines()][::-1]
    places = {int(mark): (x, y) for y, row in enumerate(rows) for x, mark in enumerate(row) if mark != "."}
    return np.array([places[number] for number in sorted(places)], float)


_ROW = _drawn("1 2 3 4")
_RAISED = _drawn("""
    . . 2 . .
    1 . . . 3""")
BOARDS = {
    board.name: board
    for board in (
        Board("awr1642", _drawn("1 . . . 2"), _ROW, 77),
        Board("iwr1443", _RAISED, _ROW, 77, lanes=4),
        Board("awr1843", _RAISED, _ROW, 77),
        Board("iwr6843isk", _RAISED, _ROW, 60, 2.5e-3),
        Board(
            "iwr6843ods",
            _drawn("""
                1 . 2
                . . .
                . . 3"""),
            _drawn("""
                1 4
                2 3"""),
            60,
            2.426e-3,
            (1, -1, -1, 1),
        ),
        Board(
            "iwr6843aop",
            _drawn("""
                1 . .
                . . .
                3 . 2"""),
            _drawn("""
                4 2
                3 1"""),
            60,
            2.5e-3,
            (-1, 1, -1, 1),
        ),
        Board(
            "bgt60tr13c",
            _drawn("1"),
            _drawn("""
                2 .
                3 1"""),
            60,
            2.5e-3,
            (1, 1, 1),
            maker=INFINEON,
        ),
    )
}
# Other chips on boards with the same antennas and lanes.
ALIASES = {
    "iwr1642": "awr1642",
    "iwr1843": "awr1843",
    **dict.fromkeys(("awr1243", "awr1443", "awr2243"), "iwr1443"),
    "awr6843isk": "iwr6843isk",
    "awr6843aop": "iwr6843aop",
}


def find_board(name: PathLike) -> Board:
    """By its name, or from a YAML file."""
    key = re.sub("[-_ ]", "", str(name).lower()).removesuffix("evm").removesuffix("boost")
    if (known := ALIASES.get(key, key)) in BOARDS:
        return replace(BOARDS[known], name=key)
    if Path(name).suffix or Path(name).is_file():
        with naming(name):
            return _configured(Path(name))
    if re.search("wrl|6432|1432", key):
        raise InputError(f"{name} is of the xWRL6432 family, whose settings and recordings are not supported")
    # One other letter or digit makes another board, so only their order may be a slip.
    names = sorted([*BOARDS, *ALIASES])
    hint = "".join(f"did you mean {meant}? " for meant in names if sorted(meant) == sorted(key))
    raise InputError(
        f"unknown board {str(name)!r}; {hint}Known are {', '.join(names)}. Boards with similar names have other "
        "antennas, so describe yours in a YAML file"
    )


def _configured(path: Path) -> Board:
    keys = ("tx", "rx", "band_ghz", "spacing_m", "rx_signs", "lanes", "maker")
    section = Section("", read_yaml(path), ("board",)).section("board", keys)
    tx, rx = (section.get(side, _places) for side in keys[:2])
    signs = section.get("rx_signs", array, np.ones(len(rx)))
    if signs.shape != (len(rx),) or not np.isin(signs, (-1, 1)).all():
        raise InputError(f"board.rx_signs must have a 1 or a -1 for each of the {len(rx)} receivers")
    return Board(
        path.stem,
        tx,
        rx,
        int(section.get("band_ghz", choice("60", "77"))),
        section.get("spacing_m", between(1e-4, 0.1), None),
        tuple(signs),
        int(section.get("lanes", choice("2", "4"), "2")),
        section.get("maker", choice(TI, INFINEON), TI),
    )


def _places(entries: object) -> np.ndarray:
    places = array(entries)
    if np.iscomplexobj(places) or places.ndim != 2 or places.shape[1] != 2 or not 0 < len(places) <= 4:
        raise ValueError("give a pair [right, up] for each of up to four antennas")
    return places
