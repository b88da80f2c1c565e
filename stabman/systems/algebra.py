"""Systems as four arrays: in series, side by side, sampled by Tustin's rule, and their responses closed."""

import math

import numpy as np
import scipy.linalg

from ..checks import Array
from ..linalg.dense import block_places, norm
from ..linalg.frequency.level_set import System, to_discrete
from .realization import state_scale


def static(D: Array) -> System:
    """The system without states."""
    return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D


def diagonal(*blocks: Array) -> Array:
    """`scipy.linalg.block_diag` of matrices, at a tenth of its overhead."""
    whole = np.zeros((sum(map(len, blocks)), sum(X.shape[1] for X in blocks)), np.result_type(float, *blocks))
    for X, place in zip(blocks, block_places(X.shape for X in blocks), strict=True):
        whole[place] = X
    return whole


def side_by_side(*systems: System) -> System:
    """The systems with their inputs and their outputs stacked."""
    A, B, C, D = (diagonal(*blocks) for blocks in zip(*systems, strict=True))
    return A, B, C, D


def series(first: System, second: System) -> System:
    """The second system, driven by the first."""
    A1, B1, C1, D1 = first
    A2, B2, C2, D2 = second
    A = diagonal(A1, A2)
    A[len(A1) :, : len(A1)] = B2 @ C1
    return A, np.vstack([B1, B2 @ D1]), np.hstack([D2 @ C1, C2]), D2 @ D1


def transposed(system: System) -> System:
    """The system whose response is the transpose."""
    A, B, C, D = system
    return A.T, C.T, B.T, D.T


def tustin(system: System, dt: float) -> System:
    """The system with ``2 (z - 1) / (dt (z + 1))`` for s."""
    A, B, C, D = system
    root = math.sqrt(dt / 2)
    return to_discrete(A * (dt / 2), B * root, C * root, D) if len(A) else system


def observable_part(system: System) -> System:
    """A system of one output without the modes that do not show in it."""
    A, B, C, D = system
    if not len(A) or not C.any():
        return static(D)
    scale = state_scale(A, B, C)
    A = A * scale / scale[:, None]
    B = B / scale[:, None]
    C = C * scale
    U = np.linalg.qr(C.T, mode="complete")[0]
    H, Q = scipy.linalg.hessenberg(U.T @ A.T @ U, calc_q=True)
    basis = (U @ Q)[:, : 1 + int(np.append(abs(H.diagonal(-1)) <= 1e-11 * norm(A), True).argmax())]
    return basis.T @ A @ basis, basis.T @ B, C @ basis, D


def closed_with(G: Array, X: Array) -> Array:
    """A stack of responses whose last outputs, times X, drive the last inputs."""
    if X.shape[1] < X.shape[2]:  # the loop is solved where it is narrowest
        return closed_with(G.mT, X.mT).mT
    z, w = G.shape[1] - X.shape[2], G.shape[2] - X.shape[1]
    through = G[:, :, w:] @ X
    rest = G[:, z:, :w]
    if X.shape[2] == 1:
        return G[:, :z, :w] + through[:, :z] / (1 - through[:, z:]) * rest
    return G[:, :z, :w] + through[:, :z] @ np.linalg.solve(np.eye(X.shape[2]) - through[:, z:], rest)
