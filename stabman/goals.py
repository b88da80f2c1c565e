"""The requirements that `tune` takes. A goal's value is at most 1 exactly when it is met.

All take ``open=()``, the signals to set to zero for it, and ``name=None``. Those on a peak take
``band=(low, high)`` in rad/s.
"""

from .tuning.goals.frequency import Gain, IntegratedError, Tracking, Variance
from .tuning.goals.goal import Goal
from .tuning.goals.loop import ComplementarySensitivity, Crossover, LoopShape, Margins, Sensitivity
from .tuning.goals.time import ControllerPoles, Poles, StepResponse

__all__ = [
    "ComplementarySensitivity",
    "ControllerPoles",
    "Crossover",
    "Gain",
    "Goal",
    "IntegratedError",
    "LoopShape",
    "Margins",
    "Poles",
    "Sensitivity",
    "StepResponse",
    "Tracking",
    "Variance",
]
