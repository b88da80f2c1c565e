"""Riccati equations by the structure-preserving doubling algorithm of Chu, Fan and Lin.

It needs only products and linear solves, and is many times faster on large plants than SciPy's QZ
method. It needs an invertible R and a detectable plant, so its answer is a candidate to be checked.
"""

import math

import numpy as np

from ..checks import Array
from .dense import add_to_diagonal, norm, sym
from .domain import Domain

MOST_DOUBLINGS = 40


def doubled_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array | None, domain: Domain) -> Array:
    """The value matrix. Raises `LinAlgError` if the iteration does not converge."""
    G, H = B @ np.linalg.solve(R, B.T), Q
    if N is not None:
        A, H = A - B @ np.linalg.solve(R, N.T), Q - N @ np.linalg.solve(R, N.T)
    if not domain.discrete:  # the Cayley transform, about a typical size of the Hamiltonian's eigenvalues
        shift = 1.1 * math.exp(np.linalg.slogdet(np.block([[A, -G], [-H, -A.T]]))[1] / (2 * len(A)))
        inverse = np.linalg.inv(shifted := add_to_diagonal(A, -shift))
        W = 2 * shift * np.linalg.inv(shifted + G @ inverse.T @ H)
        A, G, H = add_to_diagonal(W, 1.0), inverse @ G @ W.T, W.T @ H @ inverse
    for _ in range(MOST_DOUBLINGS):
        WA, WG = np.hsplit(np.linalg.solve(add_to_diagonal(G @ H, 1.0), np.hstack([A, G])), 2)
        change = A.T @ H @ WA
        A, G, H = A @ WA + 1e-100, G + sym(A @ WG @ A.T) / 2, H + sym(change) / 2  # 1e-100: no subnormals
        if not norm(change) > 1e-13 * norm(H):
            return H
    raise np.linalg.LinAlgError("the doubling algorithm did not converge")
