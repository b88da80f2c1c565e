"""Gauss-Seidel solves for a block of probes, which need no factors and so have no fill.

A large enough ADI shift makes ``F - p E`` diagonally dominant, once the states that only pass on another
one are eliminated. A position, whose derivative is a velocity, is such a state.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...caching import lazy
from ...checks import Array, Sparse
from .. import compiled
from .factors import Singular
from .lanes import LaneMatrix, Precision, as_indices, block_like, squared_norm

#: The sweeps end once one changes the solution by this fraction. The residual is the upper triangle times
#: that change, so the backward error is no larger.
TOLERANCES = {np.float32: 3e-5, np.float64: 1e-11}
#: Above this bound on the spectral radius of Jacobi's iteration, a larger ADI shift is always cheaper.
SLOWEST_RATE = 0.9
#: The steps of the power iteration that tighten that bound.
POWER_STEPS = 8
#: At the slowest rate, double precision needs a quarter of these sweeps.
MAX_SWEEPS = 1000


class _Reduced(NamedTuple):
    """``inv(M) = direct + expand inv(S) reduce``, where S is the Schur complement on the kept states."""

    direct: Sparse
    expand: Sparse
    reduce: Sparse


class Relaxation:
    """Solves with a sparse matrix M and with its transpose, if `converges` holds."""

    def __init__(self, matrix: Sparse, precision: Precision) -> None:
        self._precision = precision
        self._reduced, complement = _eliminated(scipy.sparse.csr_array(matrix))
        self._diagonal = complement.diagonal()
        self._rest = _off_diagonal(complement)
        #: A bound on the factor by which a sweep shrinks the error.
        self.rate = _jacobi_bound(self._diagonal, self._rest)

    @property
    def converges(self) -> bool:
        """Whether the sweeps are sure to converge, at a useful rate."""
        return self.rate <= SLOWEST_RATE

    @property
    def work(self) -> float:
        """The predicted number of matrix entries that one solve reads."""
        # A Gauss-Seidel sweep typically does as much as two of Jacobi's.
        sweeps = 1 + math.log(TOLERANCES[self._precision]) / math.log(max(self.rate, 1e-3) ** 2)
        passes = sum(part.nnz for part in self._reduced) if self._reduced else 0
        return sweeps * (self._rest.nnz + len(self._diagonal)) + passes

    def solve(self, B: Array, out: Array | None = None, *, transpose: bool = False) -> Array:
        """``inv(M) B``, or ``inv(M') B``."""
        X = block_like(B) if out is None else out
        sweeps = self._transposed_sweeps if transpose else self._sweeps
        if self._lanes is None:
            return sweeps.solve(B, X)
        direct, expand, reduce = self._lanes
        if transpose:
            expand, reduce = reduce.T, expand.T
        right = reduce.times(B)
        return expand.times(sweeps.solve(right, block_like(right)), direct.times(B, out=X), X)

    @lazy
    def _lanes(self) -> list[LaneMatrix] | None:
        return self._reduced and [LaneMatrix(part, self._precision) for part in self._reduced]

    @lazy
    def _sweeps(self) -> "_Sweeps":
        return _Sweeps(self._diagonal, self._rest, self._precision)

    @lazy
    def _transposed_sweeps(self) -> "_Sweeps":
        return _Sweeps(self._diagonal, self._rest.T.tocsr(), self._precision)


class _Sweeps:
    """The Gauss-Seidel iteration for the matrix with this diagonal and these other entries."""

    def __init__(self, diagonal: Array, rest: Sparse, precision: Precision) -> None:
        self._diagonal = diagonal
        self._rest = rest
        self._tolerance = TOLERANCES[precision]
        self._parts = (
            as_indices(rest.indptr),
            as_indices(rest.indices),
            (-rest.data).astype(precision),
            (1 / diagonal).astype(precision),
        )

    def solve(self, B: Array, X: Array) -> Array:
        if compiled.limit >= 0:
            has_converged = compiled.kernels.relax(*self._parts, B, X, self._tolerance, MAX_SWEEPS)
        else:
            has_converged = self._relax_in_numpy(B, X)
        if not has_converged:  # only rounding can hold them up
            raise Singular
        return X

    def _relax_in_numpy(self, B: Array, X: Array) -> bool:
        lower = scipy.sparse.tril(self._rest, format="csr") + scipy.sparse.diags_array(self._diagonal)
        upper = scipy.sparse.triu(self._rest, format="csr")
        X[:] = 0
        for _ in range(MAX_SWEEPS):
            updated = scipy.sparse.linalg.spsolve_triangular(lower, B - upper @ X)
            change = squared_norm(updated - X)
            X[:] = updated
            if not change > self._tolerance**2 * squared_norm(updated):
                return True
        return False


def _off_diagonal(matrix: Sparse) -> Sparse:
    rest = matrix.copy()
    rest.data[rest.indices == np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))] = 0
    rest.eliminate_zeros()
    return rest


def _eliminated(matrix: Sparse) -> tuple[_Reduced | None, Sparse]:
    """Eliminate the states with one other entry in their row or column, which makes no fill."""
    diagonal = matrix.diagonal()
    rest = _off_diagonal(matrix)
    links = np.minimum(np.diff(rest.indptr), np.bincount(rest.indices, minlength=len(diagonal)))
    is_simple = (links == 1) & (diagonal != 0)
    # The eliminated states must not depend on each other, so that their block is diagonal.
    is_simple &= abs(rest) @ is_simple == 0
    if not is_simple.any():
        return None, matrix
    inverses = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=is_simple)
    direct = scipy.sparse.diags_array(inverses).tocsr()
    kept = scipy.sparse.eye_array(len(diagonal), format="csr")[~is_simple]
    kept_rows = matrix[~is_simple]
    expand = kept.T.tocsr() - direct @ rest @ kept.T
    return _Reduced(direct, expand, kept - kept_rows @ direct), kept_rows @ expand


def _jacobi_bound(diagonal: Array, rest: Sparse) -> float:
    """A bound of Collatz and Wielandt on the spectral radius of ``|rest| / |diagonal|``.

    If it is below 1, Gauss-Seidel sweeps converge at least at that rate, on the transpose too.
    """
    if not diagonal.all():
        return math.inf
    sizes = abs(rest)
    vector = np.ones(len(diagonal))
    bound = math.inf
    for _ in range(POWER_STEPS):
        image = sizes @ vector / abs(diagonal)
        bound = min(bound, float((image / vector).max()))
        vector = (vector + image) / 2  # the plain iteration would oscillate on a bipartite graph
    return bound
