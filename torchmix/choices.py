"""The words that a config and the design module both accept, so that neither has to import the other."""

from collections.abc import Sequence

from torchmix.errors import InputError

OBJECTIVES = ("weighted", "plain", "lobes")
LEARNABLE = ("thresholds", "placement", "both", "step", "code")  # what an objective may be minimized over


def learned_parts(learn: str | Sequence[str], bits: int) -> set[str]:
    """From one word or several. "both" is all that describes the ADCs: thresholds, placement and any step."""
    words = [learn] if isinstance(learn, str) else learn
    if not isinstance(words, Sequence) or not words or not all(word in LEARNABLE for word in words):
        raise InputError(f"learn must be one of {', '.join(LEARNABLE)}, or a list of them, not {learn!r}")
    if "step" in words and bits == 1:
        raise InputError("one-bit ADCs have no step to learn; give bits")
    both = {"thresholds", "placement", *["step"] * (bits > 1)}
    return set(words) - {"both"} | (both if "both" in words else set())
