"""The steps of `SQP`: solve the program, try its step, and regularize the next one if that fails.

A step's *predicted* decrease is that of the merit in the linear model. It is relative to the cost.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...costs.evaluation import Connection
from ...linalg.dense import norm
from ..limits import INSET, Limits
from ..objective import EvaluatedPoint, OutOfTime
from ..result import Status
from ..search import NOISE
from .hessians import DenseHessian, Hessian, LimitedHessian
from .iterate import Iterate
from .linearization import ActiveSet, Linearization
from .program import LIMIT, Rows, Solution

#: Up to this dimension the Hessian's model is a full matrix.
MOST_DENSE = 400

#: The weight of the violation in the merit: at first, at least, and at most.
FIRST_PENALTY = 2.0
LEAST_PENALTY = 1e-4
MOST_PENALTY = 1e5
#: The factor by which it rises when a step does too little for the limits.
PENALTY_GROWTH = 4

#: Near the end a program is solved again with further cuts, this often, before its step is tried.
CUT_ROUNDS = 3
#: The predicted decrease below which that pays: in general, and at a restart, which tests convergence.
CUTS_BELOW = 1e-5
CUTS_AT_RESTART_BELOW = 1e-2

#: The shares of its predicted decrease at which a step is accepted, is no longer poor, and is good.
ACCEPTABLE = 1e-2
FAIR = 0.15
GOOD = 0.5
#: A second-order correction is tried if the merit rose by less than this many predicted decreases.
CORRECTABLE = 10
#: How many steps are tried from one iterate.
ATTEMPTS = 25
#: A run has stalled after this many restarts without progress.
IDLE_RESTARTS = 3
#: On a kink that no piece describes, at most this many gradients are borrowed.
MOST_BORROWED = 12
#: The cost after this many steps, unlike the start's, tells what counts as zero.
EARLY_STEPS = 8

#: A run that is still going after this many steps lies in a curved valley. Its steps then follow geodesics,
#: which cost a third more each and gain nothing elsewhere.
CURVED_AFTER = 30
#: The largest dimension at which they do.
MOST_CURVED = 100


class _Move(NamedTuple):
    """An accepted step."""

    #: The linear model at its end.
    model: Linearization
    #: The solution whose multipliers count, and its active rows.
    solution: Solution
    active: ActiveSet
    #: The solution whose step was taken. It is another one after a second-order correction.
    taken: Solution


class Stepper:
    """What a run has learnt, and the steps that follow from it."""

    hessian: Hessian

    def __init__(self, penalty: float = FIRST_PENALTY) -> None:
        self.penalty = penalty
        self.status = Status.STALLED
        self.solution: Solution | None = None
        self._steps = 0
        self._early_cost = math.nan
        self._rejected: Iterate | None = None
        self._connection: Connection | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_rejected": None, "_connection": None}

    def iterates(self, iterate: Iterate, tolerance: float) -> Iterator[tuple[Linearization, float | None]]:
        """Each iterate's linear model and stationarity, the start first.

        Whatever ends a run must happen twice: with the learnt Hessian, and after a restart from the metric.
        """
        self.status = Status.STALLED
        self._rebase(iterate, restart=not self._steps)
        model = Linearization(iterate, {})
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
            stationary = stationarity is not None and stationarity <= tolerance and self._settled(iterate)

            # An iterate that seems stationary is announced once the restart has tested that.
            if announced is not iterate and (restarted or not stationary):
                yield model, stationarity
                announced = iterate
            if stationary and restarted:
                self.status = Status.CONVERGED
                return

            move = None if stationary or self.solution is None else self._advance(model, self.solution)
            if move is not None:
                self._learn(model, move)
                model = move.model
                self._rebase(model.iterate, restart=False)
            elif restarted:
                # On a kink that no piece describes, the nearest trial has the other side's gradient.
                idle += 1
                if self._rejected is None or idle > min(len(iterate.evaluated.x) + 2, MOST_BORROWED):
                    return
                model.borrow(self._rejected)
                self.hessian.regularization = 0.0
            else:
                progress = -last_restart.rise(iterate, self.penalty)
                idle = idle + 1 if progress < tolerance**2 else 0
                if idle > IDLE_RESTARTS:
                    return
                self._rebase(iterate, restart=True)
                last_restart = iterate

    def first_solution(self, iterate: Iterate) -> tuple[Linearization, Solution | None]:
        """The linear model, and the step that the metric gives."""
        self._rebase(iterate, restart=True)
        model = Linearization(iterate, {})
        return model, self._solve(model)

    def _rebase(self, iterate: Iterate, *, restart: bool) -> None:
        """Put the Hessian's model on this iterate's metric. A restart forgets what it has learnt."""
        space = iterate.evaluated.objective.space
        if restart:
            # The limited model holds single entries at their bounds, which needs a mask.
            large = space.dimension > MOST_DENSE and (iterate.limits.box is None or space.block is None)
            self.hessian = LimitedHessian() if large else DenseHessian()
        if isinstance(self.hessian, LimitedHessian):
            self.hessian.rebase(space, partial(iterate.metric_solver, self.penalty))
            return
        self.hessian.rebase(partial(iterate.metric, self.penalty))
        curved = self._steps >= CURVED_AFTER and space.dimension <= MOST_CURVED and not iterate.limits
        self._connection = iterate.evaluated.evaluation.connection(space) if curved else None
        if self._connection is not None:
            self.hessian.renew_metric(self._connection.metric / iterate.scale)

    def _solve(self, model: Linearization) -> Solution | None:
        """The step, under a penalty high enough to make headway on the limits."""
        at_restart = not self.hessian.steps and not self.hessian.regularization
        cuts_below = CUTS_AT_RESTART_BELOW if at_restart else CUTS_BELOW
        rounds = 0
        solution = self._program(model.rows, model.iterate)
        while solution is not None:
            predicted = self._predicted(solution)
            if self._neglects_limits(model, solution):
                self.penalty = min(PENALTY_GROWTH * self.penalty, MOST_PENALTY)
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
        if solution.s <= model.rows.floor + 1e-13 or self.penalty >= MOST_PENALTY:
            return False
        headway = -self.penalty * solution.s
        fair_share = -10 * headway < solution.t < headway / 2
        creeping = self._predicted(solution) < 1e-3 * min(model.iterate.violation, 1) * self.penalty
        return not fair_share or (creeping and not self.hessian.regularization)

    def _settled(self, iterate: Iterate) -> bool:
        """Whether the limits are met, or no penalty would do more for them."""
        violation = iterate.violation
        return violation <= INSET or self.penalty >= MOST_PENALTY or violation * self.penalty < NOISE

    def _cost_vanished(self, iterate: Iterate, tolerance: float) -> bool:
        """Whether a cost that cannot be negative is zero, where no relative test can pass."""
        evaluated = iterate.evaluated
        if self._steps < EARLY_STEPS:
            self._early_cost = evaluated.cost
        zero = min(tolerance**2, 1e-9) * self._early_cost
        return evaluated.cost <= zero and evaluated.evaluation.never_negative and not iterate.excess

    def _advance(self, model: Linearization, solution: Solution) -> _Move | None:
        """Try steps, each shorter and with the pieces that spoilt the last, until one is accepted."""
        self._rejected = None
        for _ in range(ATTEMPTS):
            predicted = self._predicted(solution)
            try:
                move = self._attempt(model, solution, predicted)
            except OutOfTime:
                raise
            except Exception as error:  # a user's function may fail anywhere but at the iterates
                model.iterate.evaluated.objective.lose_trial(error)
                move = None
            if move is not None or predicted < NOISE:
                return move
            self.hessian.shorten(solution.step, predicted)
            if (shorter := self._solve(model)) is None:
                break
            solution = shorter
        return None

    def _attempt(self, model: Linearization, solution: Solution, predicted: float) -> _Move | None:
        """Try one step and its second-order correction. If both fail, the model learns why."""
        iterate = model.iterate
        active = model.active_set(solution)
        trial = self._trial(iterate, solution)
        rise = iterate.rise(trial, self.penalty)
        if _acceptable(rise, predicted):
            move = _Move(Linearization(trial, active), solution, active, solution)
            if rise < -GOOD * predicted:
                self.hessian.regularization /= 4
            elif rise > -FAIR * predicted:
                self.hessian.regularization *= 2
            return move
        if predicted < NOISE:
            return None

        tied = np.count_nonzero(solution.multipliers) > 1
        left_the_set = model.constrains_stability and not trial.finite
        if tied and (rise < CORRECTABLE * predicted or left_the_set):
            # The pieces that tie are curved, so the step leaves their tie. A second solve bends it back.
            bent = self._program(model.corrected(solution, active, trial), iterate)
            if bent is not None and norm(bent.whitened - solution.whitened) < norm(solution.whitened):
                corrected = self._trial(iterate, bent)
                rise = iterate.rise(corrected, self.penalty)
                if _acceptable(rise, predicted):
                    move = _Move(Linearization(corrected, active), solution, active, bent)
                    if rise < -GOOD * predicted:
                        self.hessian.regularization /= 2
                    return move

        if trial.finite:
            model.cut(solution, predicted, trial)
            self._rejected = trial
        else:
            model.constrain_stability({})
        return None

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
            self.penalty = min(self.penalty, max(needed, (self.penalty + needed) / 3, LEAST_PENALTY))


def _acceptable(rise: float, predicted: float) -> bool:
    lost_in_rounding = predicted < 10 * NOISE and rise < NOISE
    return rise <= -ACCEPTABLE * predicted or lost_in_rounding


def multipliers_at(evaluated: EvaluatedPoint, limits: Limits) -> tuple[list[float], Array | None]:
    """The multipliers at a gain: of each limit on a cost, and of each entry's bound."""
    if len(evaluated.x):
        model, solution = Stepper(MOST_PENALTY).first_solution(Iterate(evaluated, limits, 0.0))
        if solution is not None:
            return model.multipliers(solution)
    return [0.0] * len(limits.costs), None


def first_step_of(evaluated: EvaluatedPoint) -> tuple[float, Array]:
    """The predicted decrease of a step in the metric, and that step as a change of the gain."""
    _, solution = Stepper().first_solution(Iterate(evaluated, Limits(), 0.0))
    if solution is None:
        return 0.0, np.zeros_like(evaluated.point)
    return -solution.t, evaluated.objective.space.matrix(solution.step)
