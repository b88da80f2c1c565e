"""The steps of `SQP`: solve the program, try its step, and regularize the next one if that fails.

A step's *predicted* decrease is that of the merit in the linear model. It is relative to the cost.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...costs.evaluation import Connection
from ...errors import MalformedFunction
from ...linalg.dense import norm
from ..limits import INSET, Limits
from ..objective import EvaluatedPoint, OutOfTime
from ..result import Status
from ..search import NOISE
from .bundle import Bundle
from .hessians import DenseHessian, Hessian, LimitedHessian
from .iterate import Iterate
from .linearization import ActiveSet, Linearization, Multipliers
from .program import LIMIT, Rows, Solution

#: Up to this dimension the Hessian's model is a full matrix.
MAX_DENSE = 400

#: The initial weight of the violation in the merit function.
FIRST_PENALTY = 2.0
#: The minimum of that weight.
MIN_PENALTY = 1e-4
#: The maximum of that weight.
MAX_PENALTY = 1e5
#: The factor by which it rises when a step does too little for the limits.
PENALTY_GROWTH = 4

#: Near the end a program is solved again with further cuts, this often, before its step is tried.
CUT_ROUNDS = 3
#: Further cuts pay once the predicted decrease is below this.
CUTS_BELOW = 1e-5
#: At a restart, which tests convergence, they pay below this.
CUTS_AT_RESTART_BELOW = 1e-2
#: Under limits it pays far earlier: a trial evaluates them all, and the penalty magnifies a missing row.
CUTS_UNDER_LIMITS_BELOW = 1e-1

#: A step is accepted if it achieves this fraction of its predicted decrease.
ACCEPTABLE = 1e-2
#: Below this fraction it is poor, and the next step is shorter.
FAIR = 0.15
#: Above this fraction it is good.
GOOD = 0.5
#: A second-order correction is tried if the merit rose by less than this multiple of the predicted decrease.
CORRECTABLE = 10
#: How many steps are tried from one iterate.
ATTEMPTS = 25
#: A run has stalled after this number of restarts without progress.
IDLE_RESTARTS = 3
#: How many more are tried after a failure that a new row explains. A kink may need a row for each dimension.
MAX_NULL_STEPS = 100
#: A cost with kinks has converged at this multiple of the tolerance.
KINK_FACTOR = 100
#: In the bundle's distances, a gain's norm counts as at least this fraction of the first gain's.
MIN_GAIN = 1e-3
#: The multipliers on a kink come from gradients at this relative distance.
BESIDE = 1e-5
#: The cost after this number of steps sets the scale of what counts as zero. The start's cost may be far too
#: high.
EARLY_STEPS = 8

#: A run that lasts longer than this number of steps lies in a curved valley. Its steps then follow geodesics,
#: which cost a third more each and gain nothing elsewhere.
CURVED_AFTER = 30
#: The largest dimension at which steps follow geodesics.
MAX_CURVED = 100


class _Move(NamedTuple):
    """An accepted step."""

    #: The linear model at its end.
    model: Linearization
    #: The solution whose multipliers count, and its active rows.
    solution: Solution
    active: ActiveSet
    #: The solution whose step was taken. It is another one after a second-order correction.
    taken: Solution


class _Rejection(Enum):
    """Why a step failed."""

    TOO_LONG = auto()
    #: The step crossed a kink or a limit that had no row in the program, and now has one. This is a *null
    #: step*.
    ROW_WAS_MISSING = auto()


class Stepper:
    """What a run has learnt, and the steps that follow from it."""

    hessian: Hessian

    def __init__(self, penalty: float = FIRST_PENALTY) -> None:
        self.penalty = penalty
        self.status = Status.STALLED
        self.solution: Solution | None = None
        self._steps = 0
        self._early_cost = math.nan
        self._bundle: Bundle | None = None
        #: Whether the run is stuck, so that even a cost with pieces is taken to hide a kink.
        self._stuck = False
        self._connection: Connection | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_connection": None}

    def iterates(
        self, iterate: Iterate, tolerance: float, *, smooth: bool = False
    ) -> Iterator[tuple[Linearization, float | None]]:
        """Each iterate's linear model and stationarity, the start first.

        Whatever ends a run must happen twice: with the learnt Hessian, and after a restart from the metric.
        The tolerance of a problem that was thought `smooth` is relaxed if it turns out to end on a kink.
        """
        self.status = Status.STALLED
        self._stuck = False
        self._rebase(iterate, restart=not self._steps)
        model = self._linearized(iterate)
        last_restart = iterate
        announced = None
        idle = 0
        while True:
            iterate = model.iterate
            self.solution = self._solve(model)
            restarted = not self.hessian.steps
            if self.solution is None:
                stationarity = None
            else:
                stationarity = math.sqrt(max(self._predicted(self.solution), 0))
            if self._cost_vanished(iterate, tolerance):
                restarted = True
                stationarity = 0.0
            on_kink = self.solution is not None and bool(model.bundle and model.used_cuts(self.solution))
            allowed = KINK_FACTOR * tolerance if on_kink and smooth else tolerance
            stationary = stationarity is not None and stationarity <= allowed and self._settled(iterate)

            # An iterate that seems stationary is announced once the restart has tested that.
            if announced is not iterate.evaluated and (restarted or not stationary):
                yield model, stationarity
                announced = iterate.evaluated
            if stationary and restarted:
                self.status = Status.CONVERGED
                return

            move = None if stationary or self.solution is None else self._advance(model, self.solution)
            if move is not None:
                self._learn(model, move)
                self._stuck = False
                model = move.model
                # The gain changes most in the first steps, so the units are renewed ever more seldom.
                if self._steps.bit_count() == 1 and any(limit.adapts for limit in iterate.limits.costs):
                    model = self._rescaled(model)
                self._rebase(model.iterate, restart=False)
            elif restarted:
                if self._stuck or self.solution is None:
                    return
                self._stuck = True
                self.hessian.regularization = 0.0
            else:
                progress = -last_restart.rise(iterate, self.penalty)
                idle = idle + 1 if progress < tolerance**2 else 0
                if idle > IDLE_RESTARTS:
                    return
                model = self._rescaled(model)
                last_restart = model.iterate
                self._rebase(last_restart, restart=True)

    def first_solution(self, iterate: Iterate) -> tuple[Linearization, Solution | None]:
        """The linear model, and the step that the metric gives."""
        self._rebase(iterate, restart=True)
        model = self._linearized(iterate)
        return model, self._solve(model)

    def solution_across_kinks(self, iterate: Iterate) -> tuple[Linearization, Solution | None]:
        """`first_solution`, with rows for the other sides of any kink that the gain lies on."""
        model, solution = self.first_solution(iterate)
        if not any(branch.evaluation.may_hide_kinks for branch in iterate.branches):
            return model, solution
        for _ in range(MAX_NULL_STEPS):
            if solution is None or (predicted := self._predicted(solution)) < NOISE:
                break
            # A short step stays beside the gain, so that its cuts are nearly gradients there.
            reach = BESIDE * norm(iterate.evaluated.x) / (norm(solution.step) or 1.0)
            fraction = min(reach, 1.0) or BESIDE
            short = solution._replace(
                step=fraction * solution.step, t=fraction * solution.t, s=fraction * solution.s
            )
            trial = iterate.moved(short.step)
            if not trial.finite or not model.explain(
                short, fraction * predicted / 10, trial, everywhere=False
            ):
                break
            solution = self._solve(model)
        return model, solution

    def _linearized(self, iterate: Iterate) -> Linearization:
        if self._bundle is None:
            self._bundle = Bundle(MIN_GAIN * norm(iterate.evaluated.x) or MIN_GAIN)
        return Linearization(iterate, {}, self._bundle)

    def _rescaled(self, model: Linearization) -> Linearization:
        iterate = model.iterate.rescaled()
        return model if iterate is model.iterate else self._linearized(iterate)

    def _rebase(self, iterate: Iterate, *, restart: bool) -> None:
        """Put the Hessian's model on this iterate's metric. A restart forgets what it has learnt."""
        space = iterate.evaluated.objective.space
        if restart:
            # The limited model holds single entries at their bounds, which needs a mask.
            large = space.dimension > MAX_DENSE and (iterate.limits.box is None or space.block is None)
            self.hessian = LimitedHessian() if large else DenseHessian()
        if isinstance(self.hessian, LimitedHessian):
            self.hessian.rebase(space, partial(iterate.metric_solver, self.penalty))
            return
        self.hessian.rebase(partial(iterate.metric, self.penalty))
        curved = self._steps >= CURVED_AFTER and space.dimension <= MAX_CURVED and not iterate.limits
        self._connection = iterate.evaluated.evaluation.connection(space) if curved else None
        if self._connection is not None:
            self.hessian.renew_metric(self._connection.metric / iterate.scale)

    def _solve(self, model: Linearization) -> Solution | None:
        """The step, under a penalty high enough to make headway on the limits."""
        at_restart = not self.hessian.steps and not self.hessian.regularization
        cuts_below = CUTS_AT_RESTART_BELOW if at_restart else CUTS_BELOW
        if model.iterate.limits.costs:
            cuts_below = CUTS_UNDER_LIMITS_BELOW
        rounds = 0
        solution = self._program(model.rows, model.iterate)
        while solution is not None:
            predicted = self._predicted(solution)
            if self._neglects_limits(model, solution):
                self.penalty = min(PENALTY_GROWTH * self.penalty, MAX_PENALTY)
            elif (
                rounds < CUT_ROUNDS and predicted <= cuts_below and model.cut(solution, predicted / 2 + NOISE)
            ):
                rounds += 1
            else:
                break
            if (again := self._program(model.rows, model.iterate)) is None:
                break
            solution = again
        return solution

    def _program(self, rows: Rows, iterate: Iterate) -> Solution | None:
        return self.hessian.solve(rows, self.penalty, iterate.limits.box, iterate.evaluated.point)

    def _predicted(self, solution: Solution) -> float:
        return -solution.t - self.penalty * solution.s

    def _neglects_limits(self, model: Linearization, solution: Solution) -> bool:
        """Whether the step leaves a limit broken, and a higher penalty would do more about that."""
        if solution.s <= model.rows.floor + 1e-13 or self.penalty >= MAX_PENALTY:
            return False
        headway = -self.penalty * solution.s
        fair_fraction = -10 * headway < solution.t < headway / 2
        creeping = self._predicted(solution) < 1e-3 * min(model.iterate.violation, 1) * self.penalty
        return not fair_fraction or (creeping and not self.hessian.regularization)

    def _settled(self, iterate: Iterate) -> bool:
        """Whether the limits are met, or no penalty would do more for them."""
        violation = iterate.violation
        return violation <= INSET or self.penalty >= MAX_PENALTY or violation * self.penalty < NOISE

    def _cost_vanished(self, iterate: Iterate, tolerance: float) -> bool:
        """Whether a cost that cannot be negative is zero, where no relative test can pass."""
        evaluated = iterate.evaluated
        if self._steps < EARLY_STEPS:
            self._early_cost = evaluated.cost
        zero = min(tolerance**2, 1e-9) * self._early_cost
        return evaluated.cost <= zero and evaluated.evaluation.never_negative and not iterate.overrun

    def _advance(self, model: Linearization, solution: Solution) -> _Move | None:
        """Try steps, each with the rows that spoilt the last, until one is accepted."""
        attempts = null_steps = 0
        while attempts < ATTEMPTS:
            predicted = self._predicted(solution)
            try:
                outcome = self._attempt(model, solution, predicted)
            except (OutOfTime, MalformedFunction):
                raise
            except Exception as error:  # a user's function may fail anywhere but at the iterates
                model.iterate.evaluated.objective.lose_trial(error)
                outcome = _Rejection.TOO_LONG
            if isinstance(outcome, _Move):
                return outcome
            if predicted < NOISE:
                return None
            if outcome is _Rejection.ROW_WAS_MISSING and null_steps < MAX_NULL_STEPS:
                null_steps += 1
            else:
                attempts += 1
                self.hessian.shorten(solution.step, predicted)
            if (following := self._solve(model)) is None:
                break
            solution = following
        return None

    def _attempt(self, model: Linearization, solution: Solution, predicted: float) -> _Move | _Rejection:
        """Try one step and its second-order correction. If both fail, the model learns why."""
        iterate = model.iterate
        active = model.active_set(solution)
        trial = self._trial(iterate, solution)
        rise = iterate.rise(trial, self.penalty)
        if _acceptable(rise, predicted):
            move = _Move(model.moved_to(trial, solution, active), solution, active, solution)
            if rise < -GOOD * predicted:
                self.hessian.regularization /= 4
            elif rise > -FAIR * predicted:
                self.hessian.regularization *= 2
            return move
        if predicted < NOISE:
            return _Rejection.TOO_LONG

        tied = np.count_nonzero(solution.multipliers) > 1
        left_the_set = model.constrains_stability and not trial.finite
        correctable = tied and (rise < CORRECTABLE * predicted or left_the_set)
        curved_rows = model.corrected(solution, active, trial) if correctable else None
        allowance = predicted / (4 * max(self.penalty, 1.0))
        if trial.finite and model.explain(solution, allowance, trial, everywhere=self._stuck):
            model.cut(solution, predicted, trial)
            return _Rejection.ROW_WAS_MISSING

        if curved_rows is not None:
            # The pieces that tie are curved, so the step leaves their tie. A second solve bends it back.
            bent = self._program(curved_rows, iterate)
            if bent is not None and norm(bent.whitened - solution.whitened) < norm(solution.whitened):
                corrected = self._trial(iterate, bent)
                rise = iterate.rise(corrected, self.penalty)
                if _acceptable(rise, predicted):
                    move = _Move(model.moved_to(corrected, solution, active), solution, active, bent)
                    if rise < -GOOD * predicted:
                        self.hessian.regularization /= 2
                    return move

        if trial.finite:
            # The penalty magnifies a limit's rise, so a far smaller one spoils a step than the cost's does.
            tolerated = allowance if iterate.limits.costs else predicted
            model.cut(solution, tolerated, trial)
        else:
            model.constrain_stability({})
        return _Rejection.TOO_LONG

    def _trial(self, iterate: Iterate, solution: Solution) -> Iterate:
        if self._connection is None:
            return iterate.moved(solution.step)
        return iterate.moved(self._connection.geodesic(solution.step))

    def _learn(self, model: Linearization, move: _Move) -> None:
        """Update the Hessian and the penalty."""
        self._steps += 1
        before, after = model.lagrangian_gradients(move.solution, move.active, move.model)
        if self._connection is not None and isinstance(self.hessian, DenseHessian):
            # Compare the gradients in the old tangent space, and carry the result to the new one.
            jacobian = self._connection.jacobian(move.taken.step)
            self.hessian.learn(move.taken.step, move.taken.whitened, after.dot(jacobian) - before)
            self.hessian.transport(jacobian)
        else:
            step = move.model.iterate.evaluated.x - model.iterate.evaluated.x  # bounds may have clipped it
            self.hessian.learn(step, move.taken.whitened, after - before)

        if model.iterate.limits.costs:
            # An exact penalty must exceed the multipliers. One that is far above them makes steps short.
            multipliers = move.solution.multipliers
            needed = 2 * float(multipliers.dot(model.rows.kinds[: len(multipliers)] == LIMIT))
            self.penalty = min(self.penalty, max(needed, (self.penalty + needed) / 3, MIN_PENALTY))


def _acceptable(rise: float, predicted: float) -> bool:
    lost_in_rounding = predicted < 10 * NOISE and rise < NOISE
    return rise <= -ACCEPTABLE * predicted or lost_in_rounding


def multipliers_at(evaluated: EvaluatedPoint, limits: Limits) -> Multipliers:
    """The multipliers at a gain that meets the limits."""
    iterate = Iterate(evaluated, limits.near(evaluated.point), 0.0)
    if len(evaluated.x):
        model, solution = Stepper(MAX_PENALTY).solution_across_kinks(iterate)
        if solution is not None:
            return model.multipliers(solution)
    pairs = zip(iterate.limits.costs, iterate.limit_evaluations, strict=True)
    return Multipliers([np.zeros(len(limit.sides(evaluation))) for limit, evaluation in pairs], None)


def first_step_of(evaluated: EvaluatedPoint) -> tuple[float, Array]:
    """The predicted decrease of a step in the metric, and that step as a change of the gain."""
    _, solution = Stepper().first_solution(Iterate(evaluated, Limits(), 0.0))
    if solution is None:
        return 0.0, np.zeros_like(evaluated.point)
    return -solution.t, evaluated.objective.space.matrix(solution.step)
