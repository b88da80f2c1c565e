"""The free entries of a sparse gain."""

from typing import cast

import numpy as np
import scipy.linalg
import scipy.sparse

from ...caching import lazy
from ...checks import Array, MatrixLike, Sparse, as_array, shape_error
from ...errors import InputError, Unsuited
from ...linalg.dense import norm
from ...linalg.sparse.lanes import as_indices
from ...systems.network import Network
from ...systems.weights import as_sparse, product_size, require_sparse_product
from ..structure import TOLERANCE, Structure, StructureLike, has_offset, space_of
from ..subspace import Subspace

#: An entry of a computed eigenvector is zero below this fraction of the largest.
ROUNDING = 1e-9
#: The number of entries of a dense mask that are read at a time.
ENTRIES_AT_ONCE = 1_000_000
_SPARSER = "give a sparse mask with a few entries in each row, such as that of neighbours(graph)"


class SparseMask:
    """The structure of a sparse gain, which converts between a gain and the row of its parameters.

    The parameters are the free entries, row after row. With ties, `basis` has orthonormal columns that take
    them to those entries.
    """

    def __init__(self, pattern: Sparse, fixed: Sparse | None = None, basis: Sparse | None = None) -> None:
        self.shape = pattern.shape
        self.count = pattern.nnz
        self.dimension = self.count if basis is None else basis.shape[1]
        self.basis = basis
        self._starts = as_indices(pattern.indptr)
        self._fixed = fixed
        self.widths = np.diff(self._starts)
        #: The row and the column of each entry that can change.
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
        """The unconstrained structure of a row of parameters, on which the optimizers work."""
        return Structure(Subspace((1, self.dimension)))

    def with_entries(self, entries: Array) -> Sparse:
        """The matrix with these entries. It has arrays of its own, as SciPy changes them in place."""
        parts = entries, self.positions[1], self._starts
        return scipy.sparse.csr_array(parts, shape=self.shape, copy=True)

    def pattern(self) -> Sparse:
        """Ones at the entries that are not always zero."""
        ones = self.with_entries(np.ones(self.count))
        return ones if self._fixed is None else (ones + abs(self._fixed)).sign()

    def matrix(self, row: Array) -> Sparse:
        """The direction with these parameters."""
        return self.with_entries(row.ravel() if self.basis is None else self.basis @ row.ravel())

    def gain(self, row: Array) -> Sparse:
        """The gain with these parameters."""
        return self.matrix(row) if self._fixed is None else self.matrix(row) + self._fixed

    def parameters(self, entries: Array) -> Array:
        """The parameters that come nearest to some entries. That is also a gradient in the parameters."""
        return entries if self.basis is None else self.basis.T @ entries

    def row(self, name: str, value: MatrixLike) -> Array:
        """The row of the direction that is nearest to a matrix."""
        return self.parameters(self.entries(name, value))[None]

    def entries(self, name: str, value: MatrixLike) -> Array:
        """A matrix's entries on the mask."""
        if isinstance(value, scipy.sparse.csr_array) and value.shape == self.shape and value.dtype == float:
            if np.array_equal(value.indptr, self._starts) and np.array_equal(
                value.indices, self.positions[1]
            ):
                return value.data
            matrix = value
        else:
            matrix = as_sparse(name, value, *self.shape)
        return np.asarray(matrix[self.positions]).ravel() if self.count else np.zeros(0)

    def bounds(
        self, low: MatrixLike | None, high: MatrixLike | None
    ) -> tuple[MatrixLike | None, MatrixLike | None]:
        """Bounds on the rows. Each side is a number, None, or a matrix whose entries on the mask count."""
        low, high = self._bound(low), self._bound(high)
        if self.basis is None:
            return low, high
        if (np.diff(self.basis.indptr) != 1).any():
            raise Unsuited(
                "a network's bounds need a structure whose entries each have one parameter; "
                "give a mask or Structure.tied, or use method='dense'"
            )
        ends = []
        for name, side, default in (("low", low, -np.inf), ("high", high, np.inf)):
            values = as_array(f"the {name} bound", default if side is None else side, finite=False)
            if values.size not in (1, self.count):
                raise shape_error(f"the {name} bound", values.shape, *self.shape)
            ends.append(values.ravel() / self.basis.data)
        lower, upper = np.where(self.basis.data > 0, ends, ends[::-1])
        tightest = np.full((2, 1, self.dimension), -np.inf)
        np.maximum.at(tightest[0, 0], self.basis.indices, lower)
        np.maximum.at(tightest[1, 0], self.basis.indices, -upper)
        return tightest[0], -tightest[1]

    def _bound(self, side: MatrixLike | None) -> MatrixLike | None:
        if scipy.sparse.issparse(side):
            return self.entries("a bound", scipy.sparse.csr_array(side, dtype=float))[None]
        values = np.asarray(side)
        return values[self.positions][None] if values.shape == self.shape else side

    def ignoring(self, measured: Array, driven: Array) -> "SparseMask":
        """The structure of the gains with ``K measured = 0`` and ``driven' K = 0``."""
        if self.basis is not None or self._fixed is not None or (measured.size and driven.size):
            raise Unsuited(
                "the gain must ignore a marginal mode, and for a network that needs a plain mask; "
                "give a mask, or use method='dense'"
            )
        lines, places, vectors = (
            (*self.positions, measured) if measured.size else (*self.positions[::-1], driven)
        )
        vectors = np.where(abs(vectors) > ROUNDING * abs(vectors).max(), vectors, 0.0)
        is_touched = vectors[places].any(axis=1)
        plain = np.flatnonzero(~is_touched)
        touched = np.flatnonzero(is_touched)
        touched = touched[np.argsort(lines[touched], kind="stable")]
        groups = np.split(touched, np.flatnonzero(np.diff(lines[touched])) + 1)
        blocks = [scipy.linalg.null_space(vectors[places[group]].T) for group in groups]
        basis = scipy.sparse.csr_array(scipy.sparse.block_diag([scipy.sparse.eye_array(len(plain)), *blocks]))
        basis = basis[np.argsort(np.append(plain, touched))]
        is_kept = np.diff(basis.indptr) > 0
        pattern = self.with_entries(is_kept.astype(float))
        pattern.eliminate_zeros()
        return SparseMask(pattern, None, None if basis.shape[1] == len(plain) else basis[is_kept])

    def checked(self, name: str, value: MatrixLike) -> Array:
        """The row of a gain, which must have no other entries."""
        K = as_sparse(name, getattr(value, "gain", value), *self.shape)
        row = self.row(name, K)
        beside = (K - self.gain(row)).tocoo()
        if norm(beside.data) > (0.0 if self.basis is None else TOLERANCE * norm(K.data)):
            k = abs(beside.data).argmax()
            raise InputError(
                f"{name} is off the structure: its entry ({beside.row[k]}, {beside.col[k]}) is not free; "
                "set it to zero, or free it in the mask"
            )
        return row.copy()


def as_mask(structure: StructureLike | None, network: Network) -> SparseMask:
    """The checked mask, if the loop and the metric that it gives are sparse enough."""
    m = network.B.shape[1]
    p = network.C.shape[0]
    fixed = basis = None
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
        fixed = scipy.sparse.csr_array(structure.offset) if has_offset(structure) else None
        entries = space.entries
        if space.block is not None:
            parts = [scipy.sparse.eye_array(len(space.free)), space.block]
            basis = scipy.sparse.csr_array(scipy.sparse.block_diag(parts))[np.argsort(entries)]
            basis.eliminate_zeros()
        structure = scipy.sparse.csr_array(
            (np.ones(len(entries)), np.divmod(entries, space.shape[1])), space.shape
        )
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
    return SparseMask(pattern, fixed, basis)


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
