"""The frequencies at which a singular value of a stable system crosses a level."""

import math

import numpy as np
import scipy.linalg

from ..checks import Array
from .dense import add_to_diagonal, largest_singular_value, norm
from .domain import Domain
from .spectrum import eigenvalues_of

#: Squaring the Hamiltonian is faster from this many states on. It loses small eigenvalues, so the
#: poles must be this share of its norm away from the axis.
SQUARE_FROM, SQUARE_DAMPING = 25, 1e-4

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
    """`damping` is the poles' least distance from the axis."""
    even = math.sqrt(norm(C) / norm(B)) if B.any() and C.any() else 1.0
    B, C, D = B * (even / math.sqrt(level)), C / (even * math.sqrt(level)), D / level
    (n, m), p, k = B.shape, len(C), 2 * len(A)
    pencil = np.zeros((k + m + p, k + m + p))  # its rows and columns: state, costate, input, output
    H, into, out, ports = pencil[:k, :k], pencil[:k, k:], pencil[k:, :k], pencil[k:, k:]
    H[:n, :n], H[n:, n:], into[:n, :m], into[n:, m:], out[:m, n:], out[m:, :n] = A, -A.T, B, -C.T, B.T, C
    ports[:m, m:], ports[m:, :m] = D.T, D
    ports -= np.eye(m + p)
    if not D.any() or largest_singular_value(D) < 1 - 1e-5:
        H = H - into @ np.linalg.solve(ports, out)
        square = n >= SQUARE_FROM and damping >= SQUARE_DAMPING * norm(H)
        eigenvalues = 1j * np.sqrt(-_squared_eigenvalues(H)) if square else eigenvalues_of(H)
    else:  # the level is too near the gain at infinity to eliminate the ports
        with np.errstate(all="ignore"):
            eigenvalues = scipy.linalg.eigvals(
                pencil, np.diag(np.arange(len(pencil)) < k), check_finite=False
            )
        eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    near = abs(eigenvalues.real) <= 1e-2 * abs(eigenvalues) + 1e-7 * (norm(A) + norm(B) * norm(C))
    return np.unique(abs(eigenvalues[near & (eigenvalues.imag >= 0)]))


def _squared_eigenvalues(H: Array) -> Array:
    """The n eigenvalues of the square of a Hamiltonian matrix of order 2n, each of which is double.

    The Krylov spaces of that square are isotropic, so n steps of Arnoldi's process span an invariant
    subspace (Van Loan's square reduction). Pairing each state with its costate in a complex number turns
    orthogonality to a vector and to its symplectic partner into plain complex orthogonality.
    """
    n = len(H) // 2
    order = np.arange(2 * n).reshape(2, n).T.ravel()
    H = H.take(order, 0).take(order, 1)
    square, basis, conjugates = H.dot(H), np.zeros((n, n), complex), np.zeros((n, n), complex)
    vector = np.exp(1j * np.arange(1.0, n + 1) ** 2)
    for k in range(n):
        known, duals = basis[:k], conjugates[:k]
        size = math.sqrt(np.vdot(vector, vector).real)
        vector = vector - duals.dot(vector).dot(known)
        vector -= duals.dot(vector).dot(known)
        length = math.sqrt(np.vdot(vector, vector).real)
        if not length > 1e-14 * size:  # the space is invariant already, so any new direction will do
            vector = scipy.linalg.null_space(duals)[:, 0]
            length = 1.0
        np.conjugate(np.divide(vector, length, out=basis[k]), out=conjugates[k])
        vector = square.dot(basis[k].view(float)).view(complex)
    real = basis.view(float)
    return eigenvalues_of(np.triu(real.dot(square).dot(real.T), -1))
