"""The Lyapunov-weighted metric of Talebi and Mesbahi, with its derivatives in closed form."""

from functools import partial

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.dense import sym
from ..gram import Solver, gram_matrix, gram_solver, kronecker_sum, weighted
from ..gramian import Gramian
from ..subspace import Form, Subspace
from .base import Metric


class LyapunovMetric(Metric):
    """``<U, V> = trace(U' Theta V W)`` with ``W = C Y C'``.

    With feedthrough it is the pull-back of that metric along ``K -> inv(I + K D) K``. `fill` is a
    constant that makes W definite when sensors are redundant.
    """

    def __init__(self, space: Subspace, gramian: Gramian, Theta: Array | None, fill: Array | None) -> None:
        super().__init__(space)
        self.gramian = gramian
        self._loop = gramian.loop
        self.W = self._loop.gathered(gramian.W if fill is None else gramian.W + fill)
        self.Theta = Theta
        if (L := self._loop.input_map) is not None:
            self.Theta = L.T @ (L if Theta is None else Theta @ L)

    def lower(self, V: Array) -> Array:
        return weighted(V, self.W, self.Theta)

    @lazy
    def gram(self) -> Array:
        return gram_matrix(self.space, self.W, self.Theta)

    @lazy
    def solve(self) -> Solver:
        return gram_solver(self.space, self.W, self.Theta)

    @lazy
    def units(self) -> Array:
        rows = np.ones(self.space.shape[-2]) if self.Theta is None else self.Theta.diagonal()
        return (rows[:, None] * self.W.diagonal(axis1=-2, axis2=-1)[..., None, :]) ** -0.5

    def _measured(self, Y: Array) -> Array:
        """``C Y C'``."""
        loop = self._loop
        return loop.gathered(loop.times_Ct(loop.times_Ct(Y).mT))

    def derivative(self, U: Array) -> Form:
        loop = self._loop
        change = self._measured(self.gramian.derivative(U))
        if loop.D is None:
            return partial(weighted, W=change, Theta=self.Theta)
        return kronecker_sum(
            [(self.Theta, change - sym(loop.D @ U @ self.gramian.W)), (-sym(self.Theta @ U @ loop.D), self.W)]
        )

    def second_derivative(self, U: Array) -> Form:
        loop, gramian = self._loop, self.gramian
        W = [gramian.W, *map(self._measured, gramian.taylor(U))]
        m = U.shape[-2]
        Theta = [np.eye(m) if self.Theta is None else self.Theta, *np.zeros((2, m, m))]
        if loop.D is not None:
            W = _through(loop.D @ U, W)
            Theta = _through((U @ loop.D).T, Theta)
        W[0] = self.W
        return kronecker_sum([(2 * Theta[k], W[2 - k]) for k in range(1 if loop.D is None else 3)])

    def connection_term(self, V: Array, gradient: Array, source: Array | None = None) -> Array:
        """The fast path: ``DY*[source]`` is subtracted in the same Lyapunov solve, for a cost that needs
        it.
        """
        return self._koszul(
            V, gradient, self.product_gradient(V, gradient, None if source is None else -2 * source)
        )

    def product_gradient(self, U: Array, V: Array, source: Array | None = None) -> Array:
        """The gradient of ``<U, V>`` in the gain, plus ``DY*[source]``."""
        loop = self._loop
        left = U if self.Theta is None else self.Theta @ U
        S = sym(loop.times_C(left).mT @ loop.times_C(V)) / 2
        gradient = self.gramian.adjoint(S if source is None else S + source)
        if loop.D is not None:
            gradient -= loop.D.T @ sym(left.T @ V) @ self.gramian.W
            gradient -= self.Theta @ sym(U @ self.W @ V.T) @ loop.D.T
        return gradient


def _through(N: Array, S: list[Array]) -> list[Array]:
    """The first three Taylor coefficients of ``inv(I + t N) S(t) inv(I + t N)'``.

    The list S has the first three of the symmetric ``S(t)``.
    """
    return [S[0], S[1] - sym(N @ S[0]), S[2] - sym(N @ S[1]) + sym(N @ N @ S[0]) + N @ S[0] @ N.T]
