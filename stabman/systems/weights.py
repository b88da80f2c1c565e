"""Weights and covariances that are too large to be dense."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import DTypeLike

from ..checks import (
    WEIGHT_TOLERANCE,
    Array,
    MatrixLike,
    Sparse,
    as_array,
    as_matrix,
    as_weight,
    require_semidefinite,
    shape_error,
)
from ..errors import InputError, Unsuited
from ..linalg.dense import norm, semidefinite_root
from ..linalg.sparse.factors import Singular, sparse_lu
from .matrices import MAX_PORTS, Immutable

#: The maximum number of stored entries of a product of sparse matrices: about 2 GB with its factors.
MAX_PRODUCT = 60_000_000
#: The fraction of its diagonal that lets a semidefinite weight be factored.
FILL = 1e-12
#: A difference of weights may be indefinite by this fraction, which is taken for rounding.
SUM_TOLERANCE = 1e-8
#: A weight on more states than this is not searched for a low rank.
MAX_WEIGHTED_STATES = 2000


class _Summable(Immutable, ABC):
    """A symmetric matrix that is kept in parts. In a sum, a number is that multiple of the identity."""

    shape: tuple[int, int]
    ndim = 2
    # A high priority makes NumPy's numbers and arrays leave the arithmetic to this class.
    __array_priority__ = 100.0

    @abstractmethod
    def _terms(self) -> tuple[Sparse, Sparse, Sparse]:
        """S, F and G of ``S + F'F - G'G``."""

    def toarray(self) -> Array:
        """The dense matrix."""
        S, F, G = (part.toarray() for part in self._terms())
        return S + F.T @ F - G.T @ G

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    def __add__(self, other: MatrixLike) -> WeightSum | Array:
        if isinstance(other, np.ndarray) and other.ndim == 2:
            return self.toarray() + other
        S, F, G = self._terms()
        if not isinstance(other, _Summable):
            return WeightSum(S + _symmetric("a term of the sum", other, self.shape[0]), F, G)
        if other.shape != self.shape:
            raise shape_error("a term of the sum", other.shape, *self.shape)
        theirs = other._terms()
        return WeightSum(S + theirs[0], _stacked(F, theirs[1]), _stacked(G, theirs[2]))

    __radd__ = __add__

    def __mul__(self, factor: float | Array) -> WeightSum | Array:
        if np.ndim(factor):
            return self.toarray() * factor
        number = as_array("the factor of a weight", factor).item()
        S, F, G = self._terms()
        added, removed = (math.sqrt(abs(number)) * each for each in ((F, G) if number >= 0 else (G, F)))
        return WeightSum(number * S, added, removed)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> WeightSum | Array:
        return self * (1 / divisor)

    def __neg__(self) -> WeightSum | Array:
        return self * -1.0

    def __sub__(self, other: MatrixLike) -> WeightSum | Array:
        return cast(WeightSum, -self + other) * -1.0

    def __rsub__(self, other: MatrixLike) -> WeightSum | Array:
        return -self + other


class LowRank(_Summable):
    """The weight or covariance ``C'C``, kept as its factor.

    It can be scaled, and added to or subtracted from a number, a sparse matrix or another `LowRank`. The
    result is a weight too, and is never made dense on a network.

    Parameters
    ----------
    C : array_like or sparse matrix
        The factor, with a column for each state.

    See Also
    --------
    design_lqr

    Examples
    --------
    >>> stabman.LowRank([[1, 2]]).toarray()
    array([[1., 2.],
           [2., 4.]])
    >>> (1 - stabman.LowRank([[1, 1]]) / 2).toarray()  # the deviation from the mean
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """

    factor: Array | Sparse

    def __init__(self, C: MatrixLike) -> None:
        factor = as_sparse("C", C) if scipy.sparse.issparse(C) else as_matrix("C", C)
        vars(self).update(factor=factor, shape=(factor.shape[1],) * 2)

    def _terms(self) -> tuple[Sparse, Sparse, Sparse]:
        """S, F and G of ``S + F'F - G'G``."""
        zero = scipy.sparse.csr_array(self.shape)
        return zero, scipy.sparse.csr_array(self.factor), zero[:0]

    def toarray(self) -> Array:
        """The dense matrix."""
        product = self.factor.T @ self.factor
        return product if isinstance(product, np.ndarray) else product.toarray()

    def __repr__(self) -> str:
        return f"LowRank(size={self.shape[0]}, rank at most {self.factor.shape[0]})"


class WeightSum(_Summable):
    """The weight or covariance ``S + F'F - G'G`` that arithmetic with `LowRank` gives."""

    _parts: tuple[Sparse, Sparse, Sparse]

    def __init__(self, S: Sparse, F: Sparse, G: Sparse) -> None:
        vars(self).update(_parts=(S, F, G), shape=S.shape)

    def _terms(self) -> tuple[Sparse, Sparse, Sparse]:
        return self._parts

    def __repr__(self) -> str:
        S, F, G = self._parts
        return f"WeightSum(size={self.shape[0]}, {S.nnz} entries, rank +{F.shape[0]} -{G.shape[0]})"


class Root(NamedTuple):
    """The semidefinite matrix ``sparse' (I - H diag(removed) H') sparse``. H has orthonormal columns."""

    sparse: Sparse
    H: Array
    removed: Array


class SparseWeight(NamedTuple):
    """The weight ``matrix + thin' diag(signs) thin``, where `thin` is dense and has few rows."""

    matrix: Sparse
    thin: Array
    signs: Array

    @classmethod
    def of(cls, matrix: Sparse) -> SparseWeight:
        """The weight without a dense part."""
        return cls(scipy.sparse.csr_array(matrix), np.zeros((0, matrix.shape[0])), np.zeros(0))

    def diagonal(self) -> Array:
        return self.matrix.diagonal() + self.signs @ self.thin**2

    def times(self, X: Array) -> Array:
        return self.matrix @ X + (self.thin.T * self.signs) @ (self.thin @ X)


def _stacked(*matrices: Sparse) -> Sparse:
    return scipy.sparse.vstack(matrices, "csr")


def as_sparse(name: str, value: MatrixLike, rows: int | None = None, columns: int | None = None) -> Sparse:
    """A new, checked matrix without stored zeros."""
    given = value if scipy.sparse.issparse(value) else as_matrix(name, value, rows, columns)
    matrix = scipy.sparse.csr_array(given, copy=True)
    if matrix.ndim != 2 or rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        raise shape_error(name, matrix.shape, rows, columns)
    matrix.data = as_array(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def product_size(*factors: Sparse) -> float:
    """A bound on the stored entries of a product, without forming it."""
    counts = np.ones(factors[-1].shape[1])
    for factor in reversed(factors):
        pattern = scipy.sparse.csr_array((np.ones(factor.nnz), factor.indices, factor.indptr), factor.shape)
        counts = np.minimum(pattern @ counts, factors[-1].shape[1])
    return float(counts.sum())


def require_sparse_product(name: str, size: float, advice: str) -> None:
    """Refuse a sparse product of `size` entries if it would not fit in memory."""
    if size > MAX_PRODUCT:
        raise Unsuited(
            f"{name} would have about {size:.3g} entries, and the limit is {MAX_PRODUCT:.3g}; {advice}"
        )


def as_sparse_weight(name: str, value: MatrixLike, size: int) -> SparseWeight:
    """A new symmetric positive semidefinite weight. A number or a vector gives its diagonal."""
    S, added, removed = _checked_parts(name, value, size)
    if removed.shape[0] or (2 * S.diagonal() < (1 - WEIGHT_TOLERANCE) * abs(S).sum(axis=1)).any():
        root_of(name, value, size)  # without diagonal dominance, only a factorization tells
    thin = [np.zeros((0, size))]
    signs = [np.zeros(0)]
    for factor, sign in ((added, 1.0), (removed, -1.0)):
        entries = product_size(factor.T.tocsr(), factor)
        if factor.shape[0] <= MAX_PORTS and entries > factor.shape[0] * size:
            thin.append(factor.toarray())
            signs.append(np.full(factor.shape[0], sign))
        elif entries:
            require_sparse_product(name, entries, "give it a sparser factor")
            S = S + sign * (factor.T @ factor)
    return SparseWeight(scipy.sparse.csr_array(S), np.vstack(thin), np.concatenate(signs))


def root_of(name: str, value: MatrixLike, size: int) -> Root:
    """A semidefinite weight in factored form. The sparse factor has no zero rows."""
    S, added, removed = _checked_parts(name, value, size)
    sparse = _stacked(_root(name, S), added)
    sparse = sparse[np.diff(sparse.indptr) > 0]
    if removed.shape[0] > MAX_PORTS:
        raise Unsuited(
            f"{name} subtracts a LowRank of {removed.shape[0]} rows, and the limit is {MAX_PORTS}; "
            "subtract fewer rows, or use method='dense'"
        )
    # What is subtracted is H' times the sparse factor, and it may not exceed that.
    H = np.zeros((sparse.shape[0], removed.shape[0]))
    for k, row in enumerate(removed.toarray()):
        H[:, k] = scipy.sparse.linalg.lsqr(sparse.T, row, atol=1e-14, btol=1e-14)[0]
        if norm(sparse.T @ H[:, k] - row) > SUM_TOLERANCE * norm(row):
            raise _indefinite(name)
    H, sizes, _ = np.linalg.svd(H, full_matrices=False)
    if sizes.max(initial=0.0) > 1 + SUM_TOLERANCE:
        raise _indefinite(name)
    return Root(sparse, H, np.where(sizes > 1 - 100 * WEIGHT_TOLERANCE, 1.0, sizes**2))


def sparse_root(name: str, value: MatrixLike, size: int) -> Sparse:
    """A matrix C without zero rows, for which ``C'C`` is the weight."""
    root = root_of(name, value, size)
    if len(root.removed):
        raise Unsuited(
            f"{name} subtracts a LowRank, which only the methods 'sampled' and 'dense' take; "
            "name one of them as method="
        )
    return root.sparse


def _checked_parts(name: str, value: MatrixLike, size: int) -> tuple[Sparse, Sparse, Sparse]:
    """S, F and G of a weight ``S + F'F - G'G``."""
    if not isinstance(value, _Summable):
        S = _symmetric(name, value, size)
        return S, S[:0], S[:0]
    S, F, G = value._terms()  # noqa: SLF001
    return S, as_sparse(f"the factor of {name}", F, columns=size), G


def _indefinite(name: str) -> InputError:
    return InputError(f"{name} is indefinite; expected a positive semidefinite matrix")


def cost_channels(C: Array, R: MatrixLike | None, N: MatrixLike | None, inputs: int) -> tuple[Array, Array]:
    """C1 and D12 for which ``z = C1 x + D12 u`` has ``|z|^2 = |C x|^2 + 2 x'Nu + u'Ru``."""
    R = as_weight("R", R, inputs)
    N = np.zeros((C.shape[1], inputs)) if N is None else as_matrix("N", N, C.shape[1], inputs)
    inside = np.linalg.lstsq(C.T, N)[0] if len(C) else np.zeros((0, inputs))
    name = "the joint weight [[Q, N], [N', R]]"
    if norm(C.T @ inside - N) > 1e-8 * norm(N):
        raise InputError(f"{name} is indefinite, as N weights states that Q does not; raise Q, or lower N")
    require_semidefinite(name, np.block([[np.eye(len(C)), inside], [inside.T, R]]))
    return np.pad(C, ((0, inputs), (0, 0))), np.vstack([inside, semidefinite_root(R - inside.T @ inside)])


def required_thin_root(name: str, value: MatrixLike | None, size: int) -> Array:
    """A dense C with at most `MAX_PORTS` rows for which ``C'C`` is the weight, or else `Unsuited`."""
    if (root := _thin_root(name, cast(MatrixLike, value), size)) is None:
        raise Unsuited(
            f"{name} has a rank above {MAX_PORTS}, too high for the methods 'low-rank' and 'reduced'; "
            "give it as LowRank(C), with the few signals that matter"
        )
    return root


def _thin_root(name: str, value: MatrixLike, size: int) -> Array | None:
    if isinstance(value, _Summable):
        root = sparse_root(name, value, size)
        return root.toarray() if root.shape[0] <= MAX_PORTS else None
    weight = _symmetric(name, value, size)
    used = np.flatnonzero(np.diff(weight.indptr))
    if len(used) > MAX_WEIGHTED_STATES or weight.nnz == len(used) > MAX_PORTS:
        return None
    block = weight[used][:, used].toarray()
    if len(used):
        require_semidefinite(name, block)
    values, vectors = np.linalg.eigh(block)
    kept = values > 1e-14 * values.max(initial=0)
    if np.count_nonzero(kept) > MAX_PORTS:
        return None
    root = np.zeros((np.count_nonzero(kept), size))
    root[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T
    return root


def _symmetric(name: str, value: MatrixLike, size: int) -> Sparse:
    if not scipy.sparse.issparse(value) and np.asarray(value).shape in ((), (size,)):
        value = scipy.sparse.diags_array(as_array(name, value) * np.ones(size))
    weight = as_sparse(name, value, size, size)
    if abs(weight - weight.T).max() > 100 * WEIGHT_TOLERANCE * abs(weight).max():
        raise InputError(f"{name} is not symmetric; expected a symmetric positive semidefinite matrix")
    return weight


def _root(name: str, weight: Sparse) -> Sparse:
    """A sparse root of a weight, by the factors ``L D L'`` of its nonzero rows."""
    indefinite = _indefinite(name)
    used = np.flatnonzero(np.diff(weight.indptr))
    diagonal = weight.diagonal()[used]
    if (diagonal <= 0).any():
        raise indefinite
    selection = scipy.sparse.eye_array(weight.shape[0], format="csr")[used]
    if weight.nnz == len(used):
        return scipy.sparse.diags_array(np.sqrt(diagonal)).tocsr() @ selection
    filled = selection @ weight @ selection.T + FILL * scipy.sparse.diags_array(diagonal)
    try:
        factors = sparse_lu(
            filled, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except Singular:
        raise indefinite from None
    pivots = factors.U.diagonal()
    if (factors.perm_r != factors.perm_c).any() or (pivots <= 0).any():
        raise indefinite
    root = scipy.sparse.diags_array(pivots**-0.5) @ factors.U
    return scipy.sparse.csr_array(root[:, factors.perm_c] @ selection)
