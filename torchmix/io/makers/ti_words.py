"""How a DCA1000 orders the words of each chirp, and whether a file's words agree with that."""

from dataclasses import dataclass, replace

import numpy as np

from torchmix.errors import InputError

_HSI_MARK = (0x0ADC, 0x0CDA)
_CLEARLY = 0.6  # of the spectrum's width, under another reading


@dataclass(frozen=True)
class Words:
    receivers: int
    samples: int
    is_real: bool
    q_first: bool
    bits: int
    lanes: tuple[int, ...] | None  # with four, those that hold the receivers

    @property
    def per_chirp(self) -> int:
        return (self.receivers if self.lanes is None else 4) * self.samples * (1 if self.is_real else 2)

    def parts(self, words: np.ndarray) -> np.ndarray:
        """(rx, chirp, sample, 1 or 2) with I before Q, from whole chirps of words or of anything in their order."""
        channels = 1 if self.is_real else 2
        if self.lanes is not None:
            parts = words.reshape(-1, self.samples, channels, 4)[..., list(self.lanes)].transpose(3, 0, 1, 2)
        else:  # I0 I1 Q0 Q1
            words = words if self.is_real else words.reshape(-1, 2, 2).transpose(0, 2, 1)
            parts = words.reshape(-1, self.receivers, self.samples, channels).transpose(1, 0, 2, 3)
        return parts[..., ::-1] if self.q_first else parts

    def decoded(self, words: np.ndarray) -> np.ndarray:
        """(rx, chirp, sample), with the sign extended."""
        spare = 16 - self.bits
        parts = self.parts((words << spare) >> spare).astype(float)
        return parts[..., 0] if self.is_real else parts[..., 0] + 1j * parts[..., 1]

    def require_agreement(self, words: np.ndarray) -> None:
        """Refuse some words from the start of a file if they cannot be what the settings say."""
        if tuple(words[:2].tolist()) == _HSI_MARK:
            raise InputError(
                "it starts with an HSI header, which is not read; record with headers off in lvdsStreamCfg"
            )
        if not (heard := words[words != 0]).size:
            return
        if np.mean(abs(heard.astype(int)) > 3 << 13) > 0.9:
            raise InputError(
                "its words are unsigned and lie around 32768, as a TSW1400 writes them; only a DCA1000's are read"
            )
        if self.bits < 16 and not np.isin(words >> self.bits, (0, -1)).all():
            raise InputError(f"the settings say {self.bits} bits, but its words have more")
        if self.lanes is not None and len(words) >= 4:
            used = tuple(np.flatnonzero(words[: len(words) // 4 * 4].reshape(-1, 4).any(0)).tolist())
            if not set(used) <= set(self.lanes):
                raise InputError(
                    f"lanes {[k + 1 for k in used]} hold data, but the settings use only {[k + 1 for k in self.lanes]}"
                )
        # Echoes are tones, which any wrong order of the words splits into several.
        words, lanes = self._without_offsets(words), None if self.lanes is not None else (0, 1, 2, 3)
        others = {
            f"{'complex' if self.is_real else 'real'} samples; check the ADC's format": replace(
                self, is_real=not self.is_real
            ),
            f"{'four' if lanes else 'two'} lanes; check the board": replace(self, receivers=4, lanes=lanes),
        }
        for cause, other in others.items():
            if (self.lanes is None or len(self.lanes) == 4) and other._width(words) < _CLEARLY * self._width(words):
                raise InputError(f"its words contradict the settings, and make far more sense as {cause}")

    def _without_offsets(self, words: np.ndarray) -> np.ndarray:
        """In another order, the offsets of I and Q would make a pure tone."""
        spare = 16 - self.bits
        words = (words[: len(words) // self.per_chirp * self.per_chirp] << spare) >> spare
        places = self.parts(np.arange(len(words)))
        words[places] -= words[places].mean(2, keepdims=True).round().astype(words.dtype)
        return words

    def _width(self, words: np.ndarray) -> float:
        """The share of the beat frequencies that the power fills, by its entropy."""
        if self.samples < 16 or self.samples % 2 or len(words) < 8 * self.samples:
            return 1.0
        samples = self.decoded(words[: len(words) // self.per_chirp * self.per_chirp])
        samples = (samples - samples.mean(-1, keepdims=True)) * np.hanning(self.samples)
        power = (abs(np.fft.rfft(samples) if self.is_real else np.fft.fft(samples)) ** 2).sum((0, 1)) + 1e-30
        share = power / power.sum()
        return float(np.exp(-share @ np.log(share)) / len(share))
