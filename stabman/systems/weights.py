"""Weights and covariances that are too large to be dense."""

from typing import cast

import numpy as np
import scipy.sparse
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
from .matrices import MOST_PORTS, Immutable

#: The most stored entries of a product of sparse matrices: about 2 GB with its factors.
MOST_PRODUCT = 60_000_000
#: The share of its diagonal that lets a semidefinite weight be factored.
FILL = 1e-12
#: A weight on more states than this is not searched for a low rank.
MOST_WEIGHTED_STATES = 2000


class LowRank(Immutable):
    """The weight or covariance ``C'C``, kept as its factor.

    Examples
    --------
    >>> stabman.LowRank([[1, 2]]).toarray()
    array([[1., 2.],
           [2., 4.]])
    """

    factor: Array | Sparse
    shape: tuple[int, int]
    ndim = 2

    def __init__(self, C: MatrixLike) -> None:
        factor = as_sparse("C", C) if scipy.sparse.issparse(C) else as_matrix("C", C)
        vars(self).update(factor=factor, shape=(factor.shape[1],) * 2)

    def toarray(self) -> Array:
        """The dense matrix."""
        product = self.factor.T @ self.factor
        return product if isinstance(product, np.ndarray) else product.toarray()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    def __repr__(self) -> str:
        return f"LowRank(size={self.shape[0]}, rank at most {self.factor.shape[0]})"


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
    """Refuse a product with this many entries, if it would not fit in memory."""
    if size > MOST_PRODUCT:
        raise Unsuited(
            f"{name} would have about {size:.3g} entries, and the limit is {MOST_PRODUCT:.3g}; {advice}"
        )


def as_sparse_weight(name: str, value: MatrixLike, size: int) -> Sparse:
    """A new symmetric positive semidefinite matrix. A number or a vector gives its diagonal."""
    if isinstance(value, LowRank):
        factor = as_sparse(f"the factor of {name}", value.factor, columns=size)
        require_sparse_product(name, product_size(factor.T.tocsr(), factor), "give it a sparser factor")
        return scipy.sparse.csr_array(factor.T @ factor)
    weight = _symmetric(name, value, size)
    if (2 * weight.diagonal() < (1 - WEIGHT_TOLERANCE) * abs(weight).sum(axis=1)).any():
        _root(name, weight)  # without diagonal dominance, only its pivots tell
    return weight


def sparse_root(name: str, value: MatrixLike, size: int) -> Sparse:
    """A matrix C without zero rows, for which ``C'C`` is the weight."""
    if isinstance(value, LowRank):
        root = as_sparse(f"the factor of {name}", value.factor, columns=size)
    else:
        root = _root(name, _symmetric(name, value, size))
    return root[np.diff(root.indptr) > 0]


def cost_channels(C: Array, R: MatrixLike | None, N: MatrixLike | None, inputs: int) -> tuple[Array, Array]:
    """C1 and D12 for which ``z = C1 x + D12 u`` has ``|z|^2 = |C x|^2 + 2 x'Nu + u'Ru``."""
    R = as_weight("R", R, inputs)
    N = np.zeros((C.shape[1], inputs)) if N is None else as_matrix("N", N, C.shape[1], inputs)
    inside = np.linalg.lstsq(C.T, N)[0] if len(C) else np.zeros((0, inputs))
    name = "the joint weight [[Q, N], [N', R]]"
    if norm(C.T @ inside - N) > 1e-8 * norm(N):
        raise InputError(f"{name} is indefinite, as N weights states that Q does not")
    require_semidefinite(name, np.block([[np.eye(len(C)), inside], [inside.T, R]]))
    return np.pad(C, ((0, inputs), (0, 0))), np.vstack([inside, semidefinite_root(R - inside.T @ inside)])


def required_thin_root(name: str, value: MatrixLike | None, size: int) -> Array:
    """A dense C with at most `MOST_PORTS` rows for which ``C'C`` is the weight, or else `Unsuited`."""
    if (root := _thin_root(name, cast(MatrixLike, value), size)) is None:
        raise Unsuited(
            f"{name} has a rank above {MOST_PORTS}, too high for the methods 'low-rank' and 'reduced'; "
            "give it as LowRank(C), with the few signals that matter"
        )
    return root


def _thin_root(name: str, value: MatrixLike, size: int) -> Array | None:
    if isinstance(value, LowRank):
        root = sparse_root(name, value, size)
        return root.toarray() if root.shape[0] <= MOST_PORTS else None
    weight = _symmetric(name, value, size)
    used = np.flatnonzero(np.diff(weight.indptr))
    if len(used) > MOST_WEIGHTED_STATES or weight.nnz == len(used) > MOST_PORTS:
        return None
    block = weight[used][:, used].toarray()
    if len(used):
        require_semidefinite(name, block)
    values, vectors = np.linalg.eigh(block)
    kept = values > 1e-14 * values.max(initial=0)
    if np.count_nonzero(kept) > MOST_PORTS:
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
    """By the factors ``L D L'`` of the rows that are not zero."""
    indefinite = InputError(f"{name} is indefinite; expected a positive semidefinite matrix")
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
