"""The Lyapunov-weighted metric at one gain, and its Levi-Civita connection."""

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..linalg.dense import inner, sym
from .gram import Solver, gram_solver, weighted
from .gramian import Gramian
from .subspace import Subspace


class Metric:
    """``<U, V> = trace(U' Theta V W)`` with ``W = C Y C'``.

    With feedthrough it is the pull-back of that metric along ``K -> inv(I + K D) K``. `fill` is a
    constant that makes W definite when sensors are redundant.

    A covector is the matrix G of the functional ``V -> trace(G' V)``.
    """

    def __init__(self, space: Subspace, gramian: Gramian, Theta: Array | None, fill: Array | None) -> None:
        self.gramian, self._space, self._loop = gramian, space, gramian.loop
        self.W = gramian.W if fill is None else gramian.W + fill
        self.Theta = Theta
        if (L := self._loop.input_map) is not None:
            self.Theta = L.T @ (L if Theta is None else Theta @ L)
        self._along: tuple[Array, Array] | None = None

    def lower(self, V: Array) -> Array:
        """The covector of V."""
        return weighted(V, self.W, self.Theta)

    @lazy
    def solve(self) -> Solver:
        """From a covector's coordinates to those of its tangent vector."""
        return gram_solver(self._space, self.W, self.Theta)

    def vector(self, covector: Array) -> Array:
        """The tangent vector that acts on the structure as this covector does."""
        return self._space.matrix(self.solve(self._space.coordinates(covector)))

    def christoffel(self, U: Array, V: Array) -> Array:
        """The covector of ``Gamma(U, V)``, by the Koszul formula."""
        moved = self._lower_moved(U, self._W_moved(U), V)
        other = moved if U is V else self._lower_moved(V, self._W_moved(V), U)
        return (moved + other - self.product_gradient(U, V)) / 2

    def connection_term(self, V: Array, gradient: Array, source: Array | None = None) -> Array:
        """The covector ``U -> <Gamma(U, V), gradient>``, which turns a Euclidean Hessian into ours.

        ``DY*[source]`` is subtracted in the same Lyapunov solve, for a cost that needs it.
        """
        moved = self._lower_moved(V, self._W_moved(V), gradient)
        if self._along is None or not (self._along[0] == gradient).all():
            self._along = gradient.copy(), self._W_moved(gradient)
        pending = None if source is None else -2 * source
        products = self.product_gradient(V, gradient, pending)
        return (moved + products - self._lower_moved(gradient, self._along[1], V)) / 2

    def gram_derivative(self, U: Array, basis: Array) -> Array:
        """The derivative along U of the inner products of the matrices in `basis`."""
        W_moved = self._W_moved(U)
        moved = [self._lower_moved(U, W_moved, E).ravel() for E in basis]
        return basis.reshape(len(basis), -1) @ np.transpose(moved)

    def second_derivative(self, U: Array, V: Array, X: Array) -> float:
        """The second derivative of ``<V, X>`` along the line in direction U."""
        loop, gramian = self._loop, self.gramian
        W = [gramian.W, *(loop.times_Ct(loop.times_Ct(Y).T) for Y in gramian.taylor(U))]
        Theta = [np.eye(len(U)) if self.Theta is None else self.Theta, *np.zeros((2, len(U), len(U)))]
        if loop.D is not None:
            W, Theta = _through(loop.D @ U, W), _through((U @ loop.D).T, Theta)
        W[0] = self.W
        return 2 * sum(inner(V, weighted(X, W[2 - k], Theta[k])) for k in range(3))

    def _W_moved(self, U: Array) -> Array:
        """``DW[U]``."""
        loop = self._loop
        change = loop.times_Ct(loop.times_Ct(self.gramian.derivative(U)).T)
        return change if loop.D is None else change - sym(loop.D @ U @ self.gramian.W)

    def _lower_moved(self, U: Array, W_moved: Array, V: Array) -> Array:
        """The derivative of ``lower(V)`` along U."""
        change = weighted(V, W_moved, self.Theta)
        if self._loop.D is not None:
            change -= sym(self.Theta @ U @ self._loop.D) @ V @ self.W
        return change

    def product_gradient(self, U: Array, V: Array, source: Array | None = None) -> Array:
        """The gradient of ``<U, V>`` in the gain, plus ``DY*[source]``."""
        loop, left = self._loop, U if self.Theta is None else self.Theta @ U
        S = sym(loop.times_C(left).T.dot(loop.times_C(V))) / 2
        gradient = self.gramian.adjoint(S if source is None else S + source)
        if loop.D is not None:
            gradient -= loop.D.T @ sym(left.T @ V) @ self.gramian.W
            gradient -= self.Theta @ sym(U @ self.W @ V.T) @ loop.D.T
        return gradient


def _through(N: Array, S: list[Array]) -> list[Array]:
    """Three Taylor coefficients of ``inv(I + t N) S(t) inv(I + t N)'``, from those of a symmetric S."""
    return [S[0], S[1] - sym(N @ S[0]), S[2] - sym(N @ S[1]) + sym(N @ N @ S[0]) + N @ S[0] @ N.T]
