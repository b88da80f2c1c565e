"""Balanced truncation."""

import numpy as np
import scipy.linalg

from ..checks import Array
from ..linalg.domain import Domain
from ..linalg.lyapunov import Lyapunov
from ..linalg.splitting import Triple, split
from .realization import state_scale

#: Modes within this share of the fastest from the stability boundary are kept as they are.
SLOW = 1e-10


class Reducer:
    """Truncations of a dense system's stable part, with all inputs and outputs on an equal footing."""

    def __init__(self, A: Array, B: Array, C: Array, domain: Domain) -> None:
        scale = state_scale(A, B, C)
        self._kept, self._stable = split(
            A * scale / scale[:, None],
            B / scale[:, None],
            C * scale,
            lambda poles: domain.growth(poles) > -SLOW * abs(poles).max(),
        )
        A, B, C = self._stable
        self._domain = domain
        self._done: dict[float, Triple] = {}
        if len(A):
            B, C = (X / (np.linalg.norm(X, axis=0) + 1e-300) for X in (B, C.T))
            lyapunov = Lyapunov(A, domain)
            self._gramians = lyapunov.solve(C @ C.T, transpose=True), lyapunov.solve(B @ B.T)

    def truncated(self, tolerance: float) -> Triple:
        """The system without the stable states whose Hankel values are below this share of the largest."""
        if tolerance not in self._done:
            A, B, C = (
                balanced_truncation(*self._stable, *self._gramians, tolerance=tolerance)
                if len(self._stable[0])
                else self._stable
            )
            # States at the Gramians' rounding level can come out unstable. They carry no weight.
            A, B, C = split(A, B, C, lambda poles: self._domain.growth(poles) < 0)[0]
            self._done[tolerance] = (
                scipy.linalg.block_diag(self._kept[0], A),
                np.vstack([self._kept[1], B]),
                np.hstack([self._kept[2], C]),
            )
        return self._done[tolerance]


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
