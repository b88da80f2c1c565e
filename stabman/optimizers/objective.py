"""A pymanopt problem as our optimizers see it: in orthonormal coordinates of the structure."""

import math
import time
from typing import cast

import numpy as np
import pymanopt

from ..caching import lazy
from ..checks import Array, MatrixLike, as_array
from ..costs.evaluation import OUTSIDE, Evaluation
from ..costs.problem import GainProblem
from ..costs.user import UserCost
from ..errors import InputError, NotStabilizingError
from ..geometry.gains import Gains, gain_set
from ..geometry.metrics.base import Metric
from ..geometry.quotient import orbit_tangents
from ..geometry.sets import GainSet
from ..geometry.structure import Structure, gain_on
from ..geometry.subspace import Subspace
from ..linalg.dense import norm

#: A cost has suffered cancellation if it is below this fraction of its change over a step as long as the
#: gain.
CANCELLED = 1e-2
#: The relative step that measures its curvature.
CURVATURE_STEP = 1e-3


class OutOfTime(Exception):
    """The deadline has passed. The loop catches this."""


class Objective:
    """One run's view of a problem. It counts evaluations and keeps the deadline."""

    def __init__(self, problem: pymanopt.Problem, deadline: float = math.inf) -> None:
        if not isinstance(problem, pymanopt.Problem):
            raise InputError(
                f"expected a pymanopt Problem, such as lqr_problem(M, Q, R), not {type(problem).__name__}"
            )
        self.problem = problem
        self.deadline = deadline
        manifold = problem.manifold
        if type(manifold) is pymanopt.manifolds.Euclidean:
            self.gains = GainSet(Structure(Subspace(manifold.zero_vector(None).shape)))
        elif isinstance(manifold, Gains):
            self.gains = gain_set(manifold)
        else:
            raise InputError(
                f"our optimizers need StabilizingGains, or pymanopt's Euclidean or a Product of those, not "
                f"{manifold}"
            )
        self.space = self.gains.space
        own = isinstance(problem, GainProblem)
        #: None if the problem does not say.
        self.smooth: bool | None = problem.smooth if own else None
        self.evaluate = problem.evaluate if own else UserCost(problem, self.gains)
        #: The user's own, from tangent vectors to tangent vectors. pymanopt's default is the identity.
        if "Problem.__init__" in getattr(problem.preconditioner, "__qualname__", ""):
            self.preconditioner = None
        else:
            self.preconditioner = problem.preconditioner
        self.evaluations = self.gradients = 0
        self.first_cost = 1.0
        #: Whether the cost has been seen to differ between two calls at one point.
        self.is_noisy = False
        #: In a multi-fidelity run, the objectives of all levels.
        self.levels = [self]
        #: The first error that cost the run a trial point.
        self.trial_error: Exception | None = None

    def checked(self, point: object) -> Array:
        """A user's start, as a point of the structure."""
        if len(self.space.shape) == 2 or isinstance(self.problem.manifold, Gains):
            return gain_on(self.gains.structure, "initial_point", cast(MatrixLike, point))
        K = np.atleast_1d(as_array("initial_point", point))
        if K.shape != self.space.shape:
            raise InputError(f"initial_point has shape {K.shape}; expected {self.space.shape}")
        return K

    def start(self, point: MatrixLike | None, *, finite: bool = True) -> "EvaluatedPoint":
        """The checked first iterate; a random one for None."""
        K = self.checked(self.problem.manifold.random_point() if point is None else point)
        iterate = EvaluatedPoint(self, self.space.coordinates(K), K)
        if iterate.cost < math.inf:
            self.first_cost = min(abs(iterate.cost), 1.0)
        elif finite:
            self.gains.checked(K, "initial_point")
            raise NotStabilizingError("the cost is not finite at initial_point; start where it is")
        return iterate

    def at(self, x: Array) -> "EvaluatedPoint":
        """The cost at these coordinates."""
        self.check_time()
        return EvaluatedPoint(self, x, self.point_of(x))

    def cost_at(self, x: Array) -> float:
        """The value alone."""
        return self.at(x).cost

    def point_of(self, x: Array) -> Array:
        """The gain with these coordinates."""
        return self.gains.structure.offset + self.space.matrix(x)

    def lose_trial(self, error: Exception) -> None:
        """Note that a trial point was given up, because a function failed there."""
        self.trial_error = self.trial_error or error

    def check_time(self) -> None:
        """Raise `OutOfTime` after the deadline."""
        if time.monotonic() > self.deadline:
            raise OutOfTime


class EvaluatedPoint:
    """The cost at one point, and on demand its derivatives and the geometry there."""

    def __init__(self, objective: Objective, x: Array, point: Array) -> None:
        objective.evaluations += 1
        self.objective = objective
        self.x = x
        self.point = point
        self.evaluation: Evaluation = objective.evaluate(point) if norm(x) < 1e150 else OUTSIDE
        self.cost = self.evaluation.value

    def moved(self, step: Array) -> "EvaluatedPoint":
        """The iterate one step away."""
        return self.objective.at(self.x + step)

    @lazy
    def gradient(self) -> Array:
        """The partial derivatives."""
        self.objective.gradients += 1
        return self.objective.space.coordinates(self.evaluation.gradient)

    @lazy
    def metric(self) -> Metric | None:
        """The manifold's metric; None if it is Euclidean, or lost in rounding at the stability boundary."""
        try:
            return self.objective.gains.metric(self.point)
        except NotStabilizingError:  # the cost's own test of stability came out the other way
            return None

    def sharp(self, covector: Array) -> Array:
        """The vector of a covector, in the metric: from partial derivatives, the Riemannian gradient."""
        return covector if self.metric is None else self.metric.solve(covector)

    def flat(self, vector: Array) -> Array:
        """The covector of a vector, in the metric."""
        space = self.objective.space
        if self.metric is None:
            return vector
        return space.coordinates(self.metric.lower(space.matrix(vector)))

    @lazy
    def has_model(self) -> bool:
        """Whether `precondition` has the Hessian's scale, so that a step of 1 is natural."""
        objective = self.objective
        return (
            objective.gains.curved
            and objective.preconditioner is None
            and self.evaluation.preconditioner is not None
        )

    def precondition(self, covector: Array) -> Array:
        """`sharp`, improved by the problem's preconditioner or by the cost's model of its Hessian."""
        objective = self.objective
        model = self.evaluation.preconditioner if self.has_model else None
        if objective.preconditioner is not None:
            vector = objective.preconditioner(self.point, objective.space.matrix(self.sharp(covector)))
            return objective.space.coordinates(np.asarray(vector, float))
        return self.sharp(covector) if model is None else model(covector)

    @lazy
    def vertical(self) -> Array:
        """Covectors that vanish on the horizontal space, if a change of the controller's basis leaves the
        cost alone.
        """
        tangents = orbit_tangents(self.objective.space, self.point, self.objective.gains.order)
        g = self.gradient
        allowed = 1e-6 * abs(tangents) @ abs(g) + 1e-9 * abs(self.cost) / (norm(self.x) or 1.0)
        idle = (abs(tangents @ g) <= allowed).all() and len(tangents) < len(g)
        return np.array([self.flat(v) for v in tangents if idle]).reshape(-1, len(g))

    @property
    def gradient_norm(self) -> float:
        """The gradient's length in the metric."""
        return math.sqrt(abs(self.gradient @ self.sharp(self.gradient)))

    @lazy
    def stationarity(self) -> float:
        """A gradient norm that does not depend on the cost's units.

        With a model H of the Hessian it is ``sqrt(g' inv(H) g / f)``, whose square is about twice
        the relative distance of the cost from its minimum. Without one it is `relative_size`.
        """
        solve = self.evaluation.preconditioner
        g = self.gradient
        if self.evaluation.never_negative and self.cost <= 1e-12 * self.objective.first_cost:
            return 0.0
        if solve is None:
            return self.relative_size(g)
        return math.sqrt(abs(g.dot(solve(g))) / self.cost)

    @lazy
    def magnitude(self) -> float:
        """The size of the cost, as its rounding and its changes are relative to.

        That is its absolute value, unless it is a difference of larger terms, such as a cost less its
        minimum. Its curvature then tells their size.
        """
        size = abs(self.cost)
        if self.evaluation.never_negative:
            return size
        slope = norm(self.gradient)
        length = norm(self.x) or 1.0
        if size >= CANCELLED * slope * length:
            return size
        step = CURVATURE_STEP * length / slope * self.gradient
        bend = self.moved(step).cost + self.moved(-step).cost - 2 * self.cost
        return max(size, CANCELLED * abs(bend) / CURVATURE_STEP**2) if bend < math.inf else size

    def relative_size(self, covector: Array) -> float:
        """``|g| max(|x|, 1) / |f|``: the fraction of the cost that a step as long as the gain would save."""
        scale = max(self.magnitude, 1e-3 * self.objective.first_cost) or 1.0
        return norm(covector) * max(norm(self.x), 1.0) / scale

    def hessian(self, v: Array, *, riemannian: bool) -> Array:
        """The covector of the Hessian applied to v, in the metric's connection or the Euclidean one."""
        self.objective.check_time()
        space = self.objective.space
        if not riemannian or self.metric is None:
            return space.coordinates(self.evaluation.hessian(space.matrix(v)))
        return space.coordinates(
            self.evaluation.covariant_hessian(space.matrix(v), self.metric, self._steepest)
        )

    @lazy
    def _steepest(self) -> Array:
        return self.objective.space.matrix(self.sharp(self.gradient))

    def certificate(self, v: Array, kind: str) -> float:
        """The stability certificate along v."""
        V = self.objective.space.matrix(v)
        return self.objective.gains.certificate(self.point, V, kind, self.evaluation.proof)
