"""Invert the inner product ``trace(U' Theta V W)`` on a subspace: the work of a tangential projection."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse.linalg
from scipy.linalg import lapack

from ..checks import Array
from ..linalg.dense import cholesky, cholesky_solver, positive_diagonal
from .subspace import Form, Subspace

Solver = Callable[[Array], Array]

#: The largest dimension at which the whole Gram matrix is formed for an exact answer.
MAX_GRAM = 1500
#: The largest dimension at which forming it is also the fastest method.
FASTEST_GRAM = 100
#: Rows up to this long are factored together, as one band matrix.
WIDEST_BAND = 24


def gram_solver(space: Subspace, W: Array, Theta: Array | None = None, *, exact: bool = True) -> Solver:
    """``g -> x``, in coordinates, such that ``Theta X W - G`` is orthogonal to the space.

    Without `exact`, a large problem may be solved with the diagonal of Theta, as a preconditioner.
    """
    if space.dimension == 0:
        return lambda g: g
    if space.is_full:
        return _full(space, W, Theta)
    if space.dimension > FASTEST_GRAM and (hole := space.hole) is not None:
        return _around_hole(space, W, Theta, *hole)
    if space.dimension <= FASTEST_GRAM:
        return cholesky_solver(gram_matrix(space, W, Theta))
    if space.block is None and (not exact or Theta is None or np.count_nonzero(Theta) == len(Theta)):
        return _by_rows(space, W, Theta)
    if space.dimension <= MAX_GRAM:
        return cholesky_solver(gram_matrix(space, W, Theta))
    # The inverse on the support, projected, is positive definite and nearly right.
    support = Subspace(space.shape, np.union1d(space.free, space.coupled))
    wider = gram_solver(support, W, Theta, exact=False)

    def rough(g: Array) -> Array:
        return space.coordinates(support.matrix(wider(support.coordinates(space.matrix(g)))))

    return iterated(space, partial(weighted, W=W, Theta=Theta), rough) if exact else rough


def sum_solver(space: Subspace, terms: Sequence[tuple[Array, Array]]) -> Solver:
    """`gram_solver` for a sum of pairs ``(Theta, W)``; in a large space, for one product that is like it."""
    if len(terms) > 1 and space.dimension <= MAX_GRAM:
        return cholesky_solver(np.sum([gram_matrix(space, W, Theta) for Theta, W in terms], axis=0))
    left, right = (np.sum(side, axis=0) for side in zip(*terms, strict=True))
    return gram_solver(space, right / len(terms), left, exact=False)


def weighted(V: Array, W: Array, Theta: Array | None) -> Array:
    """``Theta V W``, also for a stack of V."""
    return V @ W if Theta is None else Theta @ (V @ W)


def gram_matrix(space: Subspace, W: Array, Theta: Array | None) -> Array:
    """The inner products of the space's coordinate matrices."""
    if space.block is None:
        rows, columns, same_row = space.pairs
        return (same_row if Theta is None else Theta.take(rows)) * W.take(columns)
    return space.matrix_of(partial(weighted, W=W, Theta=Theta))


def _full(space: Subspace, W: Array, Theta: Array | None) -> Solver:
    right = cholesky(W)
    left = None if Theta is None else cholesky(Theta)

    def solve(g: Array) -> Array:
        X = lapack.dpotrs(right, g.reshape(space.shape).T)[0].T
        return (X if left is None else lapack.dpotrs(left, X)[0]).ravel()

    return solve


def _around_hole(space: Subspace, W: Array, Theta: Array | None, rows: Array, columns: Array) -> Solver:
    """The solver for a gain whose entries are all free but for a rectangle, such as Dk.

    It takes the unconstrained solution, and subtracts the correction that makes that block zero.
    """
    right = cholesky_solver(W)(np.eye(len(W)))
    if Theta is None:
        left = np.eye(space.shape[0])
    else:
        left = cholesky_solver(Theta)(np.eye(len(Theta)))
    across, down = (cholesky_solver(X[np.ix_(J, J)])(X[J]) for X, J in ((right, columns), (left, rows)))

    def solve(g: Array) -> Array:
        X = left @ space.matrix(g) @ right
        return space.coordinates(X - down.T @ X[np.ix_(rows, columns)] @ across)

    return solve


def _by_rows(space: Subspace, W: Array, Theta: Array | None) -> Solver:
    """The solver for a mask, by one small system ``W[J, J]`` for each row with the free columns J."""
    scale = 1.0 if Theta is None else 1 / positive_diagonal(Theta)[space.positions[0]]
    if space.widest_row <= WIDEST_BAND:
        index, inside = space.band
        factor, failed = lapack.dpbtrf((W.take(index) * inside).T, lower=1, overwrite_ab=True)
        if not failed:
            return lambda g: lapack.dpbtrs(factor, g, lower=1)[0] * scale
    factors = [(cholesky(W.take(J, 0).take(J, 1).T), where) for J, _, where in space.rows]

    def solve(g: Array) -> Array:
        x = np.empty_like(g)
        for factor, where in factors:
            x[where] = lapack.dpotrs(factor, g[where])[0]
        return x * scale

    return solve


def iterated(space: Subspace, form: Form, rough: Solver) -> Solver:
    """The solver of any definite form, by conjugate gradients on a rough one."""

    def operator(apply: Solver) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator((space.dimension,) * 2, apply, dtype=float)

    gram = operator(lambda x: space.coordinates(form(space.matrix(x))))
    return lambda g: scipy.sparse.linalg.cg(gram, g, rtol=1e-14, M=operator(rough))[0]


def kronecker_sum(terms: Sequence[tuple[Array | None, Array]]) -> Form:
    """The form ``V -> sum(Theta V W)`` of pairs ``(Theta, W)``."""
    return lambda V: sum(
        (weighted(V, W, Theta) for Theta, W in terms[1:]), weighted(V, terms[0][1], terms[0][0])
    )
