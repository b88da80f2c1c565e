"""The metric ``trace(U' V W)`` on a sparse mask: for each row of the gain, the block of W on its columns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...checks import Array, Sparse
from ...linalg.sparse.factors import sparse_lu
from ...linalg.sparse.lanes import as_indices, block_solver
from ..gram import Solver
from .mask import SparseMask

#: The fraction of its own diagonal that is added to a block, to keep it invertible.
DAMPING = 1e-6
#: The fraction of the mean diagonal entry that is added too, for a block that is zero.
FLOOR = 1e-12
#: The block of a row with more entries than this is cut into pieces, as a few probes cannot estimate it.
HUB_WIDTH = 32
#: The number of entries in each such piece.
PIECE_WIDTH = 8


class _Group(NamedTuple):
    """The rows of one width: their numbers, their coordinates, and where their blocks lie among the pairs."""

    rows: Array
    coordinates: Array
    places: Array


class BlockLayout:
    """Where the metric's blocks lie in W. The attribute `pairs` lists each needed entry of W once."""

    def __init__(self, mask: SparseMask, *, splits_hubs: bool = False) -> None:
        """With `splits_hubs`, a wide row has several small blocks. That is only a model of the metric."""
        self.mask = mask
        columns = mask.positions[1].astype(np.int64)
        row_starts = (np.cumsum(mask.widths) - mask.widths)[mask.positions[0]]
        in_hub = splits_hubs & (mask.widths > HUB_WIDTH)[mask.positions[0]]
        offsets = np.arange(mask.count) - row_starts
        starts = np.flatnonzero((offsets == 0) | (in_hub & (offsets % PIECE_WIDTH == 0)))
        lengths = np.diff(starts, append=mask.count)
        p = mask.shape[1]
        widths = np.unique(lengths).tolist()
        members = [np.flatnonzero(lengths == width) for width in widths]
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
            self.groups.append(
                _Group(
                    mask.positions[0][starts[rows]],
                    as_indices(own),
                    as_indices(triangles[:, np.maximum(square, square.T)]),
                )
            )


class RowBlocks:
    """The metric's blocks, from the entries `moments` of W at the layout's pairs.

    Row i is scaled by ``weights[i]``.
    """

    def __init__(self, layout: BlockLayout, moments: Array, weights: Array, damping: float = DAMPING) -> None:
        self._groups = layout.groups
        self._mask = layout.mask
        self._weights = weights
        on_diagonal = layout.pairs[0] == layout.pairs[1]
        typical = moments[on_diagonal].mean() if len(moments) else 0.0
        self._moments = np.where(on_diagonal, (1 + damping) * moments + FLOOR * (typical or 1.0), moments)

    def _blocks(self, group: _Group) -> Array:
        blocks = self._moments[group.places]
        blocks *= self._weights[group.rows, None, None]
        return blocks

    def times(self, x: Array) -> Array:
        """The covector of some coordinates."""
        entries = x if self._mask.basis is None else self._mask.basis @ x
        return self._mask.parameters(self._applied([self._blocks(group) for group in self._groups], entries))

    def solver(self, free: Array | None = None) -> Solver:
        """The inverse of `times`, on all coordinates or on those with these indices."""
        if self._mask.basis is not None:
            return self._tied_solver(self._mask.basis if free is None else self._mask.basis[:, free])
        size = sum(group.coordinates.size for group in self._groups)
        is_free = np.ones(size, bool) if free is None else np.isin(np.arange(size), free)
        chosen = slice(None) if free is None else is_free
        solvers = []
        for group in self._groups:
            blocks = self._blocks(group)
            if free is not None:
                own = is_free[group.coordinates]
                blocks = np.where(own[:, :, None] & own[:, None], blocks, np.eye(own.shape[1]))
            solvers.append(block_solver(blocks, DAMPING))

        def solve(covector: Array) -> Array:
            whole = np.zeros(size)
            whole[chosen] = covector
            for group, own in zip(self._groups, solvers, strict=True):
                whole[group.coordinates] = own(whole[group.coordinates])
            return whole[chosen]

        return solve

    def _tied_solver(self, basis: Sparse) -> Solver:
        gram = scipy.sparse.csr_array((basis.shape[1],) * 2)
        for group in self._groups:
            blocks = self._blocks(group)
            diagonal = scipy.sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
            own = basis[group.coordinates.ravel()]
            gram += own.T @ (diagonal.tocsr() @ own)
        return sparse_lu(gram).solve if basis.shape[1] else np.asarray

    def _applied(self, blocks: list[Array], x: Array) -> Array:
        result = np.empty_like(x)
        for group, own in zip(self._groups, blocks, strict=True):
            result[group.coordinates] = np.einsum("rij,rj->ri", own, x[group.coordinates])
        return result
