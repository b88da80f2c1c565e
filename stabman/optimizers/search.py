"""Line searches. Each ends, with None, once its step is lost in rounding."""

import math

from ..checks import Array
from ..geometry.line_search import SUFFICIENT_DECREASE, shortened
from ..linalg.dense import EPS, norm
from .objective import EvaluatedPoint

#: A relative change of the cost below this may be rounding.
NOISE = 1e-12
#: The fraction of the slope that may remain in the weak Wolfe condition.
CURVATURE = 0.9
MAX_TRIALS = 60


def backtrack(iterate: EvaluatedPoint, direction: Array, t: float) -> tuple[EvaluatedPoint, float] | None:
    """The first sufficient decrease among steps from t down, and that step."""
    slope = float(iterate.gradient.dot(direction))
    for _ in range(MAX_TRIALS if slope < 0 else 0):
        trial = iterate.moved(t * direction)
        if _decreases(iterate, trial, direction, t, slope):
            return trial, t
        if _negligible(iterate, direction, t, slope):
            break
        t = shortened(t, trial.cost - iterate.cost, slope)
    return None


def weak_wolfe(
    iterate: EvaluatedPoint, direction: Array, t: float, seen: list[EvaluatedPoint] | None = None
) -> EvaluatedPoint | None:
    """A step of sufficient decrease after which the slope has risen, by bracketing.

    It asks nothing of the slope's size, so it can step across a kink (Lewis and Overton, "Nonsmooth
    optimization via quasi-Newton methods"). If the bracket closes first, the best decrease is
    returned. Finite trials are added to `seen`.
    """
    slope = float(iterate.gradient.dot(direction))
    low = 0.0
    high = math.inf
    best = None
    for _ in range(MAX_TRIALS if slope < 0 else 0):
        trial = iterate.moved(t * direction)
        if seen is not None and trial.cost < math.inf:
            seen.append(trial)
        if not _decreases(iterate, trial, direction, t, slope):
            high = t
        elif trial.gradient.dot(direction) < CURVATURE * slope:
            low = t
            best = trial
        else:
            return trial
        if high - low <= 1e-4 * low or (high < math.inf and _negligible(iterate, direction, high, slope)):
            break
        if high == math.inf:
            t *= 3
        else:
            t = (low + high) / 2 if low else shortened(t, trial.cost - iterate.cost, slope)
    return best


def inside(iterate: EvaluatedPoint, step: Array) -> EvaluatedPoint | None:
    """The iterate one step away, the step halved until the cost is finite."""
    for _ in range(MAX_TRIALS):
        trial = iterate.moved(step)
        if trial.cost < math.inf:
            return trial
        step = step / 2
    return None


def first_step(iterate: EvaluatedPoint, direction: Array) -> float:
    """A step to try when nothing is known: it would halve a linear cost."""
    slope = abs(float(iterate.gradient.dot(direction)))
    return 0.5 * abs(iterate.cost) / slope if iterate.cost and slope else 1 / (norm(direction) or 1)


def _decreases(
    iterate: EvaluatedPoint, trial: EvaluatedPoint, direction: Array, t: float, slope: float
) -> bool:
    change = trial.cost - iterate.cost
    noise = NOISE * iterate.magnitude
    if -t * slope > noise or iterate.objective.smooth is False:
        return change <= SUFFICIENT_DECREASE * t * slope and change < 0
    # The cost cannot resolve this step, and its slope still can.
    return change <= noise and trial.gradient.dot(direction) <= -CURVATURE * slope


def _negligible(iterate: EvaluatedPoint, direction: Array, t: float, slope: float) -> bool:
    floor = NOISE if iterate.objective.smooth is False else max(iterate.evaluation.resolution, 1e-24)
    return -t * slope <= floor * iterate.magnitude or t * norm(direction) <= EPS * norm(iterate.x)
