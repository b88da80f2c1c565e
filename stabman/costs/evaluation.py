"""A cost at one gain."""

import math

from ..caching import lazy
from ..checks import Array, OptionalMatrix
from ..geometry.gram import Solver
from ..geometry.metrics.base import Metric
from ..geometry.sets import Proof
from ..linalg.dense import inner


class Evaluation:
    """A cost at one gain. This base is the cost outside its domain; subclasses add what they know."""

    value: float = math.inf
    gradient: OptionalMatrix = None
    #: Whether 0 is a lower bound, so that reaching it is convergence.
    never_negative = True
    #: ``(Q, L(F', Q))`` with Q positive definite, if the cost suggests one for the stability certificate.
    proof: Proof | None = None
    #: The inverse of a positive definite model of the Hessian, in the structure's coordinates.
    preconditioner: Solver | None = None

    def model_terms(self) -> list[tuple[Array, Array]]:
        """The pairs ``(Theta, W)`` whose sum is the model that `preconditioner` inverts."""
        return []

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


class Root(Evaluation):
    """The square root of a quadratic cost."""

    def __init__(self, squared: Evaluation) -> None:
        self.squared, self.value = squared, math.sqrt(squared.value)
        self._slope = 0.5 / self.value if self.value else 0.0
        self.policy_improvement = getattr(squared, "policy_improvement", None)

    @lazy
    def gradient(self) -> Array:
        return self._slope * self.squared.gradient

    @lazy
    def proof(self) -> Proof | None:
        return self.squared.proof

    @lazy
    def preconditioner(self) -> Solver | None:
        solve, factor = self.squared.preconditioner, 2 * self.value
        return None if solve is None else lambda g: factor * solve(g)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return [(self._slope * Theta, W) for Theta, W in self.squared.model_terms()]

    def hessian(self, V: Array) -> Array:
        return self._slope * (self.squared.hessian(V) - 2 * inner(self.gradient, V) * self.gradient)
