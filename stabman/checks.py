"""Turn what a user passes into clean arrays and numbers, or say what is wrong with it."""

import importlib
import math
from numbers import Integral, Real
from types import ModuleType
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from .errors import InputError

Array = NDArray[Any]


class SparseMatrix(Protocol):
    """A matrix or array of `scipy.sparse`."""

    def toarray(self) -> Array: ...


#: An array, nested lists, a number for a 1 by 1 matrix, or a sparse matrix.
MatrixLike: TypeAlias = ArrayLike | SparseMatrix
#: A checked matrix, as a plant or a system holds it.
Matrix: TypeAlias = Array | scipy.sparse.csc_array
#: A sparse matrix by rows.
Sparse: TypeAlias = scipy.sparse.csr_array
#: A `Matrix`, or None for a block that is absent. Where its presence is known, no test for None is needed.
OptionalMatrix: TypeAlias = Array | Any
Seed = int | np.random.Generator | np.random.SeedSequence | None

#: Asymmetry, or a negative eigenvalue, below this fraction of a weight's norm is rounding.
WEIGHT_TOLERANCE = 1e-12
#: The maximum number of entries of a dense array: 2 GB.
MAX_ENTRIES = 250_000_000


def as_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """A new float array with the entries of `value`."""
    if value is None:
        raise InputError(f"{name} is missing; expected an array of real numbers")
    if isinstance(shape := getattr(value, "shape", None), tuple) and math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{name} has shape {shape}, and a dense array may have up to {MAX_ENTRIES:.3g} entries"
        )
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"its entries have type {array.dtype}")
        real = np.array(array.real, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} has complex entries; expected real ones")
    if finite and not np.isfinite(real).all():
        raise InputError(f"{name} contains NaN or inf; expected finite entries")
    return real


def as_matrix(
    name: str, value: Any, rows: int | None = None, columns: int | None = None, *, finite: bool = True
) -> Array:
    """A new float matrix. A scalar or a flat vector is laid the one way that fits."""
    array = as_array(name, value, finite=finite)
    given = array.shape
    if array.ndim < 2:
        column = columns == 1 or (rows == array.size and columns is None)
        array = array.reshape((array.size, 1) if column else (1, array.size))
    if array.ndim > 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        raise shape_error(name, given, rows, columns)
    return array


def as_shaped(name: str, value: MatrixLike, shape: tuple[int, ...], *, finite: bool = True) -> Array:
    """A new array like a gain: a matrix, or a stack with one for each mode. One matrix serves all modes."""
    if len(shape) == 2:
        return as_matrix(name, value, *shape, finite=finite)
    array = as_array(name, value, finite=finite)
    sizes = [size for size in array.shape if size != 1]
    if array.shape != shape[1:] and sizes == [size for size in shape if size != 1]:
        return array.reshape(shape)
    if sizes != [size for size in shape[1:] if size != 1] or (array.ndim == 2 and array.shape != shape[1:]):
        raise InputError(f"{name} has shape {array.shape}; expected {shape}, or {shape[1:]} for all modes")
    return np.tile(array.reshape(shape[1:]), (shape[0], 1, 1))


def shape_error(name: str, given: tuple[int, ...], rows: int | None, columns: int | None) -> InputError:
    """The error for a matrix of the wrong shape; None stands for any size."""
    wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
    return InputError(f"{name} has shape {given}; expected ({wanted})")


def as_square(name: str, value: Any) -> Array:
    """A new square float matrix."""
    matrix = as_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {np.shape(value)}; expected a square matrix")
    return matrix


def as_symmetric(name: str, value: MatrixLike | None, size: int) -> Array:
    """A new symmetric matrix. A number or a vector gives its diagonal."""
    matrix = as_array(name, value)
    diagonal = matrix.shape in ((), (size,))
    matrix = matrix * np.eye(size) if diagonal else as_matrix(name, matrix, size, size)
    if abs(matrix - matrix.T).max() > 100 * WEIGHT_TOLERANCE * abs(matrix).max():
        raise InputError(f"{name} is not symmetric; expected a symmetric positive semidefinite matrix")
    return (matrix + matrix.T) / 2


def as_weight(name: str, value: Any, size: int, *, definite: bool = False) -> Array:
    """A new symmetric positive semidefinite (or definite) matrix. A number or a vector gives its diagonal."""
    matrix = as_symmetric(name, value, size)
    require_semidefinite(name, matrix)
    if definite and not is_definite(matrix):
        raise InputError(f"{name} is singular; expected a positive definite matrix")
    return matrix


def require_semidefinite(name: str, matrix: Array) -> None:
    """Raise unless the symmetric matrix is positive semidefinite to rounding."""
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        eigenvalues = diagonal
    elif lapack.dpotrf(matrix)[1] == 0:
        return
    else:
        eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues.min() < -WEIGHT_TOLERANCE * abs(eigenvalues).max():
        raise InputError(
            f"{name} is indefinite (it has the eigenvalue {eigenvalues.min():.6g}); "
            "expected a positive semidefinite matrix"
        )


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix is safely positive definite, whatever the units of its rows."""
    factor, failed = lapack.dpotrf(matrix)
    return not failed and bool((factor.diagonal() ** 2 > 1e-11 * matrix.diagonal()).all())


def as_count(name: str, value: Any, least: int = 0) -> int:
    """An integer of at least `least`. A whole float, such as ``1e3``, will do."""
    value = _unwrapped(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def as_positive(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Check that `value` is a positive number. The flags `zero` and `infinite` also admit 0 and inf."""
    value = _unwrapped(value)
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (zero and number == 0) or (infinite and number == math.inf)):
        raise InputError(f"{name} must be a {'non-negative' if zero else 'positive'} number, not {value!r}")
    return number


def _unwrapped(value: Any) -> Any:
    """Return the number in an array of one element. Any other value is returned unchanged."""
    return value.item() if isinstance(value, np.ndarray | np.floating) and value.size == 1 else value


def as_choice(name: str, value: Any, *choices: str) -> str:
    """Return `value` if it is among the strings `choices`, and raise `InputError` otherwise."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def as_generator(seed: Seed) -> np.random.Generator:
    """The random generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a non-negative integer, a Generator or None, not {seed!r}") from None


def frozen(array: Array) -> Array:
    """Make an array read-only in place, and return it."""
    array.flags.writeable = False
    return array


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("matio", "mat-io")
        raise ImportError(
            f"{purpose} needs {package}, the extra stabman[{extra}]. Install it with: pip install {package}"
        ) from error
