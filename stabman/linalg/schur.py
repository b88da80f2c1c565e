"""Lyapunov equations by the Schur form (Bartels and Stewart): slower, and backward stable."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..caching import lazy
from ..checks import Array
from ..errors import StabmanError
from .dense import add_to_diagonal, norm
from .domain import Domain

#: LAPACK's triangular Sylvester solver is unblocked, so larger equations are split first.
BLOCK = 48


class Schur:
    """The real Schur form ``F = U T U'``, for any number of equations in F or F'."""

    def __init__(self, F: Array, domain: Domain) -> None:
        self._discrete = domain.discrete
        self._T, _, real, imaginary, self._U, _, failed = lapack.dgees(_unsorted, F, lwork=40 * len(F))
        if failed:
            raise StabmanError("the QR algorithm did not converge on the closed-loop matrix")
        self.eigenvalues: Array = real + 1j * imaginary
        self.stable = domain.is_stable(self.eigenvalues, norm(F))

    def solve(self, X: Array, transpose: bool) -> Array:
        """``L(F, X)``, or ``L(F', X)``."""
        T, U = self._complex_form if self._discrete else (self._T, self._U)
        if transpose:  # reversing the order of the basis makes T' upper triangular again
            T, U = T.conj().T[::-1, ::-1], U[:, ::-1]
        if self._discrete:
            return (U @ _stein(T, U.conj().T @ X @ U) @ U.conj().T).real
        return U.dot(_sylvester(T, T, -U.T.dot(X).dot(U))).dot(U.T)

    @lazy
    def _complex_form(self) -> tuple[Array, Array]:
        return scipy.linalg.rsf2csf(self._T, self._U, check_finite=False)


def _unsorted(real: float, imaginary: float) -> None:
    """The ordering that `dgees` asks for and does not use."""


def _sylvester(S: Array, T: Array, C: Array) -> Array:
    """Solve ``S Y + Y T' = C`` for upper quasi-triangular S and T, by halving the longer side."""
    if max(C.shape) <= BLOCK:
        Y, scale, _ = lapack.dtrsyl(S, T, C, tranb="T")
        return Y if scale == 1 else Y / scale
    if len(S) < len(T):
        return _sylvester(T, S, C.T).T
    half = len(S) // 2
    half += bool(S[half, half - 1])  # keep a complex pair together
    lower = _sylvester(S[half:, half:], T, C[half:])
    upper = _sylvester(S[:half, :half], T, C[:half] - S[:half, half:] @ lower)
    return np.vstack([upper, lower])


def _stein(T: Array, C: Array) -> Array:
    """Solve ``Y = T Y T* + C`` for an upper triangular T, from the last column to the first."""
    T = np.ascontiguousarray(T)
    Y = np.zeros_like(C, order="F")
    for j in reversed(range(len(T))):
        known = C[:, j] + T @ (Y[:, j + 1 :] @ T[j, j + 1 :].conj())
        Y[:, j] = lapack.ztrtrs(add_to_diagonal(-T[j, j].conj() * T, 1.0).T, known, lower=1, trans=1)[0]
    return Y
