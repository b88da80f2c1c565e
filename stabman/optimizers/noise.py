"""Costs that differ between two calls at one point."""

import math
import time

import numpy as np

from ..checks import Array
from .objective import Objective

#: A cost is noisy if two values at one gain differ by this fraction.
NOTICEABLE = 1e-4
#: The minimum number of draws whose mean is reported as the cost.
MIN_DRAWS = 30
#: The maximum number of such draws.
MAX_DRAWS = 1000
#: The relative standard error at which the draws end.
STANDARD_ERROR = 0.02


def is_noisy(objective: Objective, point: Array, value: float) -> bool:
    """Whether a new value of the cost at a point differs from the one that is known."""
    return not math.isclose(objective.evaluate(point).value, value, rel_tol=NOTICEABLE)


def draws(objective: Objective, point: Array, count: int) -> Array:
    """New values of the cost at a point. After the deadline there is only one."""
    values: list[float] = []
    while len(values) < count and not (values and time.monotonic() > objective.deadline):
        objective.evaluations += 1
        values.append(objective.evaluate(point).value)
    return np.array(values)


def mean_cost(objective: Objective, point: Array) -> float:
    """The mean of new values at a point. The value that made a run stop there was a lucky one."""
    values = draws(objective, point, MIN_DRAWS)
    if not np.isfinite(values).all():
        return math.inf
    needed = min(values.var() / ((STANDARD_ERROR * values.mean()) ** 2 or 1.0), MAX_DRAWS)
    return float(np.append(values, draws(objective, point, math.ceil(needed) - len(values))).mean())
