"""The restarted heavy-ball method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...checks import Array, as_positive
from ...linalg.dense import EPS, norm
from ..base import Optimizer, Run, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from ..search import NOISE, first_step

#: An adapted T grows by this factor an iteration, until a gradient step of T^2 no longer descends enough.
GROWTH = 1.1
#: A T that is too long shrinks by this factor, as often as it takes.
SHRINKAGE = 0.8


class HeavyBall(Optimizer):
    r"""Gradient descent with momentum, restarted whenever it would leave the start's sublevel set.

    Scheme (13) and rule (14) of Feng and Ni, "Accelerated Optimization Landscape of Linear-Quadratic
    Regulator", with the gradient in the manifold's metric:

    .. math:: p \leftarrow (1 - 2 d T)\, p - T \operatorname{grad} f(K + \beta p), \qquad
              K \leftarrow K + T p.

    Parameters
    ----------
    step_size : float, optional
        The step T. By default it follows the curvature met. A given one is halved only if a restart fails.
    damping : float, optional
        The friction d. By default it fades as 3 / k, and any rise of the cost restarts the run.
    beta : float, optional
        How far ahead the gradient is taken. By default 0 if T is given, and otherwise as far as the momentum
        will carry, which damps the stiff directions.
    eta : float
        A restart sets ``p = -eta grad f``.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    heavy_ball_flow, AcceleratedOLQR

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.HeavyBall().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    _stall_iterations = 2000
    _keeps_best = True

    def __init__(
        self,
        step_size: float | None = None,
        damping: float | None = None,
        beta: float | None = None,
        eta: float = 0.0,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self._step_size = None if step_size is None else as_positive("step_size", step_size)
        self._damping = None if damping is None else as_positive("damping", damping, zero=True)
        if beta is None:
            self._beta = 0.0 if step_size else None
        else:
            self._beta = as_positive("beta", beta, zero=True)
        self._eta = as_positive("eta", eta, zero=True)

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        yield Step(iterate, iterate.stationarity)
        ceiling = iterate.cost
        T = self._step_size or math.sqrt(first_step(iterate, iterate.sharp(iterate.gradient)))
        p = np.zeros_like(iterate.x)
        age = 0  # the iterations since the last restart
        while True:
            if age == 0:
                p = -self._eta * iterate.sharp(iterate.gradient)
            kept = self._kept_momentum(age, T)
            lead = (kept * T if self._beta is None else self._beta) * p
            ahead = _looking_ahead(iterate, lead)
            if ahead.stationarity <= self._tolerance and ahead.cost <= ceiling:
                if ahead is not iterate:
                    yield Step(ahead, ahead.stationarity)
                run.stationarity = ahead.stationarity
                return Status.CONVERGED

            gradient = ahead.sharp(ahead.gradient)
            gradient_step = None
            if self._step_size is None:
                adapted, gradient_step = _adapted(GROWTH * T, ahead, gradient)
                p = p * T / adapted  # the momentum's displacement stays
                T = adapted
            p = kept * p - T * gradient

            # With the default look-ahead, the gradient step from there is the new point already.
            fell_back = ahead is iterate and lead.any()
            if gradient_step is None or self._beta is not None or fell_back:
                trial = iterate.moved(T * p)
            else:
                trial = gradient_step

            if not trial.cost <= self._highest_allowed(iterate, ceiling):
                if age == 0:  # a restart has failed too
                    if T * norm(p) <= EPS * norm(iterate.x):
                        return Status.STALLED
                    T /= 2
                age = 0
                continue

            # Near the optimum the cost no longer shows a rise, and its slope still does.
            going_uphill = self._damping is None and ahead.gradient @ p > 0
            age = 0 if going_uphill else age + 1
            iterate = trial
            yield Step(iterate, trial.stationarity if self._beta == 0 else None)

    def _kept_momentum(self, age: int, T: float) -> float:
        """The factor ``1 - 2 d T``."""
        if self._damping is None:
            return age / (age + 3)
        kept = 1 - 2 * self._damping * T
        # A T of our own choice must not reverse the momentum.
        return kept if self._step_size else max(kept, 0.0)

    def _highest_allowed(self, iterate: EvaluatedPoint, ceiling: float) -> float:
        """The cost above which the run restarts. The paper's rule has the ceiling alone."""
        if self._damping is not None:
            return ceiling
        return min(iterate.cost + NOISE * iterate.magnitude, ceiling)


def _looking_ahead(iterate: EvaluatedPoint, lead: Array) -> EvaluatedPoint:
    """Where the gradient is taken: ahead, unless that is outside the set."""
    if not lead.any():
        return iterate
    ahead = iterate.moved(lead)
    return ahead if ahead.cost < math.inf else iterate


def _adapted(T: float, iterate: EvaluatedPoint, gradient: Array) -> tuple[float, EvaluatedPoint]:
    """The first T, from this one down, whose gradient step gains half of what its slope predicts."""
    slope = iterate.gradient @ gradient
    noise = NOISE * iterate.magnitude
    if T * T * slope < 10 * noise:  # no failure could be seen, so do not grow
        T /= GROWTH
    while True:
        trial = iterate.moved(-T * T * gradient)
        # On a noisy cost no step may beat the lucky value at the iterate.
        is_lost_in_rounding = T * T * norm(gradient) <= EPS * norm(iterate.x)
        if is_lost_in_rounding or trial.cost <= iterate.cost - T * T * slope / 2 + noise:
            return T, trial
        T *= SHRINKAGE
