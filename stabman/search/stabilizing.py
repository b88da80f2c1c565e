"""The search for a stabilizing gain, with no other cost in mind."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..checks import Array
from ..costs.problem import GainProblem
from ..geometry.setting import Setting
from ..optimizers.base import Optimizer
from ..optimizers.result import Status
from ..systems.forms import realization_of
from ..systems.reduction.sparse_loop import SparseLoop
from .demands import Demands, growth_of_setting
from .guesses import cheap_starts, neutral_tradeoff, standard_guess
from .homotopy import Stabilizer
from .task import Cost, Task, Together
from .trajectory import Trajectory


def stabilizing_task(setting: Setting, demands: Demands) -> "Task[Growth]":
    """The task that ends at the first gain that meets the demands."""
    return Task(Growth(setting, demands=demands), _Starts(), _Shifting(), any_will_do=True, grows=False)


class Growth(Cost):
    """The spectral abscissa or radius."""

    name = "Stabilizing"

    def build_problem(self) -> GainProblem:
        return growth_of_setting(self.setting)

    def values(self, K: Array) -> list[float]:
        return [loop.domain.discrete - loop.domain.margin(loop.eigenvalues) for loop in self.setting.loops(K)]

    def sparse_value(self, loop: SparseLoop) -> float:
        return loop.domain.discrete - loop.domain.margin(loop.poles)

    def admits(self, K: Array) -> bool:
        return Stabilizer(self.setting).holds(K)


class _Starts:
    def count(self, cost: Growth) -> int:
        return cheap_starts(cost.setting)

    def optimum(self, cost: Growth) -> None:
        return None

    def guess(self, cost: Growth, number: int, random: np.random.Generator) -> Array:
        tradeoff = partial(neutral_tradeoff, realization_of(cost.setting.given[0]))
        return standard_guess(
            cost, tradeoff, 1 - number if number < 2 else number, random
        )  # zero comes first


class _Shifting:
    def explore(
        self, cost: Growth, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        box, margin = cost.demands.box, cost.demands.margin
        stabilizer = Stabilizer(cost.setting, margin, optimizer)
        reached = stabilizer.run(K if box is None else box.nearest(K), trajectory)
        if (
            box is not None
            and trajectory.cost < 0
            and not box.contains(trajectory.gain)
            and not trajectory.stopped
        ):
            reached = stabilizer.within(box, trajectory)
        trajectory.shortfall = None if reached else trajectory.cost
        if cost.setting.given[0].dt:
            trajectory.history = [replace(record, cost=record.cost + 1) for record in trajectory.history]
        stable = trajectory.gain is not None and cost.admits(trajectory.gain)
        trajectory.cost = cost.value(trajectory.gain) if stable else math.inf
        trajectory.violation = cost.limits.violation(trajectory.gain) if stable else 0.0
        if reached and trajectory.status is not Status.INTERRUPTED:
            trajectory.status = Status.CONVERGED
        elif not trajectory.stopped:
            trajectory.status = Status.STALLED

    def refine(self, cost: Growth, ranked: list[Trajectory], together: Together) -> None:
        """Each start has already gone as far as it can."""
