"""Learning thresholds and ADC placement over a distribution of scenes. `ReceiverDesign` needs Lightning."""

from typing import TYPE_CHECKING, Any

from torchmix.design.dataset import SceneDataset

if TYPE_CHECKING:
    from torchmix.design.module import ReceiverDesign

__all__ = ["ReceiverDesign", "SceneDataset"]


def __getattr__(name: str) -> Any:
    if name == "ReceiverDesign":
        from torchmix.design.module import ReceiverDesign

        return ReceiverDesign
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
