"""How far a stable loop can be changed while one Lyapunov function still proves it stable.

The loop is ``x' = F x + B u`` with ``P = L(F', Q)`` and Q positive definite. The change is the
feedback ``u = -t (G x + H u)``, where H is None unless the plant has direct feedthrough.
"""

import math

import numpy as np

from ...checks import Array
from ..dense import cholesky_solver, largest_singular_value
from ..domain import Domain


def norm_certificate(B: Array, G: Array, H: Array | None, Q: Array, P: Array) -> float:
    """``lambda_min(Q) / (2 lambda_max(P) |B G|)``: Lemma IV.1 of Talebi and Mesbahi."""
    radius = float(np.linalg.eigvalsh(Q)[0] / (2 * np.linalg.eigvalsh(P)[-1]))
    if H is None:
        rate = largest_singular_value(np.linalg.qr(B, mode="r") @ G)
    else:  # the loop changes by at most t |B| |G| / (1 - t |H|)
        rate = largest_singular_value(B) * largest_singular_value(G) + radius * largest_singular_value(H)
    return max(radius, 0.0) / rate if rate else math.inf


def tight_certificate(
    F: Array, B: Array, G: Array, H: Array | None, Q: Array, P: Array, domain: Domain
) -> float:
    """The first t at which ``x'Px`` stops decreasing along some trajectory.

    The decrease is ``x'Qx - 2 x'Z'PB u - u'(B'PB)u``, the last term in discrete time only. The change
    has rank m at most, so that form turns singular where 1/t is an eigenvalue of a matrix of order 2m.
    """
    slope = domain.advance(F.T, P @ B).T
    return first_failure(G, slope, domain.input_curvature(np.zeros((len(G), len(G))), B, P), Q, H)


def first_failure(G: Array, slope: Array, curvature: Array, Q: Array, H: Array | None = None) -> float:
    """The first t at which ``x'Qx - 2 u' slope x - u' curvature u`` is not positive for some x."""
    m = len(G)
    sides = np.hstack([G.T, slope.T])
    gram = sides.T @ cholesky_solver(Q)(sides)
    gram[m:, m:] += curvature
    matrix = -np.roll(gram, m, axis=1)
    if H is None:
        rates = np.linalg.eigvals(matrix)
    else:
        matrix[:m, :m] -= H
        matrix[m:, m:] -= H.T
        rates = np.concatenate([np.linalg.eigvals(matrix), np.linalg.eigvals(-H)])  # -H: ill-posed loops
    noise = 1e-14 * abs(rates).max()
    if H is not None:  # rounding splits a double real eigenvalue into a complex pair, so be generous
        rates = rates[abs(rates.imag) <= 1e-3 * abs(rates)]
    rate = float(rates.real.max(initial=0.0))
    return 1 / rate if rate > noise else math.inf
