"""The goals on some cases, as a cost with limits for the search."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...costs.combined import Worst
from ...costs.evaluation import OUTSIDE, Evaluation, Known
from ...costs.mapped import charted
from ...costs.problem import GainProblem
from ...geometry.design_problem import DesignProblem
from ...geometry.point import Weights
from ...geometry.sets import StableSet, common
from ...geometry.structure import Structure
from ...optimizers.box import as_box
from ...optimizers.limits import SLACK, Limit, Limits
from ...search.constraints import DesignConstraints
from ...search.stop_rule import Effort
from ...search.task import Cost
from ...systems.forms import plant_of
from ...systems.realization import Realization
from ..closed_loop.channel import View
from ..closed_loop.coverage import uncovered
from ..closed_loop.exact_loop import GeneralizedPlant
from ..closed_loop.terms import Term
from ..goals.time import Poles
from .problem import ROBUST, Case, TuningProblem

#: A hard goal is aimed this far inside its limit.
TOLERANCE = SLACK / 2
#: A hard goal counts as met up to this value.
MET = 1 + SLACK
#: Up to this number of parameters, there is one start for each parameter.
FEW_PARAMETERS = 4
#: The number of starts with more parameters.
MANY_STARTS = 8
#: With more cases than this, the starts are limited.
FEW_CASES = 3
#: The maximum number of starts for many cases.
STARTS_FOR_MANY_CASES = 5
#: The evaluations of one case within which further starts are tried.
BUDGET = 200
#: The steps of a round, after which a descent pauses to be ranked.
ROUND_STEPS = 10
#: A start is robust enough once the perturbations are at most this fraction of the size that would
#: destabilize it.
ROBUST_START = 0.7


class Requirements(Cost):
    """The worst of some terms, with others at most 1.

    With nothing to minimize it is the worst of the hard terms, and ends at 1. Under perturbations each
    robust-stability constraint is one more limit; `robustness_only` minimizes those, to find a start.
    """

    name = "Tuning"

    def __init__(
        self,
        tuning_problem: TuningProblem,
        cases: Sequence[Case],
        structure: Structure,
        *,
        thorough: bool = False,
        robustness_only: bool = False,
    ) -> None:
        variables = tuning_problem.variables
        self.tuning_problem = tuning_problem
        self.cases = cases
        self._thorough = thorough
        self._generalized_plants = [generalized for case in cases for generalized in case.generalized_plants]
        plants = tuple(
            plant_of(_without_ports(generalized.plant), tuning_problem.dt)
            for generalized in self._generalized_plants
        )
        design_problem = DesignProblem(plants, 0, structure, chart=variables)
        self._soft: list[Term] = []
        self._hard: list[Term] = []
        for case in cases:
            for k, (goal, term) in enumerate(zip(tuning_problem.goals, case.terms, strict=True)):
                # A goal that only asks for stability has no value to minimize.
                only_stability = isinstance(goal, Poles) and goal.region == (0, 0, math.inf)
                is_soft = k < tuning_problem.soft_count and not only_stability
                (self._soft if is_soft else self._hard).append(term)
        self._robustness: list[Term] = [term for case in cases for term in case.robustness.values()]
        target = -math.inf
        if robustness_only:
            self._soft = self._robustness
            self._hard = []
            self._robustness = []
            target = ROBUST_START
        elif not self._soft:
            stability = [Poles().term(View(case.whole, Poles().channel(case.graph))) for case in cases]
            self._soft = self._hard or stability
            self._hard = []
            target = 0.99 if tuning_problem.ranges else 1.0
        super().__init__(
            design_problem,
            design_constraints=DesignConstraints(as_box(variables.bounds, structure), target=target),
        )

    @lazy
    def _recent(self) -> RecentCache[list[Evaluation]]:
        return RecentCache(4)

    def _evaluations(self, K: Array) -> list[Evaluation]:
        """The worst robust-stability constraint, soft term and hard term. Where one is infinite, all are."""

        def evaluate() -> list[Evaluation]:
            if not np.isfinite(K).all() or not all(
                self._is_stable(generalized, K) for generalized in self._generalized_plants
            ):
                return [OUTSIDE] * 3
            found: list[Evaluation] = []
            for terms, ceiling in ((self._robustness, 1.0), (self._soft, math.inf), (self._hard, math.inf)):
                found.append(Worst([term.evaluate(K, self._thorough) for term in terms] or [Known(0.0, K)]))
                if not found[-1].value < ceiling:
                    return [OUTSIDE] * 3
            return found

        return self._recent.get(K.tobytes(), evaluate)

    def _is_stable(self, generalized: GeneralizedPlant, K: Array) -> bool:
        thorough = self._thorough
        stable = generalized.closed(K, thorough).stable(thorough=thorough)
        return stable and not uncovered(generalized, K, thorough=thorough)

    def _problem(self, kind: int) -> GainProblem:
        gains = common(
            [
                StableSet(Weights(plant), self.design_problem.gain_structure)
                for plant in self.design_problem.balanced
            ]
        )
        return charted(
            self.design_problem, GainProblem(gains, lambda K: self._evaluations(K)[kind], smooth=False)
        )

    def build_problem(self) -> GainProblem:
        return self._problem(1)

    def build_limits(self) -> Limits:
        wanted = (self._robustness, "robust stability", 0, ROBUST), (self._hard, "hard", 2, 1 - TOLERANCE)
        return Limits(
            self.design_constraints.box,
            tuple(
                Limit(name, self._problem(kind).evaluate, level)
                for terms, name, kind, level in wanted
                if terms
            ),
        )

    def effort(self) -> Effort:
        """The search's effort. An evaluation is costly, so a few starts that agree are enough."""
        size = self.design_problem.structure.dimension
        is_small = size <= FEW_PARAMETERS
        starts = max(size, 3) if is_small else MANY_STARTS
        if len(self.cases) > FEW_CASES:
            starts = min(starts, STARTS_FOR_MANY_CASES)
        unseen = 2 / (starts * (starts - 1))
        return Effort(starts, unseen, BUDGET / len(self.cases), ROUND_STEPS)

    def values(self, K: Array) -> list[float]:
        return [self.problem.evaluate(K).value]

    def plainly_attained(self, K: Array) -> bool:
        """Whether K needs no check for a limit at the boundary.

        Where an approximate loop is unstable and the exact one is not, its poles say nothing.
        """
        return (
            any(generalized.exact for generalized in self._generalized_plants)
            and self.design_problem.margin(K) <= 0
        )


def _without_ports(plant: Realization) -> Realization:
    """The plant with no w and no z, which is all that stability needs."""
    return replace(
        plant,
        B1=plant.B1[:, :0],
        C1=plant.C1[:0],
        D11=plant.D11[:0, :0],
        D12=plant.D12[:0],
        D21=plant.D21[:, :0],
    )
