"""Descent from values of the cost alone."""

from __future__ import annotations

import math
from itertools import count
from typing import Any

import numpy as np

from ...checks import as_choice
from ...errors import InputError
from ...linalg.dense import norm
from ..base import Monitor, Optimizer, Run, Step, Steps
from ..noise import draws
from ..objective import EvaluatedPoint, Objective
from ..result import Iteration, Status
from ..schedule import Schedule, as_schedule, value_at
from ..search import inside
from .self_tuning import self_tuned_steps, two_point_slope

#: Two noisy costs differ if their means are this number of standard errors apart.
SIGNIFICANT = 3
#: The draws that compare two noisy costs at the end, for each iteration of the run. An iteration takes three.
FRESH_DRAWS = 0.2
#: The minimum number of such draws.
MIN_DRAWS = 5


class ZerothOrder(Optimizer):
    r"""Descent from values of the cost alone, exact or noisy, by the two-point method.

    Algorithm 1 of Guo, Keivan, Dullerud, Seiler and Hu, "Complexity of Derivative-Free Policy
    Optimization for Structured H-infinity Control". With W uniform on the unit sphere of the
    structure's d directions,

    .. math:: K \leftarrow K - \eta\, \frac{d}{2 \delta} \big(f(K + \delta W) - f(K - \delta W)\big) W.

    Lengths are Euclidean in either metric, as the Lyapunov one needs the model. A probe or a step
    whose cost is not finite is halved. There is no stopping test: a run takes all its iterations.

    Without eta and delta it tunes itself. An iteration then takes two-point slopes along d orthogonal
    directions, and learns the cost's scale in each. That gets much further in narrow valleys, and ends
    when the cost settles to within `tolerance`. It needs costs whose noise is small.

    Parameters
    ----------
    step_size, radius : float, or a function of the iteration, optional
        Eta and delta: both, or neither.
    output : {"best", "random", "last"}
        The iterate to return. "random" is the paper's uniformly drawn one. If the cost is noisy, "best" is
        the last unless fresh draws confirm a better one, and the result's cost is the mean of further draws.
    max_iterations : int
        The maximum number of iterations.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    StochasticGradient, design_hinf_model_free

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.ZerothOrder(seed=0).run(problem, initial_point=5).point.round(2)
    array([[2.]])
    """

    def __init__(
        self,
        step_size: Schedule | None = None,
        radius: Schedule | None = None,
        *,
        output: str = "best",
        max_iterations: int = 5000,
        **settings: Any,
    ) -> None:
        super().__init__(max_iterations=max_iterations, **settings)
        self._schedules: tuple[Schedule, Schedule] | None = None
        if step_size is not None and radius is not None:
            self._schedules = as_schedule("step_size", step_size), as_schedule("radius", radius)
        elif step_size is not None or radius is not None:
            raise InputError("give both step_size and radius, or neither to have them tuned")
        self._output = as_choice("output", output, "best", "random", "last")
        self._stands_noise = self._schedules is not None
        self._stall_iterations = math.inf if self._schedules else 500

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        if self._schedules is None:
            return (yield from self_tuned_steps(iterate, run, self._tolerance))
        step_size, radius = self._schedules
        for k in count():
            yield Step(iterate)
            if k == self._max_iterations:
                break
            W = run.random.standard_normal(len(iterate.x))
            W /= norm(W)
            slope = two_point_slope(iterate.objective.cost_at, iterate.x, W, value_at("radius", radius, k))
            iterate = inside(iterate, -value_at("step_size", step_size, k) * len(W) * slope * W) or iterate
        return Status.MAX_ITERATIONS

    def _run(
        self, start: EvaluatedPoint, monitor: Monitor | None, random: np.random.Generator, memory: Any = None
    ) -> Run:
        run = super()._run(start, monitor, random)
        if self._output == "best":
            run.chosen = min(run.history, key=lambda record: record.cost)
        elif self._output == "random":
            run.chosen = run.history[random.integers(max(len(run.history) - 1, 1))]
        objective = start.objective
        if objective.is_noisy and self._output == "best":
            count = max(math.ceil(FRESH_DRAWS * len(run.history)), MIN_DRAWS)
            if not _is_clearly_better(objective, run.final, run.history[-1], count):
                run.chosen = run.history[-1]  # the least cost was only a lucky draw
        return run


def _is_clearly_better(objective: Objective, first: Iteration, second: Iteration, count: int) -> bool:
    ours, theirs = draws(objective, first.point, count), draws(objective, second.point, count)
    standard_error = math.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    return bool(theirs.mean() - ours.mean() > SIGNIFICANT * standard_error)
