"""A sparse LU factorization that solves for a whole block of probes in one sweep."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import structural_rank

from ...checks import Array, Sparse
from .. import compiled
from .lanes import Precision, as_indices, block_like

#: A diagonal entry is the pivot if it is at least this fraction of its column's largest, which keeps the fill
#: low.
PIVOT_FRACTION = 0.01
#: The largest fraction of the diagonal entries that may fail that test, for the symmetric ordering.
MAX_WEAK = 0.25


class Singular(ArithmeticError):
    """The matrix has no factors."""


def sparse_lu(matrix: Sparse, **options: object) -> scipy.sparse.linalg.SuperLU:
    """SciPy's `splu` with these options. It raises `Singular`, or `MemoryError` if the factors do not fit."""
    matrix = scipy.sparse.csc_array(matrix)
    # SuperLU reads out of bounds, and may kill the interpreter, if no order of the rows fills the diagonal.
    if not matrix.diagonal().all() and structural_rank(matrix != 0) < matrix.shape[0]:
        raise Singular
    try:
        return scipy.sparse.linalg.splu(matrix, **options)
    except RuntimeError as error:
        if "singular" in str(error):
            raise Singular from None
        raise MemoryError(
            f"the LU factors of a sparse matrix with {matrix.shape[0]} rows do not fit in memory ({error}); "
            "reduce the model, or free some memory"
        ) from None


def network_lu(matrix: Sparse, *, is_banded: bool = False) -> scipy.sparse.linalg.SuperLU:
    """`sparse_lu` with the settings that suit a network, whose pattern is nearly symmetric."""
    # The symmetric ordering holds only while the pivots stay on the diagonal. A slow shift of a network of
    # second order leaves that weak, and the factors would fill up.
    is_weak = (
        abs(matrix.diagonal()) < PIVOT_FRACTION * abs(matrix).max(axis=0).toarray() if not is_banded else 0
    )
    if np.mean(is_weak) > MAX_WEAK:
        return sparse_lu(matrix)
    # Networks have few supernodes, and wide panels would only take memory.
    return sparse_lu(
        matrix,
        permc_spec="NATURAL" if is_banded else "MMD_AT_PLUS_A",
        diag_pivot_thresh=PIVOT_FRACTION,
        relax=1,
        panel_size=2,
        options={"SymmetricMode": True},
    )


class Solves(Protocol):
    """A solver for a matrix and for its transpose. The array `out` must not be the right-hand side."""

    def solve(self, B: Array, out: Array | None = None, *, transpose: bool = False) -> Array: ...


class _Sweep(NamedTuple):
    """A triangular factor as the arguments of the kernel `sweep`, with the permutations folded in."""

    starts: Array
    indices: Array
    data: Array
    scales: Array
    sources: Array
    targets: Array


class Factors:
    """The sparse LU factors of a matrix.

    SuperLU computes them. The solves are ours, as SuperLU's take one probe at a time and are several times
    slower.
    """

    def __init__(self, matrix: Sparse, precision: Precision, order: Array | None = None) -> None:
        """Factor a matrix.

        If `order` is given it makes the matrix banded, so the solves read memory in sequence.
        """
        self._precision = precision
        self._sweeps: dict[bool, tuple[_Sweep, _Sweep]] = {}
        if compiled.limit < 0:
            order = None
        matrix = scipy.sparse.csc_array(matrix if order is None else matrix[order][:, order])
        factors = network_lu(matrix, is_banded=order is not None)
        self._superlu = factors if compiled.limit < 0 else None
        if self._superlu is None:
            self._pivots = factors.U.diagonal()
            self._lower, self._upper = (self._without_diagonal(part) for part in (factors.L, factors.U))
            self._rows, self._columns = (_inverse(each, order) for each in (factors.perm_r, factors.perm_c))

    def solve(self, B: Array, out: Array | None = None, *, transpose: bool = False) -> Array:
        """``inv(M) B``, or ``inv(M') B``."""
        X = block_like(B) if out is None else out
        if self._superlu is not None:
            X[:] = self._superlu.solve(B.astype(float), "T" if transpose else "N")
            return X
        if transpose not in self._sweeps:
            self._sweeps[transpose] = self._both_sweeps(transpose)
        forward, backward = self._sweeps[transpose]
        compiled.kernels.sweep(*forward, B, X)
        compiled.kernels.sweep(*backward, X, X)
        return X

    def _without_diagonal(self, factor: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
        """The negated off-diagonal entries of a triangular factor. The factor's arrays are overwritten."""
        columns = np.repeat(np.arange(factor.shape[1], dtype=np.int32), np.diff(factor.indptr))
        factor.data[factor.indices == columns] = 0
        factor.eliminate_zeros()
        factor.data = np.negative(factor.data, out=factor.data).astype(self._precision, copy=False)
        return factor

    def _both_sweeps(self, transpose: bool) -> tuple[_Sweep, _Sweep]:
        """The forward and the backward substitution.

        Both work in place, in the rows of the final solution.
        """
        ones = np.ones(len(self._pivots))
        if transpose:
            sources, slots = self._columns, self._rows
            first = self._upper.T, 1 / self._pivots
            second = self._lower.T, ones
        else:
            sources, slots = self._rows, self._columns
            first = self._lower.tocsr(), ones
            second = self._upper.tocsr(), 1 / self._pivots

        def sweep(factor: Sparse, scales: Array, sources: Array) -> _Sweep:
            parts = as_indices(factor.indptr), slots[factor.indices], factor.data
            return _Sweep(*parts, scales.astype(self._precision), sources, slots)

        return sweep(*first, sources), _reversed(sweep(*second, slots))


def _reversed(sweep: _Sweep) -> _Sweep:
    """The rows from the last to the first. Each row's entries are reversed too.

    So the unknown that was found last is needed last, and the processor has least to wait for.
    """
    starts, *others = (np.ascontiguousarray(part[::-1]) for part in sweep)
    return _Sweep(starts[0] - starts, *others)


def _inverse(permutation: Array, order: Array | None) -> Array:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation)) if order is None else order
    return inverse
