"""Lyapunov equations by the squared Smith iteration: matrix products only.

``Y = sum_k G^k X G'^k`` doubles its number of terms with each power ``G^(2^j)``. The powers are
kept, so every later equation in F or F' costs two products a power. They vanish exactly when F
is stable, which makes them the stability test as well.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..caching import lazy
from ..checks import Array
from .dense import add_to_diagonal, norm
from .domain import Domain


class Precision(NamedTuple):
    """How exact the iteration is, and where it gives up."""

    dtype: type
    #: A power of this norm ends the series; the relative error is its square.
    negligible: float
    #: Beyond this many squarings a mode is too slow for the precision.
    most_powers: int
    #: A power's rounding error grows with the square of its norm.
    largest_transient: float
    #: Added to all entries, so that no product of two is subnormal, which many processors handle slowly.
    floor: float


DOUBLE = Precision(np.float64, 1.5e-8, 26, 1e5, 1e-100)
SINGLE = Precision(np.float32, 2e-2, 13, 3e2, 1e-12)


class Smith:
    """The powers of F, or of its Cayley transform in continuous time.

    `stable` is True or False when the powers show it, and None when they do not.
    """

    def __init__(self, F: Array, domain: Domain, precision: Precision = DOUBLE) -> None:
        self.stable: bool | None = None
        self.powers: list[Array] = []
        self._precision = precision
        self._resolvent: Array | None = None
        F = F.astype(precision.dtype, copy=False)
        G = F if domain.discrete else self._cayley(F)
        if G is not None:
            self._square(G)

    def _cayley(self, F: Array) -> Array | None:
        """``(q I + F) inv(q I - F)``, with q the geometric mean of the eigenvalues' sizes."""
        getrf, getri = (lapack.dgetrf, lapack.dgetri) if F.dtype == float else (lapack.sgetrf, lapack.sgetri)
        factors, _, singular = getrf(F.T)
        if singular:
            return None
        shift = math.exp(np.log(abs(factors.diagonal())).mean())
        pencil = add_to_diagonal(shift * self._precision.floor - F, shift)
        factors, pivots, singular = getrf(pencil.T, overwrite_a=True)
        if singular:
            return None
        resolvent = getri(factors, pivots, lwork=64 * len(F), overwrite_lu=True)[0].T
        self._resolvent = math.sqrt(2 * shift) * resolvent
        return add_to_diagonal(2 * shift * resolvent, -1.0)

    def _square(self, G: Array) -> None:
        _, negligible, most_powers, largest_transient, floor = self._precision
        G = G + floor
        for _ in range(most_powers):
            size = norm(G)
            if size <= negligible:
                self.stable = True
                return
            if size > 1 and abs(G.trace()) > 1.01 * len(G) + 1e-4 * size:  # an eigenvalue is outside the disc
                self.stable = False
                return
            if not size <= largest_transient:
                return
            self.powers.append(G)
            if size * size <= negligible:
                self.stable = True
                return
            G = G.dot(G)

    def solve(self, X: Array, transpose: bool) -> Array:
        """``L(F, X)``, or ``L(F', X)``."""
        if self._precision is DOUBLE:
            return self._sum(X.copy(), transpose)
        size = norm(X) or 1.0  # single precision has a narrow range
        return np.multiply(
            self._sum((X / size + SINGLE.floor).astype(np.float32), transpose), size, dtype=float
        )

    def _sum(self, Y: Array, transpose: bool) -> Array:
        if self._resolvent is not None:
            S = self._resolvent.T if transpose else self._resolvent
            Y = S.dot(Y).dot(S.T)
        for power in self.powers:
            G = power.T if transpose else power
            Y += G.dot(Y).dot(G.T)
        return Y

    @lazy
    def coarse(self) -> "Smith":
        """The same in single precision and with fewer powers, where that is safe."""
        sizes = [norm(G) for G in self.powers]
        if len(sizes) > SINGLE.most_powers + 1 or max(sizes, default=0) > SINGLE.largest_transient:
            return self
        if self._resolvent is not None and not 1e-9 < norm(self._resolvent) < 1e9:
            return self

        def single(X: Array) -> Array:
            return (X + SINGLE.floor).astype(np.float32)

        other = copy.copy(self)
        powers = [
            single(G) for G, size in zip(self.powers, sizes, strict=True) if size > 2 * SINGLE.negligible
        ]
        vars(other).update(
            powers=powers,
            _precision=SINGLE,
            _resolvent=None if self._resolvent is None else single(self._resolvent),
        )
        return other
