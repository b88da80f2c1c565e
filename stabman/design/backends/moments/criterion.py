"""The LQR cost of a plant with modes, a discount or a horizon, as a design's criterion."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ....caching import lazy
from ....checks import Array
from ....costs.problem import GainProblem
from ....costs.quadratic.horizon import ShortenedLQR, may_be_shortened
from ....costs.quadratic.lqr import LQWeights
from ....errors import StabilizationError
from ....geometry.moments.gains import MomentSet
from ....geometry.moments.problem import MomentProblem, moment_problem
from ....geometry.moments.structure import StackedSpace
from ....geometry.structure import Structure, space_of
from ....linalg.dense import inner
from ....linalg.equations.moments import are_definite
from ....linalg.equations.riccati import Regulator
from ....optimizers.result import Status
from ....search.candidate import Guess
from ....search.local.descent import TOLERANCE
from ....search.multistart import multistart
from ....search.options import default_options
from ....search.starts.regulators import LQGWeights
from ....systems.lists import Timing
from ....systems.moments.plants import PeriodicPlant
from ....systems.moments.riccati import Swept, coupled_regulator, riccati_recursion
from ....systems.plant import Plant
from ...criteria.criterion import design_task
from ...criteria.regulation import Regulation
from .starts import moment_guesses

#: With more parameters than this in the gains of all modes, a descent ends at that stationarity. The cost
#: then has about seven digits. The rest lie in the faintest steps, and would take several times as long.
MANY_PARAMETERS = 1000
MANY_PARAMETERS_TOLERANCE = 1e-4
#: The periods of the designs from which a horizon may start, and the starts of each such design.
PERIODS = 2, 3, 4
PERIODIC_STARTS = 8


class MomentRegulation(Regulation):
    """The LQR cost on second moments.

    Each plant's weights and covariance have a matrix for each mode or step.
    """

    design_problem: MomentProblem
    #: The design's deadline, which the search for a periodic start keeps too.
    deadline = math.inf

    @lazy
    def finest_tolerance(self) -> float:
        """The tightest stationarity that a descent aims at, which is looser for many parameters."""
        structure = self.design_problem.structure
        has_many = len(structure.shape) > 2 and structure.dimension > MANY_PARAMETERS
        return MANY_PARAMETERS_TOLERANCE if has_many else 0.0

    def quick_problem(self) -> GainProblem:
        """The cost on a shortened horizon where that is safe.

        Under limits all steps count, as a limit may act on any.
        """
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

    def optimal_value(self) -> float | None:
        is_accurate = self._swept is not None and self._swept.is_accurate
        return self.plant_bound(0) if is_accurate else None

    @lazy
    def _swept(self) -> Swept | None:
        """The Riccati recursion of the first plant, if there is a horizon."""
        system = self.design_problem.system
        if system.chain.kind != "horizon":
            return None
        return riccati_recursion(system.state_feedback(), self.weights[0])

    def plant_bound(self, index: int) -> float | None:
        best = self._regulator(index)
        if best is None or not best.attained:
            return None
        return inner(best.value, self.covariances[index][: len(best.value)])

    def regulator_weights(self) -> LQGWeights:
        return LQGWeights(self.weights[0], self.weights[0])  # nothing is estimated, so the second is not used

    def guesses(self) -> Iterator[Guess]:
        guesses = moment_guesses(self, self.regulator_weights, self.design_constraints.has_target)
        system = self.design_problem.system
        if system.chain.kind != "horizon" or system.is_common or system.chain.layer > 1:
            return guesses
        return (
            guess._replace(make=partial(self._or_periodic, guess)) if guess.kind == "regulator" else guess
            for guess in guesses
        )

    def _or_periodic(self, guess: Guess, random: np.random.Generator) -> Array:
        """A horizon's start, or a periodic design that is repeated, if that is cheaper.

        Under gains that do not stabilize, the cost grows exponentially with the horizon and has many poor
        minima. Gains that take turns often stabilize where no constant one does.
        """
        starts = [guess.make(random)]
        design_problem = self.design_problem
        if design_problem.actual.margin(starts[0]) > 0:
            return starts[0]
        modes = len(design_problem.plant.modes)
        for period in PERIODS:
            steps = math.lcm(period, modes)
            if 2 * steps <= design_problem.modes and time.monotonic() < self.deadline:
                with suppress(StabilizationError):
                    starts += self._repeated_designs(steps)
        return min(starts, key=self.quick_value)

    def _repeated_designs(self, period: int) -> list[Array]:
        """The design for the first steps repeated for ever, begun at each of its phases."""
        design_problem = self.design_problem
        structure = design_problem.structure
        parts = cast(StackedSpace, space_of(structure)).parts
        modes = design_problem.plant.modes
        timing = Timing(math.exp(design_problem.system.chain.log_discount))
        first_steps = Structure(StackedSpace(parts[:period]), structure.offset[:period])
        periodic = moment_problem([PeriodicPlant(modes * (period // len(modes)))], first_steps, timing)
        weights = LQWeights(*(None if X is None else X[:period] for X in self.weights[0]))  # type: ignore[arg-type]
        cost = MomentRegulation(periodic, [weights], [self.covariances[0][:period]])
        options = replace(default_options(), starts=PERIODIC_STARTS, deadline=self.deadline)
        found = multistart(design_task(cost), options)
        if found.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        phases = (np.roll(found.gain, phase, axis=0) for phase in range(period))
        return [structure.project(np.resize(K, structure.shape)) for K in phases]

    def reported_plant(self, index: int) -> Plant:
        Q, R, N = (None if X is None else X[0] for X in self.weights[index])
        alone = self.design_problem.members[index]
        nominal = Regulation(alone, [LQWeights(Q, R, N)], [self.covariances[index][0]])  # type: ignore[arg-type]
        return nominal.reported_plant(0)

    def _regulator(self, index: int) -> Regulator | None:
        if not index and self._swept is not None:
            return self._swept.regulator
        alone = self.design_problem.members[index]
        K, growth = alone.stabilizing_feedback
        if growth is not None:
            return None
        return coupled_regulator(alone.system.state_feedback(), self.weights[index], K)
