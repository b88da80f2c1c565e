"""The metric ``trace(U' V W)`` on a sparse mask: for each row of the gain, the block of W on its columns."""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.sparse.lanes import as_indices
from ..gram import Solver
from .mask import SparseMask

#: The shares of its own diagonal, and of a typical one, that keep a block invertible.
DAMPING = 1e-6
FLOOR = 1e-12


class _Group(NamedTuple):
    """The rows of one width: their numbers, their coordinates, and where their blocks lie among the pairs."""

    rows: Array
    coordinates: Array
    places: Array


class BlockLayout:
    """`pairs` has the row and the column of each entry of W that a block needs, once."""

    def __init__(self, mask: SparseMask) -> None:
        columns = mask.positions[1].astype(np.int64)
        starts = np.cumsum(mask.widths) - mask.widths
        p = mask.shape[1]
        widths = np.unique(mask.widths[mask.widths > 0]).tolist()
        members = [np.flatnonzero(mask.widths == width) for width in widths]
        coordinates = [
            starts[rows, None] + np.arange(width) for rows, width in zip(members, widths, strict=True)
        ]

        keys = [np.zeros(0, np.int64)]
        for own in coordinates:
            first, second = np.triu_indices(own.shape[1])
            keys.append((columns[own[:, first]] * p + columns[own[:, second]]).ravel())
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.pairs = as_indices(distinct // p), as_indices(distinct % p)

        self.groups = []
        ends = np.cumsum([len(each) for each in keys])
        for rows, own, first, last in zip(members, coordinates, ends, ends[1:], strict=False):
            width = own.shape[1]
            square = np.zeros((width, width), int)
            square[np.triu_indices(width)] = np.arange(width * (width + 1) // 2)
            triangles = as_indices(places[first:last]).reshape(len(rows), -1)
            self.groups.append(_Group(rows, as_indices(own), triangles[:, np.maximum(square, square.T)]))


class RowBlocks:
    """`moments` are the entries of W at the layout's pairs. `weights` has a factor for each row."""

    def __init__(self, layout: BlockLayout, moments: Array, weights: Array) -> None:
        self._groups = layout.groups
        self._weights = weights
        on_diagonal = layout.pairs[0] == layout.pairs[1]
        typical = moments[on_diagonal].mean() if len(moments) else 0.0
        self._moments = np.where(on_diagonal, (1 + DAMPING) * moments + FLOOR * (typical or 1.0), moments)

    def _blocks(self, group: _Group) -> Array:
        blocks = self._moments[group.places]
        blocks *= self._weights[group.rows, None, None]
        return blocks

    def times(self, x: Array) -> Array:
        """The covector of some coordinates."""
        return self._applied([self._blocks(group) for group in self._groups], x)

    def solver(self, free: Array | None = None) -> Solver:
        """The inverse of `times`, on all coordinates or on those with these indices."""
        size = sum(group.coordinates.size for group in self._groups)
        is_free = np.ones(size, bool) if free is None else np.isin(np.arange(size), free)
        inverses = []
        for group in self._groups:
            blocks = self._blocks(group)
            if free is not None:
                own = is_free[group.coordinates]
                blocks = np.where(own[:, :, None] & own[:, None], blocks, np.eye(own.shape[1]))
            inverses.append(np.linalg.inv(blocks))

        def solve(covector: Array) -> Array:
            whole = np.zeros(size)
            whole[is_free] = covector
            return self._applied(inverses, whole)[is_free]

        return solve

    def _applied(self, blocks: list[Array], x: Array) -> Array:
        result = np.empty_like(x)
        for group, own in zip(self._groups, blocks, strict=True):
            result[group.coordinates] = np.einsum("rij,rj->ri", own, x[group.coordinates])
        return result
