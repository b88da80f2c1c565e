"""An iterate of `SQP`: the cost and the limits at one gain, and the merit that compares two of them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.evaluation import Evaluation
from ...geometry.gram import Solver, sum_solver
from ...geometry.subspace import Subspace
from ...linalg.dense import norm
from ..limits import Limits
from ..objective import EvaluatedPoint
from .program import COST, LIMIT
from .stability import StabilityConstraint

#: An entry is put on a bound if its distance from it is below this fraction of its step.
SNAP = 1e-11
#: How many of the highest branches of each kind shape the metric.
METRIC_BRANCHES = 6
#: However low a branch is, it has this height in the metric's weights.
MIN_HEIGHT = 0.3
#: The limits' weight in the metric is half the penalty, within this range.
LIMIT_WEIGHTS = (0.1, 2.0)


class Branch(NamedTuple):
    """A function whose maximum with others is the cost or a limit, such as the cost on one of several plants.

    Its rows in the quadratic program are its pieces less `base`, over `scale`. So the worst row of each kind
    is 0.
    """

    evaluation: Evaluation
    kind: int
    base: float
    scale: float

    @property
    def height(self) -> float:
        """The value of its highest row."""
        return (self.evaluation.value - self.base) / self.scale


class Iterate:
    """The cost and the limits at one gain. `violation` is measured from the limits' aims."""

    def __init__(self, evaluated: EvaluatedPoint, limits: Limits, min_scale: float) -> None:
        self.evaluated = evaluated
        self.limits = limits
        self._min_scale = min_scale
        #: What a change of the cost is relative to. A cost of either sign needs a scale as it passes zero.
        self.scale = abs(evaluated.cost)
        if not evaluated.evaluation.never_negative:
            self.scale = max(self.scale, min_scale)
        self.scale = self.scale or 1.0

        self.limit_evaluations: list[Evaluation] = []
        self.violation = 0.0
        if evaluated.cost < math.inf:
            for limit in limits.costs:
                evaluation = limit.evaluate(evaluated.point)
                self.limit_evaluations.append(evaluation)
                self.violation = max(self.violation, limit.distance(evaluation))
        self.finite = evaluated.cost + self.violation < math.inf

    @lazy
    def overrun(self) -> float:
        """The largest fraction by which a limit is broken."""
        pairs = zip(self.limits.costs, self.limit_evaluations, strict=True)
        return max((limit.overrun(evaluation) for limit, evaluation in pairs), default=0.0)

    def rescaled(self) -> "Iterate":
        """The iterate with its limits in units that suit its gain.

        This very object is returned if no unit changes.
        """
        limits = self.limits.near(self.evaluated.point)
        return self if limits is self.limits else Iterate(self.evaluated, limits, self._min_scale)

    def moved(self, step: Array) -> "Iterate":
        """The iterate one step away, within the bounds."""
        objective = self.evaluated.objective
        box = self.limits.box
        if box is None:
            return Iterate(self.evaluated.moved(step), self.limits, self._min_scale)
        objective.check_time()
        K = objective.point_of(self.evaluated.x + step)
        reach = SNAP * abs(objective.space.matrix(step))
        K = np.where(box.high - reach <= K, box.high, K)
        K = np.where(box.low + reach >= K, box.low, K)
        return Iterate(
            EvaluatedPoint(objective, objective.space.coordinates(K), K), self.limits, self._min_scale
        )

    def rise(self, other: "Iterate", penalty: float) -> float:
        """The change of the merit ``log(cost) + penalty log(1 + violation)``."""
        if not other.finite:
            return math.inf
        relative = (other.evaluated.cost - self.evaluated.cost) / self.scale
        of_cost = math.log1p(max(relative, -1 + 1e-15))
        of_violation = math.log1p(other.violation) - math.log1p(self.violation)
        return of_cost + penalty * of_violation

    @lazy
    def branches(self) -> list[Branch]:
        """The branches of the cost, and then of each limit. Every iterate of a run has the same ones."""
        branches = [
            Branch(each, COST, self.evaluated.cost, self.scale)
            for each in self.evaluated.evaluation.branches()
        ]
        for limit, evaluation in zip(self.limits.costs, self.limit_evaluations, strict=True):
            for side, aim, unit in limit.sides(evaluation):
                branches.append(Branch(side, LIMIT, aim + self.violation * unit, unit * (1 + self.violation)))
        return branches

    @lazy
    def stability(self) -> list[StabilityConstraint]:
        """A stability constraint for each loop that must stay stable."""
        K = self.evaluated.point
        sets = [self.evaluated.objective.gains]
        sets += [limit.gains for limit in self.limits.costs if limit.gains is not None]
        return [
            StabilityConstraint(loop, partial(gains.pull, K))
            for gains in sets
            for loop in gains.loops(K)
            if loop.defined
        ]

    def metric(self, penalty: float) -> Array:
        """The Hessian's model at a restart: from the costs that have one, and else the manifold's metric."""
        evaluated = self.evaluated
        space = self.evaluated.objective.space
        total = np.zeros((space.dimension, space.dimension))
        for evaluation, weight in self._weighted(penalty):
            if (H := evaluation.model_matrix(space)) is not None:
                total += weight * H
        if total.any() and np.isfinite(total).all():
            return total
        H = np.eye(space.dimension) if evaluated.metric is None else evaluated.metric.gram
        # A step as long as the gain gets the length 1.
        return H / max(evaluated.x @ H @ evaluated.x, H.trace() / len(H))

    def metric_solver(self, penalty: float, space: Subspace) -> Solver:
        """The inverse of `metric` on a part of a large space."""
        terms = [
            (weight * Theta, W)
            for evaluation, weight in self._weighted(penalty)
            for Theta, W in evaluation.model_terms()
        ]
        if terms:
            return sum_solver(space, terms)
        for evaluation, weight in self._weighted(penalty):
            if (solve := evaluation.model_solver(space)) is not None:
                return lambda covector: solve(covector) / weight
        return partial(np.multiply, max(norm(self.evaluated.x), 1.0) ** 2)

    def _weighted(self, penalty: float) -> Iterator[tuple[Evaluation, float]]:
        """The branches that shape the metric, with weights that stand in for their multipliers."""
        least, most = LIMIT_WEIGHTS
        for kind, fraction in ((COST, 1.0), (LIMIT, min(max(penalty / 2, least), most))):
            alike = [branch for branch in self.branches if branch.kind == kind]
            highest = sorted(alike, key=lambda branch: -branch.height)[:METRIC_BRANCHES]
            for branch in highest:
                weight = fraction * max(1 + branch.height, MIN_HEIGHT) ** 2
                yield branch.evaluation, weight / (len(highest) * branch.scale)
