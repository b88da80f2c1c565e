"""Stabilize a gain of plants whose eigenvalues can be computed: by the homotopy, then on the growth."""

import math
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
from ...optimizers.base import Optimizer, Run, Step, Steps, proceed
from ...optimizers.box import Box
from ...optimizers.limits import Limits
from ...optimizers.objective import EvaluatedPoint, Objective, OutOfTime
from ...optimizers.result import Iteration, Status
from ...optimizers.smooth.bfgs import BFGS
from ...optimizers.smooth.qrnpo import QRNPO
from ...optimizers.sqp.optimizer import SQP, under
from ...systems.homotopy import ShiftedRegulator, first_shift, homotopy
from ..candidate import Candidate
from ..constraints import largest_growth
from ..supervisor import Supervisor, after, first_of, slowing

#: The optimizer's steps on the LQR cost under each shift.
STEPS_A_ROUND = 8
ROUND_TOLERANCE = 1e-3
#: A round has not moved the poles if they moved by less than this fraction of the gap to the shift.
UNMOVED = 1e-3
#: The maximum number of steps on the growth itself, which follow if the homotopy stalls; and those into the
#: bounds.
DIRECT_STEPS = 60
BOUNDED_STEPS = 300
#: The weight of the inputs in the regulator cost, in natural units.
INPUT_WEIGHT = 0.1
#: `Stabilizer.thin`, as a fraction of the plant's speed.
THIN = 1e-10
#: A gain of this `DesignProblem.gain_size` has run off, and the homotopy ends.
RUNAWAY = 1e12


class Stabilizer:
    """Finds gains whose loops all have a stability margin above `margin`.

    The cost of its candidates is the poles' growth. One that lacks the margin has that as its `shortfall`.
    """

    def __init__(
        self, design_problem: DesignProblem, margin: float = 0.0, optimizer: Optimizer | None = None
    ) -> None:
        self.design_problem = design_problem
        self.margin = margin
        self.optimizer = optimizer or BFGS(tolerance=ROUND_TOLERANCE)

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
        growths = list(map(inside_growth, design_problem.balanced_sets()))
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
        for gains, states, inputs in self.design_problem.shifted_sets(shift):
            weights = LQWeights(
                np.diag(state_weights[: len(states)] * states), np.diag(INPUT_WEIGHT * inputs)
            )
            incremental = isinstance(self.optimizer, BFGS) and increments_pay(gains)
            cost = IncrementalLQR if incremental else lqr_cost
            problems.append(GainProblem(gains, cost(gains, weights), smooth=True))
        return charted(self.design_problem, combined(problems, "mean"))


class _OptimizerSteps(ShiftedRegulator):
    """A gain that the stabilizer's optimizer improves. `iterate` has the growth as its cost."""

    def __init__(self, stabilizer: Stabilizer, iterate: EvaluatedPoint, random: np.random.Generator) -> None:
        self._stabilizer = stabilizer
        self._random = random
        self._state_weights = np.exp(random.standard_normal(stabilizer.design_problem.states))
        self.is_out_of_time = False
        self._take(iterate)

    def _take(self, iterate: EvaluatedPoint) -> None:
        self.iterate = iterate
        self.gain = iterate.point
        self.growth = iterate.cost

    def improve(self, with_extra_steps: bool) -> bool:
        objective = self.iterate.objective
        problem = self._stabilizer.shifted_problem(self.shift, self._state_weights)
        shifted = Objective(problem, objective.deadline)
        start = shifted.start(self.gain, finite=False)
        if start.cost == math.inf:  # to rounding, a pole lies on the shift
            self.shift = self.growth
            return False
        run = proceed(self._stabilizer.optimizer, start, after(STEPS_A_ROUND), self._random)
        if run.status is Status.CONVERGED and self._may_be_at_a_saddle(run.final.point):
            newton = QRNPO("euclidean", tolerance=ROUND_TOLERANCE)
            run = proceed(newton, shifted.start(run.final.point), after(STEPS_A_ROUND), self._random)
        objective.evaluations += shifted.evaluations
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.is_out_of_time = run.status is Status.MAX_TIME
        self._take(objective.start(run.final.point, finite=False))
        return False

    def _may_be_at_a_saddle(self, K: Array) -> bool:
        """Whether a round has converged without moving the slowest poles.

        Under a high shift the cheapest gain leaves states such as a controller's uncoupled. That stays a
        stationary point under every lower shift, and only the Hessian shows when coupling begins to pay.
        """
        growth = self.iterate.objective.start(K, finite=False).cost
        return abs(growth - self.growth) <= UNMOVED * (self.shift - self.growth)


class _Homotopy(Optimizer):
    """The homotopy as an optimizer of the growth, with a round for each iteration."""

    _keeps_best = True

    def __init__(self, stabilizer: Stabilizer, target: float) -> None:
        super().__init__()
        self._stabilizer = stabilizer
        self._target = target

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        design_problem = self._stabilizer.design_problem
        regulator = _OptimizerSteps(self._stabilizer, iterate, run.random)
        yield Step(iterate)
        if regulator.reaches(self._target):
            return Status.CONVERGED

        slowest = min(design_problem.rates[0], design_problem.speed)
        regulator.shift = first_shift(regulator.growth, self._target, slowest)
        for has_reached in homotopy(regulator, self._target, slowest):
            yield Step(regulator.iterate)
            if has_reached:
                return Status.CONVERGED
            if regulator.is_out_of_time:
                raise OutOfTime
            if design_problem.gain_size(regulator.gain) > RUNAWAY:
                break
        return Status.STALLED
