"""The H-infinity norm as a design's criterion, and the starts that suit it."""

import math

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..costs.combined import combined
from ..costs.hinf import HinfCost
from ..costs.problem import GainProblem
from ..geometry.point import Weights
from ..geometry.sets import StableSet
from ..geometry.setting import Setting
from ..search.guesses import from_full_order
from ..search.multistart import GROWS_UP_TO
from ..systems.forms import realization_of
from ..systems.reduction.sparse_loop import SparseLoop
from ..systems.synthesis import HinfSynthesis, hinf_bound
from .criterion import Criterion, RegulatorStarts

#: Up to this many states, full-order synthesis gives a start.
SYNTHESIS_UP_TO = 120
#: The first start's level, over the optimal one. Nearer to it, one pole of the controller runs off.
NEAR = 1.002


class HinfNorm(Criterion):
    """The H-infinity norm. The quick problem skips the level-set test."""

    name, reducible, concession = "H-infinity", True, 8e-5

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
                StableSet(Weights(plant), self.setting.structure),
                HinfCost(plant, confirm=confirm),
                smooth=False,
            )
            for plant in self.setting.balanced
        ]

    def sparse_value(self, loop: SparseLoop) -> float:
        return loop.peak().value

    def values(self, K: Array) -> list[float]:
        return [problem.evaluate(K).value for problem in self._confirmed]

    def plant_bound(self, index: int) -> float | None:
        return hinf_bound(realization_of(self.setting.given[index]))


class SynthesisStarts(RegulatorStarts):
    """Two of the starts are full-order H-infinity controllers, cut down to the order."""

    def optimum(self, cost: Criterion) -> Array | None:
        """At a high full order, a central controller within 0.1% of the optimum: a search would take
        minutes."""
        setting = cost.setting
        for slack in (1.0001, 1.0009) if setting.order > max(setting.states / 2 - 1, GROWS_UP_TO) else ():
            if (found := _central(setting, slack)) and cost.value(found[0]) <= (slack + 1e-4) * found[1]:
                return found[0]
        return None

    def guess(self, cost: Criterion, number: int, random: np.random.Generator) -> Array:
        found = _central(cost.setting, 1.2 if number else NEAR) if number in (0, 3) else None
        return super().guess(cost, number, random) if found is None else found[0]


def _central(setting: Setting, slack: float) -> tuple[Array, float] | None:
    """The central controller at a multiple of the first plant's optimal norm, and that norm."""
    if not setting.order or setting.states > SYNTHESIS_UP_TO:
        return None
    synthesis = HinfSynthesis(realization_of(setting.given[0]))
    if not (level := synthesis.optimum()) or (controller := synthesis.controller(slack * level)) is None:
        return None
    return (
        None if (K := from_full_order(setting, controller)) is None else (setting.structure.project(K), level)
    )
