"""The LQR cost of a long horizon, without the work for steps that come after the state has died out.

From some step on, the gains are left as they are, and their value matrix is the terminal weight of the steps
before. The cost is then still exact. Only the slope in the late gains is lost, which is next to nothing.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.gram import Solver
from ...geometry.moments.gains import MomentGramian, MomentSet
from ...geometry.moments.structure import StackedSpace
from ...geometry.sets import StableSet
from ...geometry.subspace import NO_ENTRIES, Subspace
from ...systems.loop import Loop
from ...systems.moments.loop import MomentLoop
from ...systems.moments.system import MomentSystem
from ..evaluation import OUTSIDE, Evaluation
from .lqr import LQWeights, lqr_evaluation
from .trace import Quadratic

#: The steps that together incur less than this multiple of the squared tolerance are left out.
NEGLIGIBLE = 10
#: The horizon is cut once at most this fraction of its steps would remain.
WORTH_A_CUT = 0.8


class ShortenedLQR:
    """The cost for one descent over a horizon. It cuts the horizon as the gains get better."""

    def __init__(self, gains: MomentSet, weights: LQWeights, tolerance: float) -> None:
        assert isinstance(gains.space, StackedSpace)
        self._whole = self._space = gains.space
        self._system = gains.system
        self._covariances = gains.weights.covariance
        self._weights = weights
        #: How many modes have a gain that counts. After a cut one more layer carries the terminal weight.
        self._count = gains.system.modes
        self._least = math.inf
        self._negligible = NEGLIGIBLE * tolerance**2

    def __call__(self, K: Array) -> Evaluation:
        head = np.zeros(self._system.gain_shape)
        head[: self._count] = K[: self._count]
        loop = cast(Loop, MomentLoop(self._system, head))
        if not loop.stable:
            return OUTSIDE
        cost = lqr_evaluation(self._space, MomentGramian.of(loop, self._covariances), self._weights)
        padded = _Padded(cost, self._space, self._whole, self._count)
        if cost.value < self._least:
            self._least = cost.value
            self._cut(cost)
        return padded

    def _cut(self, cost: Quadratic) -> None:
        layer = self._system.chain.layer
        incurred = np.einsum("kij,kij->k", cost.weight, cost.gramian.Y)
        still_to_come = np.cumsum(incurred[::-1])[::-1][::layer]
        count = layer * int(np.count_nonzero(still_to_come > self._negligible * cost.value))
        if not 0 < count <= WORTH_A_CUT * self._count:
            return
        end = count + layer
        Q, R, N = self._weights
        Q = np.concatenate([Q[:count], cost.P[count:end]])
        self._weights = LQWeights(Q, R[:end], None if N is None else N[:end])
        self._system = _first_modes(self._system, end)
        self._covariances = self._covariances[:end]
        no_gain = Subspace(self._whole.shape[1:], NO_ENTRIES)
        self._space = StackedSpace([*self._whole.parts[:count], *[no_gain] * layer])
        self._count = count


class _Padded(Evaluation):
    """The cost on the first modes, with its gradient padded by zeros for the later ones."""

    def __init__(self, cost: Quadratic, space: Subspace, whole: Subspace, count: int) -> None:
        self._cost = cost
        self._space = space
        self._whole = whole
        self._count = count
        self.value = cost.value

    def _padded(self, X: Array) -> Array:
        padded = np.zeros(self._whole.shape)
        padded[: self._count] = X[: self._count]
        return padded

    @lazy
    def gradient(self) -> Array:
        return self._padded(self._cost.gradient)

    @lazy
    def preconditioner(self) -> Solver:
        space, whole = self._space, self._whole

        def solve(covector: Array) -> Array:
            own = space.coordinates(whole.matrix(covector)[: space.shape[0]])
            return whole.coordinates(self._padded(space.matrix(self._cost.preconditioner(own))))

        return solve


def _first_modes(system: MomentSystem, count: int) -> MomentSystem:
    chain = replace(system.chain, T=system.chain.T[:count, :count])
    A, B = system.A[:, :count], system.B[:, :count]
    return replace(system, A=A, B=B, C=system.C[:count], chain=chain, initial=system.initial[:count])


def may_be_shortened(gains: StableSet) -> bool:
    """Whether there is a horizon, with a gain for each step."""
    return (
        isinstance(gains, MomentSet) and gains.system.chain.kind == "horizon" and not gains.system.is_common
    )
