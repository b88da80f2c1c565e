"""The coupled, periodic or time-varying Riccati equations, by policy iteration.

The plain LQR gain is often not mean-square stabilizing. So the iteration begins under a discount that makes
it so, and that discount is taken back as the gain improves.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from ...checks import Array
from ...linalg.dense import EPS, norm
from ...linalg.equations.moments import LARGEST, are_definite, carried, mixed
from ...linalg.equations.riccati import Regulator, closed_loop_weight, regulator
from ..homotopy import ShiftedRegulator, first_shift, homotopy
from .loop import MomentLoop
from .system import MomentSystem

MAX_STEPS = 60
#: The steps of policy iteration under each shift.
STEPS_A_ROUND = 2
#: The relative error up to which the Riccati recursion's own value is reported, without a second evaluation.
SURE_DIGITS = 1e-7

#: Q, R and N, each one matrix or a stack.
Weights = tuple[Array, Array, Array | None]


class Stabilized(NamedTuple):
    """A state feedback for each mode.

    If none is stabilizing, `growth` estimates the smallest reachable growth.
    """

    gain: Array
    growth: float | None


def stabilizing_feedback(system: MomentSystem, weights: Weights) -> Stabilized:
    """A mean-square stabilizing state feedback, by policy iteration under definite weights."""
    K = _nominal_gains(system, weights)
    loop = MomentLoop(system, K)
    if loop.stable:
        return Stabilized(K, None)
    policy = _PolicyIteration(system, weights, K)
    rate = float(abs(loop.eigenvalues).max() or 1.0)
    policy.shift = first_shift(policy.growth, 0.0, rate)
    is_stable = any(homotopy(policy, 0.0, rate))
    return Stabilized(policy.gain, None if is_stable else policy.growth)


class _PolicyIteration(ShiftedRegulator):
    """A state feedback for each mode, improved by policy iteration on the shifted system."""

    def __init__(self, system: MomentSystem, weights: Weights, K: Array) -> None:
        self._system = system
        self._weights = weights
        self._close(K)

    def _close(self, K: Array) -> None:
        self.gain = K
        self._loop = MomentLoop(self._system, K)
        self.growth = -self._system.domain.margin(self._loop.eigenvalues)

    def improve(self, with_extra_steps: bool) -> bool:
        shifted = self._system.shifted(self.shift)
        K = self.gain
        for _ in range(STEPS_A_ROUND):
            if (improved := _improved(shifted, K, self._weights)) is not None:
                K = improved[0]
        self._close(K)
        return False

    def reaches(self, target: float) -> bool:
        return self._loop.stable


def coupled_regulator(
    system: MomentSystem, weights: Weights, K: Array, tolerance: float = 1e-12
) -> Regulator | None:
    """The optimal state feedback, from a stabilizing one."""
    if system.chain.kind == "horizon" and (swept := riccati_recursion(system, weights)) is not None:
        return swept.regulator
    best = None
    last_change = math.inf
    for _ in range(MAX_STEPS):
        if (improved := _improved(system, K, weights)) is None:
            break
        following, P = improved
        best = Regulator(K, P)
        change = norm(following - K) / (norm(following) or 1.0)
        if change <= tolerance or last_change <= change <= 1e-8:  # the second is the level of rounding
            return best
        K = following
        last_change = change
    return None if best is None else best._replace(attained=False)


class Swept(NamedTuple):
    """The optimum of a horizon, and whether its value matrices give that gain's cost to `SURE_DIGITS`."""

    regulator: Regulator
    is_accurate: bool


def riccati_recursion(system: MomentSystem, weights: Weights) -> Swept | None:
    """The optimum of a horizon, from its last step back. None if it overflows, or is not unique.

    Only the value matrices of the first step are kept.
    """
    layer = system.chain.layer
    transitions = system.chain.layer_weights
    n, m = system.B.shape[-2:]
    K = np.empty((system.modes, m, n))
    ahead = np.zeros((layer, n, n))
    identity = np.eye(n)
    is_accurate = True
    for first in reversed(range(0, system.modes, layer)):
        step = slice(first, first + layer)
        A, B = system.A[:, step], system.B[:, step]
        Q, R, N = cast(Weights, tuple(X if X is None or X.ndim == 2 else X[step] for X in weights))
        priced = B.mT @ ahead
        slope = (priced @ A).sum(axis=0) + (0.0 if N is None else N.mT)
        try:
            K[step] = np.linalg.solve(R + (priced @ B).sum(axis=0), slope)
        except np.linalg.LinAlgError:
            return None
        # This form is the cost of the gains as they were rounded, and it stays semidefinite.
        weight = closed_loop_weight(Q, R, N, K[step])
        P = weight + carried(A - B @ K[step], ahead, True)
        # If each step's rounding is a small fraction of its weight, their sum is that fraction of the cost.
        gain = norm(K[step])
        rounding = EPS * ((norm(A) + norm(B) * gain) ** 2 * norm(ahead) + norm(Q) + norm(R) * gain**2)
        is_accurate = is_accurate and are_definite(weight - rounding / SURE_DIGITS * identity)
        if not norm(P) < LARGEST:
            return None
        ahead = mixed(transitions, P)
    return Swept(Regulator(K, P), is_accurate)


def _improved(system: MomentSystem, K: Array, weights: Weights) -> tuple[Array, Array] | None:
    """One step of policy iteration: the improved gain, and K's value matrices.

    None if K is not stabilizing.
    """
    Q, R, N = weights
    loop = MomentLoop(system, K)
    if not loop.stable:
        return None
    P = loop.lyapunov.solve(closed_loop_weight(Q, R, N, K), transpose=True)
    if not np.isfinite(P).all():
        return None
    slope = R @ K - loop.input_slope(P) - (0.0 if N is None else N.mT)
    curvature = R + loop.input_curvature(P)
    try:
        return K - np.linalg.solve(curvature, slope), P
    except np.linalg.LinAlgError:
        return K - np.linalg.pinv(curvature) @ slope, P


def _nominal_gains(system: MomentSystem, weights: Weights) -> Array:
    """Each mode's plain LQR gain under the first mode's weights, or zero where it has none."""
    Q, R = (X.reshape(-1, *X.shape[-2:])[0] for X in weights[:2])
    known: dict[bytes, Array] = {}
    gains = []
    for A, B in zip(system.A[0], system.B[0], strict=True):
        key = A.tobytes() + B.tobytes()
        if key not in known:
            found = regulator(A, B, Q, R, None, system.domain)
            known[key] = np.zeros(B.T.shape) if found is None else found.gain
        gains.append(known[key])
    return np.array(gains)
