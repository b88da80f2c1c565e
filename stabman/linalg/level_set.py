"""The frequencies at which a singular value of a stable system crosses a level."""

import math

import numpy as np
import scipy.linalg

from ..checks import Array
from .dense import add_to_diagonal, largest_singular_value, norm
from .domain import Domain
from .spectrum import eigenvalues_of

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

    Rounding moves eigenvalues off the axis, so the selection is generous. A false one only costs an evaluation.
    """
    if domain.discrete:
        sign = 1.0 if abs(poles + 1).min() >= abs(poles - 1).min() else -1.0  # z -> -z avoids a pole near -1
        angles = 2 * np.arctan(_continuous(*to_continuous(sign * A, sign * B, C, D), level))
        return angles if sign > 0 else math.pi - angles[::-1]
    return _continuous(A, B, C, D, level)


def _continuous(A: Array, B: Array, C: Array, D: Array, level: float) -> Array:
    even = math.sqrt(norm(C) / norm(B)) if B.any() and C.any() else 1.0
    B, C, D = B * (even / math.sqrt(level)), C / (even * math.sqrt(level)), D / level
    (n, m), p = B.shape, len(C)
    dynamics, ports = scipy.linalg.block_diag(A, -A.T), np.block([[-np.eye(m), D.T], [D, -np.eye(p)]])
    into, out = scipy.linalg.block_diag(B, -C.T), np.block([[np.zeros((m, n)), B.T], [C, np.zeros((p, n))]])
    if largest_singular_value(D) < 1 - 1e-5:
        eigenvalues = eigenvalues_of(dynamics - into @ np.linalg.solve(ports, out))
    else:  # the level is too near the gain at infinity to eliminate the ports
        mass = np.diag(np.arange(2 * n + m + p) < 2 * n).astype(float)
        with np.errstate(all="ignore"):
            eigenvalues = scipy.linalg.eigvals(
                np.block([[dynamics, into], [out, ports]]), mass, check_finite=False
            )
        eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    near = abs(eigenvalues.real) <= 1e-2 * abs(eigenvalues) + 1e-7 * (norm(A) + norm(B) * norm(C))
    return np.unique(abs(eigenvalues[near & (eigenvalues.imag >= 0)]))
