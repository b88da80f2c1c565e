"""Quasi-Riemannian Newton policy optimization."""

from __future__ import annotations

import math
from typing import Any

from ...checks import Array, Seed, as_choice
from ...errors import InputError
from ...geometry.line_search import CERTIFICATE_FRACTION
from ..base import STEADY, Optimizer, Run, Step, Steps
from ..objective import EvaluatedPoint
from ..result import Status
from ..search import NOISE, backtrack, first_step, inside
from .newton import DenseNewton, TruncatedNewton

#: The largest dimension at which the Hessian's matrix is formed, with the safeguard.
MAX_DENSE = 6
#: The largest such dimension without the safeguard.
MAX_DENSE_EXACT = 400
#: Without the safeguard, a run gives up after this number of indefinite Hessians. It often passes a few.
MAX_INDEFINITE = 40


class QRNPO(Optimizer):
    r"""Newton's method with the stability certificate as its step.

    Algorithm 1 of Talebi and Mesbahi, "Policy Optimization over Submanifolds for Linearly Constrained
    Feedback Synthesis":

    .. math:: \operatorname{Hess} f[G] = -\operatorname{grad} f, \qquad K \leftarrow K + \min(s_K, 1)\, G.

    For a controller with states, G is horizontal: it has no part that only changes their basis.

    Parameters
    ----------
    connection : {"riemannian", "euclidean"}
        The connection that defines the Hessian.
    certificate : {"tight", "norm"}
        See `StabilizingGains.certificate`. The paper's is "norm".
    safeguard : bool
        Turn negative curvature into descent, demand that each step lowers the cost, leave saddle points, and
        solve Newton's equation only as far as pays, by conjugate gradients. With the tight certificate it
        tries the whole step, and tests its stability directly. Without it the algorithm is the paper's, whose
        steps may raise the cost; if the Hessian stays indefinite, the status says so.
    tolerance : float
        The run has converged when `Iteration.stationarity` is at most this.
    seed : int, Generator or None
        The seed of the random numbers.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    BFGS, StabilizingGains.certificate

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.QRNPO().run(problem, initial_point=5).point.round(4)
    array([[2.]])
    """

    _needs_hessian = True

    def __init__(
        self,
        connection: str = "riemannian",
        certificate: str = "tight",
        safeguard: bool = True,
        *,
        tolerance: float = 1e-10,
        seed: Seed = STEADY,
        **settings: Any,
    ) -> None:
        super().__init__(tolerance=tolerance, seed=seed, **settings)
        self._riemannian = as_choice("connection", connection, "riemannian", "euclidean") == "riemannian"
        self._certificate = as_choice("certificate", certificate, "tight", "norm")
        self._safeguard = bool(safeguard)
        self._keeps_best = not safeguard

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        if iterate.objective.smooth is False:
            raise InputError("QRNPO needs a smooth cost; for this one use BFGS or GradientSampling")
        best = math.inf
        idle = 0
        indefinite = False
        met = 0
        while True:
            yield Step(iterate, iterate.stationarity)
            if iterate.stationarity <= self._tolerance:
                following = self._leave_saddle(iterate, run) if self._safeguard else None
                if following is None:
                    return Status.INDEFINITE_HESSIAN if indefinite else Status.CONVERGED
            else:
                newton = self._newton(iterate)
                following = self._step(iterate, newton.direction)
                indefinite = newton.indefinite and not self._safeguard
                if following is None or (met := met + indefinite) > MAX_INDEFINITE:
                    return Status.INDEFINITE_HESSIAN if indefinite else Status.STALLED
            # Newton's method gains digits at every step, or it has reached the rounding level.
            best = min(best, iterate.stationarity)
            flat = abs(following.cost - iterate.cost) <= NOISE * iterate.magnitude
            idle = idle + 1 if flat and following.stationarity > best / 2 else 0
            if idle > 3:
                return Status.INDEFINITE_HESSIAN if indefinite else Status.STALLED
            iterate = following

    def _newton(self, iterate: EvaluatedPoint) -> DenseNewton | TruncatedNewton:
        # Without a model, or along a controller's flat valleys, conjugate gradients need many products.
        most = MAX_DENSE if iterate.has_model and not iterate.objective.gains.order else 7 * MAX_DENSE
        if len(iterate.x) <= (most if self._safeguard else MAX_DENSE_EXACT):
            return DenseNewton(iterate, self._riemannian, modified=self._safeguard)
        if self._safeguard:
            residual = min(
                0.4, max(iterate.stationarity, 0.3 * self._tolerance / (iterate.stationarity or 1), 1e-8)
            )
        else:
            residual = 1e-12
        return TruncatedNewton(iterate, self._riemannian, residual)

    def _certified(self, iterate: EvaluatedPoint, direction: Array) -> float:
        fraction = CERTIFICATE_FRACTION if self._certificate == "tight" else 1.0
        return min(fraction * iterate.certificate(direction, self._certificate), 1.0)

    def _step(self, iterate: EvaluatedPoint, direction: Array) -> EvaluatedPoint | None:
        if not self._safeguard:
            return inside(iterate, self._certified(iterate, direction) * direction)
        # The next point's factorization is a test of stability too. It is cheaper than the certificate, which
        # near a slow mode can hold a run to thousands of short steps.
        t = min(2 * first_step(iterate, direction), 1.0) if iterate.has_model else 1.0
        found = backtrack(
            iterate, direction, t if self._certificate == "tight" else self._certified(iterate, direction)
        )
        return None if found is None else found[0]

    def _leave_saddle(self, iterate: EvaluatedPoint, run: Run) -> EvaluatedPoint | None:
        if (found := self._newton(iterate).escape(run.random)) is None:
            return None
        curvature, direction = found
        direction = direction * math.copysign(
            math.sqrt(abs(iterate.cost or 1.0) / -curvature), -iterate.gradient @ direction
        )
        t = self._certified(iterate, direction)
        while (expected := t * t * abs(iterate.cost or 1.0) / 2) > 100 * NOISE * abs(iterate.cost or 1.0):
            trial = iterate.moved(t * direction)
            if trial.cost < iterate.cost - expected / 10:
                return trial
            t /= 2
        return None
