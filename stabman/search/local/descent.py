"""The local solvers: stabilize a guess, descend from it, and verify where that ends."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from ...checks import Array
from ...costs.problem import GainProblem
from ...optimizers.base import Monitor, Optimizer
from ...optimizers.result import Iteration, Status
from ...optimizers.smooth.bfgs import BFGS
from ...optimizers.smooth.qrnpo import QRNPO
from ...optimizers.sqp.optimizer import SQP, under
from ..candidate import Candidate, Start
from ..stability.homotopy import Stabilizer
from ..starts.draws import has_idle_state, perturbed_gains
from ..starts.regulators import zero_gain
from ..starts.screening import cheapest
from ..stop_rule import evaluation_weight
from ..supervisor import Supervisor, first_of, slowing
from ..task import Cost, LocalSolver
from .infima import moderated, verified

#: The stationarity at which a design has converged. A smooth cost is then right to about 12 digits.
TOLERANCE = 1e-6
#: The largest order at which one more digit of a smooth cost comes almost free.
SMALL = 20
#: The quick problem aims at this fraction of the tolerance, so that the exact one seldom needs another step.
QUICK_FRACTION = 0.9
#: The stationarity at which BFGS has gone far enough to rank a start.
SMOOTH_RANKING = 1e-5
#: The corresponding stationarity for SQP, which accepts 100 times as much on a kink.
MINIMAX_RANKING = 3e-5
#: A run with kinks has stalled when a window of iterations lowers the cost by less than this fraction.
SLOW = 2e-5
#: The base length of the window over which a run with kinks must make progress.
SLOW_WINDOW = 10
#: The window has one more iteration for each parameter, up to this number more.
SLOW_WINDOW_GROWTH = 20
#: The maximum number of rounds in one descent.
MAX_ROUNDS = 12
#: After this number of iterations, the last run on a cost with kinks must make faster progress to go on.
KINKED_STEPS = 300
#: The relative decrease that it must then achieve in each window.
SLOW_LATE = 3e-4
#: On a small plant, that run may take this multiple of `KINKED_STEPS` further iterations.
LONG_VALLEY = 4
#: A descent may be ended at a known minimum once its cost is within this fraction above that minimum's.
NEAR_MINIMUM = 0.05
#: The iterations of Newton's method, which looks for negative curvature at the end.
NEWTON_STEPS = 30
#: Two costs are equal, as far as their evaluation can tell, if they agree to this relative tolerance.
ROUNDING = 1e-7


def local_solver(cost: Cost, optimizer: Optimizer | None, alone: bool) -> LocalSolver:
    """The user's optimizer if there is one, BFGS for a smooth cost without limits, and else `SQP`."""
    smooth = cost.problem.smooth and not cost.limits
    own = SmoothSolver(cost, alone) if smooth else MinimaxSolver(cost, alone)
    return own if optimizer is None else GivenSolver(own, optimizer)


def evaluated(cost: Cost, candidate: Candidate, K: Array) -> Candidate:
    """Record the cost and the limits of the stabilizing gain K in a finished candidate, without a descent."""
    candidate = Supervisor(0.0, math.inf).run(candidate, BFGS(max_iterations=0), cost.problem, K)
    value = cost.value(K)
    violation = cost.limits.violation(K)
    reached = value < cost.design_constraints.target and not violation
    status = Status.TARGET_REACHED if reached else Status.STALLED
    return replace(candidate, cost=value, violation=violation, status=status, sufficient=reached, final=True)


class _Descent(LocalSolver):
    """A local solver that descends in rounds, so that the search can rank its starts.

    A start that is `alone` has no rivals, and goes to the end at once.
    """

    def __init__(self, cost: Cost, alone: bool) -> None:
        self.cost = cost
        self.alone = alone
        self.round_steps = cost.effort().round_steps

    @abstractmethod
    def _ranking_optimizer(self, candidate: Candidate) -> Optimizer:
        """The optimizer of one round."""

    @abstractmethod
    def to_the_end(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        """Descend from K to full accuracy, and on from there if that is a saddle."""

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        candidate, K = self.stabilized(start, supervisor)
        if K is None:
            return candidate
        if self.alone:
            return self.finished(self.to_the_end(candidate, K, supervisor))
        return self._round(candidate, K, supervisor, known)

    def resume(self, candidate: Candidate, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        return self._round(candidate, candidate.history[-1].point, supervisor, known)

    def converge(self, candidate: Candidate, supervisor: Supervisor) -> Candidate:
        K = candidate.history[-1].point if candidate.paused else candidate.gain
        ended = self.finished(self.to_the_end(candidate, K, supervisor))
        # The last run may have had to step back to an iterate that only its quick problem found cheap.
        if ended.cost > candidate.cost + ROUNDING * abs(candidate.cost) and not candidate.violation:
            status = ended.status if ended.stopped else Status.STALLED
            return replace(candidate, status=status, paused=False, final=True)
        return ended

    def stabilized(self, start: Start, supervisor: Supervisor) -> tuple[Candidate, Array | None]:
        """The start's candidate, and the gain to descend from; None if it failed or needs no descent."""
        cost = self.cost
        stabilizer = Stabilizer(self.cost.design_problem)
        candidate = start.candidate()
        K = start.gain()

        def has_margin(K: Array) -> bool:
            """Whether K is stabilizing with a margin that is not thin.

            Our own starts need that, as `verified` lets a run keep its first margin.
            """
            return cost.admits(K) and cost.design_problem.is_clearly_stable(K, stabilizer.thin)

        box = cost.limits.box
        if box is not None and has_margin(inside := box.nearest(K)):
            K = inside
        if not (cost.admits(K) if self.alone else has_margin(K)):
            only_guess = self.alone and not start.guess.given and not start.index
            if only_guess and cost.admits(zero := zero_gain(cost.design_problem)):
                K = zero
            else:
                attempt = stabilizer.run(candidate, K, supervisor.unwatched())
                candidate = replace(candidate, evaluations=attempt.evaluations, shortfall=attempt.shortfall)
                if attempt.stopped:
                    candidate = replace(candidate, status=attempt.status)
                if attempt.shortfall is not None or not cost.admits(attempt.gain):
                    return candidate, None
                K = attempt.gain
        if self._on_target(K):
            return verified(cost, evaluated(cost, candidate, K)), None
        return candidate, K

    def _round(
        self, candidate: Candidate, K: Array, supervisor: Supervisor, known: Sequence[Candidate]
    ) -> Candidate:
        """Descend far enough to rank the candidate, or to see where it is going."""
        approach = _Approach(self.cost, known)
        until = first_of(self.until_target(), approach)
        optimizer = self._ranking_optimizer(candidate)
        candidate = supervisor.run(candidate, optimizer, self.cost.quick_problem(), K, until, resume=True)
        if approach.minimum is not None:
            return replace(candidate, joined=approach.minimum.index, paused=False)
        steps_left = len(candidate.history) <= MAX_ROUNDS * self.round_steps
        paused = candidate.status is Status.MAX_ITERATIONS and steps_left
        return self._checked(replace(candidate, paused=paused))

    def finished(self, candidate: Candidate) -> Candidate:
        """The candidate after its last run, verified."""
        return moderated(self.cost, self._checked(replace(candidate, paused=False, final=True)))

    def _checked(self, candidate: Candidate) -> Candidate:
        cost = self.cost
        candidate = verified(cost, candidate)
        if candidate.stopped and not cost.limits:
            first = cost.value(candidate.history[0].point)
            # The quick problem may have missed a peak.
            if first < candidate.cost < math.inf and cost.has_digits(candidate.history[0].point):
                return replace(candidate.rewound(0), cost=first)
        return candidate

    def _on_target(self, K: Array) -> bool:
        cost = self.cost
        target = self.cost.design_constraints.target
        return target > -math.inf and cost.value(K) <= target and not cost.limits.violation(K)

    def until_target(self) -> Monitor | None:
        """What ends a run at the target, if there is one."""
        target = self.cost.design_constraints.target

        def until(record: Iteration) -> Status | None:
            if record.cost <= target and self._on_target(record.point):
                return Status.TARGET_REACHED
            return None

        return until if target > -math.inf else None

    def _problems(self) -> list[tuple[GainProblem, float]]:
        """The quick problem and then the exact one, each with the factor on its tolerance."""
        quick = self.cost.quick_problem()
        exact = self.cost.problem
        return [(exact, 1.0)] if quick is exact else [(quick, QUICK_FRACTION), (exact, 1.0)]


class _Approach:
    """A monitor that ends a descent once it is plainly on its way down to a known minimum.

    That is when its cost is a little above the minimum's, and is convex on the line between the two.
    """

    def __init__(self, cost: Cost, known: Sequence[Candidate]) -> None:
        self._cost = cost
        self._known = [each for each in known if each.status is Status.CONVERGED and not each.violation]
        self.minimum: Candidate | None = None

    def __call__(self, record: Iteration) -> Status | None:
        for minimum in self._known:
            above = record.cost - minimum.cost
            if 0 <= above <= NEAR_MINIMUM * abs(minimum.cost) and record.violation <= NEAR_MINIMUM:
                midpoint = (record.point + minimum.gain) / 2
                if self._cost.quick_value(midpoint) <= minimum.cost + above / 2:
                    self.minimum = minimum
                    return Status.CONVERGED
        return None


def _late(monitor: Monitor) -> Monitor:
    """A monitor that has a say only after `KINKED_STEPS`."""
    return lambda record: monitor(record) if record.iteration >= KINKED_STEPS else None


def _is_over(candidate: Candidate) -> bool:
    return candidate.stopped or candidate.status in (Status.TARGET_REACHED, Status.INFEASIBLE)


def _has_not_moved(candidate: Candidate) -> bool:
    """Whether the start itself was nearly stationary, as a saddle is."""
    return len(candidate.history) <= 3


class SmoothSolver(_Descent):
    """BFGS, with Newton's method to leave a saddle."""

    def _ranking_optimizer(self, candidate: Candidate) -> Optimizer:
        return BFGS(
            tolerance=max(SMOOTH_RANKING, self.cost.finest_tolerance), max_iterations=self.round_steps
        )

    def to_the_end(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        candidate = self._bfgs(candidate, K, supervisor)
        # A controller with states has many saddles: each minimum of a lower order is one.
        sure = candidate.status is Status.CONVERGED and not self.cost.design_problem.order
        if _is_over(candidate) or (sure and not _has_not_moved(candidate)):
            return candidate

        before = candidate.cost
        newton = QRNPO("euclidean", tolerance=TOLERANCE, max_iterations=NEWTON_STEPS)
        candidate = supervisor.run(candidate, newton, self.cost.problem, candidate.gain, self.until_target())
        left_a_saddle = candidate.status is Status.MAX_ITERATIONS and candidate.cost < 0.99 * before
        return self._bfgs(candidate, candidate.gain, supervisor) if left_a_saddle else candidate

    def _bfgs(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        cost = self.cost
        tolerance = TOLERANCE / 10 if cost.design_problem.states <= SMALL else TOLERANCE
        tolerance = max(tolerance, cost.finest_tolerance)
        for problem, fraction in self._problems():
            optimizer = BFGS(tolerance=fraction * tolerance, max_iterations=cost.most_iterations)
            candidate = supervisor.run(candidate, optimizer, problem, K, self.until_target())
            K = candidate.gain
            if candidate.stopped:
                return candidate
        stationary = (candidate.history[-1].stationarity or 0) <= max(TOLERANCE, tolerance)
        return candidate.ending(Status.CONVERGED) if stationary else candidate


class MinimaxSolver(_Descent):
    """`SQP`, for a cost with kinks or under limits."""

    def _ranking_optimizer(self, candidate: Candidate) -> Optimizer:
        tolerance = TOLERANCE if candidate.near_saddle else MINIMAX_RANKING
        return under(SQP(tolerance=tolerance, max_iterations=self.round_steps), self.cost.limits)

    def to_the_end(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        cost = self.cost
        candidate = self._sqp(candidate, K, supervisor)
        may_be_saddle = _has_not_moved(candidate) or has_idle_state(candidate.gain, cost.design_problem.order)
        if _is_over(candidate) or not may_be_saddle:
            return candidate
        nearby = cheapest(cost, perturbed_gains(cost.design_problem, candidate.gain, candidate.random))
        if nearby is None:
            return candidate

        again = self._sqp(replace(candidate, memory=None), nearby, supervisor)
        if again.rank < (candidate.violation, candidate.cost - ROUNDING * abs(candidate.cost)):
            return again
        return replace(candidate, status=again.status) if again.stopped else candidate

    def _sqp(self, candidate: Candidate, K: Array, supervisor: Supervisor) -> Candidate:
        cost = self.cost
        for problem, fraction in self._problems():
            iterations = cost.most_iterations
            until = self.until_target()
            if not problem.smooth:
                iterations = round(KINKED_STEPS * (1 + LONG_VALLEY / evaluation_weight(cost.design_problem)))
                window = SLOW_WINDOW + min(cost.design_problem.structure.dimension, SLOW_WINDOW_GROWTH)
                until = first_of(until, slowing(window, SLOW), _late(slowing(window, SLOW_LATE)))
            optimizer = under(SQP(tolerance=fraction * TOLERANCE, max_iterations=iterations), cost.limits)
            candidate = supervisor.run(candidate, optimizer, problem, K, until, resume=True)
            K = candidate.gain
            if candidate.stopped:
                break
            # The quick problem differs only where it has missed a peak.
            if (
                not problem.smooth
                and not candidate.violation
                and cost.value(K) <= candidate.cost * (1 + ROUNDING)
            ):
                break
        return candidate


class GivenSolver(LocalSolver):
    """The user's optimizer, to its end. If that breaks a limit, our own solver goes on from there."""

    def __init__(self, own: _Descent, optimizer: Optimizer) -> None:
        self._own = own
        self._optimizer = optimizer

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        own = self._own
        optimizer = self._optimizer
        cost = self._own.cost
        candidate, K = own.stabilized(start, supervisor)
        if K is None:
            return candidate
        if isinstance(optimizer, SQP):
            optimizer = under(optimizer, cost.limits)
        candidate = supervisor.run(candidate, optimizer, cost.problem, K, own.until_target())
        if not isinstance(optimizer, SQP) and not candidate.stopped and cost.limits.violation(candidate.gain):
            candidate = own.to_the_end(replace(candidate, memory=None), candidate.gain, supervisor)
        return own.finished(candidate)
