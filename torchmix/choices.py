"""The words that a config and the design module both accept, so that neither has to import the other."""

from collections.abc import Sequence

from torchmix.errors import InputError

OBJECTIVES = ("weighted", "plain", "lobes")
LEARNABLE = ("thresholds", "placement", "both", "step", "code", "spread")  # what an objective may be minimized over


def learned_parts(learn: str | Sequence[str], bits: int, is_following: bool = False) -> set[str]:
    """From one word or several. "both" is all that describes the ADCs: thresholds, placement, any step or spread."""
    words = [learn] if isinstance(learn, str) else learn
    if not isinstance(words, Sequence) or not words or not all(word in LEARNABLE for word in words):
        raise InputError(f"learn must be one of {', '.join(LEARNABLE)}, or a list of them, not {learn!r}")
    if "step" in words and bits == 1:
        raise InputError("one-bit ADCs have no step to learn; give bits")
    if "spread" in words and not is_following:
        raise InputError("only thresholds that follow the echo have a spread to learn; give following")
    both = {"thresholds", "placement", *["step"] * (bits > 1), *["spread"] * is_following}
    return set(words) - {"both"} | (both if "both" in words else set())
