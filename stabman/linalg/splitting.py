"""Split a system by its eigenvalues."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..checks import Array
from ..errors import StabmanError

Triple = tuple[Array, Array, Array]


def split(A: Array, B: Array, C: Array, select: Callable[[Array], Array]) -> tuple[Triple, Triple]:
    """Two systems that add up to ``(A, B, C)``: the one with the selected eigenvalues, and the rest."""
    nothing = A[:0, :0], B[:0], C[:, :0]
    if not len(A):
        return nothing, nothing
    T, U = scipy.linalg.schur(A)
    eigenvalues = T.diagonal().astype(complex)
    for k in np.flatnonzero(T.diagonal(-1)):
        eigenvalues[k : k + 2] += 1j * np.sqrt(abs(T[k, k + 1] * T[k + 1, k]))
    chosen = select(eigenvalues)  # it sees both members of a pair as the upper one
    if chosen.all() or not chosen.any():
        return ((A, B, C), nothing) if chosen.all() else (nothing, (A, B, C))
    T, U, _, _, k, _, _, failed = lapack.dtrsen(chosen.astype(np.int32), T, U, job="N")
    if failed:
        raise StabmanError("the modes of the reduced model are too close to be separated")
    X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    X = X / scale
    B = U.T @ B
    C = C @ U
    return (T[:k, :k], B[:k] - X @ B[k:], C[:, :k]), (T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:])
