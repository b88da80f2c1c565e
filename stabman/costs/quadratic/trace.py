"""What the LQR and the H2 cost share: ``trace(Q_K Y)`` and its derivatives."""

import math
from functools import lru_cache

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.gram import FASTEST_GRAM, Solver, gram_solver
from ...geometry.gramian import Gramian
from ...geometry.metrics.base import Metric
from ...geometry.metrics.km import Sides
from ...geometry.metrics.lyapunov import LyapunovMetric
from ...geometry.subspace import Subspace
from ...linalg import compiled
from ...linalg.dense import EPS, inner, made_definite, norm, sym
from ..evaluation import Evaluation

#: The fraction of its diagonal that the certificate adds to a singular weight.
WEIGHT_FILL = 1e-2
#: The fraction of its diagonal that keeps a factor of the preconditioner invertible.
DAMPING = 1e-10


class Quadratic(Evaluation):
    """``trace(Q_K Y)``, where a change V of the gain adds ``sym(cross' V C) + C'V' R V C`` to Q_K."""

    #: ``D21 D21'``, where the Gramian has a coupling.
    _noise = np.zeros((1, 1))

    def __init__(self, space: Subspace, gramian: Gramian, weight: Array, cross: Array, R: Array) -> None:
        self._space = space
        self.gramian = gramian
        self._loop = gramian.loop
        self.weight = weight
        self._cross = cross
        self._R = R
        self.value = inner(weight, gramian.Y)
        if self.value < 0 and -self.value <= 1e-12 * norm(weight) * norm(gramian.Y):
            self.value = 0.0

    @lazy
    def P(self) -> Array:
        """The value matrix ``L(F', Q_K)``."""
        return self._loop.lyapunov.solve(self.weight, transpose=True)

    @property
    def rounding(self) -> float:
        """A bound on the value's rounding error, which is ``trace(P residual)`` for the Gramian's exact
        residual.

        That residual is the computed one, up to the rounding of its terms. The value from P must agree too.
        """
        Y, source = self.gramian.Y, self.gramian.source
        if source is None:
            return 0.0
        P = self.P
        with np.errstate(all="ignore"):
            seen = abs(inner(P, self._loop.residual(Y, source)))
            unseen = inner(abs(P), self._loop.residual_terms(Y)) + inner(abs(self.weight), abs(Y))
            discrepancy = abs(inner(P, np.broadcast_to(source, P.shape)) - inner(self.weight, Y))
        bound = seen + discrepancy + EPS * unseen
        return bound if bound < math.inf else math.inf

    @lazy
    def _BtP(self) -> Array:
        return self._loop.B.T.dot(self.P)

    @lazy
    def _G(self) -> Array:
        return self._cross - self._loop.domain.advance(self._loop.F.T, self._BtP.T).T

    @lazy
    def _curvature(self) -> Array:
        return self._loop.domain.input_curvature(self._R, self._loop.B, self.P)

    @lazy
    def gradient(self) -> Array:
        return self._slope_from_state()

    def _slope_from_state(self) -> Array:
        if self._compiled is not None:
            return self._compiled.gradient
        half = self._loop.gathered(self._G @ self.gramian.YCt)
        coupling = self.gramian.coupling
        return 2 * (half if coupling is None else half - self._BtP.dot(coupling.T))

    @lazy
    def _compiled(self) -> "compiled.kernels.Slope | None":
        """The gradient and the preconditioner of a small plant, in one call."""
        loop, gramian, space = self._loop, self.gramian, self._space
        form = loop.lyapunov.form
        if form is None or space.block is not None or (space.dimension > FASTEST_GRAM and not space.is_full):
            return None
        matrices = (
            loop.F,
            loop.B,
            loop.C,
            gramian.Y,
            self.weight,
            self._cross,
            self._R,
            gramian.coupling,
            self._noise,
        )
        return compiled.kernels.Slope(form, *matrices, space.free, DAMPING)

    @lazy
    def proof(self) -> tuple[Array, Array]:
        weight = made_definite(self.weight, WEIGHT_FILL)
        return weight, self.P if weight is self.weight else self._loop.lyapunov.solve(weight, transpose=True)

    @lazy
    def model(self) -> tuple[Array, Array]:
        """The factors of the Hessian's model ``2 (R + B'PB) V W``, exact at a discrete Riccati gain.

        In continuous time B'PB is weighted by `_duration`. The Hessian's leading term has R alone, and
        with that a constrained problem takes two to four times as many BFGS steps.
        """
        left, right = self._product
        return left * _damping(len(left), 2.0), right * _damping(len(right))

    @lazy
    def preconditioner(self) -> Solver:
        if self._compiled is not None:
            return self._compiled
        # A controller's states are coupled too strongly for a diagonal to stand in for the left factor.
        return gram_solver(self._space, self.model[1], self.model[0], exact=self._loop.plant.order > 0)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return [self.model]

    @lazy
    def _product(self) -> tuple[Array, Array]:
        """The Krishnaprasad-Martin metric of the cost's own channels, as one product."""
        sides = Sides(self._R, self._BtP.dot(self._loop.B), self.gramian.W, self._noise)
        return sides.product(1.0 if self._loop.domain.discrete else self._duration)

    @lazy
    def _duration(self) -> float:
        """The mean time at which the cost is incurred."""
        return inner(self.P, self.gramian.Y) / (inner(self.weight, self.gramian.Y) or 1.0)

    def policy_improvement(self) -> Array:
        """The coordinates of the step to the gain that is best for the present P and Y."""
        solve = gram_solver(self._space, self._product[1], 2 * self._curvature)
        return -solve(self._space.coordinates(self.gradient))

    def hessian(self, V: Array) -> Array:
        direct, source = self._hessian_parts(V)
        return direct + self.gramian.adjoint(source)

    def covariant_hessian(self, V: Array, metric: Metric, gradient: Array) -> Array:
        if not isinstance(metric, LyapunovMetric) or metric.gramian is not self.gramian:
            return super().covariant_hessian(V, metric, gradient)
        direct, source = self._hessian_parts(V)
        return direct - metric.connection_term(V, gradient, source)

    def _hessian_parts(self, V: Array) -> tuple[Array, Array]:
        """X and S such that the Hessian applied to V is ``X + DY*[S]``."""
        loop, gramian = self._loop, self.gramian
        direct = 2 * loop.gathered(
            self._curvature @ V @ gramian.W + loop.times_Ct(self._G @ gramian.derivative(V))
        )
        if loop.D is not None:
            direct -= loop.D.T @ V.T @ self.gradient + self.gradient @ V.T @ loop.D.T
        return direct, sym(loop.times_C(V).mT @ self._G)


class SignedQuadratic(Quadratic):
    """The cost of indefinite weights. It may be negative, and P is no model of the Hessian and no proof."""

    never_negative = False
    proof = preconditioner = _compiled = None  # type: ignore[assignment]

    def model_terms(self) -> list[tuple[Array, Array]]:
        return []


@lru_cache(maxsize=8)
def _damping(size: int, factor: float = 1.0) -> Array:
    return factor * (1 + DAMPING * np.eye(size))
