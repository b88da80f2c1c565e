"""The usual `Method`: stabilize a guess, descend from it, and verify where that ends."""

import math
from dataclasses import dataclass
from functools import partial

from ..checks import Array
from ..optimizers.base import Monitor, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.qrnpo import QRNPO
from ..optimizers.result import Iteration, Status
from ..optimizers.sqp.optimizer import SQP, under
from .draws import best_of, has_idle_state, shakes
from .homotopy import Stabilizer
from .infima import verify
from .task import Cost, Together
from .trajectory import Trajectory, slowing

#: The stationarity at which a smooth design has converged: its cost is then right to about 12 digits.
SMOOTH_TOLERANCE = 1e-6
#: The stationarity that ranks a start.
RANKING_TOLERANCE = 1e-3
#: Up to this many states one more digit comes almost free.
SMALL = 20
#: A run with kinks has stalled when a window of iterations lowers the cost by less than this share.
SLOW = 2e-5
#: A start stays in the race while this many more heats like its last would take it past the leader.
OUTLOOK = 4


def admits_with_margin(cost: Cost, K: Array) -> bool:
    """Whether K may be a start of our own making: `verify` lets a run keep its start's thin margin."""
    return cost.admits(K) and cost.setting.margin(K) >= Stabilizer(cost.setting).thin


def stabilized(cost: Cost, K: Array, trajectory: Trajectory, *, alone: bool) -> Array | None:
    """K if an optimizer can start from it, else a gain grown from it, or None."""
    if cost.admits(K) if alone else admits_with_margin(cost, K):
        return K
    found = Stabilizer(cost.setting).run(K, aside := trajectory.aside())
    trajectory.shortfall = None if found else aside.cost
    trajectory.stop_with(aside)
    return aside.gain if found and cost.admits(aside.gain) else None


@dataclass(frozen=True)
class LocalDescent:
    """One local method, given more iterations the better a start does.

    It is BFGS for a smooth cost without limits, and `SQP` for any other.
    """

    #: The iterations of SQP for each start, and for each in a heat. A dynamic controller gets twice as many.
    #: BFGS, whose steps are cheaper, gets twice those again, or four times for a dynamic controller.
    qualifying: int = 8
    racing: int = 20
    #: The most iterations of the last run on a smooth cost.
    converging: int = 5000
    #: How many starts go on to the first heat, and the most heats.
    field: int = 4
    heats: int = 15

    def explore(
        self, cost: Cost, K: Array, trajectory: Trajectory, optimizer: Optimizer | None, *, alone: bool
    ) -> None:
        """See `Method`."""
        if (box := cost.limits.box) is not None and admits_with_margin(cost, inside := box.nearest(K)):
            K = inside
        if (start := stabilized(cost, K, trajectory, alone=alone)) is None:
            return
        if cost.demands.target > -math.inf and _on_target(cost, start):
            trajectory.run(BFGS(max_iterations=0), cost.problem, start)
        elif optimizer is not None:
            limited = under(optimizer, cost.limits) if isinstance(optimizer, SQP) else optimizer
            trajectory.run(limited, cost.problem, start, _until(cost))
            if limited is optimizer and not trajectory.stopped and cost.limits.violation(trajectory.gain):
                self.converge(cost, trajectory.gain, trajectory)
        elif alone:
            self.converge(cost, start, trajectory)
        else:
            # A start that grew from a lower order has a negative number, and a new state to find a use for.
            self._advance(
                cost,
                self.qualifying * (3 if trajectory.number < 0 < cost.setting.order else 1),
                trajectory,
                start,
            )
        verify(cost, trajectory)
        if trajectory.stopped and not cost.limits and (first := cost.value(start)) < trajectory.cost:
            trajectory.gain, trajectory.cost = start, first  # the quick problem has missed a peak
            del trajectory.history[1:]

    def refine(self, cost: Cost, ranked: list[Trajectory], together: Together) -> None:
        """See `Method`."""
        running = _contenders(ranked, self.field + 2 * bool(cost.setting.order))
        for heat in range(self.heats):
            leader = min(ranked, key=lambda each: each.merit)
            if all(each is leader for each in running):
                break
            before = [each.merit for each in running]
            together(partial(self._heat, cost), running)
            if any(each.stopped or each.status is Status.TARGET_REACHED for each in running):
                return
            running = _still_racing(running, before, min(each.merit for each in ranked))[
                : max(self.field - heat - 1, 2)
            ]
        self._finish(cost, min(ranked, key=lambda each: each.merit))
        for other in sorted(ranked, key=lambda each: each.merit)[: self.field]:
            stuck = all(
                each.violation and not each.stopped for each in ranked
            )  # the leaders, outside a limit
            if stuck and other.status is Status.MAX_ITERATIONS:
                self._finish(cost, other)

    def _heat(self, cost: Cost, trajectory: Trajectory) -> None:
        if trajectory.status is Status.MAX_ITERATIONS:
            self._advance(cost, self.racing, trajectory, trajectory.gain)
            verify(cost, trajectory)

    def _finish(self, cost: Cost, trajectory: Trajectory) -> None:
        self.converge(cost, trajectory.gain, trajectory)
        verify(cost, trajectory)

    def _advance(self, cost: Cost, iterations: int, trajectory: Trajectory, K: Array) -> None:
        """Descend far enough to rank this start."""
        factor = 2 if cost.setting.order else 1
        iterations *= factor
        optimizer: Optimizer = BFGS(tolerance=RANKING_TOLERANCE, max_iterations=2 * factor * iterations)
        if _needs_sqp(cost):
            optimizer = under(
                SQP(
                    tolerance=RANKING_TOLERANCE / (30 if trajectory.number >= 0 else 1000),
                    max_iterations=iterations,
                ),
                cost.limits,
            )
        trajectory.run(optimizer, cost.quick_problem(), K, _until(cost), resume=True)

    def converge(self, cost: Cost, K: Array, trajectory: Trajectory) -> None:
        """Descend to the end, and on from there if that is a saddle."""
        done = len(trajectory.history)
        self._descend(cost, K, trajectory)
        unmoved, order = len(trajectory.history) <= 3 and not done, cost.setting.order
        if trajectory.stopped or trajectory.status in (Status.TARGET_REACHED, Status.INFEASIBLE):
            return
        if not _needs_sqp(cost):
            if (
                unmoved or order or trajectory.status is not Status.CONVERGED
            ):  # Newton's method sees the curvature
                before, newton = (
                    trajectory.cost,
                    QRNPO("euclidean", tolerance=SMOOTH_TOLERANCE, max_iterations=30),
                )
                trajectory.run(newton, cost.problem, trajectory.gain, _until(cost))
                if trajectory.status is Status.MAX_ITERATIONS and trajectory.cost < (1 - 1e-2) * before:
                    self._descend(cost, trajectory.gain, trajectory)
        elif (unmoved or has_idle_state(trajectory.gain, order)) and (
            shaken := best_of(cost, shakes(cost.setting, trajectory.gain, trajectory.random))
        ) is not None:
            with trajectory.tentatively():
                self._descend(cost, shaken, trajectory)

    def _descend(self, cost: Cost, K: Array, trajectory: Trajectory) -> None:
        """On the quick problem, and then on the exact one, which has the last word."""
        tolerance, quick = (
            SMOOTH_TOLERANCE / (10 if cost.setting.states <= SMALL else 1),
            cost.quick_problem(),
        )
        for problem in (quick, cost.problem)[quick is cost.problem :]:
            share, patience = 1 if problem is cost.problem else 0.9, None
            optimizer: Optimizer = BFGS(tolerance=share * tolerance, max_iterations=self.converging)
            if _needs_sqp(cost):
                iterations = (
                    self.converging if problem.smooth else 15 * self.racing * (2 if cost.setting.order else 1)
                )
                optimizer = under(
                    SQP(tolerance=share * SMOOTH_TOLERANCE, max_iterations=iterations), cost.limits
                )
                patience = (
                    None if problem.smooth else slowing(10 + min(cost.setting.structure.dimension, 20), SLOW)
                )
            trajectory.run(optimizer, problem, K, _until(cost, patience), resume=_needs_sqp(cost))
            K = trajectory.gain
            if trajectory.stopped or (
                not problem.smooth
                and cost.value(K) <= trajectory.cost * (1 + 1e-7)
                and not trajectory.violation
            ):
                return
        if not _needs_sqp(cost) and (trajectory.history[-1].stationarity or 0) <= SMOOTH_TOLERANCE:
            trajectory.status = Status.CONVERGED


def _needs_sqp(cost: Cost) -> bool:
    return bool(cost.limits) or not cost.problem.smooth


def _on_target(cost: Cost, K: Array) -> bool:
    return cost.value(K) <= cost.demands.target and not cost.limits.violation(K)


def _until(cost: Cost, otherwise: Monitor | None = None) -> Monitor | None:
    """End a run at the target."""
    if cost.demands.target == -math.inf:
        return otherwise

    def until(record: Iteration) -> Status | None:
        if record.cost <= cost.demands.target and _on_target(cost, record.point):
            return Status.TARGET_REACHED
        return None if otherwise is None else otherwise(record)

    return until


def _contenders(trajectories: list[Trajectory], count: int) -> list[Trajectory]:
    """The best few. Of those that have settled at one cost, one is enough."""
    chosen: list[Trajectory] = []
    for each in sorted(trajectories, key=lambda each: each.merit):
        repeated = chosen and abs(each.merit - chosen[-1].merit) <= 1e-5 * abs(each.merit)
        beaten = chosen and each.status is not Status.MAX_ITERATIONS and not chosen[0].violation
        if len(chosen) < count and not repeated and not beaten:
            chosen.append(each)
    return chosen


def _still_racing(running: list[Trajectory], before: list[float], best: float) -> list[Trajectory]:
    """Those whose last heat, which began at the merits `before`, promises a win; the best first."""
    hopeful = [
        each
        for each, merit in zip(running, before, strict=True)
        if each.status is Status.MAX_ITERATIONS
        and merit - each.merit > SLOW * abs(merit)
        and _extrapolated(merit, each.merit) <= best
    ]
    return sorted(hopeful, key=lambda each: each.merit)


def _extrapolated(before: float, now: float) -> float:
    """The merit after `OUTLOOK` more heats like the last. A positive one falls by a factor in each."""
    return now * (now / before) ** OUTLOOK if now > 0 else now - OUTLOOK * (before - now)
