"""The LQR cost along one optimizer run, at less than half the work.

From one iterate to the next the Gramians change little. So the best gain's Y0 and P0 are kept, their
residuals rY and rP at the new gain are formed in double precision, and only the corrections
``dY = L(F, rY)`` and ``dP = L(F', rP)`` are solved for, in single precision and to two or three digits.
The cost is ``<Q_K, Y0> + <P0, rY> + <rP, dY>``, whose error is of second order in the step. All errors
therefore shrink as the run converges. What a design returns is evaluated in full again.

A change of the gain has low rank, and so have the residuals that it causes: rY changes along the columns of
B, and rP along the rows of the change. The solver is told so.
"""

import math

import numpy as np

from ...checks import Array
from ...geometry.moments.gains import MomentSet
from ...geometry.sets import StableSet
from ...linalg.dense import inner, norm
from ..evaluation import OUTSIDE, Evaluation
from .lqr import LQWeights, lqr_evaluation
from .trace import Quadratic

#: The order from which corrections are faster than whole solves.
INCREMENTAL_FROM = 40
#: The corresponding order for a plant with noise or jumps, whose iterative solves end sooner with fewer
#: digits.
ITERATED_FROM = 6


class IncrementalLQR:
    """A function from gains to evaluations, for first-order methods."""

    def __init__(self, gains: StableSet, weights: LQWeights) -> None:
        self._gains = gains
        self._weights = weights
        self._least = math.inf
        self._Y = self._P = np.zeros_like(gains.weights.covariance)
        self._gain: Array | float = 0.0

    def __call__(self, K: Array) -> Evaluation:
        loop = self._gains.closed(K, rough=True)
        if not loop.stable:
            return OUTSIDE
        Y = self._Y
        P = self._P
        passes = 1 if self._least < math.inf else 2
        while True:
            rY = loop.residual(Y, self._gains.weights.covariance)
            dY = loop.lyapunov.solve(rY, span=loop.B)
            cost = lqr_evaluation(
                self._gains.space, self._gains.point_kind.gramian_kind(loop, Y + dY), self._weights
            )
            rP = loop.residual(P, cost.weight, transpose=True)
            cost.P = P + loop.lyapunov.solve(rP, transpose=True, span=(loop.state_gain - self._gain).mT)
            cost.value = inner(cost.weight, Y) + inner(P, rY) + inner(rP, dY)
            if norm(Y) > 10 * norm(cost.gramian.Y) or norm(P) > 10 * norm(cost.P):
                Y = P = np.zeros_like(Y)  # the correction has cancelled most of what was kept
            elif (passes := passes - 1) and self._nearly_optimal(cost):
                Y = cost.gramian.Y
                P = cost.P
            else:
                break
        if not 0 <= cost.value < math.inf:
            return OUTSIDE
        if cost.value <= self._least * (1 + 1e-9):
            self._least = cost.value
            self._Y = cost.gramian.Y
            self._P = cost.P
            self._gain = loop.state_gain
        return cost

    def _nearly_optimal(self, cost: Quadratic) -> bool:
        """Whether a step would gain less than the error of a first value, and so seem to fail."""
        g = self._gains.space.coordinates(cost.gradient)
        return 0 < cost.value < math.inf and g.dot(cost.preconditioner(g)) < 1e-3 * cost.value


def increments_pay(gains: StableSet) -> bool:
    """Whether `IncrementalLQR` is the faster way on this set."""
    states = gains.weights.covariance.shape[-1]
    if isinstance(gains, MomentSet):
        return gains.system.needs_iterations and states >= ITERATED_FROM
    return not gains.order and states >= INCREMENTAL_FROM
