"""A linear space of matrices, in orthonormal coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..caching import lazy
from ..checks import Array

#: A bilinear form, as the map from a matrix V to the covector ``U -> form(U, V)``. It takes a stack of V too.
Form = Callable[[Array], Array]
NO_ENTRIES = np.zeros(0, np.intp)


class Subspace:
    """The matrices whose `free` entries are arbitrary and whose `coupled` entries lie in a span.

    Entries are flat indices; all others are zero. `block` has orthonormal columns and one row for
    each coupled entry. It may be scipy.sparse.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        free: Array | None = None,
        coupled: Array = NO_ENTRIES,
        block: Any = None,
    ) -> None:
        self.shape = shape
        self.size = int(np.prod(shape))
        self.free = np.arange(self.size) if free is None else free
        self.coupled = coupled
        self.block = block if len(coupled) else None
        self.dimension = len(self.free) + (0 if self.block is None else block.shape[1])
        self.is_full = len(self.free) == self.size

    def coordinates(self, X: Array) -> Array:
        """The coordinates of the nearest matrix of the space."""
        flat = X.ravel()
        if self.is_full:
            return flat
        if self.block is None:
            return flat[self.free]
        return np.concatenate([flat[self.free], self.block.T @ flat[self.coupled]])

    def matrix(self, x: Array) -> Array:
        """The matrix with these coordinates."""
        if self.is_full:
            return x.reshape(self.shape)
        flat = np.zeros(self.size)
        flat[self.free] = x[: len(self.free)]
        if self.block is not None:
            flat[self.coupled] = self.block @ x[len(self.free) :]
        return flat.reshape(self.shape)

    def project(self, X: Array) -> Array:
        """The nearest matrix of the space."""
        return self.matrix(self.coordinates(X))

    def basis(self) -> Array:
        """The matrices of the unit coordinate vectors, stacked."""
        return np.array([self.matrix(x) for x in np.eye(self.dimension)]).reshape(self.dimension, *self.shape)

    def stacked(self, X: Array) -> Array:
        """`coordinates` of each matrix of a stack, as rows."""
        flat = X.reshape(len(X), self.size)
        if self.block is None:
            return flat if self.is_full else flat[:, self.free]
        return np.hstack([flat[:, self.free], flat[:, self.coupled] @ self.block])

    def matrix_of(self, form: Form) -> Array:
        """A form's matrix in our coordinates."""
        return self.stacked(form(self.basis()))

    @lazy
    def hole(self) -> tuple[Array, Array] | None:
        """The rows and the columns of the entries that are not free, if those fill a rectangle."""
        fixed = self.matrix(np.ones(self.dimension)) == 0
        rows = np.flatnonzero(fixed.any(axis=1))
        columns = np.flatnonzero(fixed.any(axis=0))
        inner = len(rows) < self.shape[0] and len(columns) < self.shape[1]
        if self.block is None and inner and fixed.sum() == len(rows) * len(columns):
            return (rows, columns)
        return None

    @lazy
    def positions(self) -> tuple[Array, Array]:
        """The row and the column of each free entry."""
        return np.divmod(self.free, self.shape[1])

    @lazy
    def pairs(self) -> tuple[Array, Array, Array]:
        """For each two free entries: flat indices of their rows and columns, and if they share a row."""
        rows, columns = self.positions
        return (
            rows[:, None] * self.shape[0] + rows,
            columns[:, None] * self.shape[1] + columns,
            rows[:, None] == rows,
        )

    @lazy
    def rows(self) -> list[tuple[Array, Array, Array]]:
        """For each distinct pattern of a row: its columns, the rows that have it, and their coordinates."""
        rows, columns = self.positions
        ends = np.searchsorted(rows, np.arange(self.shape[0] + 1))
        groups: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(np.diff(ends)).tolist():
            groups.setdefault(columns[ends[row] : ends[row + 1]].tobytes(), []).append(row)
        patterns = [(np.frombuffer(key, columns.dtype), np.array(members)) for key, members in groups.items()]
        return [(J, members, ends[members] + np.arange(len(J))[:, None]) for J, members in patterns]

    @lazy
    def widest_row(self) -> int:
        """The most free entries in one row."""
        return int(np.bincount(self.positions[0]).max(initial=0))

    @lazy
    def band(self) -> tuple[Array, Array]:
        """The row blocks ``W[J, J]`` in LAPACK's lower band storage: flat indices into W, and which count."""
        rows, columns = self.positions
        later = np.arange(len(rows))[:, None] + np.arange(self.widest_row)
        inside = later < len(rows)
        later[~inside] = 0
        return columns[later] * self.shape[1] + columns[:, None], inside & (rows[later] == rows[:, None])

    @lazy
    def entries(self) -> Array:
        """The flat indices of the entries that can change: the free ones, then the coupled."""
        return np.concatenate([self.free, self.coupled])

    @lazy
    def spread(self) -> Array | None:
        """The matrix from coordinates to `entries`; None if they are the same."""
        if self.block is None:
            return None
        return self.basis().reshape(self.dimension, -1)[:, self.entries].T


def span(shape: tuple[int, ...], vectors: Array, entries: Array, free: Array = NO_ENTRIES) -> Subspace:
    """The space of orthonormal `vectors` on `entries`, and of `free`. It keeps plain entries plain."""
    weight = (vectors**2).sum(axis=1)
    plain = weight > 1 - 1e-14
    used = weight > 1e-28
    if plain.any() and np.count_nonzero(used & ~plain):
        left, sizes, _ = np.linalg.svd(vectors[used & ~plain], full_matrices=False)
        if abs(sizes * (1 - sizes)).max() > 1e-13:  # nearly plain is not plain
            plain[:] = False
    if plain.any() and (used & ~plain).any():
        block = left[:, sizes > 0.5]
    else:
        block = vectors[used & ~plain]
    return Subspace(shape, np.union1d(free, entries[plain]), entries[used & ~plain], block)
