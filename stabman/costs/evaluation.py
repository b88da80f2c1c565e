"""A cost at one gain."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..caching import lazy
from ..checks import Array, OptionalMatrix
from ..errors import NotStabilizingError
from ..geometry.gram import Solver, gram_matrix
from ..geometry.metrics.base import Metric
from ..geometry.sets import Proof
from ..geometry.subspace import Subspace
from ..linalg.dense import inner


class Pieces(NamedTuple):
    """Smooth functions of the gain whose maximum is a cost with kinks.

    An H-infinity norm, for example, has a piece for each peak of the frequency response.
    """

    values: Array
    #: The gradient of each piece, as a stack of matrices like the gain.
    gradients: Array
    #: For each piece, a mark by which the cost at a nearby gain finds it again, such as a peak's frequency.
    marks: Sequence[object]


def heights(pieces: Pieces, V: Array) -> Array:
    """The values of the pieces after a step V, to the first order."""
    return pieces.values + pieces.gradients.reshape(-1, V.size).dot(V.ravel())


class Connection(Protocol):
    """The geodesics of a cost's own metric at one gain, to the second order, in a space's coordinates."""

    metric: Array

    def geodesic(self, step: Array) -> Array:
        """The change of the gain along the geodesic with this velocity."""

    def jacobian(self, step: Array) -> Array:
        """The derivative of `geodesic`."""


class Evaluation:
    """A cost at one gain. This base is the cost outside its domain; subclasses add what they know."""

    value: float = math.inf
    gradient: OptionalMatrix = None
    #: Whether 0 is a lower bound, so that reaching it is convergence.
    never_negative = True
    #: A relative change of the value below this means nothing. It is 0 where only rounding limits the value.
    resolution = 0.0
    #: Whether it may have kinks that its pieces do not describe, as any function of a user's may.
    may_hide_kinks = False
    #: Whether this is one of a function's many elements, whose gradients would take too long to compute
    #: together.
    one_of_many = False
    #: ``(Q, L(F', Q))`` with Q positive definite, if the cost suggests one for the stability certificate.
    proof: Proof | None = None
    #: The inverse of a positive definite model of the Hessian, in the structure's coordinates.
    preconditioner: Solver | None = None

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of the value, to the first order. It is 0 where none is known."""
        return 0.0

    def model_terms(self) -> list[tuple[Array, Array]]:
        """The pairs ``(Theta, W)`` whose sum is the model that `preconditioner` inverts."""
        return []

    def model_solver(self, space: Subspace) -> Solver | None:
        """The inverse of a model that has no such terms, on a part of the space; None if there is none."""
        return None

    def model_matrix(self, space: Subspace) -> Array | None:
        """A positive semidefinite model of the Hessian in a space's coordinates, if there is one."""
        terms = self.model_terms()
        if terms:
            return np.sum([gram_matrix(space, W, Theta) for Theta, W in terms], axis=0)
        return None

    def connection(self, space: Subspace) -> Connection | None:
        """The geodesics of the metric `model_matrix`, if they are known."""
        return None

    def branches(self) -> Sequence["Evaluation"]:
        """The costs of which this one is the worst."""
        return (self,)

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        """The smooth pieces of the cost: first those that a nearby gain had under `marks`, then others that
        matter.
        """
        count = len(marks) or 1
        return Pieces(np.full(count, self.value), self.gradient[None].repeat(count, axis=0), [None] * count)

    def followed(self, marks: Sequence[object]) -> Array:
        """The values alone of the pieces under these marks."""
        return self.pieces(marks).values[: len(marks)]

    def cuts(self, V: Array, level: float, trial: "Evaluation | None" = None) -> Pieces | None:
        """Further pieces that the step V may lift above a level. `trial` is the cost there, if known."""
        return None

    def hessian(self, V: Array) -> Array:
        """The Euclidean Hessian applied to V."""
        raise NotImplementedError

    def covariant_hessian(self, V: Array, metric: Metric, gradient: Array) -> Array:
        """The covector of the Riemannian Hessian applied to V, given the Riemannian gradient."""
        return self.hessian(V) - metric.connection_term(V, gradient)


OUTSIDE = Evaluation()


class Value(Evaluation):
    """A value alone, for a limit that is only checked."""

    def __init__(self, value: float) -> None:
        self.value = value


class Known(Evaluation):
    """A value and a gradient that were computed together."""

    def __init__(self, value: float, gradient: Array, *, never_negative: bool = True) -> None:
        self.value = value
        self.gradient = gradient
        self.never_negative = never_negative


class Sample(Evaluation):
    """A cost that is the mean of random draws, of which more can be had."""

    #: The number of draws so far.
    size: int
    #: The coordinates of two gradients, each from an independent half of the draws.
    halves: Array

    def extend(self, size: float) -> bool:
        """Draw until there are `size` draws, or the time is up.

        False if the cost turns out to be infinite.
        """
        raise NotImplementedError

    def release(self) -> None:
        """Let go of what only further draws would need."""


class Root(Evaluation):
    """The square root of a quadratic cost."""

    def __init__(self, squared: Evaluation) -> None:
        self.squared = squared
        self.value = math.sqrt(squared.value)
        self._slope = 0.5 / self.value if self.value else 0.0
        self.policy_improvement = getattr(squared, "policy_improvement", None)

    @property
    def rounding(self) -> float:
        return math.sqrt(self.squared.value + self.squared.rounding) - self.value

    @lazy
    def gradient(self) -> Array:
        return self._slope * self.squared.gradient

    @lazy
    def proof(self) -> Proof | None:
        return self.squared.proof

    @lazy
    def preconditioner(self) -> Solver | None:
        solve = self.squared.preconditioner
        factor = 2 * self.value
        return None if solve is None else lambda g: factor * solve(g)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return [(self._slope * Theta, W) for Theta, W in self.squared.model_terms()]

    def hessian(self, V: Array) -> Array:
        return self._slope * (self.squared.hessian(V) - 2 * inner(self.gradient, V) * self.gradient)


def require_finite(evaluation: Evaluation) -> None:
    """Refuse to differentiate a cost at a gain where it is infinite."""
    if evaluation.value == math.inf:
        raise NotStabilizingError(
            "the cost is infinite at this gain, so it has no derivative there; "
            "give a stabilizing gain, such as stabilize(plant).gain"
        )
