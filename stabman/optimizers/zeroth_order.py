"""Descent from values of the cost alone."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from ..checks import Array, as_choice
from ..linalg.dense import norm
from .base import Monitor, Optimizer, Run, Step, Steps
from .objective import Probe
from .result import Status
from .schedule import Schedule, as_schedule, value_at
from .search import MOST_TRIALS, inside


class ZerothOrder(Optimizer):
    r"""The two-point method, for any cost, exact or noisy.

    Algorithm 1 of Guo, Keivan, Dullerud, Seiler and Hu, "Complexity of Derivative-Free Policy
    Optimization for Structured H-infinity Control". With W uniform on the unit sphere of the
    structure's d directions,

    .. math:: K \leftarrow K - \eta\, \frac{d}{2 \delta} \big(f(K + \delta W) - f(K - \delta W)\big) W.

    Lengths are Euclidean in either metric, as the Lyapunov one needs the model. A probe or a step
    whose cost is not finite is halved. There is no stopping test: a run takes all its iterations.

    Parameters
    ----------
    step_size, radius : float, or a function of the iteration
        Eta and delta.
    output : {"best", "random", "last"}
        The iterate to return. "random" is the paper's uniformly drawn one.
    **settings
        Those of every `Optimizer`.
    """

    _patience = math.inf

    def __init__(
        self,
        step_size: Schedule,
        radius: Schedule,
        *,
        output: str = "best",
        max_iterations: int = 5000,
        **settings: Any,
    ) -> None:
        super().__init__(max_iterations=max_iterations, **settings)
        self._step_size, self._radius = as_schedule("step_size", step_size), as_schedule("radius", radius)
        self._output = as_choice("output", output, "best", "random", "last")
        self._keeps_best = output == "best"

    def _steps(self, probe: Probe, run: Run) -> Steps:
        for k in count():
            yield Step(probe)
            if k == self._max_iterations:
                break
            W = run.random.standard_normal(len(probe.x))
            W /= norm(W)
            slope = two_point_slope(probe.objective.cost_at, probe.x, W, value_at("radius", self._radius, k))
            probe = inside(probe, -value_at("step_size", self._step_size, k) * len(W) * slope * W) or probe
        return Status.MAX_ITERATIONS

    def _run(
        self, start: Probe, monitor: Monitor | None, random: np.random.Generator, memory: Any = None
    ) -> Run:
        run = super()._run(start, monitor, random)
        if self._output == "random":
            run.chosen = run.history[random.integers(max(len(run.history) - 1, 1))]
        return run


def two_point_slope(cost: Callable[[Array], float], x: Array, direction: Array, radius: float) -> float:
    """The central difference along a direction, at the first of ``radius / 2^j`` where it is finite."""
    for _ in range(MOST_TRIALS if radius else 0):
        if math.isfinite(change := cost(x + radius * direction) - cost(x - radius * direction)):
            return change / (2 * radius)
        radius /= 2
    return 0.0
