"""The free entries of a sparse gain."""

from typing import cast

import numpy as np
import scipy.sparse

from ...caching import lazy
from ...checks import Array, MatrixLike, Sparse
from ...errors import InputError
from ...linalg.sparse.lanes import as_indices
from ...systems.network import Network
from ...systems.weights import as_sparse, product_size, require_sparse_product
from ..structure import Structure, StructureLike, space_of
from ..subspace import Subspace

#: A dense mask is read so many entries at a time.
ENTRIES_AT_ONCE = 1_000_000
_SPARSER = "give a sparse mask with a few entries in each row, such as that of neighbours(graph)"


class SparseMask:
    """It turns a gain into the row of its free entries, row after row, and back."""

    def __init__(self, pattern: Sparse, fixed: Sparse | None = None) -> None:
        self.shape = pattern.shape
        self.dimension = pattern.nnz
        self._starts = as_indices(pattern.indptr)
        self._fixed = fixed
        self.widths = np.diff(self._starts)
        #: The row and the column of each free entry.
        self.positions = (
            as_indices(np.repeat(np.arange(self.shape[0]), self.widths)),
            as_indices(pattern.indices),
        )

    def __repr__(self) -> str:
        return f"Structure(shape={self.shape}, dimension={self.dimension})"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "rows"}

    @lazy
    def rows(self) -> Structure:
        """The structure of the rows."""
        return Structure(Subspace((1, self.dimension)))

    def matrix(self, row: Array) -> Sparse:
        """The direction with these entries. It has arrays of its own, as SciPy changes them in place."""
        parts = row.ravel(), self.positions[1], self._starts
        return scipy.sparse.csr_array(parts, shape=self.shape, copy=True)

    def gain(self, row: Array) -> Sparse:
        """The gain with these free entries."""
        return self.matrix(row) if self._fixed is None else self.matrix(row) + self._fixed

    def entries(self, name: str, value: MatrixLike) -> Array:
        """The row of a matrix's entries on the mask."""
        if isinstance(value, scipy.sparse.csr_array) and value.shape == self.shape and value.dtype == float:
            if np.array_equal(value.indptr, self._starts) and np.array_equal(
                value.indices, self.positions[1]
            ):
                return value.data[None]
            matrix = value
        else:
            matrix = as_sparse(name, value, *self.shape)
        return np.asarray(matrix[self.positions]).reshape(1, -1) if self.dimension else np.zeros((1, 0))

    def bound(self, side: MatrixLike | None) -> MatrixLike | None:
        """A bound on the rows, from a number, None, or a matrix of which the entries on the mask count."""
        if scipy.sparse.issparse(side):
            return self.entries("a bound", scipy.sparse.csr_array(side, dtype=float))
        values = np.asarray(side)
        return values[self.positions][None] if values.shape == self.shape else side

    def checked(self, name: str, value: MatrixLike) -> Array:
        """The row of a gain, which must have no other entries."""
        K = as_sparse(name, getattr(value, "gain", value), *self.shape)
        row = self.entries(name, K)
        beside = (K - self.gain(row)).tocoo()
        if beside.count_nonzero():
            k = abs(beside.data).argmax()
            raise InputError(
                f"{name} is off the structure: its entry ({beside.row[k]}, {beside.col[k]}) is not free"
            )
        return row.copy()


def as_mask(structure: StructureLike | None, network: Network) -> SparseMask:
    """The checked mask, if the loop and the metric that it gives are sparse enough."""
    m = network.B.shape[1]
    p = network.C.shape[0]
    fixed = None
    if isinstance(structure, SparseMask):
        return structure
    if structure is None:
        require_sparse_product(
            f"a full {m} by {p} gain's metric",
            m * p**2.0,
            f"{_SPARSER}. With few inputs, give Q as LowRank(C) and no limits",
        )
        structure = np.ones((m, p))
    elif isinstance(structure, Structure):
        space = space_of(structure)
        if space.block is not None:
            raise InputError("a network's structure must be a mask, with no ties between its entries")
        fixed = scipy.sparse.csr_array(structure.offset) if structure.offset.any() else None
        structure = scipy.sparse.csr_array((np.ones(space.dimension), space.positions), shape=space.shape)
    elif isinstance(structure, np.ndarray) and structure.shape == (m, p) and structure.dtype.kind in "biuf":
        structure = _sparse_rows(structure)
    pattern = as_sparse("structure", cast(MatrixLike, structure), m, p)
    if (pattern.data != 1).any():
        raise InputError("mask has entries other than 0 and 1; expected booleans, true where K is free")

    _require_narrow(np.diff(pattern.indptr))
    advice = "each input should act on a few states, and each measurement read a few"
    require_sparse_product("B K C", product_size(network.B, pattern, network.C), advice)
    state_gain = pattern @ abs(network.C)
    require_sparse_product("C'K'K C", product_size(state_gain.T.tocsr(), state_gain), advice)
    return SparseMask(pattern, fixed)


def _require_narrow(widths: Array) -> None:
    """The metric has a dense block for each row of the mask."""
    name = f"the metric of a mask with rows of {widths.max()} entries or more"
    require_sparse_product(name, np.square(widths, dtype=float).sum(), _SPARSER)


def _sparse_rows(mask: Array) -> Sparse:
    """A dense mask as a sparse one. It is read in parts, so that one that is too full is refused early."""
    count = max(ENTRIES_AT_ONCE // mask.shape[1], 1)
    widths = np.zeros(len(mask), int)
    for first in range(0, len(mask), count):
        widths[first : first + count] = np.count_nonzero(mask[first : first + count], axis=1)
        _require_narrow(widths)
    return scipy.sparse.csr_array(mask)
