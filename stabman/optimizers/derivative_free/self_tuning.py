"""Two-point slopes, and the descent that chooses its own step and radius from them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...checks import Array
from ...costs.peak.simulated import Estimate
from ...linalg.dense import norm
from ..base import Run, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from ..search import MAX_TRIALS

#: The iterates' radius, as a fraction of the step.
RADIUS = 0.2
#: The factor by which the step grows while it keeps its direction.
GROWTH = 1.4
#: The factor by which the space is contracted across a kink.
CONTRACTION = 0.5
#: A step is taken back if it raises the cost by more than this fraction.
SETBACK = 0.1


def two_point_slope(cost: Callable[[Array], float], x: Array, direction: Array, radius: float) -> float:
    """The central difference along a direction, at the first of ``radius / 2^j`` where it is finite."""
    for _ in range(MAX_TRIALS if radius else 0):
        change = cost(x + radius * direction) - cost(x - radius * direction)
        if math.isfinite(change):
            return change / (2 * radius)
        radius /= 2
    return 0.0


def self_tuned_steps(iterate: EvaluatedPoint, run: Run, tolerance: float) -> Steps:
    """Two-point slopes along a random orthonormal frame, and a step of fixed length against their sum.

    The step grows while successive slopes agree. Where they turn, the space is contracted along
    their difference (Shor's r-algorithm), which shortens steps across a kink and not those along it.
    """
    yield Step(iterate)
    size = len(iterate.x)
    # Steps are `shape @ unit`.
    shape = _first_step(iterate, run) * np.eye(size)
    last = np.zeros(size)
    while True:
        slopes = _slopes(iterate, shape, run)
        if slopes @ last < 0:
            across = (slopes - last) / norm(slopes - last)
            squeeze = np.eye(size) - (1 - CONTRACTION) * np.outer(across, across)
            shape, slopes = shape @ squeeze, squeeze @ slopes
        elif last.any():
            shape = GROWTH * shape
        for _ in range(30):
            trial = iterate.moved(-shape @ slopes / (norm(slopes) or 1.0))
            if trial.cost <= iterate.cost + SETBACK * abs(iterate.cost):
                break
            shape = shape / 3
        else:
            return Status.STALLED
        last = slopes
        iterate = trial
        yield Step(iterate)
        if _settled([record.cost for record in run.history], 20 + 3 * size, tolerance):
            return Status.CONVERGED


def _settled(costs: list[float], window: int, tolerance: float) -> bool:
    """Whether the last iterates stay near the least cost, and have lowered it by less than the tolerance."""
    least = min(costs)
    size = max(abs(least), 1e-9 * abs(costs[0]))  # the minimum may be zero
    level = min(costs[:-window], default=math.inf) <= least + tolerance * size
    return level and bool(np.median(costs[-window:]) <= least + 0.01 * size)


def _first_step(iterate: EvaluatedPoint, run: Run) -> float:
    """A length that changes the cost by a few per cent, whatever the gain's units."""
    length = 0.05 * (norm(iterate.x) or 1.0)
    for _ in range(12):
        direction = run.random.standard_normal(len(iterate.x))
        moved = _nearby(iterate, iterate.x + length * direction / norm(direction))
        change = abs(moved - iterate.cost) / (abs(iterate.cost) or 1.0)
        if 3e-3 <= change <= 0.1:
            break
        if change < 3e-3:
            length *= 5
        elif change < 10:
            length *= 1 / 7  # not the inverse of the growth, which could cycle
        else:
            length *= 1e-2
    return length


def _slopes(iterate: EvaluatedPoint, shape: Array, run: Run) -> Array:
    frame = np.linalg.qr(run.random.standard_normal(shape.shape))[0]
    return frame @ [two_point_slope(partial(_nearby, iterate), iterate.x, shape @ W, RADIUS) for W in frame.T]


def _nearby(iterate: EvaluatedPoint, x: Array) -> float:
    """The cost at x. Simulated iterates all play the iterate's worst input, so only their gains differ."""
    if not isinstance(iterate.evaluation, Estimate):
        return iterate.objective.cost_at(x)
    if np.isfinite(x).all():
        return iterate.evaluation.nearby(iterate.objective.point_of(x))
    return math.inf
