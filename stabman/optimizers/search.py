"""Line searches. Each ends, with None, once its step is lost in rounding."""

import math

from ..checks import Array
from ..geometry.line_search import SUFFICIENT_DECREASE, shortened
from ..linalg.dense import EPS, norm
from .objective import Probe

#: A change of the cost below this share of it may be rounding.
NOISE = 1e-12
#: The share of the slope that may remain in the weak Wolfe condition.
CURVATURE = 0.9
MOST_TRIALS = 60


def backtrack(probe: Probe, direction: Array, t: float) -> tuple[Probe, float] | None:
    """The first sufficient decrease among steps from t down, and that step."""
    slope = float(probe.gradient.dot(direction))
    for _ in range(MOST_TRIALS if slope < 0 else 0):
        trial = probe.moved(t * direction)
        if _decreases(probe, trial, direction, t, slope):
            return trial, t
        if _negligible(probe, direction, t, slope):
            break
        t = shortened(t, trial.cost - probe.cost, slope)
    return None


def weak_wolfe(probe: Probe, direction: Array, t: float, seen: list[Probe] | None = None) -> Probe | None:
    """A step of sufficient decrease after which the slope has risen, by bracketing.

    It asks nothing of the slope's size, so it can step across a kink (Lewis and Overton, "Nonsmooth
    optimization via quasi-Newton methods"). If the bracket closes first, the best decrease is
    returned. Finite trials are added to `seen`.
    """
    slope = float(probe.gradient.dot(direction))
    low = 0.0
    high = math.inf
    best = None
    for _ in range(MOST_TRIALS if slope < 0 else 0):
        trial = probe.moved(t * direction)
        if seen is not None and trial.cost < math.inf:
            seen.append(trial)
        if not _decreases(probe, trial, direction, t, slope):
            high = t
        elif trial.gradient.dot(direction) < CURVATURE * slope:
            low = t
            best = trial
        else:
            return trial
        if high - low <= 1e-4 * low or (high < math.inf and _negligible(probe, direction, high, slope)):
            break
        if high == math.inf:
            t *= 3
        else:
            t = (low + high) / 2 if low else shortened(t, trial.cost - probe.cost, slope)
    return best


def inside(probe: Probe, step: Array) -> Probe | None:
    """The probe one step away, the step halved until the cost is finite."""
    for _ in range(MOST_TRIALS):
        trial = probe.moved(step)
        if trial.cost < math.inf:
            return trial
        step = step / 2
    return None


def first_step(probe: Probe, direction: Array) -> float:
    """A step to try when nothing is known: it would halve a linear cost."""
    slope = abs(float(probe.gradient.dot(direction)))
    return 0.5 * abs(probe.cost) / slope if probe.cost and slope else 1 / (norm(direction) or 1)


def _decreases(probe: Probe, trial: Probe, direction: Array, t: float, slope: float) -> bool:
    change = trial.cost - probe.cost
    noise = NOISE * abs(probe.cost)
    if -t * slope > noise or probe.objective.smooth is False:
        return change <= SUFFICIENT_DECREASE * t * slope and change < 0
    # The cost cannot resolve this step, and its slope still can.
    return change <= noise and trial.gradient.dot(direction) <= -CURVATURE * slope


def _negligible(probe: Probe, direction: Array, t: float, slope: float) -> bool:
    floor = NOISE if probe.objective.smooth is False else 1e-24
    return -t * slope <= floor * abs(probe.cost) or t * norm(direction) <= EPS * norm(probe.x)
