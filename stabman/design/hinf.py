"""Fixed-structure H-infinity design."""

import math
from typing import Any

import numpy as np

from ..checks import Array, Seed
from ..costs.combined import total, worst_case
from ..costs.hinf import HinfCost
from ..costs.problem import GainProblem
from ..geometry.manifold import StabilizingGains
from ..optimizers.base import Callback, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.result import Status
from ..optimizers.sampling import GradientSampling
from ..systems.norms import dense_peak
from ..systems.plant import Plant, require_channels
from ..systems.response import Peak
from ..systems.synthesis import HinfSynthesis
from .goal import Goal
from .guesses import Tradeoff, channel_tradeoff, from_full_order
from .h2 import h2_problems
from .options import as_options
from .result import Design
from .search import search
from .setting import as_setting
from .trail import Trail, slowing

#: Up to this many states, full-order synthesis gives a start.
SYNTHESIS_UP_TO = 120
#: Gradient sampling is the last step up to this dimension.
SAMPLING_UP_TO = 60


def design_hinf(
    plant: Any,
    *,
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
    BFGS steps. The best goes on with BFGS and then gradient sampling. The keywords are those of
    `design_lqr`.
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    setting = as_setting(plant, structure, order, strictly_proper)
    for each in setting.plants:
        require_channels(each, "design_hinf")
    return search(HinfNorm(setting), options)


class HinfNorm(Goal):
    """The H-infinity norm. Optimizers see peaks that are not confirmed; `costs` confirms them."""

    name = "H-infinity"
    exploring, finishing = 40, 1000
    metric = "lyapunov"

    def build_problem(self, hints: tuple[float, ...] = (), *, confirm: bool = False) -> GainProblem:
        problems = []
        for plant in self.setting.plants:
            balanced = plant._realization.balanced()
            M = StabilizingGains(
                Plant._from_realization(balanced, plant.dt), self.setting.structure, metric=self.metric
            )
            problems.append(GainProblem(M, HinfCost(balanced, confirm=confirm, hints=hints), smooth=False))
        return worst_case(problems)

    def default_starts(self) -> int:
        return max(2 * super().default_starts() // 3, 1)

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
        if optimizer is not None:  # it has one run, so that run must not be misled
            self.problem = self.build_problem(confirm=True)
        super().pursue(K, trail, optimizer, alone=alone)

    def explore(self, K: Array, trail: Trail) -> None:
        if trail.number % 4 in (1, 2):  # the H2 norm is smooth and cheap, and its valleys are often ours
            aside, smooth = trail.aside(), total(h2_problems(self.setting, ignore_feedthrough=True))
            if smooth._evaluate(K).value < math.inf:
                aside.run(BFGS(tolerance=1e-2, max_iterations=15), smooth, K)
                trail.stop_with(aside)
                K = min(K, aside.gain, key=lambda gain: self.problem._evaluate(gain).value)
        trail.run(
            BFGS(max_iterations=0 if trail.stopped else self.exploring), self.problem, K, slowing(8, 1e-3)
        )

    def finish(self, K: Array, trail: Trail) -> None:
        problem, hints = self.problem, ()
        for attempt in range(5):
            before = problem._evaluate(K).value
            trail.run(BFGS(max_iterations=self.finishing), problem, K, slowing(20 + len(K.flat), 1e-6))
            if trail.status is Status.STALLED and self.setting.structure.dimension <= SAMPLING_UP_TO:
                before = trail.cost
                trail.run(_FINAL_SAMPLING, problem, trail.gain)
            K, peak = trail.gain, max(self._peaks(trail.gain))
            if trail.stopped:
                return
            if peak.value > trail.cost * (1 + 1e-6) and peak.frequency < math.inf:  # a peak was overlooked
                hints = (*hints, peak.frequency)
                problem = self.build_problem(hints, confirm=attempt > 1)
            elif trail.status is Status.CONVERGED or trail.cost > before * (1 - 1e-4) or attempt:
                return

    def _peaks(self, K: Array) -> list[Peak]:
        return [dense_peak(loop.F, loop.B1, loop.C1, loop.D11, loop.domain) for loop in self.setting.loops(K)]


_FINAL_SAMPLING = GradientSampling(
    radius=1e-3, target=1e-2, min_radius=1e-4, tolerance=1e-3, relative=True, max_iterations=8
)
