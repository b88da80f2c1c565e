"""The H2 norm of the closed loop."""

from __future__ import annotations

from collections.abc import Callable

import pymanopt

from ...caching import lazy
from ...checks import Array
from ...geometry.gramian import Gramian
from ...geometry.manifold import SecondOrderGains, dense_sets, for_channels, restricted
from ...geometry.point import Point
from ...geometry.sets import StableSet
from ...geometry.subspace import Subspace
from ...linalg.dense import EPS, inner
from ...systems.loop import Loop
from ...systems.matrices import require_dense
from ...systems.plant import require_channels
from ..combined import Over, as_over, combined
from ..evaluation import OUTSIDE, Evaluation, Root
from ..problem import GainProblem, memoized, picklable, require_manifold
from .feedthrough import finite_h2_structure
from .trace import Quadratic


@picklable
def h2_problem(M: SecondOrderGains, *, over: Over = "worst") -> pymanopt.Problem:
    r"""Build the problem whose cost is the H2 norm from w to z.

    .. math:: f(K)^2 = \operatorname{trace}(C_K Y C_K^T), \qquad Y = L(F, B_K B_K^T)

    F, B_K and C_K are the closed loop's matrices, and L solves its Lyapunov equation.

    In continuous time the norm is finite only where ``D11 - D12 K D21 = 0``. If M's structure does not
    imply that, the problem's `manifold` is the part of M on which it holds. For several plants `over`
    chooses the worst norm or their root mean square.

    Parameters
    ----------
    M : StabilizingGains
        The manifold, which holds the plant and the structure.
    over : {"worst", "mean"}
        How the costs on a list of plants are combined.

    Returns
    -------
    pymanopt.Problem
        The problem, with its gradient and its Hessian product in closed form.

    Raises
    ------
    InputError
        If the plant lacks w or z, or no gain of the structure gives a finite norm.

    See Also
    --------
    design_h2, lqr_problem, hinf_problem

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1).with_lq_channels(1, 1))
    >>> round(stabman.h2_problem(M).cost(np.eye(1)), 6)
    1.0
    """
    structure = require_manifold(M).structure
    for plant in M.plants:
        require_channels(plant, "the H2 cost")
        require_dense(plant.A, "h2_problem")
        structure = finite_h2_structure(structure, plant, M.order)
    M = for_channels(restricted(M, structure))
    return combined(
        [GainProblem(gains, h2_cost(gains), smooth=True) for gains in dense_sets(M)], as_over(over), M
    )


def h2_cost(gains: StableSet, *, ignore_feedthrough: bool = False) -> Callable[[Array], Evaluation]:
    """The H2 norm as a function of the gain.

    With `ignore_feedthrough`, only the strictly proper part counts.
    """

    def build(point: Point) -> Evaluation:
        loop = point.loop
        if (
            not (ignore_feedthrough or loop.domain.discrete)
            and loop.plant.may_pass_w
            and loop.clean_D11.any()
        ):
            return OUTSIDE
        squared = SquaredH2(gains.space, loop)
        return Root(squared) if squared.value >= 0 else OUTSIDE

    return memoized(gains, build)


class SquaredH2(Quadratic):
    """``trace(C1 Y C1')`` for ``Y = L(F, B1 B1')``, plus ``trace(D11 D11')`` in discrete time."""

    def __init__(self, space: Subspace, loop: Loop) -> None:
        self._noisy = loop.plant.has_sensor_noise
        gramian = Gramian.of(loop, loop.B1.dot(loop.B1.T), loop.D21.dot(loop.B1.T) if self._noisy else None)
        super().__init__(
            space, gramian, loop.C1.T.dot(loop.C1), -loop.D12.T.dot(loop.C1), loop.D12.T.dot(loop.D12)
        )
        if self._noisy:
            self._noise = loop.D21.dot(loop.D21.T)
        if loop.domain.discrete:
            self.value += inner(loop.D11, loop.D11)

    @property
    def discrepancy(self) -> float:
        """How far the value from P is from the value from Y: a measure of their rounding error."""
        B1 = self._loop.B1
        return abs(inner(self.P.dot(B1), B1) - inner(self.weight, self.gramian.Y))

    @property
    def cancellation(self) -> float:
        """What one rounding error in each entry of Y could do to the value."""
        return EPS * inner(abs(self.weight), abs(self.gramian.Y))

    @lazy
    def gradient(self) -> Array:
        loop = self._loop
        gradient = self._slope_from_state()
        if self._noisy and loop.domain.discrete:
            return gradient - 2 * loop.D12.T.dot(loop.D11).dot(loop.D21.T)
        return gradient

    def _hessian_parts(self, V: Array) -> tuple[Array, Array]:
        direct, source = super()._hessian_parts(V)
        if self._noisy:
            left = self._curvature if self._loop.domain.discrete else self._BtP.dot(self._loop.B)
            direct += 2 * left.dot(V).dot(self._noise)
        return direct, source
