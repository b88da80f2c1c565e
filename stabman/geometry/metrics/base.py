"""What a metric must say about itself at a gain, and the Levi-Civita connection that follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.dense import cholesky_solver, inner, sym
from ..gram import MAX_GRAM, Solver, iterated
from ..subspace import Form, Subspace


class Metric(ABC):
    """An inner product on gains, with its first two derivatives in the gain.

    A covector is the matrix G of the functional ``V -> trace(G' V)``.
    """

    def __init__(self, space: Subspace) -> None:
        self.space = space

    @abstractmethod
    def lower(self, V: Array) -> Array:
        """The covector of V, or of each V of a stack."""

    @abstractmethod
    def derivative(self, U: Array) -> Form:
        """The derivative of `lower` along U."""

    @abstractmethod
    def second_derivative(self, U: Array) -> Form:
        """The second derivative of `lower` along the line in direction U."""

    @abstractmethod
    def product_gradient(self, U: Array, V: Array) -> Array:
        """The gradient of ``<U, V>`` in the gain."""

    @lazy
    def gram(self) -> Array:
        """The metric in the structure's coordinates."""
        return sym(self.space.matrix_of(self.lower)) / 2

    @lazy
    def solve(self) -> Solver:
        """The inverse metric: a function from a covector's coordinates to its tangent vector's."""
        return cholesky_solver(self.gram) if self.space.dimension else lambda g: g

    @lazy
    def units(self) -> Array:
        """About the change of each entry of the gain that has length 1."""
        sizes = np.tensordot(self.gram.diagonal(), self.space.basis() ** 2, 1)
        return np.where(sizes > 0, sizes, sizes.max()) ** -0.5

    def length(self, V: Array) -> float:
        """The norm of V."""
        return math.sqrt(abs(inner(V, self.lower(V))))

    def vector(self, covector: Array) -> Array:
        """The tangent vector that acts on the structure as this covector does."""
        return self.space.matrix(self.solve(self.space.coordinates(covector)))

    def christoffel(self, U: Array, V: Array) -> Array:
        """The covector of ``Gamma(U, V)``, by the Koszul formula."""
        moved = self.derivative(U)(V)
        return (moved + (moved if U is V else self.derivative(V)(U)) - self.product_gradient(U, V)) / 2

    def connection_term(self, V: Array, gradient: Array) -> Array:
        """The covector ``U -> <Gamma(U, V), gradient>``, which turns a Euclidean Hessian into ours."""
        return self._koszul(V, gradient, self.product_gradient(V, gradient))

    def _koszul(self, V: Array, gradient: Array, products: Array) -> Array:
        moved = self.derivative(V)(gradient)
        if self._along is None or not (self._along[0] == gradient).all():  # it is the same for every V
            self._along = gradient.copy(), self.derivative(gradient)
        return (moved + products - self._along[1](V)) / 2

    _along: tuple[Array, Form] | None = None


class MeanMetric(Metric):
    """The mean of several plants' metrics."""

    def __init__(self, parts: Sequence[Metric]) -> None:
        super().__init__(parts[0].space)
        self._parts = parts

    def lower(self, V: Array) -> Array:
        return _mean([part.lower for part in self._parts])(V)

    def derivative(self, U: Array) -> Form:
        return _mean([part.derivative(U) for part in self._parts])

    def second_derivative(self, U: Array) -> Form:
        return _mean([part.second_derivative(U) for part in self._parts])

    def product_gradient(self, U: Array, V: Array) -> Array:
        return _mean([partial(part.product_gradient, U) for part in self._parts])(V)

    @lazy
    def solve(self) -> Solver:
        if self.space.dimension <= MAX_GRAM:
            return cholesky_solver(self.gram) if self.space.dimension else lambda g: g
        return iterated(self.space, self.lower, self._parts[0].solve)


def _mean(forms: Sequence[Form]) -> Form:
    return lambda V: np.mean([form(V) for form in forms], axis=0)
