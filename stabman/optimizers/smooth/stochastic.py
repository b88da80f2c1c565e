"""Riemannian stochastic gradient descent."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from ...checks import frozen
from ..base import Monitor, Optimizer, Run, Settings, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from ..schedule import Schedule, as_schedule
from .step_rules import Agreement, Scheduled, StepRule

#: The result is the mean of the iterates after this fraction of the run.
BURN_IN = 0.3


class StochasticGradient(Optimizer):
    r"""Stochastic gradient descent in the manifold's metric, for a cost that is drawn anew at each call.

    .. math:: K_{k+1} = K_k - t_k\, \operatorname{grad} \hat f(K_k)

    There is no line search, and no step is longer than half of the stability certificate. The result is the
    mean of the later iterates (Polyak and Juditsky, "Acceleration of Stochastic Approximation by
    Averaging"), and its cost is the mean of fresh draws. A noisy run mostly takes all its iterations.

    Parameters
    ----------
    step_size : float, or a function of the iteration, optional
        By default it tunes itself: it grows while successive gradients agree, and decays once noise dominates
        them.
    max_iterations : int
        The maximum number of iterations.
    tolerance : float
        The run has converged when `Iteration.stationarity` is at most this.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    NaturalGradient, ZerothOrder, design_lqr_model_free

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1))
    >>> lqr, random = stabman.lqr_problem(M, 1, 1), np.random.default_rng(0)
    >>> noisy = stabman.custom_problem(M, lambda K: random.exponential() * lqr.cost(K))
    >>> stabman.StochasticGradient().run(noisy, initial_point=5).point.round(2)
    array([[1.]])
    """

    _stall_iterations = math.inf  # the values are too noisy to show progress
    _stands_noise = True

    def __init__(
        self,
        step_size: Schedule | None = None,
        *,
        max_iterations: int = 500,
        tolerance: float = 1e-7,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(max_iterations=max_iterations, tolerance=tolerance, **settings)
        self._new_rule: Callable[[], StepRule] = Agreement
        if step_size is not None:
            self._new_rule = partial(Scheduled, as_schedule("step_size", step_size))

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        rule = run.memory = self._new_rule()
        for iteration in itertools.count():
            if (stationarity := rule.stationarity(iterate)) is None:
                return Status.STALLED
            yield Step(iterate, stationarity)
            iterate.objective.check_time()
            if rule.has_converged(iterate, self._tolerance):
                return Status.CONVERGED
            if iteration == self._max_iterations:
                break
            step = rule.step(iterate, iteration)
            trials = (rule.moved(iterate, step / 2**halvings) for halvings in range(rule.max_halvings))
            if (following := next(filter(None, trials), None)) is None:
                return Status.STALLED
            iterate = following
        return Status.MAX_ITERATIONS

    def _run(
        self,
        start: EvaluatedPoint,
        monitor: Monitor | None,
        random: np.random.Generator,
        memory: object = None,
    ) -> Run:
        run = super()._run(start, monitor, random)
        objective, later = start.objective, run.history[int(BURN_IN * len(run.history)) :]
        if (
            objective.is_noisy
            and len(later) > 1
            and run.memory.averages
            and run.status is not Status.CONVERGED
        ):
            mean = np.mean([record.point for record in later], axis=0)
            if objective.gains.admits(mean):  # the set is not convex
                run.chosen = replace(run.final, point=frozen(mean), gradient_norm=None)
        return run


def stochastic_gradient(new_rule: Callable[[], StepRule], max_iterations: int) -> StochasticGradient:
    """The optimizer under a rule that only some of our own costs can serve."""
    optimizer = StochasticGradient(max_iterations=max_iterations)
    optimizer._new_rule = new_rule  # noqa: SLF001
    return optimizer
