"""Arnoldi's process on arrays of any shape, for an equation and for an eigenvalue.

SciPy has both. But its calls take longer than a small plant's whole equation does.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..checks import Array
from .dense import norm

Operator = Callable[[Array], Array]

#: The maximum size of a Krylov basis.
MAX_VECTORS = 60
#: The maximum number of restarts.
MAX_RESTARTS = 8


def _steps(apply: Operator, start: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the Krylov basis and the Hessenberg matrix's new column at each step, until the space is
    invariant.
    """
    basis = np.empty((min(MAX_VECTORS, start.size) + 1, start.size))
    basis[0] = start.ravel() / norm(start)
    for k in range(1, len(basis)):
        known = basis[:k]
        vector = apply(known[-1].reshape(start.shape)).ravel()
        column = known.dot(vector)
        vector = vector - column.dot(known)
        size = norm(vector)
        if size < 0.1 * norm(column):  # much has cancelled, and rounding is left along the basis
            again = known.dot(vector)
            vector -= again.dot(known)
            column += again
            size = norm(vector)
        yield known, np.append(column, size)
        if not 1e-15 * norm(column) < size < math.inf:
            return
        np.divide(vector, size, out=basis[k])


def fixed_point(apply: Operator, constant: Array, tolerance: float) -> Array | None:
    """The X with ``X = apply(X) + constant``, by GMRES; None if it does not converge."""
    X = np.zeros_like(constant)
    residual = constant
    for _ in range(MAX_RESTARTS):
        if not 0 < norm(residual) < math.inf:
            return X if not residual.any() else None
        step, left = _min_residual(apply, residual, tolerance * max(norm(constant), norm(X)))
        X = X + step
        if left <= tolerance * max(norm(constant), norm(X)):
            return X
        residual = constant + apply(X) - X
    return None


def _min_residual(apply: Operator, residual: Array, aim: float) -> tuple[Array, float]:
    """One cycle of GMRES. Returns the correction, and the norm of the residual that remains."""
    size = left = norm(residual)
    columns = []
    # The residual's norm is the initial one over the length of the Hessenberg matrix's left null vector,
    # scaled to begin with 1.
    null = [1.0]
    for basis, column in _steps(apply, residual):  # noqa: B007
        column = -column
        column[-2] += 1
        columns.append(column)
        if not abs(column[-1]) > 1e-15 * norm(column):
            left = 0.0
            break
        null.append(-float(column[:-1].dot(null)) / column[-1])
        left = size / math.hypot(*null)
        if left <= aim:
            break
    H = _hessenberg(columns)
    if not np.isfinite(H).all():
        return residual, math.inf
    coordinates = np.linalg.lstsq(H, size * np.eye(len(H), 1).ravel(), rcond=1e-17)[0]
    return coordinates.dot(basis).reshape(residual.shape), left


def _hessenberg(columns: list[Array]) -> Array:
    H = np.zeros((len(columns) + 1, len(columns)))
    for k, column in enumerate(columns):
        H[: k + 2, k] = column
    return H


def rightmost_pair(apply: Operator, start: Array, tolerance: float) -> tuple[float, Array]:
    """The eigenvalue of the largest real part, which must be real, and its vector."""
    for _ in range(MAX_RESTARTS):
        columns = []
        for basis, column in _steps(apply, start):  # noqa: B007
            columns.append(column)
            values, vectors = np.linalg.eig(_hessenberg(columns)[:-1])
            k = values.real.argmax()
            has_converged = abs(column[-1] * vectors[-1, k]) <= tolerance * abs(values[k])
            if has_converged:
                break
        start = vectors[:, k].real.dot(basis).reshape(start.shape)
        if has_converged:
            break
    return float(values[k].real), start
