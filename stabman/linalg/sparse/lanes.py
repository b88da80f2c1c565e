"""Sparse matrices times blocks of probes.

A block is an array with `LANES` columns, in single or double precision. The probes are its fast axis, so a
matrix is read once for all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ...caching import lazy
from ...checks import Array, Sparse
from .. import compiled

#: The number of probes in a block. Each takes one SIMD lane, and the compiled kernels fix the same number.
LANES = 16
#: The bytes of a line of the processor's cache.
CACHE_LINE = 64

Precision: TypeAlias = type[np.float32] | type[np.float64]


class LaneMatrix:
    """A sparse matrix in one precision."""

    def __init__(self, matrix: Sparse, precision: Precision) -> None:
        matrix = scipy.sparse.csr_array(matrix)
        self._precision = precision
        self._parts = as_indices(matrix.indptr), as_indices(matrix.indices), matrix.data.astype(precision)
        self._matrix = scipy.sparse.csr_array(self._parts[::-1], shape=matrix.shape)

    @lazy
    def T(self) -> "LaneMatrix":
        """The transpose."""
        return LaneMatrix(self._matrix.T, self._precision)

    def times(self, X: Array, base: Array | None = None, out: Array | None = None) -> Array:
        """``base + M X``. `out` may be `base`, and must not be X."""
        if out is None:
            out = empty_block(self._matrix.shape[0], self._precision)
        if compiled.limit >= 0:
            compiled.kernels.add_product(*self._parts, X, base, out)
        else:
            out[:] = self._matrix @ X if base is None else base + self._matrix @ X
        return out

    def forms(self, X: Array) -> Array:
        """``x' M x`` for each probe."""
        if compiled.limit >= 0:
            return compiled.kernels.quadratic_forms(*self._parts, X)
        return (X * (self._matrix @ X)).sum(axis=0, dtype=float)


def add_inner_products(pairs: tuple[Array, Array], U: Array, V: Array, weight: float, out: Array) -> None:
    """Add some entries of ``weight U V'`` to `out`. `pairs` has their rows and their columns."""
    if compiled.limit >= 0:
        compiled.kernels.add_inner_products(*pairs, U, V, weight, out)
        return
    left, right = pairs
    for first in range(0, len(left), len(U)):  # a part at a time, so that no copy is larger than a block
        part = slice(first, first + len(U))
        out[part] += weight * np.einsum("kl,kl->k", U[left[part]], V[right[part]])


def block_solver(blocks: Array, min_pivot: float) -> Callable[[Array], Array]:
    """The solver for a stack of small definite matrices, with a row for each. It overwrites its arguments."""
    if compiled.limit < 0:
        return partial(np.einsum, "rij,rj->ri", np.linalg.inv(blocks))
    compiled.kernels.factor_blocks(blocks, min_pivot)

    def solve(X: Array) -> Array:
        compiled.kernels.solve_blocks(blocks, X)
        return X

    return solve


def empty_block(rows: int, precision: DTypeLike) -> Array:
    """An uninitialized block. It is aligned to the cache lines, as each row would otherwise span two."""
    size = rows * LANES * np.dtype(precision).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(precision).reshape(rows, LANES)


def lane_blocks(B: Array) -> list[Array]:
    """The columns in blocks of `LANES`, the last padded with zeros."""
    padded = np.pad(B, ((0, 0), (0, -B.shape[1] % LANES)))
    return [np.ascontiguousarray(block) for block in np.hsplit(padded, padded.shape[1] // LANES)]


def block_like(X: Array) -> Array:
    """An uninitialized block with the rows and the precision of X."""
    return empty_block(len(X), X.dtype)


def as_indices(indices: Array) -> Array:
    """The indices as a contiguous array of 32-bit integers, which the kernels need."""
    return np.ascontiguousarray(indices, np.int32)


def squared_norm(X: Array) -> float:
    """The squared Frobenius norm of a block; inf if it overflows."""
    return float(np.vdot(X, X))
