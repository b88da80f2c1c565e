"""The least stable eigenvalue of a loop, and how feedback moves it."""

import numpy as np
from scipy.linalg import lapack

from ..checks import Array
from ..errors import StabmanError
from .domain import Domain


def eigenvalues_of(F: Array) -> Array:
    """The eigenvalues of a real matrix, as a complex array."""
    if not len(F):
        return np.zeros(0, complex)
    real, imaginary, _, _, failed = lapack.dgeev(F, compute_vl=0, compute_vr=0, lwork=40 * len(F))
    if failed:
        raise StabmanError("the QR algorithm did not converge on the closed-loop matrix")
    return real + 1j * imaginary


def growth_and_gradient(F: Array, B: Array, C: Array, domain: Domain) -> tuple[float, Array]:
    """The largest growth of ``F - B V C`` and its gradient in V, at V = 0."""
    real, imaginary, left, right, failed = lapack.dgeev(F, lwork=40 * len(F))
    if failed:
        raise StabmanError("the QR algorithm did not converge on the closed-loop matrix")
    eigenvalues = real + 1j * imaginary
    growth = domain.growth(eigenvalues)
    k = int(growth.argmax())
    k -= bool(imaginary[k] < 0)  # LAPACK stores a pair's vectors as real part, then imaginary part
    u, v = (X[:, k] + 1j * X[:, k + 1] if imaginary[k] else X[:, k] for X in (left, right))
    overlap = np.vdot(u, v)
    if abs(overlap) < 1e-14:  # a defective eigenvalue has no gradient; this is the direction of one nearby
        overlap = 1e-14
    slope = -np.outer(u.conj() @ B, C @ v) / overlap
    return float(growth[k]), (np.conj(domain.outward(eigenvalues[k])) * slope).real
