"""Stabilize by shifting the plant until the gain is stabilizing, and then shifting it back."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...checks import Array
from ...costs.combined import combined
from ...costs.mapped import charted
from ...costs.peak.abscissa import inside_growth
from ...costs.problem import GainProblem
from ...costs.quadratic.incremental_lqr import IncrementalLQR, increments_pay
from ...costs.quadratic.lqr import LQWeights, lqr_cost
from ...geometry.design_problem import DesignProblem
from ...geometry.moments.gains import MomentSet
from ...geometry.moments.problem import MomentProblem
from ...geometry.point import Weights
from ...geometry.sets import StableSet
from ...optimizers.base import Optimizer, Run, Step, Steps, proceed
from ...optimizers.box import Box
from ...optimizers.limits import Limits
from ...optimizers.objective import EvaluatedPoint, Objective, OutOfTime
from ...optimizers.result import Iteration, Status
from ...optimizers.smooth.bfgs import BFGS
from ...optimizers.sqp.optimizer import SQP, under
from ..candidate import Candidate
from ..constraints import largest_growth
from ..supervisor import Supervisor, after, first_of, slowing

#: The most shifts, and the regulator steps at each.
ROUNDS = 60
STEPS_A_ROUND = 8
#: The first shift lies this share of the way to the target above the poles' growth.
FIRST_GAP = 0.2
#: The share of the distance between shift and growth that a round leaves.
APPROACH = 0.25
#: The homotopy has stalled if this many rounds leave more than this share of the way to go.
STALL_ROUNDS = 12
STALL_SHARE = 0.98
#: The most steps on the growth itself, which follow if it has; and those into the bounds.
DIRECT_STEPS = 60
BOUNDED_STEPS = 300
#: The weight of the inputs in the regulator cost, in natural units.
INPUT_WEIGHT = 0.1
#: `Stabilizer.thin`, as a share of the plant's speed.
THIN = 1e-10


class Stabilizer:
    """Finds gains whose loops all have a stability margin above `margin`.

    The cost of its candidates is the poles' growth. One that lacks the margin has that as its `shortfall`.
    """

    def __init__(
        self, design_problem: DesignProblem, margin: float = 0.0, optimizer: Optimizer | None = None
    ) -> None:
        self.design_problem = design_problem
        self.margin = margin
        self.optimizer = optimizer or BFGS(tolerance=1e-3)

    @property
    def thin(self) -> float:
        """A margin too thin to start from, if a better one can be had."""
        return THIN * self.design_problem.speed

    def holds(self, K: Array) -> bool:
        """Whether K has the margin."""
        stable = all(loop.stable for loop in self.design_problem.loops(K))
        return stable and (not self.margin or self.design_problem.margin(K) >= self.margin)

    def run(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        """Move K until it has the margin."""
        problem = largest_growth(self.design_problem)
        if problem.evaluate(K).value == math.inf:  # the loop is ill-posed
            return replace(candidate, shortfall=math.inf)
        target = -self.margin - self.thin
        candidate = supervisor.run(candidate, _Homotopy(self, target), problem, K)

        if candidate.cost > target and not candidate.stopped:

            def reached(record: Iteration) -> Status | None:
                return Status.CONVERGED if record.cost <= target else None

            until = first_of(reached, slowing(STEPS_A_ROUND, 1e-2), after(DIRECT_STEPS))
            candidate = supervisor.run(candidate, SQP(), problem, candidate.gain, until)
        return self._judged(candidate, candidate.cost < 0)

    def within(self, box: Box, candidate: Candidate, supervisor: Supervisor) -> Candidate:
        """Move a stabilizing gain into the bounds, and on to the margin."""
        design_problem = self.design_problem
        if isinstance(design_problem, MomentProblem):
            sets: list[StableSet] = [MomentSet(design_problem, design_problem.covariances(None))]
        else:
            sets = [StableSet(Weights(plant), design_problem.structure) for plant in design_problem.balanced]
        growths = list(map(inside_growth, sets))
        wanted = self.margin + max(self.thin, 1e-3 * design_problem.rates[0])

        def reached(record: Iteration) -> Status | None:
            return Status.CONVERGED if not record.violation and record.cost <= -wanted else None

        optimizer = under(SQP(max_iterations=BOUNDED_STEPS), Limits(box))
        candidate = supervisor.run(candidate, optimizer, combined(growths), candidate.gain, reached)
        return self._judged(candidate, box.contains(candidate.gain))

    def _judged(self, candidate: Candidate, plausible: bool) -> Candidate:
        succeeded = plausible and self.holds(candidate.gain)
        return replace(candidate, shortfall=None if succeeded else candidate.cost, memory=None)

    def shifted_problem(self, shift: float, state_weights: Array) -> GainProblem:
        """A regulator cost that is finite while the growth is below `shift`."""
        problems = []
        for gains, weights in self._shifted_sets(shift, state_weights):
            incremental = isinstance(self.optimizer, BFGS) and increments_pay(gains)
            cost = IncrementalLQR if incremental else lqr_cost
            problems.append(GainProblem(gains, cost(gains, weights), smooth=True))
        return charted(self.design_problem, combined(problems, "mean"))

    def _shifted_sets(self, shift: float, state_weights: Array) -> Iterator[tuple[StableSet, LQWeights]]:
        """Each plant's, with weights and a covariance in its natural units."""
        design_problem = self.design_problem
        if isinstance(design_problem, MomentProblem):
            states, inputs = design_problem.neutral_weights
            covariances = np.tile(np.diag(1 / states), (design_problem.modes, 1, 1))
            gains = MomentSet(design_problem, covariances, system=design_problem.system.shifted(shift))
            yield gains, LQWeights(np.diag(state_weights * states), np.diag(INPUT_WEIGHT * inputs))
            return
        for plant in design_problem.natural:
            weights = LQWeights(
                np.diag(state_weights[: len(plant.A)]), np.diag(INPUT_WEIGHT / plant.input_units**2)
            )
            yield StableSet(Weights(plant.shifted(shift)), design_problem.gain_structure), weights


class _Homotopy(Optimizer):
    """Each iteration takes a few regulator steps on the shifted plants, then lowers the shift."""

    _keeps_best = True

    def __init__(self, stabilizer: Stabilizer, target: float) -> None:
        super().__init__(max_iterations=ROUNDS)
        self._stabilizer = stabilizer
        self._target = target

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        stabilizer = self._stabilizer
        objective = iterate.objective
        target = self._target
        design_problem = stabilizer.design_problem
        state_weights = np.exp(run.random.standard_normal(design_problem.states))
        slowest = min(design_problem.rates[0], design_problem.speed)
        shift = iterate.cost + max(FIRST_GAP * (iterate.cost - target), 1e-3 * slowest)
        distances = []
        yield Step(iterate)
        while iterate.cost > target:
            shifted = Objective(stabilizer.shifted_problem(shift, state_weights), objective.deadline)
            start = shifted.start(iterate.point, finite=False)
            if start.cost == math.inf:
                return Status.STALLED
            inner = proceed(stabilizer.optimizer, start, after(STEPS_A_ROUND), run.random)
            objective.evaluations += shifted.evaluations
            if inner.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            iterate = objective.start(inner.final.point, finite=False)
            yield Step(iterate)
            if iterate.cost <= target:
                break
            if inner.status is Status.MAX_TIME:
                raise OutOfTime

            gap = shift - iterate.cost
            distances.append(iterate.cost - target)
            shift = iterate.cost + APPROACH * gap
            # Where the least growth is 0, the distance shrinks geometrically, and so does the gap.
            closed = gap < max(1e-3 * distances[-1], 1e-6 * slowest)
            creeping = (
                len(distances) > STALL_ROUNDS and distances[-1] > STALL_SHARE * distances[-STALL_ROUNDS]
            )
            if closed or creeping or design_problem.gain_size(iterate.point) > 1e12:
                return Status.STALLED
        return Status.CONVERGED
