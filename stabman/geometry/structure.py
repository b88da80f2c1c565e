"""Affine sets of gains."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from ..checks import MAX_ENTRIES, Array, MatrixLike, Sparse, as_array, as_count, as_matrix, as_shaped, frozen
from ..errors import InputError
from ..linalg.dense import norm
from ..systems.weights import as_sparse
from .subspace import NO_ENTRIES, Subspace, span

#: A gain this far from a structure, relative to its size, is on it.
TOLERANCE = 1e-9
#: Sparse matrices of more entries than this, zeros included, stay sparse in a structure.
LARGEST_DENSE = 10_000_000


class Structure:
    """The gains that a controller may use: an offset plus a linear space.

    Build one with `from_mask`, `block_diagonal`, `tied`, `from_basis` or `from_equations`.

    Attributes
    ----------
    shape : tuple
        The shape of the gains.
    dimension : int
        The number of free parameters.
    offset : ndarray
        The structure's gain of least Frobenius norm.

    See Also
    --------
    neighbours, design_lqr

    Examples
    --------
    >>> stabman.Structure.block_diagonal([(1, 2), (1, 1)]).project(np.ones((2, 3)))
    array([[1., 1., 0.],
           [0., 0., 1.]])
    """

    def __init__(self, space: Subspace, offset: Array | None = None, basis: Array | None = None) -> None:
        if not isinstance(space, Subspace):
            raise InputError(
                "build a Structure with from_mask, block_diagonal, tied, from_basis or from_equations"
            )
        self._space = space
        self._basis = basis
        self.shape = space.shape
        self.dimension = space.dimension
        if offset is not None:
            self.offset = frozen(offset - space.project(offset))
        else:  # a network's gain has too many entries to be stored
            self.offset = (
                frozen(np.zeros(space.shape))
                if space.size <= LARGEST_DENSE
                else np.broadcast_to(0.0, space.shape)
            )

    @classmethod
    def from_mask(cls, mask: MatrixLike, fixed: MatrixLike | None = None) -> Structure:
        """Make the structure of the gains that are free where a mask is true.

        Parameters
        ----------
        mask : array_like of bool
            The free entries. It may be a sparse matrix.
        fixed : array_like, optional
            The values of the other entries; zero by default.

        Returns
        -------
        Structure
            The gains with this pattern.
        """
        if math.prod(getattr(mask, "shape", ())) > MAX_ENTRIES:
            raise InputError("this mask is too large to be made dense; give it to structure= as it is")
        values = as_matrix("mask", mask)
        if not ((values == 0) | (values == 1)).all():
            raise InputError("mask has entries other than 0 and 1; expected booleans, true where K is free")
        offset = None if fixed is None else as_matrix("fixed", fixed, *values.shape)
        return cls(Subspace(values.shape, np.flatnonzero(values)), offset)

    @classmethod
    def block_diagonal(cls, block_shapes: Sequence[tuple[int, int]]) -> Structure:
        """Make the structure of decentralized control, with free blocks along the diagonal.

        Parameters
        ----------
        block_shapes : list of (int, int)
            The numbers of inputs and of measurements of each block.

        Returns
        -------
        Structure
            The block-diagonal gains.
        """
        try:
            shapes = [
                (as_count("a block's rows", m), as_count("a block's columns", p)) for m, p in block_shapes
            ]
        except (TypeError, ValueError) as error:
            raise InputError(f"block_shapes must be a list of (rows, columns) pairs: {error}") from None
        if not shapes:
            raise InputError("block_shapes is empty; expected at least one (rows, columns) pair")
        return cls.from_mask(scipy.linalg.block_diag(*map(np.ones, shapes)))

    @classmethod
    def tied(cls, labels: MatrixLike) -> Structure:
        """Make the structure of the gains in which entries with the same label are equal.

        Parameters
        ----------
        labels : array_like of int
            A label for each entry of the gain. Entries with the label 0 are zero. Sparse labels serve a
            network of any size.

        Returns
        -------
        Structure
            The gains with one free number for each label.
        """
        named = as_sparse("labels", labels)
        if (named.data != named.data.round()).any():
            raise InputError("labels has fractional entries; expected integers")
        entries = _flat_indices(named)
        _, group, counts = np.unique(named.data, return_inverse=True, return_counts=True)
        block = scipy.sparse.csr_array(
            (counts[group] ** -0.5, (np.arange(len(entries)), group)), shape=(len(entries), len(counts))
        )
        small = block.shape[0] * block.shape[1] < 10_000
        return _Tied(Subspace(named.shape, entries[:0], entries, block.toarray() if small else block))

    @classmethod
    def from_basis(cls, basis: MatrixLike, offset: MatrixLike | None = None) -> Structure:
        """Make the structure of the gains ``offset + sum(c[i] * basis[i])``, for any numbers c.

        Parameters
        ----------
        basis : list of array_like
            Matrices of the gain's shape, which may be linearly dependent. A list of sparse matrices serves a
            network of any size.
        offset : array_like, optional
            A fixed part of the gain; zero by default.

        Returns
        -------
        Structure
            The affine set of these gains.
        """
        if isinstance(basis, list | tuple) and any(map(scipy.sparse.issparse, basis)):
            first = as_sparse("basis[0]", basis[0])
            matrices = [as_sparse(f"basis[{k}]", each, *first.shape) for k, each in enumerate(basis)]
            if len(matrices) * math.prod(first.shape) > LARGEST_DENSE:
                space = _sparse_span(matrices)
                return cls(space, None if offset is None else as_matrix("offset", offset, *first.shape))
            basis = [each.toarray() for each in matrices]
        basis = _stack("basis", basis)
        shape = basis.shape[1:]
        rows = basis.reshape(len(basis), basis.shape[1] * basis.shape[2])
        entries = np.flatnonzero(rows.any(axis=0))
        space = span(shape, scipy.linalg.orth(_unit_rows(rows[:, entries])[0].T), entries)
        offset = None if offset is None else as_matrix("offset", offset, *shape)
        return cls(space, offset, frozen(basis) if space.dimension == len(basis) else None)

    @classmethod
    def from_equations(cls, coefficients: MatrixLike, values: MatrixLike) -> Structure:
        """Make the structure of the gains with ``sum(coefficients[i] * K) == values[i]`` for each i.

        Parameters
        ----------
        coefficients : list of array_like
            One matrix of the gain's shape for each equation.
        values : array_like
            The right-hand sides.

        Returns
        -------
        Structure
            The affine set of the solutions.
        """
        coefficients = _stack("coefficients", coefficients)
        values = as_array("values", values).ravel()
        if len(values) != len(coefficients):
            raise InputError(
                f"values has {len(values)} entries; expected {len(coefficients)}, one for each equation"
            )
        structure = with_equations(cls(Subspace(coefficients.shape[1:])), coefficients, values)
        if structure is None:
            raise InputError(
                "the equations contradict each other: no gain satisfies them all; "
                "remove one of those that conflict"
            )
        return structure

    @property
    def basis(self) -> Array:
        """The free directions, of shape ``(dimension, m, p)``.

        They are the free entries row by row for a mask, the labels in rising order for ties, the
        given matrices for an independent basis, and otherwise orthonormal.
        """
        return self._space.basis() if self._basis is None else self._basis

    def project(self, K: MatrixLike) -> Array:
        """The structure's gain nearest to K in the Frobenius norm."""
        return self.offset + self._space.project(as_shaped("K", K, self.shape))

    def contains(self, K: MatrixLike) -> bool:
        """Whether K has this structure, to rounding."""
        return lies_on(self, as_shaped("K", K, self.shape))

    def __repr__(self) -> str:
        return f"Structure(shape={self.shape}, dimension={self.dimension})"


#: A `Structure`, or a mask that is true where the gain is free.
StructureLike: TypeAlias = Structure | MatrixLike


class _Tied(Structure):
    @property
    def basis(self) -> Array:
        return np.sign(self._space.basis())


def as_structure(structure: StructureLike | None, shape: tuple[int, int]) -> Structure:
    """A `Structure` of this shape, from one, from a mask, or from None for no constraint."""
    if structure is None:
        return Structure(Subspace(shape))
    if not isinstance(structure, Structure):
        structure = Structure.from_mask(as_matrix("structure", structure, *shape))
    if structure.shape != shape:
        raise InputError(f"structure has shape {structure.shape}; expected {shape}, the shape of the gain")
    return structure


def space_of(structure: Structure) -> Subspace:
    """The structure's directions, in orthonormal coordinates."""
    return vars(structure)["_space"]


def lies_on(structure: Structure, K: Array) -> bool:
    """Whether a checked array is on the structure, to rounding."""
    return space_of(structure).is_full or norm(
        K - structure.offset - space_of(structure).project(K)
    ) <= TOLERANCE * norm(K)


def gain_on(structure: Structure, name: str, K: MatrixLike) -> Array:
    """A checked copy of K, on the structure: projected, unless it is there to rounding already."""
    K = as_shaped(name, K, structure.shape)
    nearest = structure.offset + space_of(structure).project(K)
    if not lies_on(structure, K):
        entry = tuple(map(int, np.unravel_index(abs(K - nearest).argmax(), structure.shape)))
        raise InputError(
            f"{name} is off the structure: its entry {entry} is {K[entry]:.6g}, where the nearest "
            "gain on the "
            f"structure has {nearest[entry]:.6g}. structure.project gives that gain"
        )
    # Next to the stability boundary even rounding matters, and a run must be able to go on from its end.
    settled = space_of(structure).block is not None and norm(K - nearest) <= 1e-14 * norm(K)
    return K.copy() if settled else nearest


def with_zeros(structure: Structure, mask: Array) -> Structure | None:
    """The structure's gains that are zero on the mask; None if there is none."""
    entries = np.flatnonzero(mask)
    if space_of(structure).block is None:
        space = Subspace(structure.shape, np.setdiff1d(space_of(structure).free, entries))
        return None if structure.offset[mask].any() else Structure(space, structure.offset)
    units = np.zeros((len(entries), mask.size))
    units[np.arange(len(entries)), entries] = 1
    narrowed = with_equations(structure, units, np.zeros(len(entries)))
    if narrowed is None:
        return None
    return Structure(space_of(narrowed), np.where(mask, 0.0, narrowed.offset))


def with_equations(structure: Structure, coefficients: Array, values: Array) -> Structure | None:
    """The structure's gains that satisfy these equations as well; None if there is none."""
    space = space_of(structure)
    flat, sizes = _unit_rows(coefficients.reshape(len(coefficients), space.size))
    right = values / sizes - flat @ structure.offset.ravel()
    touched = flat[:, space.free].any(axis=0)
    entries = np.concatenate([space.free[touched], space.coupled])
    if space.block is None:
        block = np.zeros((0, 0))
    else:
        block = scipy.sparse.csr_array(space.block).toarray()
    vectors = scipy.linalg.block_diag(np.eye(touched.sum()), block)
    U, singular, Vt = np.linalg.svd(flat[:, entries] @ vectors)
    rank = int((singular > 1e-12).sum())
    if norm(U[:, rank:].T @ right) > TOLERANCE * (norm(values / sizes) + norm(structure.offset)):
        return None
    offset = structure.offset.copy()
    offset.flat[entries] += vectors @ (Vt[:rank].T @ (U[:, :rank].T @ right / singular[:rank]))
    return Structure(span(space.shape, vectors @ Vt[rank:].T, entries, space.free[~touched]), offset)


def transposed(structure: Structure) -> Structure:
    """The structure of the transposed gains."""
    space = space_of(structure)
    m, p = structure.shape

    def moved(entries: Array) -> Array:
        return entries % p * m + entries // p

    flipped = Subspace((p, m), np.sort(moved(space.free)), moved(space.coupled), space.block)
    return Structure(flipped, structure.offset.T if has_offset(structure) else None)


def has_offset(structure: Structure) -> bool:
    """Whether the structure fixes an entry at another value than zero."""
    return any(structure.offset.strides) and bool(structure.offset.any())


def _flat_indices(matrix: Sparse) -> Array:
    rows, columns = matrix.tocoo().coords
    return rows.astype(np.int64) * matrix.shape[1] + columns


def _sparse_span(matrices: Sequence[Sparse]) -> Subspace:
    """The span of sparse matrices. Its basis stays sparse where they share no entries."""
    entries, places = np.unique(np.concatenate(list(map(_flat_indices, matrices))), return_inverse=True)
    values = np.concatenate([each.data / (norm(each.data) or 1.0) for each in matrices])
    owners = np.repeat(np.arange(len(matrices)), [each.nnz for each in matrices])
    block = scipy.sparse.csr_array((values, (places, owners)), shape=(len(entries), len(matrices)))
    block = block[:, np.unique(owners)]
    if len(entries) < len(values):
        block = scipy.linalg.orth(as_matrix("the matrix of the basis's entries", block))
    return Subspace(matrices[0].shape, NO_ENTRIES, entries, block)


def _stack(name: str, matrices: MatrixLike) -> Array:
    array = as_array(name, matrices)
    if array.ndim not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}; expected (count, m, p), a list of matrices like K")
    return array if array.ndim == 3 else array[None]


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    sizes = np.linalg.norm(rows, axis=1)
    sizes[sizes == 0] = 1
    return rows / sizes[:, None], sizes
