"""Sequential quadratic programming, for costs with kinks and for limits."""

from __future__ import annotations

import copy
import math
from collections.abc import Generator
from functools import partial
from typing import Unpack

import numpy as np

from ...checks import Array
from ...costs.evaluation import OUTSIDE, Evaluation, Known
from ...costs.peak.abscissa import growth_problem_of
from ...costs.problem import GainProblem
from ...errors import InputError
from ...geometry.subspace import Subspace
from ...linalg.dense import inner, norm
from ..base import Callback, Optimizer, PointLike, Problems, Run, Settings, Step, Steps
from ..box import BoundsLike, Box, as_box
from ..constraints import Constraints, as_limits
from ..limits import Limit, Limits
from ..objective import EvaluatedPoint, Objective
from ..product import flattened
from ..result import Result, Status
from .iterate import Iterate
from .steps import KINK_FACTOR, Stepper

#: A cost that may pass zero is measured against at least this fraction of its first value.
MIN_SCALE = 0.1
#: The tolerance of the runs that only lead to a point where the real one can begin.
PREPARATORY_TOLERANCE = 1e-3


class SQP(Optimizer):
    """Sequential quadratic programming on a cost's pieces, under bounds and limits on other costs.

    The pieces of an H-infinity norm are its peaks, those of an abscissa its poles, and those of a worst case
    its plants. Each step minimizes their linear model, in a metric of the closed loop that damped BFGS
    updates. So the steps are the same in any units. The slowest poles get rows too, and an iterate slides
    along the stability boundary. In a long valley the steps follow the metric's geodesics. Every iterate is
    stabilizing and within the bounds.

    `Iteration.stationarity` is the square root of the fraction of the cost that a step in the metric would
    save. The run has converged when the limits are met and that is below `tolerance`, or 100 times it for a
    cost with kinks.

    Parameters
    ----------
    tolerance : float
        The run has converged when `Iteration.stationarity` is at most this.
    max_iterations : int
        The maximum number of iterations.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    BFGS, GradientSampling

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> M = stabman.StabilizingGains(stabman.Plant([[0, 1], [0, 0]], B=[0, 1]))
    >>> problem, size = stabman.lqr_problem(M, 1, 1), lambda K: anp.sum(K**2)
    >>> stabman.SQP().run(problem, initial_point=[2, 2], constraints=[(size, 1)]).point.round(4)
    array([[0.5486, 0.8361]])
    """

    _stall_iterations = 100

    def __init__(
        self, *, tolerance: float = 1e-6, max_iterations: int = 2000, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(tolerance=tolerance, max_iterations=max_iterations, **settings)
        self._limits = Limits()

    def run(
        self,
        problem: Problems,
        *,
        initial_point: PointLike | None = None,
        constraints: Constraints | None = None,
        bounds: BoundsLike | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Minimize a problem from `initial_point`, which need not meet the limits.

        Parameters
        ----------
        constraints : list, optional
            Those of `design_lqr`. If they cannot be met the status is ``infeasible``. On a `Product` a
            function gets one argument for each factor, and a `LinearConstraint` all their entries in a row.
        bounds : (low, high), optional
            Numbers, or arrays like the gain. On a `Product` each may be a list, with one for each factor.
        """
        if (flat := flattened(problem, matrices_only=True)) is not None:
            run = partial(self.run, constraints=flat.constraints(constraints), bounds=flat.bounds(bounds))
            return flat.solved_by(run, initial_point, callback)

        objective = Objective(problem)
        structure = objective.gains.structure
        K = objective.checked(self._drawn_start(problem) if initial_point is None else initial_point)
        costs = as_limits(constraints, structure, lambda: norm(K) or 1.0, lambda: [K])
        limited = under(self, Limits(as_box(bounds, structure), costs))
        return Optimizer.run(limited, problem, initial_point=K, callback=callback)

    def _steps(self, evaluated: EvaluatedPoint, run: Run) -> Steps:
        limits = self._limits
        min_scale = MIN_SCALE * abs(evaluated.cost)
        if limits.box is not None and not limits.box.contains(evaluated.point):
            evaluated = yield from self._enter_box(evaluated, limits.box)
        within_bounds = limits.box is None or limits.box.contains(evaluated.point)
        iterate = Iterate(evaluated, limits.near(evaluated.point), min_scale)
        if within_bounds and not iterate.finite:
            iterate = yield from self._stabilize_limits(iterate)
        if not within_bounds or not iterate.finite:
            yield Step(iterate.evaluated, violation=limits.violation(iterate.evaluated.point))
            return Status.INFEASIBLE

        stepper = run.memory = run.memory or Stepper()
        has_kinks = any(type(branch.evaluation).cuts is not Evaluation.cuts for branch in iterate.branches)
        smooth = bool(evaluated.objective.smooth) and not has_kinks
        tolerance = self._tolerance if smooth else KINK_FACTOR * self._tolerance
        for model, stationarity in stepper.iterates(iterate, tolerance, smooth=smooth):
            iterate = model.iterate
            yield Step(iterate.evaluated, stationarity, violation=iterate.overrun)
        if stepper.solution is not None:
            of_sides = model.multipliers(stepper.solution).of_sides
            standings = zip(limits.costs, iterate.limit_evaluations, of_sides, strict=True)
            run.multipliers = [limit.multiplier(evaluation, own) for limit, evaluation, own in standings]
        return Status.INFEASIBLE if iterate.overrun else stepper.status

    def _enter_box(self, evaluated: EvaluatedPoint, box: Box) -> Generator[Step, None, EvaluatedPoint]:
        """Go towards the box, sliding along the stability boundary, until its nearest gain stabilizes."""
        objective = evaluated.objective
        sizes = abs(evaluated.point) + abs(box.clip(evaluated.point))
        weights = np.where(sizes > 0, sizes, sizes.max()) ** -2.0

        def distance(K: Array) -> Evaluation:
            if not objective.gains.admits(K):
                return OUTSIDE
            outside = K - box.clip(K)
            size = math.sqrt(inner(outside, weights * outside))
            return _Distance(size, weights * outside / (size or 1), weights)

        nearing = Objective(GainProblem(objective.gains, distance, smooth=False), objective.deadline)
        start = Iterate(nearing.start(evaluated.point), Limits(), 0)
        for count, (model, _) in enumerate(Stepper().iterates(start, PREPARATORY_TOLERANCE)):
            K = model.iterate.evaluated.point
            inside = objective.start(box.nearest(K), finite=False)
            if inside.cost < math.inf:
                return inside
            reached = objective.start(K, finite=False)
            if reached.cost == math.inf or count > self._stall_iterations:
                break
            evaluated = reached
            yield Step(evaluated, violation=self._limits.violation(K))
        return evaluated

    def _stabilize_limits(self, iterate: Iterate) -> Generator[Step, None, Iterate]:
        """Stabilize the plants of the limits whose costs are infinite."""
        limits, evaluated = iterate.limits, iterate.evaluated
        growths = []
        for limit, evaluation in zip(limits.costs, iterate.limit_evaluations, strict=True):
            if evaluation.value < math.inf:
                continue
            if limit.gains is None or limit.gains.admits(evaluated.point):
                raise InputError(
                    f"{limit.name} is not finite at a stabilizing gain. A function must be defined at the "
                    "start, and a finite H2 norm needs a structure with D11 - D12 K D21 = 0"
                )
            for gains in limit.gains.parts:
                growth = growth_problem_of(gains).evaluate
                # The aim is a margin on the scale of the present instability, or else of the plant.
                scale = abs(growth(evaluated.point).value) + 1e-2 * gains.dense_plant().natural.speed
                growths.append(Limit(limit.name, growth, -0.2 * scale))

        start = Iterate(evaluated, Limits(limits.box, tuple(growths)), 0)
        for model, _ in Stepper().iterates(start, PREPARATORY_TOLERANCE):
            reached = model.iterate.evaluated
            iterate = Iterate(reached, limits.near(reached.point), MIN_SCALE * abs(evaluated.cost))
            if iterate.finite:
                break
            yield Step(iterate.evaluated, violation=math.inf)
        return iterate


class _Distance(Known):
    def __init__(self, value: float, gradient: Array, weights: Array) -> None:
        super().__init__(value, gradient)
        self._weights = weights

    def model_matrix(self, space: Subspace) -> Array:
        return space.matrix_of(lambda V: self._weights * V) / (10 * self.value or 1.0)


def under(optimizer: SQP, limits: Limits) -> SQP:
    """A copy of an `SQP` optimizer that works under these limits."""
    limited = copy.copy(optimizer)
    limited._limits = limits  # noqa: SLF001
    return limited
