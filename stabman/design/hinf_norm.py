"""The H-infinity norm as a design's criterion, and the starts that suit it."""

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array
from ..costs.combined import combined
from ..costs.hinf import HinfCost
from ..costs.problem import GainProblem
from ..geometry.point import Weights
from ..geometry.sets import StableSet
from ..search.guesses import from_full_order
from ..systems.forms import realization_of
from ..systems.norms.dense import dense_peak
from ..systems.reduction.sparse_loop import SparseLoop
from ..systems.response import MANY_PORTS, Peak
from ..systems.synthesis import HinfSynthesis, hinf_bound
from .criterion import Criterion, RegulatorStarts

#: Up to this many states, full-order synthesis gives a start.
SYNTHESIS_UP_TO = 120


class HinfNorm(Criterion):
    """The H-infinity norm. Optimizers see peaks that are not confirmed; `costs` confirms them."""

    name, reducible = "H-infinity", True

    def build_problem(self) -> GainProblem:
        return self.problem_of(self.fresh_costs())

    def fresh_costs(self, *, confirm: bool = False) -> list[HinfCost]:
        return [HinfCost(realization_of(plant), confirm=confirm) for plant in self.setting.plants]

    def problem_of(self, costs: list[HinfCost]) -> GainProblem:
        problems = []
        for cost in costs:
            problems.append(
                GainProblem(StableSet(Weights(cost.plant), self.setting.structure), cost, smooth=False)
            )
        return combined(problems, self.over)

    def sparse_value(self, loop: SparseLoop) -> float:
        return loop.peak().value

    def values(self, K: Array) -> list[float]:
        return [peak.value for peak in self.peaks(K)]

    def plant_bound(self, index: int) -> float | None:
        return hinf_bound(realization_of(self.setting.given[index]))

    @property
    def effort(self) -> float:
        """The factor on the budgets: less where many inputs and outputs make an evaluation dear."""
        ports = max(min(realization_of(plant).D11.shape) for plant in self.setting.plants)
        return 0.5 if ports > MANY_PORTS else 1.0

    def peaks(self, K: Array) -> list[Peak]:
        """The confirmed peaks. A stretch, its verification and the next stretch all ask for the same ones."""

        def confirmed() -> list[Peak]:
            return [
                dense_peak(loop.F, loop.B1, loop.C1, loop.D11, loop.domain) for loop in self.setting.loops(K)
            ]

        return self._confirmed.get(K.tobytes(), confirmed)

    @lazy
    def _confirmed(self) -> RecentCache[list[Peak]]:
        return RecentCache(16)


class SynthesisStarts(RegulatorStarts):
    """Two of the starts are full-order H-infinity controllers, cut down to the order."""

    def guess(self, cost: Criterion, number: int, random: np.random.Generator) -> Array:
        setting = cost.setting
        if number in (0, 3) and setting.order and setting.states <= SYNTHESIS_UP_TO:
            synthesis = HinfSynthesis(realization_of(setting.given[0]))
            level, slack = synthesis.optimum(), 1.2 if number else 1.002
            controller = synthesis.controller(slack * level) if level else None
            if controller is not None and (K := from_full_order(setting, controller)) is not None:
                return setting.structure.project(K)
        return super().guess(cost, number, random)
