"""Riccati equations, many times faster than by SciPy's QZ method.

These methods need an invertible R and a detectable plant, so an answer is a candidate to be checked.
"""

import math

import numpy as np
import scipy.linalg

from ...checks import Array
from ..dense import add_to_diagonal, balance, norm, sym
from ..domain import Domain

#: The order from which doubling is faster than the Schur form of the Hamiltonian.
DOUBLING_FROM = 60
MAX_DOUBLINGS = 40


def quick_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array | None, domain: Domain) -> Array:
    """The value matrix. Raises `LinAlgError` if there is no quick way to it."""
    G = B @ np.linalg.solve(R, B.T)
    H = Q
    if N is not None:
        A = A - B @ np.linalg.solve(R, N.T)
        H = Q - N @ np.linalg.solve(R, N.T)
    if len(A) >= DOUBLING_FROM:
        return _doubled(A, G, H, domain)
    if domain.discrete:
        raise np.linalg.LinAlgError("a small discrete plant needs a pencil")
    return _from_stable_subspace(A, G, H)


def _from_stable_subspace(A: Array, G: Array, H: Array) -> Array:
    """Laub's method: the ordered Schur form of the Hamiltonian."""
    n = len(A)
    hamiltonian, scale = balance(np.block([[A, -G], [-H, -A.T]]))
    _, U, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
    if stable != n:
        raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the axis")
    U = U[:, :n] if scale is None else scale[:, None] * U[:, :n]
    return sym(np.linalg.solve(U[:n].T, U[n:].T)) / 2


def _doubled(A: Array, G: Array, H: Array, domain: Domain) -> Array:
    """The structure-preserving doubling algorithm of Chu, Fan and Lin: only products and linear solves."""
    if not domain.discrete:  # the Cayley transform, about a typical size of the Hamiltonian's eigenvalues
        shift = 1.1 * math.exp(np.linalg.slogdet(np.block([[A, -G], [-H, -A.T]]))[1] / (2 * len(A)))
        shifted = add_to_diagonal(A, -shift)
        inverse = np.linalg.inv(shifted)
        W = 2 * shift * np.linalg.inv(shifted + G @ inverse.T @ H)
        A = add_to_diagonal(W, 1.0)
        G = inverse @ G @ W.T
        H = W.T @ H @ inverse
    for _ in range(MAX_DOUBLINGS):
        WA, WG = np.hsplit(np.linalg.solve(add_to_diagonal(G @ H, 1.0), np.hstack([A, G])), 2)
        change = A.T @ H @ WA
        # Adding 1e-100 keeps A clear of subnormal numbers, which are slow.
        H = H + sym(change) / 2
        G = G + sym(A @ WG @ A.T) / 2
        A = A @ WA + 1e-100
        if not norm(change) > 1e-13 * norm(H):
            return H
    raise np.linalg.LinAlgError("the doubling algorithm did not converge")
