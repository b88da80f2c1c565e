"""The frequencies at which a singular value of a stable system crosses a level."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from ...checks import Array
from .. import compiled
from ..dense import add_to_diagonal, largest_singular_value, norm
from ..domain import Domain
from ..spectrum import eigenvalues_of

#: The order from which it is faster to square the Hamiltonian matrix.
SQUARE_FROM = 25
#: Squaring loses small eigenvalues, so it needs the poles this far from the axis, relative to the norm.
SQUARE_DAMPING = 1e-4
#: The largest order at which the kernels' unblocked QR algorithm is faster than LAPACK's.
COMPILED_SQUARE = 150

System = tuple[Array, Array, Array, Array]


def to_continuous(A: Array, B: Array, C: Array, D: Array) -> System:
    """The system in ``s = (z - 1) / (z + 1)``, which has the same gains."""
    inverse = np.linalg.inv(add_to_diagonal(A, 1.0))
    return (
        add_to_diagonal(-2 * inverse, 1.0),
        math.sqrt(2) * inverse @ B,
        math.sqrt(2) * C @ inverse,
        D - C @ inverse @ B,
    )


def to_discrete(A: Array, B: Array, C: Array, D: Array) -> System:
    """The inverse of `to_continuous`."""
    A, B, C, D = to_continuous(-A, B, -C, D)
    return -A, B, -C, D


def crossing_candidates(
    A: Array, B: Array, C: Array, D: Array, level: float, domain: Domain, poles: Array
) -> Array:
    """Sorted frequencies among which are all the crossings: a Hamiltonian's eigenvalues on or near the axis.

    Rounding moves eigenvalues off the axis, so the selection is generous. A false one costs little.
    """
    if domain.discrete:
        sign = 1.0 if abs(poles + 1).min() >= abs(poles - 1).min() else -1.0  # z -> -z avoids a pole near -1
        damping = float(((1 - abs(poles) ** 2) / abs(sign * poles + 1) ** 2).min())
        angles = 2 * np.arctan(_continuous(*to_continuous(sign * A, sign * B, C, D), level, damping))
        return angles if sign > 0 else math.pi - angles[::-1]
    return _continuous(A, B, C, D, level, domain.margin(poles))


def _continuous(A: Array, B: Array, C: Array, D: Array, level: float, damping: float) -> Array:
    """The candidate crossings in continuous time.

    The poles lie at least `damping` from the imaginary axis.
    """
    even = math.sqrt(norm(C) / norm(B)) if B.any() and C.any() else 1.0
    B = B * (even / math.sqrt(level))
    C = C / (even * math.sqrt(level))
    D = D / level
    n, m = B.shape
    p = len(C)
    into = np.zeros((2 * n, m + p))
    out = np.zeros((m + p, 2 * n))
    ports = -np.eye(m + p)
    # States and costates alternate.
    into[::2, :m] = B
    into[1::2, m:] = -C.T
    out[:m, 1::2] = B.T
    out[m:, ::2] = C
    ports[:m, m:] = D.T
    ports[m:, :m] = D
    if not D.any() or largest_singular_value(D) < 1 - 1e-5:
        H = _with_dynamics(into.dot(np.linalg.solve(-ports, out) if D.any() else out), A)
        square = n >= SQUARE_FROM and damping >= SQUARE_DAMPING * norm(H)
        eigenvalues = _half_spectrum(H) if square else eigenvalues_of(H)
    else:  # the level is too near the gain at infinity to eliminate the ports
        pencil = np.block([[_with_dynamics(np.zeros((2 * n, 2 * n)), A), into], [out, ports]])
        with np.errstate(all="ignore"):
            eigenvalues = scipy.linalg.eigvals(
                pencil, np.diag(np.arange(len(pencil)) < 2 * n), check_finite=False
            )
        eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    near = abs(eigenvalues.real) <= 1e-2 * abs(eigenvalues) + 1e-7 * (norm(A) + norm(B) * norm(C))
    return np.unique(abs(eigenvalues[near & (eigenvalues.imag >= 0)]))


def _with_dynamics(H: Array, A: Array) -> Array:
    """H, with A added for the states and its adjoint for the costates."""
    H[::2, ::2] += A
    H[1::2, 1::2] -= A.T
    return H


def _half_spectrum(H: Array) -> Array:
    """One eigenvalue of each opposite pair of a Hamiltonian matrix: the one in the upper half-plane."""
    if len(H) <= 2 * COMPILED_SQUARE and compiled.limit >= 0:
        order = np.arange(len(H)).reshape(-1, 2).T.ravel()
        if (roots := compiled.kernels.half_spectrum(H.take(order, 0).take(order, 1))) is not None:
            return roots[0] + 1j * roots[1]
    return 1j * np.sqrt(-_squared_eigenvalues(H))


def _squared_eigenvalues(H: Array) -> Array:
    """The n eigenvalues of the square of a Hamiltonian matrix of order 2n, each of which is double.

    The Krylov spaces of that square are isotropic, so n steps of Arnoldi's process span an invariant
    subspace (Van Loan's square reduction). Reading each state and its costate as one complex number turns
    orthogonality to a vector and to its symplectic partner into plain complex orthogonality.
    """
    n = len(H) // 2
    square = H.dot(H)
    basis, columns = np.zeros((2, n + 1, n), complex)
    basis[0] = np.exp(1j * np.arange(1.0, n + 1) ** 2) / math.sqrt(n)
    negligible = 1e-15 * norm(square)
    flat = basis.view(float)
    vectors = basis.T
    for k in range(1, n + 1):
        known = vectors[:, :k]
        vector = square.dot(flat[k - 1], out=flat[k])
        columns[k - 1, :k] = _orthogonalize(basis[k], known)
        if k < n:
            _orthogonalize(basis[k], known)
            columns[k - 1, k] = length = blas.dnrm2(vector)
            if length > negligible:
                blas.dscal(1 / length, vector)
            else:  # the space is invariant already, so any new direction will do
                basis[k] = scipy.linalg.null_space(known.conj().T)[:, 0]
    return eigenvalues_of(columns[:n].real.T)


def _orthogonalize(vector: Array, known: Array) -> Array:
    """Remove the vector's parts along orthonormal columns, in place, and return their coefficients.

    The arguments go by position, as keywords would cost more than the products.
    """
    parts = blas.zgemv(1.0, known, vector, 0.0, None, 0, 1, 0, 1, 2)  # with the conjugate transpose
    blas.zgemv(-1.0, known, parts, 1.0, vector, 0, 1, 0, 1, 0, True)  # overwriting the vector
    return parts
