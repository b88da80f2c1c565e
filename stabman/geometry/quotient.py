"""Changes of the basis of a controller's states, ``xk -> T xk``. They leave its transfer function alone."""

import numpy as np

from ..checks import Array
from ..linalg.dense import add_to_diagonal, cholesky
from ..linalg.domain import Domain
from ..linalg.equations.schur import gramian_factor
from ..linalg.spectrum import eigenvalues_of
from ..systems.realization import state_scale
from .metrics.base import Metric
from .structure import Structure
from .subspace import Subspace


def orbit_tangents(space: Subspace, K: Array, order: int) -> Array:
    """The coordinates of ``[[0, -Ck S], [S Bk, S Ak - Ak S]]``, for a basis of the S that keep the
    structure.
    """
    if not order:
        return np.zeros((0, space.dimension))
    m, p = np.subtract(K.shape, order)
    S = np.eye(order**2).reshape(-1, order, order)
    tangents = np.zeros((len(S), *K.shape))
    tangents[:, m:] += S @ K[m:]
    tangents[:, :, p:] -= K[:, p:] @ S
    tangents = tangents[tangents.any(axis=(1, 2))]
    tangents /= np.linalg.norm(tangents, axis=(1, 2), keepdims=True)
    off = np.array([(V - space.project(V)).ravel() for V in tangents]).reshape(len(tangents), K.size)
    U, values, _ = np.linalg.svd(off)
    kept = U[:, int((values > 1e-12).sum()) :].T @ space.stacked(tangents)
    _, values, rows = np.linalg.svd(kept, full_matrices=False)
    return rows[values > 1e-13]  # at a controller that is not minimal some vanish


def horizontal_part(metric: Metric | None, space: Subspace, tangents: Array, V: Array) -> Array:
    """The part of V that is orthogonal to the orbit."""
    x = space.coordinates(V)
    if not len(tangents):
        return space.matrix(x).copy()
    root = np.eye(len(x)) if metric is None else cholesky(metric.gram)
    return space.matrix(x - np.linalg.lstsq(root @ tangents.T, root @ x, rcond=1e-15)[0] @ tangents)


def balanced_controller(structure: Structure, K: Array, order: int, domain: Domain) -> Array:
    """An equivalent controller in a balanced basis, or with scaled states, if the structure allows it."""
    if not order:
        return K
    m, p = np.subtract(K.shape, order)

    def moved(K: Array, T: Array) -> Array:
        """K in the states ``inv(T) xk``."""
        K = np.vstack([K[:m], np.linalg.solve(T, K[m:])])
        return np.hstack([K[:, :p], K[:, p:] @ T])

    scaled = moved(K, np.diag(state_scale(K[m:, p:], K[m:, :p], K[:m, p:])))
    A = add_to_diagonal(scaled[m:, p:], -float(domain.discrete))
    poles = eigenvalues_of(A)
    rates = abs(poles[poles != 0])  # a controller may be unstable, so we balance a shifted one
    A = add_to_diagonal(A, -max(poles.real.max(), 0) - (np.exp(np.log(rates).mean()) if len(rates) else 1.0))
    factors = (gramian_factor(A, scaled[m:, :p]), gramian_factor(A.T, scaled[:m, p:].T))
    right, left = (np.linalg.qr(np.vstack([L.real.T, L.imag.T])).R.T for L in factors)
    _, values, Vt = np.linalg.svd(left.T @ right)
    if values[-1] > 1e-13 * values[0]:
        candidates = [moved(scaled, right @ Vt.T / np.sqrt(values))]
    else:
        candidates = []
    for candidate in (*candidates, scaled):
        nearest = structure.project(candidate)
        if np.allclose(nearest, candidate, rtol=1e-13, atol=0):
            return nearest
    return K
