"""The H-infinity norm as a design's criterion, and the starts that suit it."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.combined import combined
from ...costs.peak.hinf import HinfCost
from ...costs.problem import GainProblem
from ...geometry.design_problem import DesignProblem
from ...geometry.point import Weights
from ...geometry.sets import StableSet
from ...search.candidate import Guess
from ...search.starts.growth import GROWS_UP_TO
from ...search.starts.regulators import from_full_order
from ...systems.forms import realization_of
from ...systems.reduction.sparse_loop import SparseLoop
from ...systems.synthesis import HinfSynthesis, hinf_bound
from .criterion import Criterion

#: The largest order at which full-order synthesis gives a start.
SYNTHESIS_UP_TO = 120
#: By their places among the starts, the central controllers' levels over the optimal one. Nearer to it, one
#: pole of the controller runs off.
CENTRAL_STARTS = {0: 1.002, 3: 1.2}
#: The levels that are tried for a central controller that needs no search.
ALMOST_OPTIMAL = (1.0001, 1.0009)


class HinfNorm(Criterion):
    """The H-infinity norm. The quick problem skips the level-set test."""

    name = "H-infinity"
    reducible = True
    concession = 8e-5

    def build_problem(self) -> GainProblem:
        return combined(self._confirmed, self.over)

    def quick_problem(self) -> GainProblem:
        return self._quick

    def admits(self, K: Array) -> bool:
        return self._quick.evaluate(K).value < math.inf

    @lazy
    def _confirmed(self) -> list[GainProblem]:
        return self._problems(confirm=True)

    @lazy
    def _quick(self) -> GainProblem:
        return combined(self._problems(confirm=False), self.over)

    def _problems(self, *, confirm: bool) -> list[GainProblem]:
        return [
            GainProblem(
                StableSet(Weights(plant), self.design_problem.structure),
                HinfCost(plant, confirm=confirm),
                smooth=False,
            )
            for plant in self.design_problem.balanced
        ]

    def sparse_value(self, loop: SparseLoop) -> float:
        return loop.peak().value

    def values(self, K: Array) -> list[float]:
        return [problem.evaluate(K).value for problem in self._confirmed]

    def plant_bound(self, index: int) -> float | None:
        return hinf_bound(realization_of(self.design_problem.given[index]))

    def optimum(self) -> Array | None:
        """At a high full order, a central controller within 0.1% of the optimum. A search takes minutes."""
        design_problem = self.design_problem
        if design_problem.order <= max(design_problem.states / 2 - 1, GROWS_UP_TO):
            return None
        for slack in ALMOST_OPTIMAL:
            if (found := _central(design_problem, slack)) is not None:
                K, least = found
                if self.value(K) <= (slack + 1e-4) * least:
                    return K
        return None

    def guesses(self) -> Iterator[Guess]:
        """Two of the usual starts give way to full-order controllers, cut down to the order."""
        for index, guess in enumerate(super().guesses()):
            if self.design_problem.order and index in CENTRAL_STARTS:
                yield Guess("central controller", partial(self._central_or, guess, CENTRAL_STARTS[index]))
            else:
                yield guess

    def _central_or(self, other: Guess, slack: float, random: np.random.Generator) -> Array:
        found = _central(self.design_problem, slack)
        return other.make(random) if found is None else found[0]


def _central(design_problem: DesignProblem, slack: float) -> tuple[Array, float] | None:
    """The central controller at a multiple of the first plant's optimal norm, and that norm."""
    if design_problem.states > SYNTHESIS_UP_TO:
        return None
    synthesis = HinfSynthesis(realization_of(design_problem.given[0]))
    least = synthesis.optimum()
    if not least:
        return None
    if (controller := synthesis.controller(slack * least)) is None:
        return None
    if (K := from_full_order(design_problem, controller)) is None:
        return None
    return design_problem.structure.project(K), least
