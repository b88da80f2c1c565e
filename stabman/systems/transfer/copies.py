"""Remove the copies of a pole that several entries of a transfer matrix share.

A staircase form would judge all modes against the fastest, and so lose slow ones. Here each shared pole is
examined at its own scale, and its copies are eliminated in a way that leaves the other poles untouched.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.dense import add_to_diagonal

#: Residues that are linearly dependent to this relative tolerance belong to one mode.
DEPENDENT = 1e-8


class Chain(NamedTuple):
    """A system whose A is block upper triangular, and for each state the pole of its block."""

    A: Array
    B: Array
    C: Array
    poles: Array

    def dual(self) -> "Chain":
        """The transposed system, with its states reversed to keep it upper triangular."""
        return Chain(self.A.T[::-1, ::-1], self.C.T[::-1], self.B.T[:, ::-1], self.poles[::-1])

    def blocks(self) -> list[slice]:
        """The states of each pole or pair."""
        found = [slice(0, 0)]
        while (start := found[-1].stop) < len(self.poles):
            found.append(slice(start, start + (2 if self.poles[start].imag else 1)))
        return found[1:]


def without_copies(chain: Chain, pole: complex) -> Chain:
    """The system without the modes at this pole that no output sees, or no input reaches."""
    for _ in range(2):
        while (found := _unseen(chain, pole)) is not None:
            chain = _quotient(chain, *found)
        chain = chain.dual()
    return chain


def _unseen(chain: Chain, pole: complex) -> tuple[Array, slice] | None:
    """An eigenvector that C annihilates, and the last block that it involves."""
    A, _, C, poles = chain
    blocks = chain.blocks()
    own = [block for block in blocks if poles[block.start] == pole]
    X = np.zeros((len(A), len(own)), complex)
    conditions = []
    bounds = []
    for block in reversed(blocks):  # back substitution, with one free factor for each copy
        later = A[block, block.stop :]
        drive = later @ X[block.stop :]
        shifted = add_to_diagonal(A[block, block] + 0j, -pole)
        if block not in own:
            X[block] = -np.linalg.solve(shifted, drive)
            continue
        U, _, Vh = np.linalg.svd(shifted)
        X[block] = -np.linalg.pinv(shifted, 1e-12) @ drive
        X[block, own.index(block)] += Vh[-1].conj()
        conditions.append(U[:, -1].conj() @ drive)
        bounds.append(abs(U[:, -1]) @ abs(later) @ abs(X[block.stop :]))
    M = np.vstack([*conditions, C @ X])
    sizes = np.vstack([*bounds, abs(C) @ abs(X)])
    columns = np.ones(len(own))
    for _ in range(8 if own else 0):  # equilibrate, so that the units of the entries do not matter
        rows = _inverse((sizes * columns).sum(axis=1))
        columns = _inverse((rows[:, None] * sizes).sum(axis=0))
    for count, block in enumerate(own, 1):
        _, values, Vh = np.linalg.svd((rows[:, None] * M * columns)[:, :count])
        if values[-1] <= DEPENDENT:
            weights = Vh[-1].conj()
            cleaned = np.where(abs(weights) > 1e-14, weights, 0)
            return X[:, :count] @ (columns[:count] * cleaned / weights[-1]), block
    return None


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _quotient(chain: Chain, vector: Array, block: slice) -> Chain:
    A, B, C, poles = chain
    kept = np.r_[: block.start, block.stop : len(vector)]
    span = np.c_[vector.real, vector.imag][:, : block.stop - block.start]
    fractions = np.linalg.solve(span[block].T, span[kept].T).T
    return Chain(
        (A[kept] - fractions @ A[block])[:, kept], B[kept] - fractions @ B[block], C[:, kept], poles[kept]
    )
