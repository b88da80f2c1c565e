"""For each ADI shift of a loop, the cheaper of two solvers: LU factors, or Gauss-Seidel sweeps.

Work is counted in matrix entries that meet a block of probes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...checks import Array, Sparse
from .factors import Factors, Solves
from .fill import fits_in_memory, require_memory
from .lanes import LANES, Precision
from .relaxation import Relaxation

#: The typical number of solves with one factorization: the steps of a block of probes, forward and back.
TYPICAL_SOLVES = 50
#: No solve by sweeps reads the matrix less often than this.
FEWEST_SWEEPS = 4
#: The largest number of levels by which a shift is moved so that sweeps converge.
FARTHEST_MOVE = 30


class Factoring(NamedTuple):
    """What is known of the LU factors of a network's loops, before any is found."""

    #: The entries of a loop's matrix, and the predicted entries of its factors.
    entries: float = 0.0
    fill: float = 0.0
    #: An order of the states in which the loops are banded, if there is one.
    banded_order: Array | None = None

    @property
    def work(self) -> float:
        """The work of a factorization and its typical solves; inf if the factors do not fit in memory."""
        if not fits_in_memory(self.fill):
            return math.inf
        # A dense block with that many entries takes fill^1.5 products of single numbers.
        return self.fill**1.5 / LANES + TYPICAL_SOLVES * self.fill


class ShiftSolvers:
    """The solver of each ADI shift of one loop.

    `matrix_at` maps a level k, whose shift is ``ratio**k``, to the matrix to solve with.

    The matrices grow more diagonally dominant towards the level `easiest`.
    """

    def __init__(
        self,
        matrix_at: Callable[[int], Sparse],
        precision: Precision,
        factoring: Factoring,
        ratio: float,
        easiest: float,
    ) -> None:
        self._matrix_at = matrix_at
        self._precision = precision
        self._factoring = factoring
        self._factoring_work = factoring.work
        self._ratio = ratio
        self._easiest = easiest
        self._relaxations = dict[int, Relaxation | None]()

    def solver(self, level: int) -> Solves:
        """The solver of a level. It raises `Singular` if the shift is an eigenvalue."""
        if self._may_relax(TYPICAL_SOLVES) and (relaxation := self._relaxation(level)) is not None:
            return relaxation
        require_memory(self._factoring.fill)
        return Factors(self._matrix_at(level), self._precision, self._factoring.banded_order)

    def affordable(self, level: int, steps: int) -> int:
        """The level to use when `level` is wanted and `steps` steps have been taken.

        Any shift is valid, and one that is off by a factor takes that many times the steps. So a level that
        needs factors gives way to one that does not, until the steps have cost as much as the factors would.
        """
        towards = int(np.sign(self._easiest - level))
        for distance in range(int(min(FARTHEST_MOVE, abs(self._easiest - level))) + 1):
            solves = max(TYPICAL_SOLVES * self._ratio**distance, steps)
            if not self._may_relax(solves):
                break
            if (relaxation := self._relaxation(level + towards * distance)) is not None:
                return (
                    level + towards * distance if solves * relaxation.work < self._factoring_work else level
                )
        return level

    def _may_relax(self, solves: float) -> bool:
        """Whether this number of solves by sweeps could be cheaper than factoring."""
        return solves * FEWEST_SWEEPS * self._factoring.entries < self._factoring_work

    def _relaxation(self, level: int) -> Relaxation | None:
        """The sweeps of a level, if they converge and are cheaper than its factors."""
        if level not in self._relaxations:
            relaxation = Relaxation(self._matrix_at(level), self._precision)
            is_cheaper = relaxation.converges and TYPICAL_SOLVES * relaxation.work < self._factoring_work
            self._relaxations[level] = relaxation if is_cheaper else None
        return self._relaxations[level]
