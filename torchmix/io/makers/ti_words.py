"""How a DCA1000 orders the words of each chirp."""

from dataclasses import dataclass

import numpy as np

from torchmix.errors import InputError
from torchmix.io.makers.boards import Board
from torchmix.io.makers.json_settings import set_bits, whole
from torchmix.io.makers.ti_settings import Settings

_BUFFER_BYTES = 1 << 15  # of the ADC buffer, on the chips with two lanes
_MOST_BUFFERED = 8  # chirps, where the demo chooses; only some SDKs keep to it


@dataclass(frozen=True)
class Words:
    receivers: int
    samples: int
    is_real: bool
    q_first: bool
    bits: int
    lanes: tuple[int, ...] | None  # with four, those that hold the receivers
    reordered: bool = False  # by the DCA1000's command line, which takes the words of each lane in pairs
    buffered: int = 1  # with two lanes, the chirps that are sent for each receiver in turn

    @classmethod
    def of(
        cls, settings: Settings, board: Board, receivers: int, samples: int, chirps: int, reordered: bool
    ) -> "Words":
        """For a frame of so many chirps."""
        is_real = whole("the ADC's format", settings.sample_format or 0, 0, 2) == 0
        if settings.buffer_is_real not in (None, is_real):
            raise InputError("adcCfg and adcbufCfg disagree on whether the samples are real")
        if settings.interleave not in (None, board.lanes == 2):
            raise InputError(
                f"the interleave field is {settings.interleave:g}, "
                f"but with {board.lanes} lanes it must be {int(board.lanes == 2)}"
            )
        mask = 2**board.lanes - 1 if settings.lanes is None else settings.lanes
        lanes = set_bits(f"the mask of the {board.name}'s lanes", mask, board.lanes, 1)
        bits = 12 + 2 * whole("the ADC's bits field", settings.bits, 0, 2)
        q_first = bool(whole("the I/Q swap", settings.swap or 0, 0, 1))
        if board.lanes == 4:  # the receivers are interleaved, so buffering keeps the chirps in their order
            if len(lanes) < receivers:
                raise InputError(f"{receivers} receivers are on, but only {len(lanes)} lanes")
            words = cls(receivers, samples, is_real, q_first, bits, tuple(lanes[:receivers]), reordered)
        else:
            if len(lanes) != 2 or receivers == 3 or receivers * samples % 2:
                raise InputError(
                    "a board with two lanes is read with both on, with 1, 2 or 4 receivers, and with one receiver an "
                    "even number of samples"
                )
            buffered = _buffered(settings.chirp_threshold, chirps, receivers, samples * (2 if is_real else 4))
            words = cls(receivers, samples, is_real, q_first, bits, None, reordered, buffered)
        if reordered and not words.can_be_reordered:
            raise InputError(f"reordered words are read only if a chirp has a multiple of {2 * board.lanes}")
        return words

    @property
    def per_chirp(self) -> int:
        return (self.receivers if self.lanes is None else 4) * self.samples * (1 if self.is_real else 2)

    @property
    def can_be_reordered(self) -> bool:
        return self.per_chirp % (4 if self.lanes is None else 8) == 0

    def whole_chirps(self, words: np.ndarray) -> np.ndarray:
        """As many words from the start as `parts` takes."""
        return words[: len(words) - len(words) % (self.per_chirp * self.buffered)]

    def parts(self, words: np.ndarray) -> np.ndarray:
        """(rx, chirp, sample, 1 or 2) with I before Q, from whole chirps of words or of anything in their order."""
        channels = 1 if self.is_real else 2
        if self.reordered:
            words = words.reshape(-1, 2 if self.lanes is None else 4, 2).transpose(0, 2, 1)
        if self.lanes is not None:
            parts = words.reshape(-1, self.samples, channels, 4)[..., list(self.lanes)].transpose(3, 0, 1, 2)
        else:  # I0 I1 Q0 Q1
            words = words if self.is_real else words.reshape(-1, 2, 2).transpose(0, 2, 1)
            parts = words.reshape(-1, self.receivers, self.buffered * self.samples, channels).swapaxes(0, 1)
            parts = parts.reshape(self.receivers, -1, self.samples, channels)
        return parts[..., ::-1] if self.q_first else parts

    def signed(self, words: np.ndarray) -> np.ndarray:
        spare = 16 - self.bits
        return (words << spare) >> spare

    def decoded(self, words: np.ndarray) -> np.ndarray:
        """(rx, chirp, sample)."""
        parts = self.parts(self.signed(words)).astype(float)
        return parts[..., 0] if self.is_real else parts[..., 0] + 1j * parts[..., 1]


def _buffered(threshold: float, chirps: int, receivers: int, channel_bytes: int) -> int:
    """With a threshold of 0 the demos take the most chirps that fit the buffer and divide the frame."""
    if (count := whole("the chirp threshold of adcbufCfg", threshold, 0, 255)) == 1:
        return count
    room = _BUFFER_BYTES // (receivers * -(-channel_bytes // 16) * 16)
    possible = [k for k in range(1, room + 1) if chirps % k == 0] or [1]
    if not count and possible[-1] > _MOST_BUFFERED:
        raise InputError(
            f"the chirp threshold of adcbufCfg is 0, for which SDK 2 buffers "
            f"{max(k for k in possible if k <= _MOST_BUFFERED)} chirps and others up to {possible[-1]}; write the "
            "number in its place"
        )
    if count and count not in possible:
        raise InputError(
            f"the chirp threshold of adcbufCfg is {count}, but it must divide the frame's {chirps} chirps, and the "
            f"buffer holds {room}"
        )
    return count or possible[-1]
