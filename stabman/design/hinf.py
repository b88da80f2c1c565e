"""Fixed-structure H-infinity design."""

import math
from typing import Any

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, Seed
from ..costs.combined import total, worst_case
from ..costs.hinf import HinfCost
from ..costs.problem import GainProblem
from ..geometry.manifold import StabilizingGains
from ..optimizers.base import Callback, Monitor, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.multi_fidelity import MultiFidelity
from ..optimizers.result import Status
from ..optimizers.sampling import GradientSampling
from ..systems.dense_norms import dense_peak
from ..systems.large import LargeLoop
from ..systems.plant import Plant, require_channels
from ..systems.response import MANY_PORTS, Peak
from ..systems.synthesis import HinfSynthesis
from .goal import Goal
from .guesses import Tradeoff, channel_tradeoff, from_full_order, nearby_guesses
from .h2 import h2_problems
from .hierarchy import as_levels, search_hierarchy
from .limits import retreat
from .options import as_options
from .reduced import search_any_size
from .result import Design
from .setting import as_setting
from .trail import Together, Trail, slowing

#: Up to this many states, full-order synthesis gives a start.
SYNTHESIS_UP_TO = 120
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


def design_hinf(
    plant: Any,
    *,
    coarse: Any = None,
    structure: Any = None,
    order: int = 0,
    strictly_proper: bool = False,
    initial: Any = None,
    optimizer: Any = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Design:
    """A stabilizing controller that locally minimizes the H-infinity norm from w to z.

    Several starts (Riccati and H2 designs, the design of one order less, random gains) each get some
    BFGS steps. The best few go on, and the best of those ends with BFGS and gradient sampling. A large
    sparse plant is replaced by reduced models, refined until the plant itself agrees with them.

    Parameters
    ----------
    coarse : list of Plant, optional
        Cheaper models of the plant, the coarsest first. `RestartedMultiFidelity` and
        `ApproximateMultiFidelity` use them as levels; otherwise each one's design starts the next.
    **others
        Those of `design_lqr`.
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    setting = as_setting(plant, structure, order, strictly_proper)
    for each in setting.plants:
        require_channels(each, "design_hinf")
    goal = HinfNorm(setting)
    if coarse is None and not isinstance(optimizer, MultiFidelity):
        return search_any_size(goal, options)
    return search_hierarchy(goal, as_levels([] if coarse is None else coarse, goal), options)


class HinfNorm(Goal):
    """The H-infinity norm. Optimizers see peaks that are not confirmed; `costs` confirms them."""

    name, gains_by_reduction = "H-infinity", True
    # In evaluations: for each start, for each of the few best, and for the best of those.
    exploring, advancing, finishing = 22, 60, 500
    finalists = 4

    def build_problem(self) -> GainProblem:
        return self._problem(self._fresh_costs())

    def _fresh_costs(self, *, confirm: bool = False) -> list[HinfCost]:
        return [HinfCost(plant._realization, confirm=confirm) for plant in self.setting.plants]

    def _problem(self, costs: list[HinfCost]) -> GainProblem:
        problems = []
        for plant, cost in zip(self.setting.plants, costs, strict=True):
            M = StabilizingGains(Plant._from_realization(cost.plant, plant.dt), self.setting.structure)
            problems.append(GainProblem(M, cost, smooth=False))
        return worst_case(problems)

    def default_starts(self) -> int:
        return max(2 * super().default_starts() // 3, 1)

    def large_cost(self, loop: LargeLoop) -> float:
        return loop.peak().value

    def costs(self, K: Array) -> list[float]:
        return [peak.value for peak in self._peaks(K)]

    def tradeoff(self, index: int) -> Tradeoff:
        return channel_tradeoff(self.setting.given[index]._realization)

    def lower_bound(self) -> float | None:
        bounds = [HinfSynthesis(plant._realization).optimum() for plant in self.setting.given]
        return max((bound for bound in bounds if bound is not None), default=None)

    def guess(self, number: int, random: np.random.Generator) -> Array:
        setting = self.setting
        if number in (0, 3) and setting.order and setting.states <= SYNTHESIS_UP_TO:
            synthesis = HinfSynthesis(setting.given[0]._realization)
            level, slack = synthesis.optimum(), 1.2 if number else 1.002
            controller = synthesis.controller(slack * level) if level else None
            if controller is not None and (K := from_full_order(setting, controller)) is not None:
                return setting.structure.project(K)
        return super().guess(number, random)

    def pursue(self, K: Array, trail: Trail, optimizer: Optimizer | None, *, alone: bool) -> None:
        # A cost remembers its peaks, so no two starts share one. A user's optimizer has a single run,
        # which must not be misled.
        self.problem = self._problem(self._fresh_costs(confirm=optimizer is not None))
        super().pursue(K, trail, optimizer, alone=alone)

    def explore(self, K: Array, trail: Trail) -> None:
        # The H2 norm is smooth and cheap, and its valleys are often ours.
        if trail.number % 4 in (1, 2) or (self.setting.order and trail.number > 3):
            aside, smooth = trail.aside(), total(h2_problems(self.setting, ignore_feedthrough=True))
            if smooth._evaluate(K).value < math.inf:
                aside.run(BFGS(tolerance=1e-2, max_iterations=15), smooth, K)
                trail.stop_with(aside)
                if self.admits_with_margin(aside.gain):
                    K = min(K, aside.gain, key=lambda gain: self.problem._evaluate(gain).value)
        self._descend(K, trail, self.exploring, slowing(8, 1e-3))

    def conclude(self, trails: list[Trail], together: Together) -> None:
        if (best := self._race(trails, together)).stopped:
            return
        self.complete(best)
        if best.stopped or best.cost <= 1e-9 * best.history[0].cost:
            return
        few = self.setting.structure.dimension <= FEW
        if best.status is Status.MAX_ITERATIONS and few:
            self.complete(best)
        cheap = self.setting.states <= SECOND_TRY_UP_TO and self._effort == 1
        if cheap and not best.stopped and (few or best.status is not Status.MAX_ITERATIONS):
            self._second_try(best)
        for _ in range(NUDGES if few and self._effort == 1 else 0):
            if best.status not in (Status.STALLED, Status.MAX_ITERATIONS) or not self._nudge(best):
                break
        retreat(best, lambda K: max(self.costs(K)))

    def finish(self, K: Array, trail: Trail) -> None:
        dimension, budget = self.setting.structure.dimension, self.finishing * (1 + self.setting.order)
        self._descend(K, trail, budget, slowing(15 + dimension, 3e-6))
        if trail.status is Status.STALLED and dimension <= SAMPLING_UP_TO:
            trail.run(_FINAL_SAMPLING, self._problem(self._fresh_costs()), trail.gain, budget=30)
            trail.status = Status.STALLED if trail.status is Status.MAX_ITERATIONS else trail.status

    def _race(self, trails: list[Trail], together: Together) -> Trail:
        """The best of the finalists after some more steps, or the one that met the end of the design.

        Dynamic controllers have more minima, and show late which one they head for. So more of them run,
        for as long as they stay near the leader.
        """
        count, laps = (self.finalists + 2, 4) if self.setting.order else (self.finalists, 1)
        running = finalists = trails[:count]
        for _ in range(laps):
            together(self._advance, running)
            if (stopped := next((trail for trail in running if trail.stopped), None)) is not None:
                return stopped
            best = min(finalists, key=lambda trail: trail.cost)
            running = [t for t in running if t.status is Status.MAX_ITERATIONS and t.cost < 1.15 * best.cost]
        return best

    def _advance(self, trail: Trail) -> None:
        self._descend(trail.gain, trail, self.advancing, slowing(12, 1e-4))
        self.verify(trail)

    def _second_try(self, trail: Trail) -> None:
        """Start again from `nearby_guesses`. One that soon comes close goes on; the better end is kept."""
        others = []
        for choices in nearby_guesses(self.setting, trail.gain, trail.history[0].point, trail.random):
            if (K := next(filter(self.admits_with_margin, choices), None)) is not None and not trail.stopped:
                others.append(other := Trail(trail.random, trail.began, trail.deadline, trail.monitor))
                self._descend(K, other, self.advancing, slowing(10, 1e-4))
                self.verify(other)
                trail.stop_with(other)
        other = min(others, key=lambda other: other.cost, default=trail)
        if other is not trail and other.cost < 1.003 * trail.cost and not trail.stopped:
            self._descend(other.gain, other, self.finishing // 2, slowing(15, 1e-5))
            self.verify(other)
        # A gain that has run off gets a little better with each further decade, and less usable.
        if other.cost < trail.cost * (1 - (1e-4 if trail.status is Status.UNBOUNDED_GAIN else 1e-6)):
            trail.history, trail.gain, trail.cost = other.history, other.gain, other.cost
            trail.status = trail.status if trail.stopped else other.status
        trail.stop_with(other)

    def _nudge(self, trail: Trail) -> bool:
        """Start again just beside the gain, with peaks to full accuracy; whether that gained anything.

        BFGS can stall on a kink that is no minimum.
        """
        K, cost, structure = trail.gain, trail.cost, self.setting.structure
        if self.admits(K := structure.project(K * (1 + NUDGE * trail.random.standard_normal(K.shape)))):
            with trail.tentatively():
                self._descend(K, trail, self.finishing, slowing(60, 1e-6), confirm=True)
                self.verify(trail)
        return trail.cost < cost * (1 - 3e-6)

    def _descend(self, K: Array, trail: Trail, budget: int, until: Monitor, *, confirm: bool = False) -> None:
        """BFGS in stretches. After each the peaks are confirmed, and one that was overlooked is marked."""
        costs, misses = self._fresh_costs(confirm=confirm), 0
        budget = int(budget * self._effort)
        problem, peaks = self._problem(costs), self._peaks(K) if trail.history else []
        while True:
            for cost, peak in zip(costs, peaks, strict=False):
                cost.mark(peak.frequency)
                cost.forget()
            optimizer = BFGS(max_iterations=0) if trail.stopped else BFGS()
            run = trail.run(optimizer, problem, K, until, min(budget, STRETCH), resume=True)
            K, budget = trail.gain, budget - run.last.objective.evaluations
            if trail.stopped or budget <= 0 or trail.cost <= 1e-12 * trail.history[0].cost:
                return
            peaks = self._peaks(K)
            if max(peaks).value > trail.cost * (1 + 1e-6) + 1e-12 * trail.history[0].cost:
                if (misses := misses + 1) == MOST_MISSES:
                    problem = self._problem(self._fresh_costs(confirm=True))
            elif trail.status is not Status.MAX_ITERATIONS:
                return

    @property
    def _effort(self) -> float:
        """The factor on the budgets: less where many inputs and outputs make an evaluation dear."""
        ports = max(min(plant._realization.D11.shape) for plant in self.setting.plants)
        return 0.5 if ports > MANY_PORTS else 1.0

    def _peaks(self, K: Array) -> list[Peak]:
        """The confirmed peaks. A stretch, its verification and the next stretch all ask for the same ones."""

        def confirmed() -> list[Peak]:
            return [
                dense_peak(loop.F, loop.B1, loop.C1, loop.D11, loop.domain) for loop in self.setting.loops(K)
            ]

        return self._confirmed.get(K.tobytes(), confirmed)

    @lazy
    def _confirmed(self) -> RecentCache[list[Peak]]:
        return RecentCache(16)


_FINAL_SAMPLING = GradientSampling(
    radius=1e-3, target=1e-2, min_radius=1e-4, tolerance=1e-3, relative=True, max_iterations=8
)
