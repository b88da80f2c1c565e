"""The stages of an H-infinity design: BFGS in stretches, a race, and retries near the end."""

import math
from dataclasses import dataclass
from functools import partial

from ..checks import Array
from ..costs.combined import combined
from ..optimizers.base import Monitor, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.result import Status
from ..optimizers.sampling import GradientSampling
from ..search.descent import LocalDescent, admits_with_margin
from ..search.guesses import nearby_guesses
from ..search.infima import retreat, verify
from ..search.task import Together
from ..search.trajectory import Trajectory, slowing
from .h2_norm import h2_problems
from .hinf_norm import HinfNorm

#: Gradient sampling is the last step up to this dimension.
SAMPLING_UP_TO = 25

#: With this few parameters a run that uses up its evaluations is near its end, and gets them once more.
FEW = 8

#: Up to this many states a second try is cheap.
SECOND_TRY_UP_TO = 20

#: The relative change of a gain that takes it off a kink, and how often that is tried.
NUDGE, NUDGES = 1e-4, 3

#: The evaluations between two level-set tests, and the overlooked peaks after which each one is tested.
STRETCH, MOST_MISSES = 60, 4


@dataclass(frozen=True)
class StagedDescent(LocalDescent[HinfNorm]):
    """The budgets are in evaluations: for each start, for the best, and for each of the finalists."""

    ranking: int = 22
    converging: int = 500
    advancing: int = 60
    finalists: int = 4

    def explore(
        self, norm: HinfNorm, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        # A cost remembers its peaks, so no two starts share one. A user's optimizer has a single run,
        # which must not be misled.
        norm.problem = norm.problem_of(norm.fresh_costs(confirm=optimizer is not None))
        super().explore(norm, K, trajectory, optimizer, alone=alone)

    def rank(self, norm: HinfNorm, K: Array, trajectory: Trajectory) -> None:
        # The H2 norm is smooth and cheap, and its valleys are often ours.
        if trajectory.number % 4 in (1, 2) or (norm.setting.order and trajectory.number > 3):
            aside, smooth = (
                trajectory.aside(),
                combined(h2_problems(norm.setting, ignore_feedthrough=True), "mean"),
            )
            if smooth.evaluate(K).value < math.inf:
                aside.run(BFGS(tolerance=1e-2, max_iterations=15), smooth, K)
                trajectory.stop_with(aside)
                if admits_with_margin(norm, aside.gain):
                    K = min(K, aside.gain, key=lambda gain: norm.problem.evaluate(gain).value)
        self._descend(norm, K, trajectory, self.ranking, slowing(8, 1e-3))

    def refine(self, norm: HinfNorm, trajectories: list[Trajectory], together: Together) -> None:
        if (best := self._race(norm, trajectories, together)).stopped:
            return
        super().refine(norm, [best], together)
        if best.stopped or best.cost <= 1e-9 * best.history[0].cost:
            return
        few = norm.setting.structure.dimension <= FEW
        if best.status is Status.MAX_ITERATIONS and few:
            super().refine(norm, [best], together)
        cheap = norm.setting.states <= SECOND_TRY_UP_TO and norm.effort == 1
        if cheap and not best.stopped and (few or best.status is not Status.MAX_ITERATIONS):
            self._second_try(norm, best)
        for _ in range(NUDGES if few and norm.effort == 1 else 0):
            if best.status not in (Status.STALLED, Status.MAX_ITERATIONS) or not self._nudge(norm, best):
                break
        retreat(best, lambda K: norm.value(K))

    def converge(self, norm: HinfNorm, K: Array, trajectory: Trajectory) -> None:
        dimension, budget = norm.setting.structure.dimension, self.converging * (1 + norm.setting.order)
        self._descend(norm, K, trajectory, budget, slowing(15 + dimension, 3e-6))
        if trajectory.status is Status.STALLED and dimension <= SAMPLING_UP_TO:
            trajectory.run(_FINAL_SAMPLING, norm.problem_of(norm.fresh_costs()), trajectory.gain, budget=30)
            trajectory.status = (
                Status.STALLED if trajectory.status is Status.MAX_ITERATIONS else trajectory.status
            )

    def _race(self, norm: HinfNorm, trajectories: list[Trajectory], together: Together) -> Trajectory:
        """The best of the finalists after some more steps, or the one that met the end of the design.

        Dynamic controllers have more minima, and show late which one they head for. So more of them run,
        for as long as they stay near the leader.
        """
        count, laps = (self.finalists + 2, 4) if norm.setting.order else (self.finalists, 1)
        running = finalists = trajectories[:count]
        for _ in range(laps):
            together(partial(self._advance, norm), running)
            if (
                stopped := next((trajectory for trajectory in running if trajectory.stopped), None)
            ) is not None:
                return stopped
            best = min(finalists, key=lambda trajectory: trajectory.cost)
            running = [t for t in running if t.status is Status.MAX_ITERATIONS and t.cost < 1.15 * best.cost]
        return best

    def _advance(self, norm: HinfNorm, trajectory: Trajectory) -> None:
        self._descend(norm, trajectory.gain, trajectory, self.advancing, slowing(12, 1e-4))
        verify(norm, trajectory)

    def _second_try(self, norm: HinfNorm, trajectory: Trajectory) -> None:
        """Start again from `nearby_guesses`. One that soon comes close goes on; the better end is kept."""
        others = []
        for choices in nearby_guesses(
            norm.setting, trajectory.gain, trajectory.history[0].point, trajectory.random
        ):
            if (
                K := next(filter(partial(admits_with_margin, norm), choices), None)
            ) is not None and not trajectory.stopped:
                others.append(
                    other := Trajectory(
                        trajectory.random, trajectory.began, trajectory.deadline, trajectory.monitor
                    )
                )
                self._descend(norm, K, other, self.advancing, slowing(10, 1e-4))
                verify(norm, other)
                trajectory.stop_with(other)
        other = min(others, key=lambda other: other.cost, default=trajectory)
        if other is not trajectory and other.cost < 1.003 * trajectory.cost and not trajectory.stopped:
            self._descend(norm, other.gain, other, self.converging // 2, slowing(15, 1e-5))
            verify(norm, other)
        # A gain that has run off gets a little better with each further decade, and less usable.
        if other.cost < trajectory.cost * (
            1 - (1e-4 if trajectory.status is Status.UNBOUNDED_GAIN else 1e-6)
        ):
            trajectory.history, trajectory.gain, trajectory.cost = other.history, other.gain, other.cost
            trajectory.status = trajectory.status if trajectory.stopped else other.status
        trajectory.stop_with(other)

    def _nudge(self, norm: HinfNorm, trajectory: Trajectory) -> bool:
        """Start again just beside the gain, with peaks to full accuracy; whether that gained anything.

        BFGS can stall on a kink that is no minimum.
        """
        K, cost, structure = trajectory.gain, trajectory.cost, norm.setting.structure
        if norm.admits(K := structure.project(K * (1 + NUDGE * trajectory.random.standard_normal(K.shape)))):
            with trajectory.tentatively():
                self._descend(norm, K, trajectory, self.converging, slowing(60, 1e-6), confirm=True)
                verify(norm, trajectory)
        return trajectory.cost < cost * (1 - 3e-6)

    def _descend(
        self,
        norm: HinfNorm,
        K: Array,
        trajectory: Trajectory,
        budget: int,
        until: Monitor,
        *,
        confirm: bool = False,
    ) -> None:
        """BFGS in stretches. After each the peaks are confirmed, and one that was overlooked is marked."""
        costs, misses = norm.fresh_costs(confirm=confirm), 0
        budget = int(budget * norm.effort)
        problem, peaks = norm.problem_of(costs), norm.peaks(K) if trajectory.history else []
        while True:
            for cost, peak in zip(costs, peaks, strict=False):
                cost.mark(peak.frequency)
                cost.forget()
            optimizer = BFGS(max_iterations=0) if trajectory.stopped else BFGS()
            run = trajectory.run(optimizer, problem, K, until, min(budget, STRETCH), resume=True)
            K, budget = trajectory.gain, budget - run.last.objective.evaluations
            if trajectory.stopped or budget <= 0 or trajectory.cost <= 1e-12 * trajectory.history[0].cost:
                return
            peaks = norm.peaks(K)
            if (
                norm.total([peak.value for peak in peaks])
                > trajectory.cost * (1 + 1e-6) + 1e-12 * trajectory.history[0].cost
            ):
                if (misses := misses + 1) == MOST_MISSES:
                    problem = norm.problem_of(norm.fresh_costs(confirm=True))
            elif trajectory.status is not Status.MAX_ITERATIONS:
                return


_FINAL_SAMPLING = GradientSampling(
    radius=1e-3, target=1e-2, min_radius=1e-4, tolerance=1e-3, relative=True, max_iterations=8
)
