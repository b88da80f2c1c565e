"""The algebraic Riccati equation of a linear-quadratic regulator."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array, is_definite
from ..dense import norm, sym
from ..domain import Domain
from ..spectrum import eigenvalues_of
from .lyapunov import Lyapunov
from .quick_riccati import quick_riccati

NEWTON_STEPS = 8


class Regulator(NamedTuple):
    """The optimal state feedback ``u = -gain x`` and its value matrix.

    `attained` is False if the infimum lies on the stability boundary, or at an infinite gain.
    """

    gain: Array
    value: Array
    attained: bool = True


def closed_loop_weight(Q: Array, R: Array, N: Array | None, gain: Array) -> Array:
    """The matrix of ``x'Qx + 2 x'Nu + u'Ru`` under ``u = -gain x``."""
    weight = Q + gain.mT @ (R @ gain)
    return weight if N is None else weight - sym(N @ gain)


def regulator(A: Array, B: Array, Q: Array, R: Array, N: Array | None, domain: Domain) -> Regulator | None:
    """The stabilizing solution, or None if there is none to be found.

    The solution is refined by Newton's method, which restores the digits that bad scaling costs it.
    """

    def greedy(P: Array) -> Array:
        cross = domain.advance(A.T, P @ B).T
        curvature = domain.input_curvature(R, B, P)
        right = cross if N is None else cross + N.T
        try:
            return np.linalg.solve(curvature, right)
        except np.linalg.LinAlgError:
            return np.linalg.lstsq(curvature, right)[0]

    solvers = [partial(domain.solve_riccati, balanced=balanced) for balanced in (True, False)]
    quick = [partial(quick_riccati, domain=domain)] if is_definite(R) else []
    for solve in quick + solvers:
        try:
            with np.errstate(all="ignore"):
                gain = greedy(solve(A, B, Q, R, N))
        except (np.linalg.LinAlgError, ValueError):
            continue
        best = None
        last_change = np.inf
        for _ in range(NEWTON_STEPS):
            if not np.isfinite(gain).all():
                break
            loop = Lyapunov(A - B @ gain, domain)
            if not loop.stable:
                break
            best = Regulator(gain, loop.solve(closed_loop_weight(Q, R, N, gain), transpose=True))
            gain = greedy(best.value)
            change = norm(gain - best.gain)
            if change <= 1e-13 * norm(gain) or change > last_change / 4:
                break
            last_change = change
        if best is not None and (solve not in quick or change <= 1e-8 * norm(gain)):
            if _attained(A, B, R, best.gain, gain, domain):
                return best
            return Regulator(best.gain, best.value, False)
    return None


def _attained(A: Array, B: Array, R: Array, gain: Array, following: Array, domain: Domain) -> bool:
    """Whether Newton's step leaves the margin alone. Towards the boundary each step halves it."""
    if not np.isfinite(following).all() or not (domain.discrete or is_definite(R)):
        return False
    before, after = (domain.margin(eigenvalues_of(A - B @ K)) for K in (gain, following))
    return abs(after - before) <= 0.1 * before
