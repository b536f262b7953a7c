"""The mLIKES iterations as layers, to build networks of your own."""

from torchmix.nn.layer import MLIKESLayer
from torchmix.nn.loss import detection_loss
from torchmix.nn.problem import Problem, State
from torchmix.nn.unrolled import UnrolledMLIKES

__all__ = ["MLIKESLayer", "Problem", "State", "UnrolledMLIKES", "detection_loss"]
