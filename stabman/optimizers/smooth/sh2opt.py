"""Stochastic gradient descent on the H2 norm."""

from __future__ import annotations

import math
from itertools import count
from typing import Any

import numpy as np
import pymanopt

from ...checks import Array, MatrixLike
from ...costs.sampled.estimator import SampledProblem
from ...errors import InputError
from ...linalg.dense import norm
from ..base import Optimizer, Problems, Run, Step, Steps
from ..objective import EvaluatedPoint, Objective
from ..result import Status
from ..schedule import Schedule, as_schedule, value_at
from ..search import inside

#: A run has diverged when its parameters, or its cost, have grown by this factor.
RUNAWAY = 1e6


class SH2OPT(Optimizer):
    r"""Stochastic gradient descent on a frequency-sampled H2 cost, with each step clipped to the bounds.

    Algorithm 1 of Den Boef, Maubach, Schilders and van de Wouw, "Stochastic Optimization of Large-Scale
    Parametrized Dynamical Systems": :math:`\mu \leftarrow \mu - \alpha_k \widehat\nabla c(\mu)`.

    It is meant for `sampled_h2_problem` and `sampled_loop_problem`, where the costs in the result are
    estimates from one batch of samples; any other problem gives it exact gradients. There is no
    stopping test: a run takes all its iterations, and returns the last.

    Parameters
    ----------
    step_size : float, or a function of the iteration
        The factor alpha on the gradient.
    max_iterations : int
        The maximum number of iterations.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    sampled_h2_problem, StochasticGradient

    Examples
    --------
    >>> error = lambda mu, s: (mu[0] - 2) / (s + 1)
    >>> problem = stabman.sampled_h2_problem(error, 1, stabman.LogUniform(1e-2, 1e2), samples=50)
    >>> stabman.SH2OPT(0.5, max_iterations=100, seed=0).run(problem, initial_point=[0]).point.round(3)
    array([2.])
    """

    _stall_iterations = math.inf

    _stands_noise = True

    def __init__(self, step_size: Schedule, *, max_iterations: int = 1000, **settings: Any) -> None:
        super().__init__(max_iterations=max_iterations, **settings)
        self._step_size = as_schedule("step_size", step_size)

    def _feasible(self, problem: pymanopt.Problem, point: Array) -> Array:
        return np.clip(point, *problem.bounds) if isinstance(problem, SampledProblem) else point

    def _start(self, problem: Problems, point: MatrixLike | None, deadline: float) -> EvaluatedPoint:
        objective = Objective(problem, deadline)
        if not isinstance(problem, SampledProblem):
            return objective.start(point)
        random = np.random.default_rng(self._seed)
        objective.evaluate = lambda mu: problem.draw(mu, random)
        iterate = objective.start(
            self._feasible(problem, problem.manifold.random_point()) if point is None else point,
            finite=False,
        )
        if (np.clip(iterate.point, *problem.bounds) != iterate.point).any():
            raise InputError("initial_point is outside the bounds; clip it to them")
        return iterate

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        objective = iterate.objective
        size = max(norm(iterate.x), 1.0)
        worst = iterate.cost
        for k in count():
            yield Step(iterate, norm(iterate.gradient) if iterate.cost < math.inf else None)
            if iterate.cost == math.inf or k == self._max_iterations:
                break
            step = -value_at("step_size", self._step_size, k) * iterate.gradient
            if isinstance(objective.problem, SampledProblem):
                point = np.clip(objective.point_of(iterate.x + step), *objective.problem.bounds)
                trial = objective.at(objective.space.coordinates(point))
            else:
                trial = inside(iterate, step) or iterate
            # Early costs of zero set no scale, and then any finite cost passes.
            cost_limit = RUNAWAY * abs(worst) if worst else math.inf
            is_cost_bounded = trial.cost <= cost_limit and trial.cost < math.inf
            is_point_bounded = norm(trial.x) <= RUNAWAY * size
            if not (is_cost_bounded and is_point_bounded):
                return Status.DIVERGED
            iterate = trial
            worst = max(worst, trial.cost) if k < 10 else worst
        return Status.MAX_ITERATIONS if iterate.cost < math.inf else Status.DIVERGED
