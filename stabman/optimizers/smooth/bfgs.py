"""The BFGS quasi-Newton method, for smooth and nonsmooth costs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...checks import Array, as_count
from ...linalg.dense import norm
from ...linalg.hull import shortest_combination
from ..base import Optimizer, Run, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from ..search import first_step, weak_wolfe
from .quasi_newton import DenseInverse, LimitedInverse

#: The default number of pairs of a step and its change of the gradient.
MEMORY = 30
#: The largest dimension at which a full matrix is kept instead.
MAX_DENSE = 1000
#: At a kink, the gradients met within this distance, relative to the gain, are combined.
KINK_RADIUS = 1e-4
#: The shortest convex combination of those gradients must be below this multiple of the tolerance.
KINK_FACTOR = 1e3


class BFGS(Optimizer):
    r"""The BFGS method, with a weak Wolfe line search and the manifold's metric as its initial Hessian.

    .. math:: K \leftarrow K - t\, H^{-1} \nabla f(K)

    At a kink of a nonsmooth cost the line search fails in the end. The run has then converged if the
    gradients met nearby have a convex combination below 1000 times the tolerance.

    Parameters
    ----------
    memory : int, optional
        The number of steps remembered. By default 30 for LQR and H2 costs, whose metric is then renewed at
        each iterate, and above dimension 1000; otherwise all of them.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    QRNPO, SQP, NaturalGradient

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.BFGS().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    def __init__(self, memory: int | None = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._memory = None if memory is None else as_count("memory", memory, 1)

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        cost_at_reset = math.inf if run.memory else iterate.cost
        seen: list[EvaluatedPoint] | None = None if iterate.objective.smooth else [iterate]
        yield Step(iterate, iterate.stationarity)
        while not iterate.stationarity <= self._tolerance:
            inverse = run.memory = run.memory or self._inverse(iterate)
            direction = -inverse.apply(iterate)
            t = first_step(iterate, direction)
            if iterate.has_model:  # these costs are never negative, so no step can gain more than the cost
                t = min(2 * t, 1.0)
            elif inverse.pairs:
                t = 1.0
            if (following := weak_wolfe(iterate, direction, t, seen)) is None:
                if seen is not None:
                    run.stationarity = _hull_size(iterate, seen)
                    if run.stationarity <= KINK_FACTOR * self._tolerance:
                        return Status.CONVERGED
                if not inverse.pairs or not iterate.cost < cost_at_reset - 1e-9 * abs(iterate.cost):
                    return Status.STALLED
                run.memory = None
                cost_at_reset = iterate.cost
                run.stationarity = None
                continue
            s = following.x - iterate.x
            y = following.gradient - iterate.gradient
            if s.dot(y) > 1e-8 * abs(s.dot(iterate.gradient)):
                inverse.update(
                    following, s, _at_the_end(iterate, following, s, y) if iterate.has_model else y
                )
            iterate = following
            if seen is not None:
                del seen[: -min(2 * len(s) + 10, 60)]
            yield Step(iterate, iterate.stationarity)
        return Status.CONVERGED

    def _inverse(self, iterate: EvaluatedPoint) -> DenseInverse | LimitedInverse:
        if self._memory is None and not iterate.has_model and len(iterate.x) <= MAX_DENSE:
            return DenseInverse(iterate)
        return LimitedInverse(iterate, self._memory or MEMORY)


def _at_the_end(iterate: EvaluatedPoint, following: EvaluatedPoint, s: Array, y: Array) -> Array:
    """y, scaled from the mean curvature along the step to that at its end, by a cubic (Biggs).

    A cost with a pole at the stability boundary flattens quickly, and the mean would keep the steps short.
    """
    mean = s.dot(y)
    if mean < 1e-7 * iterate.cost:  # the values cannot tell
        return y
    end = 4 * mean + 6 * (iterate.cost - following.cost + s.dot(iterate.gradient))
    return min(max(end / mean, 1 / 3), 3) * y


def _hull_size(iterate: EvaluatedPoint, seen: list[EvaluatedPoint]) -> float:
    radius = KINK_RADIUS * max(norm(iterate.x), 1.0)
    gradients = np.array(
        [iterate.gradient] + [near.gradient for near in seen if norm(near.x - iterate.x) <= radius]
    )
    return iterate.relative_size(shortest_combination(gradients) @ gradients)
