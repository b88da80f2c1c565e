"""The LQR cost of a plant with modes, a discount or a horizon, as a design's criterion."""

import math
from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.problem import GainProblem
from ...costs.quadratic.horizon import ShortenedLQR, may_be_shortened
from ...costs.quadratic.lqr import LQWeights, lqr_problems
from ...geometry.moments.gains import MomentSet
from ...geometry.moments.problem import MomentProblem
from ...geometry.sets import StableSet
from ...geometry.structure import space_of
from ...linalg.dense import inner
from ...linalg.equations.moments import are_definite
from ...linalg.equations.riccati import Regulator
from ...optimizers.limits import Limit, Limits
from ...search.local.descent import TOLERANCE
from ...search.starts.regulators import LQGWeights
from ...systems.moments.riccati import coupled_regulator
from ...systems.plant import Plant
from .regulation import Regulation

#: With more parameters than this in the gains of all modes, a descent ends at that stationarity. The cost
#: then has about seven digits. The rest lie in the faintest steps, and would take several times as long.
MANY_PARAMETERS = 1000
MANY_PARAMETERS_TOLERANCE = 1e-4


class MomentRegulation(Regulation):
    """Its one plant's weights and covariance are stacks."""

    design_problem: MomentProblem
    #: The limit on the input energy.
    most_energy = math.inf

    @lazy
    def finest_tolerance(self) -> float:
        """See `MANY_PARAMETERS`."""
        structure = self.design_problem.structure
        has_many = len(structure.shape) > 2 and structure.dimension > MANY_PARAMETERS
        return MANY_PARAMETERS_TOLERANCE if has_many else 0.0

    def without_hidden_modes(self) -> "MomentRegulation":
        return self

    @lazy
    def sets(self) -> list[StableSet]:
        return [MomentSet(self.design_problem, self.covariances[0])]

    def quick_problem(self) -> GainProblem:
        """Under limits all steps count, as a limit may act on any."""
        (gains,) = self.sets
        if self.limits or not may_be_shortened(gains):
            return super().quick_problem()
        cost = ShortenedLQR(cast(MomentSet, gains), self.weights[0], self.finest_tolerance or TOLERANCE / 10)
        return GainProblem(gains, cost, smooth=True)

    def build_limits(self) -> Limits:
        others = super().build_limits()
        if self.most_energy == math.inf:
            return others
        Q, R, _ = self.weights[0]
        (energy,) = lqr_problems(self.sets, [LQWeights(0 * Q, np.eye(R.shape[-1]))])
        own = Limit("max_input_energy", energy.evaluate, max(self.most_energy, 1e-100), slack=0)
        return Limits(others.box, (own, *others.costs))

    def plainly_attained(self, K: Array) -> bool:
        system = self.design_problem.system
        Q, R, N = self.weights[0]
        if system.chain.kind == "horizon":
            return True
        return N is None and all(map(are_definite, (Q, R, self.covariances[0].sum(axis=0))))

    def optimum(self) -> Array | None:
        design_problem = self.design_problem
        system = design_problem.system
        is_free = space_of(design_problem.structure).is_full and system.measures_state
        if not is_free or (system.is_common and system.modes > 1):
            return None
        best = self._regulator(0)
        return best.gain.reshape(system.gain_shape) if best is not None and best.attained else None

    def plant_bound(self, index: int) -> float | None:
        best = self._regulator(index)
        return inner(best.value, self.covariances[0]) if best is not None and best.attained else None

    def regulator_weights(self) -> LQGWeights:
        return LQGWeights(self.weights[0], self.weights[0])  # nothing is estimated, so the second is not used

    def reported_plant(self, index: int) -> Plant:
        Q, R, N = (None if X is None else X[0] for X in self.weights[0])
        nominal = Regulation(self.design_problem, [LQWeights(Q, R, N)], [self.covariances[0][0]])  # type: ignore[arg-type]
        return nominal.reported_plant(0)

    def _regulator(self, index: int) -> Regulator | None:
        K, growth = self.design_problem.stabilizing_feedback
        if growth is not None:
            return None
        return coupled_regulator(self.design_problem.system.state_feedback(), self.weights[0], K)
