"""Lyapunov equations by the Schur form (Bartels and Stewart): slower, and backward stable."""

import math
from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...caching import lazy
from ...checks import Array
from ..dense import add_to_diagonal, norm
from ..domain import Domain
from ..spectrum import require_qr_converged, triangular_order

#: LAPACK's triangular Sylvester solver is unblocked, so larger equations are split first.
BLOCK = 48


class Schur:
    """The real Schur form ``F = U T U'``, for any number of equations in F or F'."""

    def __init__(self, F: Array, domain: Domain) -> None:
        self._discrete = domain.discrete
        if (order := triangular_order(F)) is not None:
            F = F[np.ix_(order, order)]
        self._T, _, real, imaginary, U, _, failed = lapack.dgees(_unsorted, F, lwork=40 * len(F))
        self._U = U if order is None else U[np.argsort(order)]
        require_qr_converged(failed)
        self.eigenvalues: Array = real + 1j * imaginary
        self.stable = domain.is_stable(self.eigenvalues, norm(F))

    def solve(self, X: Array, transpose: bool) -> Array:
        """``L(F, X)``, or ``L(F', X)``."""
        if not self._discrete:
            T, U = _oriented(self._T, self._U, transpose)
            with suppress(_Perturbed):
                return U.dot(_sylvester(T, T, -U.T.dot(X).dot(U))).dot(U.T)
        T, U = _oriented(*self._complex_form, transpose)
        X = U.conj().T @ X @ U
        return (U @ (_stein if self._discrete else _continuous)(T, X) @ U.conj().T).real

    @lazy
    def _complex_form(self) -> tuple[Array, Array]:
        return scipy.linalg.rsf2csf(self._T, self._U, check_finite=False)


class _Perturbed(Exception):
    """LAPACK has replaced a small pivot, as for a slow and lightly damped pair. The solution is void."""


def _oriented(T: Array, U: Array, transpose: bool) -> tuple[Array, Array]:
    """The Schur form of F or of F': reversing the order of the basis makes T' upper triangular again."""
    return (T.conj().T[::-1, ::-1], U[:, ::-1]) if transpose else (T, U)


def _unsorted(real: float, imaginary: float) -> None:
    """The ordering that `dgees` asks for and does not use."""


def _sylvester(S: Array, T: Array, C: Array) -> Array:
    """Solve ``S Y + Y T' = C`` for upper quasi-triangular S and T, by halving the longer side."""
    if max(C.shape) <= BLOCK:
        Y, scale, perturbed = lapack.dtrsyl(S, T, C, tranb="T")
        if perturbed:
            raise _Perturbed
        return Y if scale == 1 else Y / scale
    if len(S) < len(T):
        return _sylvester(T, S, C.T).T
    half = len(S) // 2
    half += bool(S[half, half - 1])  # keep a complex pair together
    lower = _sylvester(S[half:, half:], T, C[half:])
    upper = _sylvester(S[:half, :half], T, C[:half] - S[:half, half:] @ lower)
    return np.vstack([upper, lower])


def _continuous(T: Array, C: Array) -> Array:
    """Solve ``T Y + Y T* + C = 0`` for an upper triangular T. Its pivots are sums of two eigenvalues."""
    Y, scale, _ = lapack.ztrsyl(T, T, -C, tranb="C")
    return Y / scale


def _stein(T: Array, C: Array) -> Array:
    """Solve ``Y = T Y T* + C`` for an upper triangular T, from the last column to the first."""
    T = np.ascontiguousarray(T)
    Y = np.zeros_like(C, order="F")
    for j in reversed(range(len(T))):
        known = C[:, j] + T @ (Y[:, j + 1 :] @ T[j, j + 1 :].conj())
        Y[:, j] = lapack.ztrtrs(add_to_diagonal(-T[j, j].conj() * T, 1.0).T, known, lower=1, trans=1)[0]
    return Y


def gramian_factor(F: Array, B: Array) -> Array:
    """L with ``L L* = L(F, B B')`` in continuous time, by Hammarling's method. It is complex."""
    T, U = scipy.linalg.schur(F, "complex")
    B = U.conj().T @ B
    L = np.zeros_like(T)
    for k in reversed(range(len(T))):
        row = B[k]
        B = B[:k]
        rate = math.sqrt(abs(2 * T[k, k].real))
        if size := float(np.linalg.norm(row)):
            L[k, k], unit = size / rate, row / size
            right = -(rate * B @ unit.conj() + T[:k, k] * L[k, k])
            L[:k, k] = scipy.linalg.solve_triangular(add_to_diagonal(T[:k, :k], T[k, k].conjugate()), right)
            B = B - rate * np.outer(L[:k, k], unit)
    return U @ L
