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
#: Newton's steps end once the gain changes by this fraction.
ROUNDING = 1e-13
#: A quick solver's answer is accepted if Newton's last step changes the gain by at most this fraction.
CONVERGED = 1e-8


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
    solvers = [partial(domain.solve_riccati, balanced=balanced) for balanced in (True, False)]
    quick = [partial(quick_riccati, domain=domain)] if is_definite(R) else []
    equation = Riccati(A, B, Q, R, N, domain)
    for solve in quick + solvers:
        try:
            with np.errstate(all="ignore"):
                gain = equation.greedy(solve(A, B, Q, R, N))
        except (np.linalg.LinAlgError, ValueError):
            continue
        best, gain = equation.refined(gain, ROUNDING)
        if best is not None and (solve not in quick or norm(gain - best.gain) <= CONVERGED * norm(gain)):
            return best._replace(attained=_attained(A, B, R, best.gain, gain, domain))
    return None


class Riccati(NamedTuple):
    """The algebraic Riccati equation of the plant (A, B) and the cost ``x'Qx + 2 x'Nu + u'Ru``."""

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array | None
    domain: Domain

    def greedy(self, P: Array) -> Array:
        """The gain that is best if the cost to go is ``x'Px``."""
        cross = self.domain.advance(self.A.T, P @ self.B).T
        curvature = self.domain.input_curvature(self.R, self.B, P)
        right = cross if self.N is None else cross + self.N.T
        try:
            return np.linalg.solve(curvature, right)
        except np.linalg.LinAlgError:
            return np.linalg.lstsq(curvature, right)[0]

    def refined(self, gain: Array, tolerance: float) -> tuple[Regulator | None, Array]:
        """Kleinman's Newton steps, until the gain changes by the fraction `tolerance` or converges slowly.

        Returns the last stabilizing gain with its value matrix, if there was one, and the gain after that.
        """
        best = None
        last_change = np.inf
        for _ in range(NEWTON_STEPS):
            if not np.isfinite(gain).all():
                break
            loop = Lyapunov(self.A - self.B @ gain, self.domain)
            if not loop.stable:
                break
            best = Regulator(
                gain, loop.solve(closed_loop_weight(self.Q, self.R, self.N, gain), transpose=True)
            )
            gain = self.greedy(best.value)
            change = norm(gain - best.gain)
            if change <= tolerance * norm(gain) or change > last_change / 4:
                break
            last_change = change
        return best, gain


def _attained(A: Array, B: Array, R: Array, gain: Array, following: Array, domain: Domain) -> bool:
    """Whether Newton's step leaves the margin alone. Towards the boundary each step halves it."""
    if not np.isfinite(following).all() or not (domain.discrete or is_definite(R)):
        return False
    before, after = (domain.margin(eigenvalues_of(A - B @ K)) for K in (gain, following))
    return abs(after - before) <= 0.1 * before
