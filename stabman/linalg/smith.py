"""Lyapunov equations by the squared Smith iteration: matrix products only.

``Y = sum_k G^k X G'^k`` doubles its number of terms with each power ``G^(2^j)``. The powers are
kept, so every later equation in F or F' costs two products a power. They vanish exactly when F
is stable, which makes them the stability test as well.
"""

import math

import numpy as np
from scipy.linalg import lapack

from ..checks import Array
from .dense import add_to_diagonal, norm
from .domain import Domain

#: Beyond this many squarings a mode is so slow that the Schur form is cheaper and safer.
MOST_POWERS = 26
#: A power's rounding error grows with the square of this transient.
LARGEST_TRANSIENT = 1e5


class Smith:
    """The powers of F, or of its Cayley transform in continuous time.

    `stable` is True or False when the powers show it, and None when they do not.
    """

    def __init__(self, F: Array, domain: Domain) -> None:
        self.stable: bool | None = None
        self._powers: list[Array] = []
        self._resolvent: Array | None = None
        G = F if domain.discrete else self._cayley(F)
        if G is not None:
            self._square(G)

    def _cayley(self, F: Array) -> Array | None:
        """``(q I + F) inv(q I - F)``, with q the geometric mean of the eigenvalues' sizes."""
        getrf, getri = lapack.get_lapack_funcs(("getrf", "getri"), (F,))
        factors, _, singular = getrf(F.T)
        if singular:
            return None
        shift = math.exp(np.log(abs(factors.diagonal())).mean())
        factors, pivots, singular = getrf(add_to_diagonal(-F, shift).T, overwrite_a=True)
        if singular:
            return None
        resolvent = getri(factors, pivots, lwork=64 * len(F), overwrite_lu=True)[0].T
        self._resolvent = math.sqrt(2 * shift) * resolvent
        return add_to_diagonal(2 * shift * resolvent, -1.0)

    def _square(self, G: Array) -> None:
        negligible = math.sqrt(np.finfo(G.dtype).eps)
        for _ in range(MOST_POWERS):
            size = norm(G)
            if size <= negligible:
                self.stable = True
                return
            if not size <= LARGEST_TRANSIENT:
                return
            if size > 1 and abs(G.trace()) > 1.01 * len(G):  # so some eigenvalue is outside the disc
                self.stable = False
                return
            self._powers.append(G)
            if size * size <= negligible:
                self.stable = True
                return
            G = G.dot(G)

    def solve(self, X: Array, transpose: bool) -> Array:
        """``L(F, X)``, or ``L(F', X)``."""
        if self._resolvent is None:
            Y = X.copy()
        else:
            S = self._resolvent.T if transpose else self._resolvent
            Y = S.dot(X).dot(S.T)
        for power in self._powers:
            G = power.T if transpose else power
            Y += G.dot(Y).dot(G.T)
        return Y
