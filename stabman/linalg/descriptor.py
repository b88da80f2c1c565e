"""Remove E from a dense system ``E x' = A x + B u``, ``y = C x``."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..checks import Array
from ..errors import InputError
from .dense import EPS, norm

SINGULAR_PENCIL = (
    "the pencil s E - A is singular for every s, so the equations do not determine the state; "
    "look for an equation or a variable that is zero or repeated in both E and A"
)
IMPROPER = (
    "the system is improper: its response grows without bound with frequency, as an input reaches an "
    "output through a derivative; filter that input or output"
)
INDEX_ABOVE_ONE = (
    "E and A have an index above 1, or no solution at all: the algebraic equations do not determine the "
    "algebraic states. A cost on the states needs index 1, so differentiate those equations"
)


def divide(E: Array, M: Array) -> Array | None:
    """``inv(E) M``, or None if E is singular to rounding, whatever the units of its rows and columns."""
    rows, columns, _, _, _, empty = lapack.dgeequb(E)
    if empty:
        return None
    scaled = rows[:, None] * E * columns
    factors, pivots, singular = lapack.dgetrf(scaled)
    if singular or lapack.dgecon(factors, np.linalg.norm(scaled, 1))[0] < 10 * len(E) * EPS:
        return None
    return columns[:, None] * lapack.dgetrs(factors, pivots, rows[:, None] * M)[0]


def finite_part(E: Array, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """``(A, B, C, D)`` with the same transfer function and finite poles, for a singular E.

    Each pass finds the equations without a derivative and the variables that they determine, and
    splits those off by orthogonal transformations; that is the staircase form of the pencil.
    """
    rows, columns, _, _, _, empty = lapack.dgeequb(abs(E) / (norm(E) or 1) + abs(A) / (norm(A) or 1))
    if empty:
        raise InputError(SINGULAR_PENCIL)
    E, A = rows[:, None] * E * columns, rows[:, None] * A * columns
    B = rows[:, None] * B
    C = C * columns
    n = k = len(A)
    tolerance_E = 10 * n * EPS * norm(E)
    tolerance_A = 10 * n * EPS * norm(A)
    index = 0
    while k:
        U, sizes, _ = np.linalg.svd(E[:k, :k])
        rank = int((sizes > tolerance_E).sum())
        if rank == k:
            break
        E[:k], A[:k], B[:k] = U.T @ E[:k], U.T @ A[:k], U.T @ B[:k]
        _, sizes, Vt = np.linalg.svd(A[rank:k, :k])
        if sizes[-1] <= tolerance_A:
            raise InputError(SINGULAR_PENCIL)
        V = Vt[::-1].T
        E[:, :k] = E[:, :k] @ V
        A[:, :k] = A[:, :k] @ V
        C[:, :k] = C[:, :k] @ V
        E[rank:k, :k] = 0
        A[rank:k, :rank] = 0
        k = rank
        index = index + 1

    # The infinite part is x2 = -sum_j N^j b u^(j). Substituting x1 = x + X x2 frees x of x2.
    N = np.linalg.solve(A[k:, k:], E[k:, k:])
    b = np.linalg.solve(A[k:, k:], B[k:])
    F, A12, E12, B1 = (scipy.linalg.solve(E[:k, :k], M) for M in (A[:k, :k], A[:k, k:], E[:k, k:], B[:k]))
    X = np.zeros_like(E12)
    for _ in range(index):
        X = (F @ X + A12) @ N - E12
    c = C[:, :k] @ X + C[:, k:]
    size = norm(C) * (1 + norm(X)) * norm(b)
    derivative = b
    for _ in range(index - 1):
        derivative = N @ derivative
        size = size * norm(N)
        if norm(c @ derivative) > 1e-11 * size:
            raise InputError(IMPROPER)
    D = -c @ b
    D[abs(D) <= 100 * n * EPS * size if index == 1 else abs(D) <= 1e-13 * norm(C) * norm(b)] = 0
    return F, B1 - (F @ X + A12) @ b, C[:, :k], D
