"""Accelerated output-feedback LQR: second-order stationary points from first-order steps."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, TypeVar

from ...checks import Seed, as_positive
from ...errors import InputError
from ..base import STEADY, Optimizer, Run, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from .negative_curvature import min_curvature, negative_curvature_descent
from .nesterov import MAX_STEPS, Constants, Regularized, semiconvex_nag

T = TypeVar("T")

#: By default, negative curvature is ignored if it is smaller than this fraction of the largest curvature.
FLAT = 1e-7
#: With constants that adapt, a round aims to reduce the gradient to this fraction of its present size.
ROUND = 0.2


class AcceleratedOLQR(Optimizer):
    """An accelerated first-order method that ends at a second-order stationary point.

    This is Algorithm 4 of Feng and Ni, "Accelerated Optimization Landscape of Linear-Quadratic Regulator".

    Each round descends along negative curvature until there is little left, and then runs
    Semiconvex-NAG on the cost plus a penalty for leaving the ball where that stays true. A round uses
    the metric of the point at which it begins. The result's `gradient_norm` and `curvature` are those
    at the end, in the metric.

    Parameters
    ----------
    smoothness, hessian_lipschitz : float, optional
        The Lipschitz constants of the gradient and of the Hessian, both or neither. Without them the
        constants adapt, and a round takes two proximal steps towards a fifth of the present gradient.
    curvature_tolerance : float, optional
        The run converges only where no curvature is below minus this; by default 1e-7 of the largest.
    max_iterations : int
        The maximum number of iterations.
    seed : int, Generator or None
        The seed of the random numbers.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    HeavyBall, smoothness_bound, hessian_lipschitz_bound

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.AcceleratedOLQR().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    _stall_iterations = 5000
    _keeps_best = True

    def __init__(
        self,
        smoothness: float | None = None,
        hessian_lipschitz: float | None = None,
        *,
        curvature_tolerance: float | None = None,
        max_iterations: int = 50_000,
        seed: Seed = STEADY,
        **settings: Any,
    ) -> None:
        super().__init__(max_iterations=max_iterations, seed=seed, **settings)
        self._given = None
        if smoothness is not None or hessian_lipschitz is not None:
            self._given = (
                as_positive("smoothness", smoothness),
                as_positive("hessian_lipschitz", hessian_lipschitz),
            )
        if curvature_tolerance is None:
            self._flat = None
        else:
            self._flat = as_positive("curvature_tolerance", curvature_tolerance)

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        if iterate.objective.smooth is False:
            raise InputError("AcceleratedOLQR needs a smooth cost; for this one use BFGS or GradientSampling")
        yield Step(iterate, iterate.stationarity)
        largest = min_curvature(iterate, run.random).largest or 1.0
        guess = largest, largest**1.5 / math.sqrt(iterate.magnitude or 1.0)
        if self._given is None:
            constants = Constants(*guess)
        else:
            constants = Constants(*self._given, fixed=True)
        while True:
            began = iterate
            settled = iterate.stationarity <= self._tolerance
            flat = self._flat or FLAT * largest
            fraction = self._tolerance / (iterate.stationarity or 1.0) if constants.fixed else ROUND
            epsilon = fraction * Regularized(iterate).length(iterate.sharp(iterate.gradient))
            alpha = 2 * flat if settled else math.sqrt(constants.hessian_lipschitz * epsilon) or flat
            iterate, found = yield from _as_steps(
                negative_curvature_descent(iterate, alpha, constants, run.random)
            )
            largest = found.largest or 1.0
            if settled and iterate is began:
                run.curvature = found.least
                run.stationarity = iterate.stationarity
                return Status.CONVERGED if found.least >= -flat else Status.STALLED
            confined = Regularized(iterate).plus(
                constants.smoothness, iterate.x, alpha / constants.hessian_lipschitz
            )
            iterate = yield from _as_steps(
                semiconvex_nag(
                    confined, iterate, epsilon / 2, 3 * alpha, constants, MAX_STEPS if constants.fixed else 2
                )
            )
            if iterate is began:
                run.curvature = found.least
                return Status.STALLED
            if not constants.fixed:  # a wider ball next time; a failed step along curvature narrows it again
                constants.hessian_lipschitz = max(
                    constants.hessian_lipschitz / 10,
                    1e-12 * largest**1.5 / math.sqrt(iterate.magnitude or 1.0),
                )


def _as_steps(part: Generator[EvaluatedPoint, None, T]) -> Generator[Step, None, T]:
    while True:
        try:
            iterate = next(part)
        except StopIteration as end:
            return end.value
        yield Step(iterate)
