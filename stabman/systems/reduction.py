"""Balanced truncation."""

import numpy as np

from ..checks import Array


def balanced_truncation(
    A: Array, B: Array, C: Array, P: Array, Y: Array, *, order: int | None = None, tolerance: float = 1e-14
) -> tuple[Array, Array, Array]:
    """The states that matter most by the Gramians P (of the outputs) and Y (of the inputs).

    At most `order` are kept, and none whose Hankel value is below `tolerance` times the largest.
    """
    left, right = _factor(P), _factor(Y)
    U, values, Vt = np.linalg.svd(left.T @ right)
    kept = int((values[:order] > tolerance * values.max(initial=0.0)).sum())
    root = np.sqrt(values[:kept])
    W, V = left @ U[:, :kept] / root, right @ Vt[:kept].T / root
    return W.T @ A @ V, W.T @ B, C @ V


def _factor(X: Array) -> Array:
    """L with ``L L' = X``, computed where X has a unit diagonal."""
    scale = np.sqrt(np.where(X.diagonal() > 0, X.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(X / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(values.clip(0))
