"""A `pymanopt.Problem` whose value and derivatives at a point share their work."""

import math
from collections.abc import Callable
from typing import Any, cast

import pymanopt

from ..checks import Array, MatrixLike
from ..errors import InputError, NotStabilizingError
from ..geometry.gains import Gains, gain_set
from ..geometry.gram import Solver
from ..geometry.manifold import StabilizingGains, stable_set
from ..geometry.metric import Metric
from ..geometry.point import Point
from ..geometry.sets import GainSet, Proof, StableSet


class Evaluation:
    """A cost at one gain. This base is the cost outside its domain; subclasses add what they know."""

    value: float = math.inf
    gradient: Any = None
    #: Whether 0 is a lower bound, so that reaching it is convergence.
    never_negative = True
    #: ``(Q, L(F', Q))`` with Q positive definite, if the cost suggests one for the stability certificate.
    proof: Proof | None = None
    #: The inverse of a positive definite model of the Hessian, in the structure's coordinates.
    preconditioner: Solver | Any = None

    def hessian(self, V: Array) -> Array:
        """The Euclidean Hessian applied to V."""
        raise NotImplementedError

    def covariant_hessian(self, V: Array, metric: Metric, gradient: Array) -> Array:
        """The covector of the Riemannian Hessian applied to V, given the Riemannian gradient."""
        return self.hessian(V) - metric.connection_term(V, gradient)


OUTSIDE = Evaluation()


class Known(Evaluation):
    """A value and a gradient that were computed together."""

    def __init__(self, value: float, gradient: Array, *, never_negative: bool = True) -> None:
        self.value, self.gradient, self.never_negative = value, gradient, never_negative


class GainProblem(pymanopt.Problem):
    """The problem of a function from gains to evaluations.

    `smooth` says that the cost has a Hessian, which the evaluations then apply.
    """

    def __init__(
        self, manifold: Gains | GainSet, evaluate: Callable[[Array], Evaluation], *, smooth: bool
    ) -> None:
        manifold = Gains(manifold) if isinstance(manifold, GainSet) else manifold
        self.gains, self.evaluate, self.smooth = gain_set(manifold), evaluate, smooth
        #: ``(K, ceiling) ->`` a lower bound above the ceiling, or None; for costs that have cheap ones.
        self.exceeds: Callable[[Array, float], float | None] | None = getattr(evaluate, "exceeds", None)
        function = pymanopt.function.numpy(manifold)
        super().__init__(
            manifold,
            function(lambda K: evaluate(self.gains.array(K, "the gain")).value),
            euclidean_gradient=function(lambda K: self._inside(K).gradient.copy()),
            euclidean_hessian=function(lambda K, V: self._hessian(K, V)),
        )

    @property
    def riemannian_hessian(self) -> Callable[[MatrixLike, MatrixLike], Array]:
        """pymanopt's operator, with the connection's Lyapunov solves merged into the cost's."""
        return self._covariant_hessian

    def _inside(self, K: MatrixLike) -> Evaluation:
        evaluation = self.evaluate(self.gains.checked(K))
        if evaluation.value == math.inf:
            raise NotStabilizingError("the cost is infinite at this gain, so it has no derivative there")
        return evaluation

    def _hessian(self, K: MatrixLike, V: MatrixLike) -> Array:
        if not self.smooth:
            raise InputError("this cost is not twice differentiable; use BFGS or GradientSampling")
        return self._inside(K).hessian(self.gains.array(V))

    def _covariant_hessian(self, K: MatrixLike, V: MatrixLike) -> Array:
        if not self.smooth or (metric := self.gains.metric(K)) is None:
            return self.manifold.to_tangent_space(K, self._hessian(K, V))
        at = self._inside(K)
        return metric.vector(at.covariant_hessian(self.gains.array(V), metric, metric.vector(at.gradient)))


def memoized(
    manifold: StabilizingGains | StableSet, build: Callable[[Point], Evaluation]
) -> Callable[[Array], Evaluation]:
    """The cost that is `build(point)` at stabilizing gains, kept while the manifold keeps the point."""
    gains = manifold if isinstance(manifold, StableSet) else stable_set(manifold)

    def evaluate(K: Array) -> Evaluation:
        point = gains.point(K)
        if build not in point.memo:
            evaluation = build(point) if point.loop.stable else OUTSIDE
            point.memo[build] = evaluation if 0 <= evaluation.value < math.inf else OUTSIDE
        return cast(Evaluation, point.memo[build])

    return evaluate


def require_manifold(manifold: object) -> StabilizingGains:
    """The argument, if it is a manifold of stabilizing gains."""
    if not isinstance(manifold, StabilizingGains):
        raise InputError(
            f"expected StabilizingGains(plant, ...) as first argument, not {type(manifold).__name__}"
        )
    return manifold
