"""Small dense kernels. They call LAPACK directly: on small plants the wrappers cost more than the work."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from ..checks import Array, is_definite

EPS = float(np.finfo(float).eps)


def sym(X: Array) -> Array:
    """``X + X'``, also for each matrix of a stack."""
    return X + X.mT


def inner(X: Array, Y: Array) -> float:
    """``trace(X' Y)``."""
    return float(np.vdot(X, Y))


def norm(X: Array) -> float:
    """The Frobenius norm of a real array."""
    flat = X.ravel("K")
    if 0 < len(flat) <= 256:  # BLAS's nrm2 has less overhead than vdot, but is slower for each entry
        return blas.dnrm2(flat)
    return math.sqrt(np.vdot(flat, flat))  # unlike dot, vdot overflows to inf in silence


def largest_singular_value(X: Array) -> float:
    """The spectral norm; 0 for an empty matrix."""
    if X.size == 0:
        return 0.0
    gesdd = lapack.zgesdd if X.dtype.kind == "c" else lapack.dgesdd
    return float(gesdd(X, compute_uv=0)[1][0])


def add_to_diagonal(X: Array, values: Array | complex) -> Array:
    """``X + diag(values)``, as a new array."""
    result = X.copy()
    result.flat[:: len(X) + 1] += values
    return result


def block_places(shapes: Iterable[Sequence[int]]) -> list[tuple[slice, slice]]:
    """The rows and the columns of blocks of these shapes along a diagonal."""
    places = []
    row = column = 0
    for height, width in shapes:
        places.append((slice(row, row + height), slice(column, column + width)))
        row += height
        column += width
    return places


def balance(F: Array) -> tuple[Array, Array | None]:
    """``(inv(T) F T, diag(T))`` with rows and columns of like size; None for T if F is so already."""
    balanced, _, _, scale, _ = lapack.dgebal(F, scale=1, permute=0)
    factors = scale.tolist()
    return (F, None) if max(factors) <= 4 * min(factors) else (balanced, scale)


def positive_diagonal(X: Array) -> Array:
    """The diagonal of a semidefinite matrix, its zeros replaced by a typical entry."""
    diagonal = X.diagonal()
    positive = diagonal > max(1e-30 * diagonal.max(), 0.0)
    if positive.all():
        return diagonal
    return np.where(positive, diagonal, np.exp(np.log(diagonal[positive]).mean()) if positive.any() else 1.0)


def made_definite(X: Array, fraction: float) -> Array:
    """X itself if it is positive definite, else X with `fraction` of its diagonal added."""
    return X if is_definite(X) else add_to_diagonal(X, fraction * positive_diagonal(X))


def cholesky_solver(X: Array) -> Callable[[Array], Array]:
    """``b -> inv(X) b`` for a symmetric X that is positive definite, or is so but for rounding."""
    factor = cholesky(X)
    return lambda b: lapack.dpotrs(factor, b)[0]


def cholesky(X: Array) -> Array:
    """An upper triangular U with ``U'U = X``, the diagonal raised as far as rounding makes necessary."""
    factor, failed = lapack.dpotrf(X)
    fraction = 1e-14
    pivots = factor.diagonal().tolist() or [1.0]
    failed = failed or min(pivots) < 1e-20 * max(pivots)  # a zero that rounding has left positive
    while failed and fraction < 1e300:
        factor, failed = lapack.dpotrf(add_to_diagonal(X, fraction * positive_diagonal(X)))
        fraction *= 100
    return factor


def semidefinite_root(X: Array) -> Array:
    """The symmetric square root."""
    eigenvalues, vectors = np.linalg.eigh(X)
    return (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T


def reachable(links: Array) -> Array:
    """A graph's transitive closure: entry (i, j) says whether a path, possibly empty, leads from j to i."""
    reached = links | np.eye(len(links), dtype=bool)
    while True:
        steps = reached.astype(np.float32)
        further = steps @ steps > 0
        if np.array_equal(further, reached):
            return reached
        reached = further
