"""What `Plant` and `StateSpace` share: checked, read-only matrices, dense or sparse."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..checks import MAX_ENTRIES, Array, Matrix, as_array, as_matrix, as_square, frozen, shape_error
from ..errors import InputError
from ..linalg.descriptor import divide, finite_part

#: The maximum number of states that a dense method takes: about 6 GB of work space.
MAX_DENSE_STATES = 5000
#: The maximum number of states of a sparse plant in a file.
MAX_SPARSE_STATES = 20_000_000
#: A sparse system with more states than this gets the sparse methods, where there are any.
LARGE_ABOVE = 600
#: A sparse system with more states than this is made dense only by a design that no sparse method serves.
MAX_DENSIFIED_STATES = 1000
#: The maximum number of inputs, and the most outputs, of a large sparse system that gets a reduced model.
MAX_PORTS = 200
#: With more ports than that, a block of more entries than this is not made dense.
MAX_DENSE_BLOCK = MAX_DENSE_STATES**2


class Immutable:
    """An object whose attributes are set once, through ``__dict__``."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one instead")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})


def state_matrices(A: Any, E: Any) -> tuple[Any, Any]:
    """A and E, both sparse if either is."""
    if scipy.sparse.issparse(A) or scipy.sparse.issparse(E):
        A = sparse_matrix("A", A)
        if A.shape[0] != A.shape[1]:
            raise InputError(f"A has shape {A.shape}; expected a square matrix")
        return A, None if E is None else sparse_matrix("E", E, *A.shape)
    require_few_dense_states("A", getattr(A, "shape", ()))
    A = frozen(as_square("A", A))
    return A, None if E is None else frozen(as_matrix("E", E, *A.shape))


def require_few_dense_states(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a dense state matrix of this shape if it is too large to work with."""
    if len(shape) == 2 and min(shape) > MAX_DENSE_STATES:
        raise InputError(
            f"{name} is dense with {shape[0]} states, and the limit is {MAX_DENSE_STATES}; "
            "store it as a sparse matrix, or reduce the model"
        )


def sparse_matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Any:
    """A new, checked, read-only CSC matrix."""
    matrix = scipy.sparse.csc_array(
        value if scipy.sparse.issparse(value) else as_matrix(name, value), copy=True
    )
    if rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        raise shape_error(name, matrix.shape, rows, columns)
    matrix.data = as_array(name, matrix.data)
    matrix.sum_duplicates()
    frozen(matrix.data)
    return matrix


def side_matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Any:
    """An input or output matrix: dense, unless it is sparse and large both ways."""
    if scipy.sparse.issparse(value) and value.ndim == 2 and _stays_sparse(value.shape):
        return sparse_matrix(name, value, rows, columns)
    if math.prod(getattr(value, "shape", ())) > MAX_ENTRIES:
        raise InputError(
            f"{name} has shape {value.shape}, and the limit is {MAX_ENTRIES} entries; "
            "store it as a sparse matrix, or reduce the model"
        )
    return frozen(as_matrix(name, value, rows, columns))


def _stays_sparse(shape: tuple[int, int]) -> bool:
    return min(shape) > LARGE_ABOVE or (min(shape) > MAX_PORTS and math.prod(shape) > MAX_DENSE_BLOCK)


def feedthrough(name: str, value: Any, rows: int, columns: int) -> Array:
    """A D block. None and a scalar 0 stand for zeros of the right shape. A network's may be sparse."""
    is_absent = value is None or (isinstance(value, int | float) and value == 0)
    if (
        rows * columns > MAX_DENSE_BLOCK
        and min(rows, columns) > MAX_PORTS
        and (is_absent or scipy.sparse.issparse(value))
    ):
        return sparse_matrix(
            name, scipy.sparse.csc_array((rows, columns)) if is_absent else value, rows, columns
        )
    if is_absent:
        if rows * columns > 1e6:
            return np.broadcast_to(0.0, (rows, columns))
        return frozen(np.zeros((rows, columns)))
    return frozen(as_matrix(name, value, rows, columns))


def is_zero(matrix: Matrix) -> bool:
    """Whether a matrix has no other entry than 0."""
    return not (matrix.any() if isinstance(matrix, np.ndarray) else matrix.count_nonzero())


def is_identity(matrix: Matrix) -> bool:
    """Whether a matrix is the identity."""
    count = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.count_nonzero()
    return matrix.shape[0] == matrix.shape[1] == count and bool((matrix.diagonal() == 1).all())


def dense(matrix: Any) -> Array:
    """The matrix as an array."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def is_large(A: Any) -> bool:
    """Whether the sparse methods apply to a system with this state matrix."""
    return A.shape[0] > LARGE_ABOVE and scipy.sparse.issparse(A)


def require_dense(A: Any, operation: str) -> None:
    """Refuse a dense method on a large sparse system."""
    if A.shape[0] > MAX_DENSIFIED_STATES and scipy.sparse.issparse(A):
        raise InputError(
            f"{operation} needs dense matrices, and this sparse system has {A.shape[0]} states. "
            f"design_lqr, design_h2 and stabilize work on it as it is. With up to "
            f"{MAX_PORTS} inputs and outputs, so do design_hinf, the norms, and hinf_problem on "
            "StabilizingGains(plant, metric='euclidean')"
        )


def without_mass(E: Any, A: Any, B: Any, C: Any, D: Array) -> tuple[Array, Array, Array, Array]:
    """A dense ``(A, B, C, D)`` with E = I. The state stays the same if E is invertible."""
    sparse = scipy.sparse.issparse(A)
    A, B, C = dense(A), dense(B), dense(C)
    if E is None or not len(A):
        return A, B, C, D
    both = divide(dense(E), np.hstack([A, B]))
    if both is not None:
        return both[:, : len(A)].copy(), both[:, len(A) :].copy(), C, D
    if not sparse:
        raise InputError(
            "E is singular. If the model is meant to have algebraic equations, pass A and E as scipy.sparse "
            "matrices, which declares a descriptor system; otherwise eliminate those equations"
        )
    A, B, C, direct = finite_part(dense(E), A, B, C)
    return A, B, C, D + direct
