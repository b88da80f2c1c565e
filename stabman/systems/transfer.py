"""From a transfer matrix to a state-space form. python-control needs slycot for this; we do without."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..checks import Array, as_array
from ..errors import InputError
from ..linalg.dense import norm
from .realization import state_scale

#: A direction this weakly reached, relative to the matrix that reaches it, is a repeated pole's copy.
RANK_TOLERANCE = 1e-10


def realize_transfer_matrix(
    numerators: Sequence[Sequence[Array]], denominators: Sequence[Sequence[Array]]
) -> tuple[Array, Array, Array, Array]:
    """``(A, B, C, D)`` for polynomial coefficients indexed by output and input.

    Entries that share a pole each bring a copy of it. The copies are removed, because no input
    could stabilize them.
    """
    outputs, inputs = len(numerators), len(numerators[0])
    blocks, B, C, D = [], [], [], np.zeros((outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        top = np.trim_zeros(as_array("a numerator", numerators[i][j]), "f")
        bottom = np.trim_zeros(as_array("a denominator", denominators[i][j]), "f")
        if len(top) > len(bottom):
            raise InputError(f"it is improper from input {j} to output {i}; add a filter pole")
        top = np.concatenate([np.zeros(len(bottom) - len(top)), top]) / bottom[0]
        D[i, j], order = top[0], len(bottom) - 1
        blocks.append(scipy.linalg.companion(bottom) if order else np.zeros((0, 0)))
        B.append(np.outer(np.eye(order, 1), np.eye(inputs)[j]))
        C.append(np.outer(np.eye(outputs)[i], top[1:] - top[0] * bottom[1:] / bottom[0]))
    A, b, c = scipy.linalg.block_diag(*blocks), np.vstack(B), np.hstack(C)
    if outputs * inputs > 1 and len(A):
        scale = state_scale(A, b, c)
        A, b, c = _reachable(A * scale / scale[:, None], b / scale[:, None], c * scale)
        A, c, b = (M.T for M in _reachable(A.T, c.T, b.T))
    return A, b, c, D


def _reachable(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The part of a system that its inputs reach, by a block Arnoldi process."""
    basis, block, size = np.zeros((len(A), 0)), B, norm(B)
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        vectors, sizes, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, sizes > RANK_TOLERANCE * size]
        basis, block, size = np.hstack([basis, new]), A @ new, norm(A)
    return (A, B, C) if basis.shape[1] >= len(A) else (basis.T @ A @ basis, basis.T @ B, C @ basis)
