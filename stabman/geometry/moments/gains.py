"""The mean-square stabilizing gains of a structure, with their Gramians, metric and certificates."""

import math
from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.dense import largest_singular_value, positive_diagonal
from ...linalg.equations.certificates import first_failure
from ...linalg.equations.moments import are_definite
from ...systems.loop import Loop
from ...systems.moments.loop import MomentLoop
from ...systems.moments.noise import not_covered
from ...systems.moments.system import MomentSystem
from ...systems.realization import Realization
from ..gram import Solver, gram_matrix, gram_solver
from ..gramian import Gramian
from ..metrics.lyapunov import LyapunovMetric
from ..point import COVARIANCE_FILL, Point, Weights
from ..sets import MetricLike, Proof, StableSet
from ..structure import Structure
from .structure import StackedSpace


class MomentGramian(Gramian):
    """A Gramian whose Y is the stack of the second moments, one for each mode."""

    @property
    def moments(self) -> MomentLoop:
        """The loop, typed as the `MomentLoop` that it is."""
        return cast(MomentLoop, self.loop)

    def _change(self, V: Array) -> Array:
        return self.moments.change(V @ self.YCt.mT)

    def taylor(self, V: Array) -> tuple[Array, Array]:
        loop = self.moments
        first = self.derivative(V)
        return first, loop.lyapunov.solve(loop.change(loop.times_C(V) @ first, V @ self.W @ V.mT))

    def adjoint(self, S: Array) -> Array:
        loop = self.moments
        return -2 * loop.gathered(loop.input_slope(loop.lyapunov.solve(S, transpose=True)) @ self.YCt)


class _StackedMetric(LyapunovMetric):
    """With a gain for each mode, the metric is a sum that couples no two of them."""

    space: StackedSpace

    @lazy
    def gram(self) -> Array:
        return self.space.assembled(lambda k, part: gram_matrix(part, self.W[k], self.Theta))

    @lazy
    def solve(self) -> Solver:
        return self.space.solver(lambda k, part: gram_solver(part, self.W[k], self.Theta))


class _MomentPoint(Point):
    gramian_kind = MomentGramian

    @lazy
    def metric(self) -> LyapunovMetric:
        """The Lyapunov metric.

        A mode that the state reaches only in part gets a small source, to keep it definite.
        """
        weights = self._weights
        loop = self.loop
        loop.require_stable()
        gramian = self.gramian
        if not are_definite(loop.gathered(gramian.Y) * (1 - 1e-11 * np.eye(gramian.Y.shape[-1]))):
            fill = COVARIANCE_FILL * np.diag(positive_diagonal(weights.covariance.sum(axis=0)))
            gramian = MomentGramian.of(loop, weights.covariance + fill)
        kind = _StackedMetric if isinstance(self._space, StackedSpace) else LyapunovMetric
        return kind(self._space, gramian, weights.input_weight, None)


class MomentSet(StableSet):
    """The mean-square stabilizing gains of a system, whose initial state has the moments `covariances` in
    each mode.
    """

    point_kind = _MomentPoint

    def __init__(
        self,
        system: MomentSystem,
        structure: Structure,
        covariances: Array,
        metric: MetricLike = "lyapunov",
        input_weight: Array | None = None,
    ) -> None:
        if metric == "km":
            raise not_covered("the Krishnaprasad-Martin metric")
        self.system = system
        super().__init__(Weights(cast(Realization, system), covariances, input_weight), structure, metric)

    def closed(self, K: Array, *, rough: bool = False) -> Loop:
        return cast(Loop, MomentLoop(self.system, K, rough=rough))

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        """A step along V that keeps mean-square stability.

        With P fixed, each mode's inequality is quadratic in it.
        """
        if self.system.chain.kind == "horizon":
            return math.inf
        loop = cast(MomentLoop, self.point(K).loop)
        if proof is None:
            identity = np.eye(loop.F.shape[-1])
            proof = identity, loop.lyapunov.solve(identity, transpose=True)
        Q, P = proof
        modes = zip(
            loop.times_C(V),
            loop.input_slope(P),
            loop.input_curvature(P),
            np.broadcast_to(Q, P.shape),
            strict=True,
        )
        return min((first_failure if kind == "tight" else _by_norms)(*mode) for mode in modes)

    def loops(self, K: Array) -> list[Loop]:
        return []  # no single loop's poles tell the boundary

    def dense_plant(self) -> Realization:
        raise not_covered("a start that a constraint's own plant is unstable at")


def _by_norms(G: Array, slope: Array, curvature: Array, Q: Array) -> float:
    """The positive root of ``lambda_min(Q) - 2 t |slope' G| - t^2 |G' curvature G|``."""
    least = float(np.linalg.eigvalsh(Q)[0])
    linear = largest_singular_value(slope.T @ G)
    denominator = linear + math.sqrt(linear**2 + least * largest_singular_value(G.T @ curvature @ G))
    return least / denominator if denominator else math.inf
