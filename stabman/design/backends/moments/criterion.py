"""The LQR cost of a plant with modes, a discount or a horizon, as a design's criterion."""

from collections.abc import Iterator
from typing import cast

from ....caching import lazy
from ....checks import Array
from ....costs.problem import GainProblem
from ....costs.quadratic.horizon import ShortenedLQR, may_be_shortened
from ....costs.quadratic.lqr import LQWeights
from ....geometry.moments.gains import MomentSet
from ....geometry.moments.problem import MomentProblem
from ....geometry.structure import space_of
from ....linalg.dense import inner
from ....linalg.equations.moments import are_definite
from ....linalg.equations.riccati import Regulator
from ....search.candidate import Guess
from ....search.local.descent import TOLERANCE
from ....search.starts.regulators import LQGWeights
from ....systems.moments.riccati import coupled_regulator
from ....systems.plant import Plant
from ...criteria.regulation import Regulation
from .starts import moment_guesses

#: With more parameters than this in the gains of all modes, a descent ends at that stationarity. The cost
#: then has about seven digits. The rest lie in the faintest steps, and would take several times as long.
MANY_PARAMETERS = 1000
MANY_PARAMETERS_TOLERANCE = 1e-4


class MomentRegulation(Regulation):
    """Each plant's weights and covariance are stacks, with a matrix for each mode or step."""

    design_problem: MomentProblem

    @lazy
    def finest_tolerance(self) -> float:
        """See `MANY_PARAMETERS`."""
        structure = self.design_problem.structure
        has_many = len(structure.shape) > 2 and structure.dimension > MANY_PARAMETERS
        return MANY_PARAMETERS_TOLERANCE if has_many else 0.0

    def quick_problem(self) -> GainProblem:
        """Under limits all steps count, as a limit may act on any."""
        gains, *others = self.sets
        if self.limits or others or not may_be_shortened(gains):
            return super().quick_problem()
        cost = ShortenedLQR(cast(MomentSet, gains), self.weights[0], self.finest_tolerance or TOLERANCE / 10)
        return GainProblem(gains, cost, smooth=True)

    def plainly_attained(self, K: Array) -> bool:
        system = self.design_problem.system
        return system.chain.kind == "horizon" or all(
            N is None and all(map(are_definite, (Q, R, moments.sum(axis=0))))
            for (Q, R, N), moments in zip(self.weights, self.covariances, strict=True)
        )

    def optimum(self) -> Array | None:
        design_problem = self.design_problem
        system = design_problem.system
        is_free = space_of(design_problem.structure).is_full and system.measures_state
        if not is_free or design_problem.others or (system.is_common and system.modes > 1):
            return None
        best = self._regulator(0)
        return best.gain.reshape(system.gain_shape) if best is not None and best.attained else None

    def plant_bound(self, index: int) -> float | None:
        best = self._regulator(index)
        return inner(best.value, self.covariances[index]) if best is not None and best.attained else None

    def regulator_weights(self) -> LQGWeights:
        return LQGWeights(self.weights[0], self.weights[0])  # nothing is estimated, so the second is not used

    def guesses(self) -> Iterator[Guess]:
        return moment_guesses(self, self.regulator_weights, self.design_constraints.has_target)

    def reported_plant(self, index: int) -> Plant:
        Q, R, N = (None if X is None else X[0] for X in self.weights[index])
        alone = self.design_problem.members[index]
        nominal = Regulation(alone, [LQWeights(Q, R, N)], [self.covariances[index][0]])  # type: ignore[arg-type]
        return nominal.reported_plant(0)

    def _regulator(self, index: int) -> Regulator | None:
        alone = self.design_problem.members[index]
        K, growth = alone.stabilizing_feedback
        if growth is not None:
            return None
        return coupled_regulator(alone.system.state_feedback(), self.weights[index], K)
