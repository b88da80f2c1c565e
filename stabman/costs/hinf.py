"""The H-infinity norm of the closed loop."""

import math
from collections.abc import Sequence

import numpy as np
import pymanopt

from ..caching import RecentCache, lazy
from ..checks import Array
from ..geometry.manifold import StabilizingGains
from ..systems.loop import Loop
from ..systems.peak import checked_peak
from ..systems.plant import require_channels
from ..systems.realization import Realization
from ..systems.response import Response, resolvent_solve, top_triplet
from .problem import OUTSIDE, Evaluation, GainProblem, require_manifold


def hinf_problem(M: StabilizingGains) -> pymanopt.Problem:
    r"""The H-infinity norm from w to z, each value confirmed as by `hinf_norm`.

    With singular vectors u and v at the peak, and the closed-loop responses from the control input to
    z and from w to y, the gradient is

    .. math:: -\operatorname{Re}\, (u^* T_{12})^T (T_{21} v)^T .

    Where several peaks or singular values tie, that is one element of the subdifferential.
    """
    require_channels(require_manifold(M).plant, "the H-infinity cost")
    return GainProblem(M, HinfCost(M.plant._realization, confirm=True), smooth=False)


class HinfCost:
    """A function from gains to evaluations.

    Without `confirm` it skips the level-set test, and `hints` are frequencies to look at besides the
    poles'. Loops whose margin is below `least_margin`, or `least_share` of their fastest mode, are outside.
    """

    def __init__(
        self,
        plant: Realization,
        *,
        confirm: bool,
        hints: Sequence[float] = (),
        least_margin: float = 0.0,
        least_share: float = 0.0,
    ) -> None:
        self._plant, self._confirm, self._hints = plant.balanced(), confirm, hints
        self._least_margin, self._least_share = least_margin, least_share
        self._recent: RecentCache[Evaluation] = RecentCache(2)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K.copy()))

    def _evaluate(self, K: Array) -> Evaluation:
        loop = Loop(self._plant, K)
        if not loop.defined:
            return OUTSIDE
        response = Response(loop.F, loop.B1, loop.C1, loop.D11, loop.domain)
        least = max(self._least_margin, self._least_share * float(abs(response.poles).max()))
        if loop.domain.margin(response.poles) <= least or not response.stable:
            return OUTSIDE
        peak, G = checked_peak(response, self._hints, confirm=self._confirm)
        return PeakGain(loop, *peak, G) if peak.value < math.inf else OUTSIDE


class PeakGain(Evaluation):
    """The largest singular value of the closed loop G at its peak."""

    def __init__(self, loop: Loop, value: float, frequency: float, G: Array) -> None:
        self.value, self.frequency, self._loop, self._G = value, frequency, loop, G

    @lazy
    def gradient(self) -> Array:
        loop, (_, left, right) = self._loop, top_triplet(self._G)
        into, out = left.dot(loop.D12), loop.D21.dot(right)
        if self.frequency < math.inf:
            sides = np.column_stack([loop.B, loop.B1.dot(right)])
            X = resolvent_solve(loop.F, sides, loop.domain.boundary(self.frequency))
            into, out = into + left.dot(loop.C1).dot(X[:, :-1]), out + loop.C.dot(X[:, -1])
        return peak_gradient(into, out) if self.value else np.zeros_like(loop.K)


def peak_gradient(into: Array, out: Array) -> Array:
    """The gradient of a singular value, from ``u* T12`` and ``T21 v``."""
    return -(into[:, None] * out).real
