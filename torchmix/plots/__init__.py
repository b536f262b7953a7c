"""Pictures. They are drawn on plain Matplotlib figures, with no window and no global state."""

from torchmix.plots.any_result import plot

__all__ = ["plot"]
