"""The restarted heavy-ball method."""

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


class HeavyBall(Optimizer):
    r"""Gradient descent with momentum, restarted whenever it would leave the start's sublevel set.

    Scheme (13) and rule (14) of Feng and Ni, "Accelerated Optimization Landscape of Linear-Quadratic
    Regulator", with the gradient in the manifold's metric:

    .. math:: p \leftarrow (1 - 2 d T)\, p - T \operatorname{grad} f(K + \beta p), \qquad
              K \leftarrow K + T p.

    Parameters
    ----------
    step_size : float, optional
        T. By default it follows the curvature met. A given one is halved only if a restart fails.
    damping : float, optional
        d. By default the friction fades as 3 / k, and any rise of the cost restarts the run.
    beta : float, optional
        How far ahead the gradient is taken. By default 0 if T is given, and otherwise as far as the
        momentum will carry, which damps the stiff directions.
    eta : float
        A restart sets ``p = -eta grad f``.
    **settings
        Those of every `Optimizer`.
    """

    _patience = 2000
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
        p = np.zeros_like(iterate.x)
        age = 0
        T = self._step_size or math.sqrt(first_step(iterate, iterate.sharp(iterate.gradient)))
        while True:
            if not age:
                p = -self._eta * iterate.sharp(iterate.gradient)
            kept = age / (age + 3) if self._damping is None else 1 - 2 * self._damping * T
            kept = kept if self._step_size else max(kept, 0.0)  # a T of our own must not reverse the momentum
            lead = (kept * T if self._beta is None else self._beta) * p
            ahead = there if lead.any() and (there := iterate.moved(lead)).cost < math.inf else iterate
            if ahead.stationarity <= self._tolerance and ahead.cost <= ceiling:
                if ahead is not iterate:
                    yield Step(ahead, ahead.stationarity)
                run.stationarity = ahead.stationarity
                return Status.CONVERGED
            gradient = ahead.sharp(ahead.gradient)
            trial = None
            if self._step_size is None:
                adapted, trial = _adapted(GROWTH * T, ahead, gradient)
                # The momentum's displacement stays.
                p = p * T / adapted
                T = adapted
            p = kept * p - T * gradient
            if trial is None or self._beta is not None or (ahead is iterate and lead.any()):
                trial = iterate.moved(T * p)
            if not trial.cost <= min(
                iterate.cost + NOISE * abs(iterate.cost) if self._damping is None else math.inf, ceiling
            ):
                if not age and T * norm(p) <= EPS * norm(iterate.x):
                    return Status.STALLED
                T = T if age else T / 2
                age = 0
                continue
            # Near the optimum the cost no longer shows a rise, and its slope still does.
            age = 0 if self._damping is None and ahead.gradient @ p > 0 else age + 1
            iterate = trial
            yield Step(iterate, trial.stationarity if self._beta == 0 else None)


def _adapted(T: float, iterate: EvaluatedPoint, gradient: Array) -> tuple[float, EvaluatedPoint]:
    """The first T, from this one down, whose gradient step gains half of what its slope promises."""
    slope = iterate.gradient @ gradient
    noise = NOISE * abs(iterate.cost)
    if T * T * slope < 10 * noise:  # no failure could be seen, so do not grow
        T /= GROWTH
    while not (trial := iterate.moved(-T * T * gradient)).cost <= iterate.cost - T * T * slope / 2 + noise:
        T *= 0.8
    return T, trial
