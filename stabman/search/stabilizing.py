"""The search for a stabilizing gain, with no other cost in mind."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..checks import Array
from ..costs.problem import GainProblem
from ..geometry.setting import Setting
from ..optimizers.base import Optimizer
from ..optimizers.result import Status
from ..systems.forms import realization_of
from ..systems.reduction.sparse_loop import SparseLoop
from .guesses import cheap_starts, neutral_tradeoff, standard_guess
from .homotopy import Stabilizer
from .task import Cost, Task, Together
from .trajectory import Trajectory


def stabilizing_task(setting: Setting, margin: float) -> "Task[Growth]":
    """The task that ends at the first gain with the margin."""
    return Task(Growth(setting), _Starts(), _Shifting(margin), margin, any_will_do=True, grows=False)


class Growth(Cost):
    """The spectral abscissa or radius."""

    name = "Stabilizing"

    def build_problem(self) -> GainProblem:
        return Stabilizer(self.setting).growth_problem()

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


@dataclass(frozen=True)
class _Shifting:
    margin: float

    def explore(
        self, cost: Growth, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        reached = Stabilizer(cost.setting, self.margin, optimizer).run(K, trajectory)
        if cost.setting.given[0].dt:
            trajectory.history = [replace(record, cost=record.cost + 1) for record in trajectory.history]
        stable = trajectory.gain is not None and cost.admits(trajectory.gain)
        trajectory.cost = cost.value(trajectory.gain) if stable else math.inf
        if reached and trajectory.status is not Status.INTERRUPTED:
            trajectory.status = Status.CONVERGED
        elif not trajectory.stopped:
            trajectory.status = Status.STALLED

    def refine(self, cost: Growth, ranked: list[Trajectory], together: Together) -> None:
        """Each start has already gone as far as it can."""
