"""The heavy ball in continuous time: a differential equation with jumps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pymanopt

from ...checks import Array, MatrixLike, as_positive
from ...errors import StabmanError
from ..objective import EvaluatedPoint, Objective
from ..search import backtrack, first_step

MAX_JUMPS = 10_000


@dataclass(frozen=True, eq=False)
class Flow:
    """A trajectory of `heavy_ball_flow`.

    Attributes
    ----------
    times : ndarray
        The times of the samples.
    gains : ndarray
        The gain at each time.
    velocities : ndarray
        The gain's rate of change at each time.
    costs : ndarray
        The cost at each time.
    jumps : ndarray
        The times at which the velocity was reset.

    See Also
    --------
    heavy_ball_flow

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), 1, 1)
    >>> flow = stabman.heavy_ball_flow(problem, 3, damping=1, duration=5)
    >>> bool(flow.costs[-1] < flow.costs[0])
    True
    """

    times: Array
    gains: Array
    velocities: Array
    costs: Array
    jumps: Array


def heavy_ball_flow(
    problem: pymanopt.Problem,
    initial_point: MatrixLike,
    *,
    damping: float,
    duration: float,
    beta: float = 0.0,
    eta: float | None = None,
) -> Flow:
    r"""Integrate the heavy ball's differential equation, whose discretization is `HeavyBall`.

    .. math:: \ddot K = -2 d \dot K - \operatorname{grad} f(K + \beta \dot K)

    This is the hybrid system (8) to (11) of Feng and Ni, "Accelerated Optimization Landscape of
    Linear-Quadratic Regulator". The velocity is set to ``-eta grad f`` at the start, and jumps to that
    whenever the cost comes back up to its starting value. In the Lyapunov metric the acceleration is the
    covariant one.

    Parameters
    ----------
    problem : pymanopt.Problem
        A problem with a smooth cost.
    initial_point : array_like
        A stabilizing gain.
    damping : float
        The friction d.
    duration : float
        The time to integrate over.
    beta : float
        How far ahead the gradient is taken.
    eta : float, optional
        The factor of a restart. By default it gives a hundredth of what a gradient step gains.

    Returns
    -------
    Flow
        The trajectory and the times of its jumps.

    Raises
    ------
    NotStabilizingError
        If the initial point is not stabilizing.

    See Also
    --------
    HeavyBall

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), 1, 1)
    >>> stabman.heavy_ball_flow(problem, 3, damping=1, duration=20).gains[-1].round(3)
    array([[1.]])
    """
    from scipy.integrate import solve_ivp  # slow to import

    damping = as_positive("damping", damping, zero=True)
    beta = as_positive("beta", beta, zero=True)
    duration = as_positive("duration", duration)
    objective = Objective(problem)
    iterate = objective.start(initial_point)
    space = objective.space
    first = iterate.cost
    downhill = -iterate.sharp(iterate.gradient)
    if eta is None:
        found = backtrack(iterate, downhill, first_step(iterate, downhill))
        eta = 0.0 if found is None else 0.1 * math.sqrt(found[1])
    eta = as_positive("eta", eta, zero=True)

    def slope(t: float, state: Array) -> Array:
        x, v = np.split(state, 2)
        here = objective.at(x)
        ahead = here.moved(beta * v) if beta else here
        if here.cost == math.inf:
            return np.full_like(state, np.nan)  # the integrator then takes a shorter step
        force = (ahead if ahead.cost < math.inf else here).gradient
        if here.metric is not None:
            V = space.matrix(v)
            force = force + space.coordinates(here.metric.christoffel(V, V))
        return np.concatenate([v, -2 * damping * v - here.sharp(force)])

    def comes_back(t: float, state: Array) -> float:
        """The event of a jump.

        It fires just below the starting cost, so that locating it cannot overshoot.
        """
        return min(objective.at(state[: space.dimension]).cost - first, abs(first)) + 1e-12 * abs(first)

    comes_back.__dict__.update(terminal=True, direction=1)
    times = [0.0]
    states = [_restarted(iterate, eta)]
    jumps: list[float] = []
    while times[-1] < duration:
        if len(jumps) == MAX_JUMPS:
            raise StabmanError(f"the flow has jumped {MAX_JUMPS} times by t = {times[-1]:g}; lower eta")
        size = max(abs(states[-1]).max(initial=0.0), 1e-3)
        arc = solve_ivp(
            slope,
            (times[-1], duration),
            states[-1],
            "DOP853",
            events=comes_back,
            rtol=1e-9,
            atol=1e-11 * size,
        )
        if not arc.success:
            raise StabmanError(
                f"the flow could not be integrated beyond t = {arc.t[-1]:g}: {arc.message} "
                "Try a shorter time, or a start farther from the stability boundary"
            )
        times = times + arc.t[1:].tolist()
        states = states + list(arc.y.T[1:])
        if arc.status == 1:
            jumps.append(times[-1])
            states[-1] = _restarted(objective.at(states[-1][: space.dimension]), eta)
    x, v = np.split(np.array(states), 2, axis=1)
    return Flow(
        times=np.array(times),
        gains=np.array([objective.point_of(row) for row in x]),
        velocities=np.array([space.matrix(row) for row in v]),
        costs=np.array([objective.at(row).cost for row in x]),
        jumps=np.array(jumps),
    )


def _restarted(iterate: EvaluatedPoint, eta: float) -> Array:
    return np.concatenate([iterate.x, -eta * iterate.sharp(iterate.gradient)])
