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

from ...caching import lazy
from ...checks import Array
from ..dense import add_to_diagonal, norm, sym
from ..domain import Domain


class Precision(NamedTuple):
    """How exact the iteration is, and where it gives up."""

    dtype: type
    #: A power of this norm ends the series; the relative error is its square.
    negligible: float
    #: The maximum number of squarings. A loop that needs more is too slow for this precision.
    max_powers: int
    #: The largest norm of a power that is accepted, as its rounding error grows with the square of that norm.
    largest_transient: float
    #: Added to all entries, so that no product of two is subnormal, which many processors handle slowly.
    floor: float


DOUBLE = Precision(np.float64, 1.5e-8, 26, 1e5, 1e-100)
SINGLE = Precision(np.float32, 0.1, 13, 3e2, 1e-12)
#: `Precision.negligible` for Hessian products, whose errors no later correction removes.
COARSE = 2e-2
#: The fraction of a right-hand side that may be dropped to give it a low rank.
LEFT_OVER = 1e-2
#: The rows of a panel of a symmetric product. Narrower ones would slow the BLAS down.
PANEL = 128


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
        if F.dtype == float:
            getrf, getri = (lapack.dgetrf, lapack.dgetri)
        else:
            getrf, getri = (lapack.sgetrf, lapack.sgetri)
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
        _, negligible, max_powers, largest_transient, floor = self._precision
        G = G + floor
        for _ in range(max_powers):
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

    def solve(
        self, X: Array, transpose: bool, span: Array | None = None, *, symmetric: bool = False
    ) -> Array:
        """``L(F, X)``, or ``L(F', X)``.

        In single precision, an X that is nearly ``sym(span Z)`` for some Z counts as that, of low rank.
        """
        if self._precision is DOUBLE:
            return self._sum(X.copy(), transpose, symmetric)
        X, size = _single(X)
        factors = None if span is None or 3 * span.shape[1] > len(X) else _factors(X, span)
        Y = self._sum(X, transpose, symmetric) if factors is None else self._factored_sum(factors, transpose)
        return np.multiply(Y, size, dtype=float)

    def _sum(self, Y: Array, transpose: bool, symmetric: bool) -> Array:
        if self._resolvent is not None:
            S = self._resolvent.T if transpose else self._resolvent
            Y = _congruence(S, Y, symmetric)
        return _doubled(Y, self.powers, transpose, symmetric)

    def _factored_sum(self, Z: Array, transpose: bool) -> Array:
        """Sum the series for the right-hand side ``U'V + V'U``.

        The rows of Z are the rows of U and V in turn.

        Applying a power to Z doubles its rows, which is cheaper than a full product until they outnumber the
        states.
        """
        if self._resolvent is not None:
            Z = Z.dot(self._resolvent if transpose else self._resolvent.T)
        done = 0
        while done < len(self.powers) and len(Z) <= Z.shape[1]:
            G = self.powers[done]
            Z = np.concatenate([Z, Z.dot(G if transpose else G.T)])
            done = done + 1
        return _doubled(sym(Z[::2].T @ Z[1::2]), self.powers[done:], transpose, symmetric=True)

    @lazy
    def coarse(self) -> "Smith":
        """A copy in single precision and with fewer powers, or this object where that is not safe."""
        sizes = [norm(G) for G in self.powers]
        if len(sizes) > SINGLE.max_powers + 1 or max(sizes, default=0) > SINGLE.largest_transient:
            return self
        if self._resolvent is not None and not 1e-9 < norm(self._resolvent) < 1e9:
            return self

        def single(X: Array) -> Array:
            return (X + SINGLE.floor).astype(np.float32)

        other = copy.copy(self)
        powers = [single(G) for G, size in zip(self.powers, sizes, strict=True) if size > COARSE]
        vars(other).update(
            powers=powers,
            _precision=SINGLE,
            _resolvent=None if self._resolvent is None else single(self._resolvent),
        )
        return other


def _doubled(Y: Array, powers: list[Array], transpose: bool, symmetric: bool) -> Array:
    for power in powers:
        G = power.T if transpose else power
        Y += _congruence(G, Y, symmetric)
    return Y


def _congruence(G: Array, Y: Array, symmetric: bool) -> Array:
    """``G Y G'``. Of a large symmetric one, only the panels on and above the diagonal are multiplied out."""
    left = G.dot(Y)
    if not symmetric or len(G) < 3 * PANEL:
        return left.dot(G.T)
    product = np.empty_like(left)
    for first in range(0, len(G), PANEL):
        last = first + PANEL
        np.matmul(left[first:last], G[first:].T, out=product[first:last, first:])
        product[last:, first:last] = product[first:last, last:].T
    return product


def _single(X: Array) -> tuple[Array, float]:
    """X over its norm in single precision, whose range is narrow, and that norm."""
    size = norm(X) or 1.0
    scaled = np.multiply(X, 1 / size, out=np.empty(X.shape, np.float32), casting="same_kind")
    scaled += SINGLE.floor
    return scaled, size


def _factors(X: Array, span: Array) -> Array | None:
    """The rows of U and V in turn, if a symmetric X of norm 1 is nearly ``U'V + V'U`` with U' in the span."""
    U = lapack.sorgqr(*lapack.sgeqrf(_single(span)[0])[:2], overwrite_a=True)[0].T
    V = U.dot(X)
    core = V.dot(U.T)
    if 1 - 2 * norm(V) ** 2 + norm(core) ** 2 > LEFT_OVER**2:
        return None
    return np.hstack([U, V - core.dot(U) / 2]).reshape(-1, len(X))
