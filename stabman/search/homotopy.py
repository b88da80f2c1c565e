"""Stabilize by shifting the plant until the gain is stabilizing, and then shifting it back."""

import math

import numpy as np

from ..checks import Array
from ..costs.abscissa import inside_growth
from ..costs.combined import combined
from ..costs.incremental_lqr import IncrementalLQR, increments_pay
from ..costs.lqr import LQWeights, lqr_cost
from ..costs.mapped import charted
from ..costs.problem import GainProblem
from ..geometry.point import Weights
from ..geometry.sets import StableSet
from ..geometry.setting import Setting
from ..optimizers.base import Optimizer, Run, Step, Steps, proceed
from ..optimizers.bfgs import BFGS
from ..optimizers.limits import Box, Limits
from ..optimizers.objective import Objective, OutOfTime, Probe
from ..optimizers.result import Iteration, Status
from ..optimizers.sqp.optimizer import SQP, under
from .demands import growth_of_setting
from .trajectory import Trajectory, after, slowing

ROUNDS, STEPS_A_ROUND, DIRECT_STEPS = 60, 8, 60
#: The share of the distance between shift and abscissa that a round leaves.
APPROACH = 0.25
#: `Stabilizer.thin`, as a share of the plant's speed.
THIN = 1e-10


class Stabilizer:
    """Finds gains whose loops all have a stability margin above `margin`."""

    def __init__(self, setting: Setting, margin: float = 0.0, optimizer: Optimizer | None = None) -> None:
        self.setting, self.margin = setting, margin
        self.optimizer = optimizer or BFGS(tolerance=1e-3)

    @property
    def thin(self) -> float:
        """A margin too thin to start from, if a better one can be had."""
        return THIN * self.setting.speed

    def holds(self, K: Array) -> bool:
        """Whether K has the margin."""
        return all(loop.stable for loop in self.setting.loops(K)) and (
            not self.margin or self.setting.margin(K) >= self.margin
        )

    def run(self, K: Array, trajectory: Trajectory) -> bool:
        """Move K until it has the margin, and say whether it has. The trajectory's cost is the growth."""
        problem = growth_of_setting(self.setting)
        if problem.evaluate(K).value == math.inf:
            return False
        target = -self.margin - self.thin
        trajectory.run(_Homotopy(self, target), problem, K)
        if not trajectory.cost <= target and not trajectory.stopped:
            slow = slowing(8, 1e-2)

            def until(record: Iteration) -> Status | None:
                return (
                    Status.CONVERGED if record.cost <= target else slow(record) or after(DIRECT_STEPS)(record)
                )

            trajectory.run(SQP(), problem, trajectory.gain, until)
        return trajectory.cost < 0 and self.holds(trajectory.gain)

    def shifted_problem(self, shift: float, spread: Array) -> GainProblem:
        """A regulator cost that is finite while the growth is below `shift`."""
        problems = []
        for plant in self.setting.natural:
            gains = StableSet(Weights(plant.shifted(shift)), self.setting.gain_structure)
            weights = LQWeights(np.diag(spread[: len(plant.A)]), np.diag(0.1 / plant.input_units**2))
            cost = IncrementalLQR if isinstance(self.optimizer, BFGS) and increments_pay(gains) else lqr_cost
            problems.append(GainProblem(gains, cost(gains, weights), smooth=True))
        return charted(self.setting, combined(problems, "mean"))

    def within(self, box: Box, trajectory: Trajectory) -> bool:
        """Move a stabilizing gain into the bounds and on to the margin, and say whether it got there."""
        stable = [
            inside_growth(StableSet(Weights(plant), self.setting.structure))
            for plant in self.setting.balanced
        ]
        wanted = self.margin + max(self.thin, 1e-3 * self.setting.rates[0])

        def until(record: Iteration) -> Status | None:
            return Status.CONVERGED if not record.violation and record.cost <= -wanted else None

        trajectory.run(
            under(SQP(max_iterations=5 * DIRECT_STEPS), Limits(box)), combined(stable), trajectory.gain, until
        )
        return box.contains(trajectory.gain) and self.holds(trajectory.gain)


class _Homotopy(Optimizer):
    """Each iteration takes a few regulator steps on the shifted plants, then lowers the shift."""

    _keeps_best = True

    def __init__(self, stabilizer: Stabilizer, target: float) -> None:
        super().__init__(max_iterations=ROUNDS)
        self._stabilizer, self._target = stabilizer, target

    def _steps(self, probe: Probe, run: Run) -> Steps:
        stabilizer, objective = self._stabilizer, probe.objective
        spread = np.exp(run.random.standard_normal(stabilizer.setting.states))
        slowest = min(stabilizer.setting.rates[0], stabilizer.setting.speed)
        gap = max(0.2 * (probe.cost - self._target), 1e-3 * slowest)
        shift, costs = probe.cost + gap, []
        yield Step(probe)
        while probe.cost > self._target:
            start = Objective(stabilizer.shifted_problem(shift, spread), objective.deadline).start(
                probe.point, finite=False
            )
            if start.cost == math.inf:
                return Status.STALLED
            inner = proceed(stabilizer.optimizer, start, after(STEPS_A_ROUND), run.random)
            if inner.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            probe = objective.start(inner.final.point, finite=False)
            yield Step(probe)
            if inner.status is Status.MAX_TIME and probe.cost > self._target:
                raise OutOfTime
            gap, distance = shift - probe.cost, probe.cost - self._target
            shift = max(probe.cost + APPROACH * gap, self._target)
            costs.append(distance)
            # Where the least growth is 0, the distance shrinks geometrically, and so does the gap.
            stuck = gap < max(1e-3 * distance, 1e-6 * slowest) or (
                len(costs) > 12 and distance > 0.98 * costs[-12]
            )
            if distance > 0 and (stuck or stabilizer.setting.gain_size(probe.point) > 1e12):
                return Status.STALLED
        return Status.CONVERGED
