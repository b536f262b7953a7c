"""The byte stream of a DCA1000 recording: split files, packet headers and lost packets."""

import re
from bisect import bisect_left
from itertools import accumulate
from pathlib import Path

import numpy as np

from torchmix.errors import InputError

PACKET_BYTES = 1456
_HEADER = np.dtype([("number", "<u4"), ("size", "<u4"), ("low", "<u4"), ("high", "<u2")])
_DISORDER = 256  # packets by which one may be out of its place
_MOST_LOST = 100  # times what arrived; beyond that a header is damaged


def parts_of(path: Path) -> list[Path]:
    """NAME_Raw_0.bin with the files that go on from it. Numbered files without _Raw_ can be separate captures."""
    if not (name := re.fullmatch(r"(.*_raw_)(\d+)(\.bin)", path.name, re.IGNORECASE)):
        return [path]
    if int(name[2]):
        raise InputError(f"it goes on from an earlier file, in the middle of a frame perhaps; give {name[1]}0{name[3]}")
    pattern = re.compile(f"{re.escape(name[1])}(\\d+){re.escape(name[3])}")
    found = {int(match[1]): other for other in path.parent.iterdir() if (match := pattern.fullmatch(other.name))}
    if (gap := next(k for k in range(len(found) + 1) if k not in found)) < len(found):
        raise InputError(f"{name[1]}{gap}{name[3]} is missing, although later parts of the recording are there")
    return [found[k] for k in range(len(found))]


class Stream:
    """The bytes that the radar sent, of which there are `size`."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._starts = paths, [0, *accumulate(path.stat().st_size for path in paths)]
        self.size, first = self._starts[-1], self._stored(0, _HEADER.itemsize)
        self._payload = int(np.frombuffer(first, _HEADER)["size"][0]) if len(first) == _HEADER.itemsize else 0
        self._record = _HEADER.itemsize + self._payload
        self._packets = (self.size + self._record - _HEADER.itemsize - 1) // self._record
        self.has_headers = 8 <= self._payload <= 9000 and bool(self._agree(self._records(0, 3)[0]).all())
        if self.has_headers:
            headers, _, sizes = self._checked(self._packets - _DISORDER, self._packets)
            if (sent := int((_offsets(headers) + sizes).max())) > _MOST_LOST * self.size:
                raise InputError(
                    f"its last packets claim {sent} bytes, of which it holds {self.size}, so it is damaged"
                )
            self.size = sent

    def read(self, start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The bytes, and whether each arrived."""
        if not self.has_headers:  # the recorder has put zeros in place of each lost packet
            lead = start % PACKET_BYTES
            data = np.frombuffer(self._stored(start - lead, size + lead + -(start + size) % PACKET_BYTES), np.uint8)
            arrived = np.logical_or.reduceat(data, np.arange(0, len(data), PACKET_BYTES)).repeat(PACKET_BYTES)
            return data[lead : lead + size], arrived[lead : lead + size]
        first, last = (bisect_left(range(self._packets), x, key=self._offset_of) for x in (start, start + size))
        last = min(last, first + size // self._payload + _DISORDER)
        headers, payloads, sizes = self._checked(first - _DISORDER, last + _DISORDER)
        data, arrived = np.zeros(size, np.uint8), np.zeros(size, bool)
        for place, payload, length in zip((_offsets(headers) - start).tolist(), payloads, sizes.tolist(), strict=True):
            if (low := max(place, 0)) < (high := min(place + length, size)):
                data[low:high], arrived[low:high] = payload[low - place : high - place], True
        return data, arrived

    def _offset_of(self, packet: int) -> int:
        return int(_offsets(self._checked(packet, packet + 1)[0])[0])

    def _checked(self, first: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        headers, payloads, sizes = self._records(max(first, 0), end)
        if not (agree := self._agree(headers)).all():
            raise InputError(f"the header of packet {max(first, 0) + int(agree.argmin())} in the file is damaged")
        return headers, payloads, sizes

    def _agree(self, headers: np.ndarray) -> np.ndarray:
        fits = (headers["size"] > 0) & (headers["size"] <= self._payload)
        return fits & (_offsets(headers) == (headers["number"].astype(np.int64) - 1) * self._payload)

    def _records(self, first: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The headers, the (packet, byte) payloads and their sizes. Only the file's last packet may be short."""
        count = min(end, self._packets) - first
        data = self._stored(first * self._record, count * self._record)
        records = np.frombuffer(data.ljust(count * self._record, b"\0"), np.uint8).reshape(count, self._record)
        headers = records[:, : _HEADER.itemsize].copy().view(_HEADER)[:, 0]
        held = len(data) - _HEADER.itemsize - self._record * np.arange(count)
        return headers, records[:, _HEADER.itemsize :], np.minimum(headers["size"], held)

    def _stored(self, start: int, size: int) -> bytes:
        pieces = []
        for path, low, high in zip(self._paths, self._starts, self._starts[1:], strict=False):
            if low < start + size and start < high:
                with path.open("rb") as file:
                    file.seek(max(start - low, 0))
                    pieces.append(file.read(min(high, start + size) - max(low, start)))
        return b"".join(pieces)


def _offsets(headers: np.ndarray) -> np.ndarray:
    """The payload bytes that were sent before each packet."""
    return headers["low"].astype(np.int64) + (headers["high"].astype(np.int64) << 32)
