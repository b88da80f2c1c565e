"""Smaller models: balanced truncation, and fewer inputs and outputs."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...checks import Array, frozen
from ...linalg.domain import Domain
from ...linalg.equations.lyapunov import Lyapunov
from ...linalg.splitting import Triple, split
from ..realization import Realization, state_scale

#: A mode is never truncated if its distance from the stability boundary is below this fraction of the fastest
#: rate.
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
        """The system without the stable states of Hankel values below `tolerance` times the largest."""
        if tolerance not in self._done:
            if len(self._stable[0]):
                A, B, C = balanced_truncation(*self._stable, *self._gramians, tolerance=tolerance)
            else:
                A, B, C = self._stable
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
    W = left @ U[:, :kept] / root
    V = right @ Vt[:kept].T / root
    return W.T @ A @ V, W.T @ B, C @ V


def _factor(X: Array) -> Array:
    """L with ``L L' = X``, computed where X has a unit diagonal."""
    scale = np.sqrt(np.where(X.diagonal() > 0, X.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(X / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(values.clip(0))


def with_fewer_ports(plant: Realization) -> Realization:
    """The plant with w and z rotated, and their idle parts dropped. Each loop keeps its singular values.

    A reduced model's few states leave most of a long w or z nothing to do.
    """
    B1, D11, D21 = _fewer_columns(plant.B1, plant.D11, plant.D21)
    C1, D11, D12 = (X.T for X in _fewer_columns(plant.C1.T, D11.T, plant.D12.T))
    B1, C1, D11, D12, D21 = (frozen(np.ascontiguousarray(X)) for X in (B1, C1, D11, D12, D21))
    return replace(plant, B1=B1, C1=C1, D11=D11, D12=D12, D21=D21)


def _fewer_columns(*blocks: Array) -> list[Array]:
    """The blocks times one orthonormal basis of all their rows."""
    rows = np.vstack(blocks)
    rows = rows[rows.any(axis=1)]
    if not 0 < len(rows) < rows.shape[1]:
        return list(blocks)
    basis = np.linalg.qr(rows.T)[0]
    return [block @ basis for block in blocks]
